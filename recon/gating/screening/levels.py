"""The height of each channel's echo over time, which holds steady unless the hardware fails.

Breathing moves it by some per cent, and the approach to steady state moves all channels together. The
readouts are in the order of acquisition, and all pass through the centre of k-space.
"""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d, median_filter, percentile_filter

# Readouts in a window: a few shots, over which the spokes' directions average out.
_WINDOW, _BRIEF, _MOST_WINDOWS = 64, 32, 64
#: Fewer readouts than this have no level to compare with.
FEWEST = 8 * _WINDOW
# Factors on the level: below the first a signal is lost, and beyond the second a channel is unsteady.
_LOST, _UNSTEADY = 4.0, 1.7
# A burst's power over that of the readouts before and after it.
_LEAP = 10.0
# A channel within this factor of its usual level shows that the signal itself has not changed.
_USUAL = 1.15
#: The echo's peak over the power at the rim, up to which it may be noise alone.
ONLY_NOISE = 30.0
# A step of gain is at least this large, and is beyond doubt at the second; both as a logarithm.
_LEAST_STEP, _CLEAR_STEP = 0.06, 0.4
_OVER_SCATTER, _OVER_THE_OTHERS = 6.0, 6.0
_LONGEST_SETTLING_S = 10.0


class Step(NamedTuple):
    """From ``readout`` on, the channel is multiplied by ``factor``."""

    channel: int
    readout: int
    factor: complex


def lost(peak: np.ndarray, echo: np.ndarray, strong: np.ndarray) -> np.ndarray:
    """(readouts, channels) where a channel has lost its signal, and some ``strong`` ones have not."""
    # The peak depends on the spoke's direction, so it is set against its least in a good stretch.
    level = peak / np.quantile(np.quantile(_windows(peak), 0.1, axis=1), 0.9, axis=0)
    return (level < 1 / _LOST) & (level[:, strong].max(1, initial=0) > 1 / _UNSTEADY)[:, None]


