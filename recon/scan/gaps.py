"""Gaps in a series of times, where a scan paused or its readouts were left out."""

import numpy as np

# In seconds, and in usual steps. A shorter gap loses no heartbeat.
_SHORTEST_S, _SHORTEST_STEPS = 0.3, 5
# Gaps that come as often as this, in seconds, are the sequence's own.
_REGULAR_S = 5.0
# In seconds: long enough for a filter's answer to the jump to die away, and shorter than a breath.
_BRIDGE_S = 0.5


def find_gaps(time_s: np.ndarray) -> np.ndarray:
    """The positions of the times that end a gap."""
    steps = np.diff(time_s)
    if not len(steps):
        return np.zeros(0, int)
    long = steps > max(_SHORTEST_S, _SHORTEST_STEPS * np.median(steps))
    if long.sum() >= max(4, (time_s[-1] - time_s[0]) / _REGULAR_S):
        apart = np.diff(np.flatnonzero(long))
        if np.mean(abs(apart - np.median(apart)) <= 1) > 0.7:
            long &= steps > 3 * np.median(steps[long])
    return np.flatnonzero(long) + 1


def bridged(time_s: np.ndarray) -> np.ndarray:
    """The same times on a clock that has long gaps cut short."""
    cut, gaps = np.zeros(len(time_s)), find_gaps(time_s)
    cut[gaps] = (time_s[gaps] - time_s[gaps - 1] - _BRIDGE_S).clip(0)
    return time_s - cut.cumsum()


def in_a_gap(moments_s: np.ndarray, time_s: np.ndarray, margin_s: float = 0.0) -> np.ndarray:
    """Which moments fall into a gap of the series, or within the margin of one."""
    gaps = find_gaps(time_s)
    begun = np.searchsorted(time_s[gaps - 1] - margin_s, moments_s)
    return begun > np.searchsorted(time_s[gaps] + margin_s, moments_s, "right")
