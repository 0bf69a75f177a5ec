"""Reduce full spokes to a few samples around their echoes, and guess their delays from where those lie."""

from dataclasses import dataclass

import numpy as np

_VIRTUAL_COILS = 6
_SEARCH = np.linspace(-4, 4, 81)  # where the echo is sought, in samples from the nominal centre


@dataclass(frozen=True, eq=False)
class CentreSamples:
    """Five samples of each spoke, within half a cycle per field of view of the centre of k-space.

    Attributes
    ----------
    values
        (spokes, samples, coils), with the object moved from ``position`` to the origin.
    points
        (spokes, samples, axes) their nominal places.
    direction
        (spokes, axes) unit vectors.
    time
        (spokes,) from -1 to 1 over the scan.
    position
        (axes,) the object's centre, in fields of view.
    """

    values: np.ndarray
    points: np.ndarray
    direction: np.ndarray
    time: np.ndarray
    position: np.ndarray


def centre_samples(
    values: np.ndarray, points: np.ndarray, rows: np.ndarray, shifts: np.ndarray, by_echoes: bool
) -> tuple[CentreSamples, np.ndarray]:
    """Return the samples, and the coefficients of ``shifts`` (terms, spokes, axes) to start from.

    ``values`` (spokes, coils, samples) and ``points`` (spokes, samples, axes) are an odd number of evenly
    spaced samples about the nominal centre. The start is the one delay at which the spokes agree best, which
    holds for an object of any phase. ``by_echoes`` centres each spoke's echo instead. That holds for very
    unequal delays, but an object's own phase moves its echoes too.
    """
    values = values.astype(complex) / np.median(np.abs(values).max((1, 2)))
    values /= np.maximum(np.abs(values).max((1, 2), keepdims=True) / 4, 1)  # so that no spike dominates
    covariance = np.einsum("rcs,rds->cd", values, values.conj())
    values = np.linalg.eigh(covariance)[1][:, ::-1][:, :_VIRTUAL_COILS].conj().T @ values

    reach = points.shape[1] // 2
    step = (points[:, -1] - points[:, 0]) / (2 * reach)
    length = np.linalg.norm(step, axis=1)
    turn = np.angle((values[..., 1:] * values[..., :-1].conj()).sum((1, 2)))
    position = np.linalg.lstsq(-2 * np.pi * step, turn)[0]
    kernel = _interpolator(_SEARCH, reach).astype(np.float32)
    along_spokes = values.astype(np.complex64) @ kernel
    common = (abs(along_spokes.mean(0)) ** 2).sum(0)
    scatter = 1 - common / (abs(along_spokes) ** 2).mean(0).sum(0).clip(1e-30)
    # The spokes of a round object agree at any delay. Then its echo decides.
    echo = np.full(len(values), _SEARCH[(common * (scatter <= 2 * scatter.min() + 0.01)).argmax()])
    values = values * np.exp(2j * np.pi * points @ position)[:, None]
    if by_echoes:
        echo = _SEARCH[(np.abs(values.astype(np.complex64) @ kernel) ** 2).sum(1).argmax(1)]
    ahead = (points[:, reach] * step).sum(1) / length**2
    along = (shifts * step).sum(-1).T / length[:, None] ** 2
    weight = np.ones(len(echo))
    for _ in range(5):
        start = np.linalg.lstsq(weight[:, None] * along, weight * (-echo - ahead))[0]
        weight = 1 / np.sqrt(np.maximum(np.abs(along @ start + echo + ahead), 0.1))

    at = -(along @ start + ahead)[:, None] + np.linspace(-0.5, 0.5, 5) / max(np.median(length), 0.25)
    centre = CentreSamples(
        values=(values @ _interpolator(at, reach)).transpose(0, 2, 1),
        points=points[:, reach, None] + at[..., None] * step[:, None],
        direction=step / length[:, None],
        time=2 * (rows - rows[0]) / (rows[-1] - rows[0]) - 1,
        position=position,
    )
    return centre, start


def _interpolator(at: np.ndarray, reach: int) -> np.ndarray:
    """Windowed-sinc weights (..., 2 reach + 1, points) that evaluate a spoke at the offsets ``at``."""
    distance = np.arange(-reach, reach + 1)[:, None] - at[..., None, :]
    return np.sinc(distance) * np.cos(np.pi / 2 * np.clip(distance / reach, -1, 1)) ** 2