def unsteady(peak: np.ndarray, echo: np.ndarray, strong: np.ndarray) -> np.ndarray:
    """(readouts, channels) where it stays far from its usual level, while a quarter of those keep theirs."""
    if not strong.any():
        return np.zeros(peak.shape, bool)
    levels = np.log([np.median(_windows(abs(each), _BRIEF), 1).clip(1e-30) for each in (peak, echo)])
    levels -= np.median(levels, 1, keepdims=True)
    limit = np.maximum(np.log(_UNSTEADY), 8 * _scatter(np.diff(levels[1], axis=0)))
    vouched = np.quantile(abs(levels[1][:, strong]), 0.25, axis=1, method="lower") < np.log(_USUAL)
    astray = (abs(levels[1]) > limit) & (levels[0] * np.sign(levels[1]) > np.log(_UNSTEADY) / 2)
    astray = maximum_filter1d(astray & vouched[:, None], 3, axis=0)
    return astray[np.minimum(np.arange(len(peak)) // _BRIEF, len(astray) - 1)]


def all_astray(peak: np.ndarray, echo: np.ndarray, floor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(readouts,) where all channels together hold only noise, and where they leap above their neighbours."""
    totals = np.square([peak, abs(echo)]).sum(2)
    total, windows = totals[0], np.median(_windows(totals[0]), 1)
    # A signal that runs out, as that of a hyperpolarised gas, is no fault.
    steady = np.quantile(windows, 0.9) < _UNSTEADY * np.quantile(windows, 0.6)
    silent = steady & (total < min(np.quantile(total, 0.75) / _LOST**2, ONLY_NOISE * floor.sum()))
    loud = (totals > _LEAP * percentile_filter(totals, 80, (1, _WINDOW + 1), mode="reflect")).all(0)
    # The first readouts may swing widely.
    silent[:_WINDOW] = loud[:_WINDOW] = False
    return silent, loud


def find_steps(peak: np.ndarray, echo: np.ndarray) -> list[Step]:
    """Where a channel's gain or phase changes at once, and stays changed."""
    mean = _windows(echo).mean(1)
    # Where a channel's signal cancels at the very centre, the peak beside it has to serve.
    coherent = (abs(mean) > 0.6 * _windows(abs(echo)).mean(1)).mean(0) > 0.95
    level = np.where(coherent & (mean != 0), mean, _windows(peak).mean(1))
    places, steps = _jumps(level), []
    for channel, own in enumerate(places):
        for before, at, after in zip([-1, *own], own, [*own[1:], len(level)], strict=False):
            span = min(at - before - 1, after - at - 1, _MOST_WINDOWS)
            sides = level[at - span : at], level[at + 1 : at + 1 + span]
            change = np.log(sides[1].mean(0) / sides[0].mean(0))
            # What the channels without a step share is drift.
            others = [each for each, found in enumerate(places) if all(abs(at - p) > span for p in found)]
            size = change[channel] - (_middle(change[others]) if others else 0)
            jump = np.log(level[at + 1, channel] / level[at - 1, channel])
            # A gain scales the whole readout, and motion may change the centre alone.
            heights = np.median(_windows(peak[:, channel])[at - span : at + 1 + span], 1)
            scaled = np.log(heights[span + 1 :].mean() / heights[:span].mean())
            if max(abs(np.log(np.exp(size - jump))), abs(scaled - change[channel].real)) < 0.5 * abs(jump):
                values = echo[:, channel] if coherent[channel] else peak[:, channel]
                steps.append(Step(channel, _turning_point(values, at), complex(np.exp(size))))
    return steps


def settling(echo: np.ndarray, time_s: np.ndarray, start: int) -> int:
    """How many readouts from ``start`` on, after a pause, come before the steady state."""
    level = np.log(np.linalg.norm(echo, axis=1).clip(1e-30))
    window = np.median(_windows(level), 1)
    after = level[start : np.searchsorted(time_s, time_s[start] + _LONGEST_SETTLING_S)]
    if len(after) < 2 * _WINDOW:
        return 0
    excess = abs(median_filter(after, _WINDOW // 2 + 1, mode="nearest") - np.median(after[len(after) // 2 :]))
    tolerance = max(0.05, 3 * _scatter(window - np.median(window)))
    return int((excess < tolerance).argmax()) if np.median(excess[:8]) > 2 * tolerance else 0


def _jumps(level: np.ndarray) -> list[list[int]]:
    """For each channel, the windows across which its level jumps, and beside which it does not.

    A small jump shows only against the other channels, with which it shares the heartbeat and the breath.
    """
    changes = np.log(level[1:] / level[:-1])
    own = changes - _middle(changes)[:, None]
    across = abs(changes[1:] + changes[:-1])
    # When the patient shifts, most channels change a little.
    others = np.quantile(abs(own[1:] + own[:-1]), 0.5, axis=1, keepdims=True, method="higher")
    small = _isolated(own, np.maximum(_LEAST_STEP, _OVER_THE_OTHERS * others)) & (across[1:-1] > _LEAST_STEP)
    found, places = small | _isolated(changes, np.full_like(others, _CLEAR_STEP)), []
    for channel in range(level.shape[1]):
        taken: list[int] = []
        for at in sorted(np.flatnonzero(found[:, channel]) + 2, key=lambda at: -across[at - 1, channel]):
            if all(abs(at - other) > 2 for other in taken):
                taken.append(int(at))
        places.append(sorted(taken))
    return places


def _isolated(changes: np.ndarray, least: np.ndarray) -> np.ndarray:
    """Where two successive changes together stand out from all others, and from the two beside them."""
    jumps = changes[1:] + changes[:-1]
    clear = [abs(part) > _OVER_SCATTER * _scatter(part) for part in (jumps.real, jumps.imag)]
    large = (np.logical_or(*clear) & (abs(jumps) > least))[1:-1]
    return large & (np.maximum(abs(changes[:-3]), abs(changes[3:])) < 0.4 * abs(jumps[1:-1]))


def _turning_point(values: np.ndarray, window: int) -> int:
    """The readout near a window at which the values change from one level to another."""
    first = (window - 1) * _WINDOW
    near = values[first : first + 3 * _WINDOW]
    earlier = abs(near - near[-_WINDOW:].mean()) ** 2 - abs(near - near[:_WINDOW].mean()) ** 2
    return first + int(earlier.cumsum().argmax()) + 1


def _windows(values: np.ndarray, length: int = _WINDOW) -> np.ndarray:
    length = min(length, len(values))
    return values[: len(values) // length * length].reshape(-1, length, *values.shape[1:])


def _scatter(values: np.ndarray) -> np.ndarray:
    """The standard deviation about zero, robust to outliers."""
    return 1.48 * np.median(abs(values), 0)


def _middle(values: np.ndarray) -> np.ndarray:
    """The median along the last axis."""
    return np.median(values.real, -1) + 1j * np.median(values.imag, -1)
