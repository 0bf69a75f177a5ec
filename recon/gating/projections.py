"""From SI readouts to a few principal components on an even clock, free of the trajectory's modulation."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from recon.io.scan.navigators import Navigators, readout_spans
from recon.io.scan.raw import RawScan
from recon.io.scan.series import band, fit, harmonics, in_a_gap

_POSITIONS = 64  # across the field of view; motion is measured to a small fraction of this spacing
_MAX_CHANNELS = 1536
_COMPONENTS = 32
_HARMONICS = 13
_BLOCK = 128
#: In seconds. Filters and fits reach this far from a gap into the signal.
BESIDE_A_GAP_S = 0.3


@dataclass(frozen=True, eq=False)
class Components:
    """The SI projections of all coils, as ``mean + scores @ patterns``. A Pilot Tone has one position.

    Attributes
    ----------
    time_s
        (n,) evenly spaced times.
    scores
        (n, components) the principal components.
    patterns
        (components, coils, positions) their orthonormal profiles, from inferior to superior.
    mean
        (coils, positions) the mean projection.
    modulation
        (n, terms) the functions of the trajectory that were fitted and removed.
    measured
        (n,) false in and beside a gap.
    """

    time_s: np.ndarray
    scores: np.ndarray
    patterns: np.ndarray
    mean: np.ndarray
    modulation: np.ndarray
    measured: np.ndarray

    @property
    def rate_hz(self) -> float:
        return (len(self.time_s) - 1) / float(self.time_s[-1] - self.time_s[0])

    def profile(self, weights: np.ndarray) -> np.ndarray:
        """Return the (coils, positions) change of the projections that goes with a vector of scores."""
        return np.tensordot(weights, self.patterns, 1)


def project(scan: RawScan, navigators: Navigators) -> np.ndarray:
    """Return (readouts, coils, positions): magnitude projections within the field of view.

    The magnitude is blind to drifts of phase, and to gradient delays, which only tilt the phase.
    """
    radius = navigators.radius
    limit = min(_POSITIONS, max(_MAX_CHANNELS // scan.coils, 16))
    count = int(np.clip(round(2 * np.abs(radius).max()), 4, limit))
    position = (np.arange(count) - count // 2) / count
    taper = np.cos(np.pi / 2 * np.clip(2 * np.abs(2 * radius / count) - 1, 0, 1)) ** 2
    weight = taper * np.abs(np.gradient(radius))
    weight[taper < 1e-12] = 0  # the cosine's rounding would give denormal products, which are slow
    transform = (weight[:, None] * np.exp(2j * np.pi * np.outer(radius, position))).astype(np.complex64)
    projections = np.empty((len(navigators.rows), scan.coils, count), np.float32)
    for start in range(0, len(projections), _BLOCK):
        part = slice(start, start + _BLOCK)
        samples = np.reshape(scan.samples[navigators.rows[part]], (-1, len(radius)))
        projections[part] = np.abs(samples @ transform).reshape(-1, scan.coils, count)
    np.nan_to_num(projections, copy=False, posinf=0.0)
    projections /= np.median(projections.max((1, 2))) or 1.0
    return projections


def centre_samples(scan: RawScan, rows: np.ndarray, within: float = np.inf) -> np.ndarray:
    """(rows, coils) the sample nearest k = 0; zero where none is ``within`` so many cycles of it."""
    values = np.zeros((len(rows), scan.coils), complex)
    for start in range(0, len(rows), _BLOCK):
        block = rows[start : start + _BLOCK]
        radius = np.linalg.norm(scan.trajectory[block], axis=-1)
        if len(near := np.flatnonzero(radius.min(1) <= within)):
            values[start + near] = scan.samples[block[near]][np.arange(len(near)), :, radius[near].argmin(1)]
    return values


def preceding_azimuth(scan: RawScan, navigators: Navigators) -> np.ndarray:
    """Return the azimuth of the spoke before each SI readout, which leaves its eddy currents on it."""
    before = np.maximum(navigators.rows - 1, 0)
    across = readout_spans(scan.trajectory, before) @ linalg.null_space(navigators.direction[None])
    return np.arctan2(across[:, 1], across[:, 0])


def decompose(projections: np.ndarray, azimuth: np.ndarray, time_s: np.ndarray) -> Components:
    """Reduce the projections to principal components. ``projections`` is overwritten."""
    channels = projections.reshape(len(projections), -1)
    sound = ~_outliers(channels)
    mean = channels.mean(0, dtype=float, where=sound[:, None]).astype(np.float32)
    # Motion moves signal about; a change of the whole profile's height is drift or leftover transient.
    gain = channels @ mean / (mean @ mean or 1.0)
    sound &= gain > 0.2
    channels /= np.where(sound, gain, 1)[:, None]
    channels -= mean
    channels[~sound] = 0
    size = channels.shape[1]
    wanted = (max(size - _COMPONENTS, 0), size - 1)
    axes = linalg.eigh((channels.T @ channels).astype(float), subset_by_index=wanted)[1][:, ::-1]
    scores = (channels @ axes.astype(np.float32)).astype(float)
    if not sound.any():
        sound[:] = True

    step = np.diff(time_s)
    usual = step[step <= 1.5 * np.median(step)].mean()
    count = min(round((time_s[-1] - time_s[0]) / usual) + 1, 4 * len(time_s))
    clock = np.linspace(time_s[0], time_s[-1], count)

    def resample(values: np.ndarray) -> np.ndarray:
        return np.stack([np.interp(clock, time_s[sound], column[sound]) for column in values.T], 1)

    scores, modulation = resample(scores), resample(harmonics(azimuth, _HARMONICS))
    scores -= scores.mean(0)
    modulation -= modulation.mean(0)
    scores -= _modulation(scores, modulation, 1 / usual)
    shape = projections.shape[1:]
    measured = ~in_a_gap(clock, time_s, BESIDE_A_GAP_S)
    return Components(clock, scores, axes.T.reshape(-1, *shape), mean.reshape(shape), modulation, measured)


def _outliers(channels: np.ndarray) -> np.ndarray:
    """Readouts far from the mean of their neighbours, such as those hit by a spike."""
    jump = np.empty(len(channels))
    for start in range(0, len(channels), _BLOCK):
        rows = np.arange(start, min(start + _BLOCK, len(channels)))
        before, after = np.abs(rows - 1), np.where(rows + 1 < len(channels), rows + 1, rows - 1)
        steps = [
            np.linalg.norm((channels[rows] - channels[r]).astype(float), axis=1) for r in (before, after)
        ]
        jump[rows] = np.minimum(*steps)
    return jump > 3 * np.percentile(jump, 80)


def _modulation(scores: np.ndarray, basis: np.ndarray, rate_hz: float) -> np.ndarray:
    """The part of the scores that follows the harmonics of the preceding azimuth.

    Several harmonics alias into the cardiac band, where a steady heart can coincide with one. Eddy currents
    give a series that falls off, so no harmonic may take more than those before it.
    """
    quick_basis = band(basis, rate_hz, 0.02)
    coefficients = fit(quick_basis, band(scores, rate_hz, 0.02)).reshape(_HARMONICS, 2, -1)
    size = np.linalg.norm(coefficients, axis=(1, 2))
    for index in range(2, _HARMONICS):
        allowed = size[max(index - 2, 1) : index].max()
        if size[index] > allowed:
            coefficients[index] *= allowed / size[index]
            size[index] = allowed
    return basis @ coefficients.reshape(2 * _HARMONICS, -1)
