"""Fit one smooth function per coil to the centre of k-space, together with the shifts of the spokes."""

from dataclasses import dataclass
from itertools import product

import numpy as np

_VIRTUAL_COILS = 6
_SEARCH = np.linspace(-4, 4, 81)  # where the echo is sought, in samples from the nominal centre


_DEGREE = 6
_SPREAD = 0.25  # how far signal is expected to lie from the object's centre, in fields of view
_STEPS = 15
_LEAST_PHASE = 0.02  # radians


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


@dataclass(frozen=True, eq=False)
class ShiftFit:
    """The coefficient of each shift, its standard error, and the relative residual of the fit.

    ``phase`` has the radians that the spokes gain: for each axis by their direction, then by the time t and
    by t^2 - 1/3. A term that is not clearly there is 0.
    """

    value: np.ndarray
    error: np.ndarray
    misfit: float
    phase: np.ndarray


def fit_shifts(centre: CentreSamples, shifts: np.ndarray, start: np.ndarray) -> ShiftFit:
    """Find how much of each of ``shifts`` (terms, spokes, axes) the spokes were moved by.

    Minimises sum_s w_s |y_s - g_s P(k_s + sum_j a_j shift_js)|^2 over a, by variable projection: the
    polynomials P, one per coil, are eliminated at every Gauss-Newton step. The gain g absorbs slow drift, and
    a phase linear in the spoke's direction, which eddy currents and an off-centre volume cause. The weights w
    discount spokes that fit badly. Errors come from the scatter between spokes, so they include motion.
    """
    spokes, samples, coils = centre.values.shape
    drift = np.stack([centre.time, centre.time**2 - 1 / 3])
    # A shift also turns the phase by an amount that grows with the distance of the object from the centre.
    turns = -2j * np.pi * shifts @ centre.position
    gains = np.concatenate([1j * centre.direction.T, drift, 1j * drift])
    terms = len(shifts)
    estimate = np.concatenate([start, np.zeros(len(gains))])
    exponents = np.concatenate([turns, gains])
    weight, relative = np.ones(spokes), 0.05
    for _ in range(_STEPS):
        points = centre.points + np.tensordot(estimate[:terms], shifts, 1)[:, None]
        basis, slopes = _monomials(points.reshape(spokes * samples, -1))
        root = np.repeat(np.sqrt(weight), samples)[:, None]
        basis *= root
        data = root * (centre.values * np.exp(-estimate @ exponents)[:, None, None]).reshape(-1, coils)
        inverse = np.linalg.inv(basis.T @ basis + max(relative, 1e-3) ** 2 * samples * np.eye(basis.shape[1]))
        coefficients = inverse @ _times(basis.T, data)
        model = _times(basis, coefficients)
        misfit = (data - model).reshape(spokes, -1)

        gradient = np.stack([_times(basis, slope @ coefficients) for slope in slopes], -1)
        moved = np.einsum("sma,jsa->smj", gradient.reshape(spokes, samples * coils, -1), shifts)
        jacobian = model.reshape(spokes, -1, 1) * exponents.T[:, None]
        jacobian[..., :terms] += moved
        tall = jacobian.reshape(spokes * samples, -1)
        unexplained = tall - _times(basis, inverse @ _times(basis.T, tall))
        unexplained = unexplained.reshape(jacobian.shape)

        curvature = np.tensordot(jacobian.conj(), unexplained, ((0, 1), (0, 1))).real
        covariance = np.linalg.inv(curvature + 1e-9 * np.vdot(data, data).real * np.eye(len(estimate)))
        step = covariance @ np.tensordot(misfit.conj(), jacobian, 2).real
        estimate += step / max(1.0, 2 * np.abs(step).max())
        relative = float(np.linalg.norm(misfit) / np.linalg.norm(data))
        energy = (np.abs(misfit) ** 2).sum(1) / weight
        weight = 1 / (1 + energy / (9 * np.median(energy) + 1e-30))
        if np.abs(step[:terms]).max() < 1e-3:
            break
    pull = np.einsum("smj,sm->sj", unexplained.conj(), misfit).real
    error = np.linalg.norm(pull @ covariance, axis=0) + np.abs(step)
    of_phase = np.r_[terms : len(estimate) - 4, -2, -1]
    clear = abs(estimate[of_phase]) > np.maximum(4 * error[of_phase], _LEAST_PHASE)
    return ShiftFit(estimate[:terms], error[:terms], relative, estimate[of_phase] * clear)


def _times(real: np.ndarray, values: np.ndarray) -> np.ndarray:
    """A real matrix times a complex one, without a complex copy of the first."""
    return (real @ np.ascontiguousarray(values, complex).view(float)).view(complex)


def _monomials(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The Taylor terms (2 pi spread k)^a / a!, and per axis the matrix that takes their derivative.

    In this scale no coefficient far exceeds the first, so one ridge keeps noise out of the high orders.
    """
    axes, scale = points.shape[1], 2 * np.pi * _SPREAD
    exponents = [e for e in product(range(_DEGREE + 1), repeat=axes) if sum(e) <= _DEGREE]
    basis = np.ones((len(exponents), len(points)))
    slopes = np.zeros((axes, len(exponents), len(exponents)))
    for index, exponent in enumerate(exponents):
        for axis in np.flatnonzero(exponent):
            lower = exponents.index(tuple(power - (a == axis) for a, power in enumerate(exponent)))
            basis[index] = basis[lower] * (scale * points[:, axis] / exponent[axis])
            slopes[axis, lower, index] = scale
    return basis.T, slopes
