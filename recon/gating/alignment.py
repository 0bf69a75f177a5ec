"""Place triggers between the SI readouts, by fitting one mean beat to every beat."""

import numpy as np
from scipy import linalg

from recon.gating.series import fit, harmonics

_HARMONICS = 6
_STEPS = 5


def beat_count(time_s: np.ndarray, triggers_s: np.ndarray) -> np.ndarray:
    """Return beats since the first trigger: linear within a beat, and continued beyond both ends."""
    beat = np.clip(np.searchsorted(triggers_s, time_s, "right") - 1, 0, len(triggers_s) - 2)
    return beat + (time_s - triggers_s[beat]) / np.diff(triggers_s)[beat]


def beat_basis(time_s: np.ndarray, triggers_s: np.ndarray) -> np.ndarray:
    """Return a constant and the harmonics of cardiac phase: the span of all that repeats with each beat."""
    waves = harmonics(2 * np.pi * beat_count(time_s, triggers_s), _HARMONICS)
    return np.hstack([np.ones((len(time_s), 1)), waves])


def align(time_s: np.ndarray, signals: np.ndarray, triggers_s: np.ndarray) -> np.ndarray:
    """Return the triggers that make the beats of ``signals`` (times, channels) most alike.

    Minimises sum_t |s(t) - m(phase(t))|^2 over the mean beat m and the triggers, between which the phase is
    linear. That is the very spread that remains within cardiac bins. A trigger touches only two beats, so
    each Gauss-Newton step is a tridiagonal solve.
    """
    order = 2 * np.pi * np.arange(1, _HARMONICS + 1)[:, None]
    # Two more triggers let the part-beats at the ends count as well.
    first, last = 2 * triggers_s[0] - triggers_s[1], 2 * triggers_s[-1] - triggers_s[-2]
    triggers = np.concatenate([[first], triggers_s, [last]])
    inside = (time_s > first) & (time_s < last)
    time_s, signals, size = time_s[inside], signals[inside], len(triggers)
    for _ in range(_STEPS):
        basis, count, length = beat_basis(time_s, triggers), beat_count(time_s, triggers), np.diff(triggers)
        beat = np.clip(count.astype(int), 0, size - 2)
        mean_beat = fit(basis, signals)
        error = signals - basis @ mean_beat
        slope = basis[:, 1::2] @ (order * mean_beat[2::2]) - basis[:, 2::2] @ (order * mean_beat[1::2])
        slope /= length[beat, None]
        misfit = (error**2).sum(1)
        trust = 1 / (1 + misfit / (9 * np.median(misfit) + 1e-30))
        pull, stiffness = trust * (slope * error).sum(1), trust * (slope**2).sum(1)
        late = count - beat
        early = 1 - late

        gradient = np.bincount(beat, pull * early, size) + np.bincount(beat + 1, pull * late, size)
        diagonal = np.bincount(beat, stiffness * early**2, size)
        diagonal += np.bincount(beat + 1, stiffness * late**2, size)
        coupling = np.bincount(beat + 1, stiffness * early * late, size)
        damped = diagonal + 0.02 * np.median(diagonal) + 1e-30
        step = -linalg.solveh_banded(np.stack([coupling, damped]), gradient)
        room = 0.15 * np.minimum(np.append(length, np.inf), np.append(np.inf, length))
        triggers = triggers + np.clip(step, -room, room)
    return triggers[1:-1]
