"""Heartbeats and breaths."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import PchipInterpolator

ANTERIOR_FRACTION = 0.3
# Ejection, a brief hold, rapid filling, diastasis and the atrial kick, as (phase, contraction).
_BEAT = PchipInterpolator(
    [-0.04, 0.0, 0.03, 0.18, 0.35, 0.41, 0.52, 0.64, 0.84, 0.96, 1.0],
    [0.0, 0.0, 0.0, 0.6, 1.0, 1.0, 0.52, 0.16, 0.13, 0.0, 0.0],
)


def contraction_at(phase: ArrayLike) -> np.ndarray:
    """The fraction of the stroke volume that has left the ventricle; whole phases are R waves."""
    return np.clip(_BEAT(np.mod(phase, 1)), 0, 1)


def displacement(breath_mm: float) -> np.ndarray:
    """The LPS shift of a heart that inspiration has drawn ``breath_mm`` down, and a little forward."""
    return breath_mm * np.array([0, -ANTERIOR_FRACTION, -1.0])


def cycle_starts(duration_s: float, per_minute: float, spread: float, rng: np.random.Generator) -> np.ndarray:
    """Start times of cycles that cover a scan, with lengths that wander by the relative ``spread``."""
    period = 60 / per_minute
    starts, wander = [-period * rng.random()], rng.normal()
    while starts[-1] <= duration_s:
        wander = 0.6 * wander + 0.8 * rng.normal()
        starts.append(starts[-1] + period * np.exp(spread * wander))
    return np.array(starts)


def phase_at(time_s: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """The number of cycles since the first start, with its fraction."""
    return np.interp(time_s, starts, np.arange(len(starts)))


def breathing(time_s: np.ndarray, per_minute: float, rng: np.random.Generator) -> np.ndarray:
    """Depth of inspiration, about 1 at the top of a breath, with a pause at 0 after each."""
    starts = cycle_starts(time_s[-1], per_minute, 0.1, rng)
    count = phase_at(time_s, starts)
    depths = rng.uniform(0.8, 1.2, len(starts))
    return depths[count.astype(int)] * np.sin(np.pi * (count % 1) ** 0.8) ** 3
