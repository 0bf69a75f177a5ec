"""Find readouts hit by a spike: a discharge in the magnet room that lasts a few samples and stripes an image."""

import numpy as np
from scipy.ndimage import median_filter

_OVER_SHELL = 12.0
_OVER_NEIGHBOURS = 16.0
_OVER_MIRROR = 6.0
_REACH = 16  # samples on either side that count as neighbours
_MAX_SHELLS = 512


def spiked(samples: np.ndarray, trajectory: np.ndarray) -> np.ndarray:
    """Return which readouts of a block hold a spike, or a value that is not finite.

    A sample is a spike if its power, summed over coils, is far above all of these:

    - the strongest samples of the block at about its distance from the centre of k-space;
    - its neighbours along the readout, which a straight edge in the object would raise too;
    - the samples opposite it on a full spoke, which a regular pattern in the object would raise too.

    Parameters
    ----------
    samples
        (readouts, coils, samples), complex. Any set of readouts from one scan, such as one frame.
    trajectory
        (readouts, samples, 3), in cycles per field of view.
    """
    if samples.size == 0:
        return np.zeros(len(samples), bool)
    power = np.zeros((len(samples), samples.shape[2]))
    for coil in range(samples.shape[1]):
        power += np.square(np.abs(samples[:, coil]), dtype=float)
    hit = ~np.isfinite(power).all(1)
    power[hit] = 0
    radius = np.sqrt(np.einsum("rsd,rsd->rs", trajectory, trajectory))
    excess = power / _envelope(power, radius)
    worst = excess.argmax(1)
    for row in np.flatnonzero(excess.max(1) > _OVER_SHELL):
        hit[row] = _is_isolated(power[row], radius[row], int(worst[row]))
    return hit


def _envelope(power: np.ndarray, radius: np.ndarray) -> np.ndarray:
    """The power that the strongest 5 % of readouts reach at each sample's radius; spikes barely move it."""
    shell = np.rint(radius / max(1.0, radius.max() / _MAX_SHELLS)).astype(np.intp)
    shells = int(shell.max()) + 1
    peaks = np.zeros((len(power), shells))
    np.maximum.at(peaks.ravel(), (shell + shells * np.arange(len(power))[:, None]).ravel(), power.ravel())
    visitors = np.count_nonzero(peaks, axis=0)
    peaks.sort(axis=0)
    level = peaks[-1 - visitors // 20, np.arange(shells)]
    filled = np.flatnonzero(visitors)
    if not len(filled):
        return np.ones_like(power)
    smooth = median_filter(level[filled], 5, mode="nearest")
    # Where many readouts agree, a shell may stand above its neighbours: round objects have rings.
    level[filled] = np.where(visitors[filled] >= 20, np.maximum(smooth, level[filled]), smooth)
    return np.where(level > 0, level, np.inf)[shell]


def _is_isolated(power: np.ndarray, radius: np.ndarray, at: int) -> bool:
    if power[at] < _OVER_NEIGHBOURS * np.median(power[max(at - _REACH, 0) : at + _REACH + 1]):
        return False
    mirror = 2 * int(radius.argmin()) - at
    if abs(mirror - at) <= 6 or not -3 <= mirror < len(power) + 3:
        return True
    return bool(power[at] > _OVER_MIRROR * power[max(mirror - 3, 0) : mirror + 4].max())
