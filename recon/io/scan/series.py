"""Signals over time: their gaps, filters, spectra and fits. Time is the first axis."""

import numpy as np
from scipy import fft

# A gap is longer than this many seconds and this many median steps. A shorter one loses no heartbeat.
_SHORTEST_S, _SHORTEST_STEPS = 0.3, 5
# Gaps that come as often as this, in seconds, are the sequence's own.
_REGULAR_S = 5.0
# In seconds: long enough for a filter's step response to die away, and shorter than a breath.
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


def band(signals: np.ndarray, rate_hz: float, low_hz: float = 0.0, high_hz: float = np.inf) -> np.ndarray:
    """Zero-phase band-pass with gain 1/2 at each edge. The cosine transform mirrors the ends."""
    frequency = np.maximum(np.arange(len(signals)) * rate_hz / (2 * len(signals)), 1e-9)
    gain = 1 / (1 + (frequency / high_hz) ** 12) / (1 + (low_hz / frequency) ** 12)
    return fft.idct((fft.dct(signals, axis=0).T * gain).T, axis=0)


def spectrum(signal: np.ndarray, rate_hz: float, window_s: float) -> tuple[np.ndarray, np.ndarray]:
    """Return frequencies and Welch's power estimate, from overlapping windows of ``window_s`` seconds."""
    length = min(len(signal), round(window_s * rate_hz))
    windows = np.lib.stride_tricks.sliding_window_view(signal, length)[:: max(length // 4, 1)]
    windows = (windows - windows.mean(1, keepdims=True)) * np.hanning(length)
    return fft.rfftfreq(4 * length, 1 / rate_hz), (np.abs(fft.rfft(windows, 4 * length)) ** 2).mean(0)


def principal_axes(signals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean squares along the principal axes, largest first, and the axes as columns."""
    power, axes = np.linalg.eigh(signals.T @ signals / len(signals))
    return np.maximum(power[::-1], 0), axes[:, ::-1]


def harmonics(angle: np.ndarray, count: int) -> np.ndarray:
    """Return the columns cos(angle), sin(angle), cos(2 angle), ... up to harmonic ``count``."""
    turns = np.outer(angle, np.arange(1, count + 1))
    return np.stack([np.cos(turns), np.sin(turns)], -1).reshape(len(angle), -1)


def fit(basis: np.ndarray, signals: np.ndarray) -> np.ndarray:
    """Return the least-squares coefficients of ``signals`` on the columns of ``basis``."""
    return np.linalg.lstsq(basis.T @ basis, basis.T @ signals, rcond=1e-10)[0]


def residual(basis: np.ndarray, signals: np.ndarray) -> np.ndarray:
    """Return what the columns of ``basis`` do not explain."""
    return signals - basis @ fit(basis, signals)
