"""Find readouts hit by a spike: a discharge that lasts a few samples and stripes the image."""

import numpy as np
from scipy.ndimage import median_filter

_OVER_SHELL = 30.0
_OVER_NEIGHBOURS = 16.0
_OVER_NEARBY = 6.0
_NEARBY = 1.5  # cycles per field of view
_REACH = 16  # samples on either side that count as neighbours
_MAX_SHELLS = 512


def spiked(samples: np.ndarray, trajectory: np.ndarray) -> np.ndarray:
    """Return which readouts of a block hold a spike, or a value that is not finite.

    A sample is a spike if its power, summed over coils, is far above all of these:

    - the strongest samples of the block at about its distance from the centre of k-space;
    - its neighbours along the readout, which a straight edge in the object would raise too;
    - other readouts that pass the same place, and any sample opposite it, as for a regular pattern.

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
    broken = ~np.isfinite(power).all(1)
    power[broken] = 0
    return broken | spiked_by_power(power, trajectory)


def spiked_by_power(power: np.ndarray, trajectory: np.ndarray) -> np.ndarray:
    """The same from the finite (readouts, samples) power, summed over the coils."""
    hit, power = np.zeros(len(power), bool), power.astype(float, copy=False)
    radius = np.sqrt(np.einsum("rsd,rsd->rs", trajectory, trajectory))
    excess = power / _envelope(power, radius)
    worst = excess.argmax(1)
    for row in np.flatnonzero(excess.max(1) > _OVER_SHELL):
        hit[row] = _is_isolated(power, trajectory, radius, int(row), int(worst[row]))
    return hit


def _envelope(power: np.ndarray, radius: np.ndarray) -> np.ndarray:
    """The power that the strongest 5 % of readouts reach at each sample's radius; spikes barely move it."""
    shell = np.rint(radius / max(1.0, radius.max() / _MAX_SHELLS)).astype(np.intp)
    shells = int(shell.max()) + 1
    peaks = np.zeros((len(power), shells))
    np.maximum.at(peaks.ravel(), (shell + shells * np.arange(len(power))[:, None]).ravel(), power.ravel())
    visitors = np.count_nonzero(peaks, axis=0)
    peaks.sort(axis=0)
    ignored = np.maximum(visitors // 20, visitors >= 4)
    level = peaks[-1 - ignored, np.arange(shells)]
    filled = np.flatnonzero(visitors)
    if not len(filled):
        return np.ones_like(power)
    # Mirrored at the rim; at the centre the true peak has to survive.
    smooth = median_filter(np.pad(level[filled], (2, 0), "edge"), 5, mode="mirror")[2:]
    # Where several readouts agree, a shell may stand above its neighbours: round objects have rings.
    level[filled] = np.where(ignored[filled] > 0, np.maximum(smooth, level[filled]), smooth)
    return np.where(level > 0, level, np.inf)[shell]


def _is_isolated(power: np.ndarray, trajectory: np.ndarray, radius: np.ndarray, row: int, at: int) -> bool:
    height, place = power[row, at], trajectory[row, at]
    if height < _OVER_NEIGHBOURS * np.median(power[row, max(at - _REACH, 0) : at + _REACH + 1]):
        return False
    rows, columns = np.nonzero((power > height / _OVER_NEARBY) & (np.abs(radius - radius[row, at]) < _NEARBY))
    near, opposite = (
        np.linalg.norm(trajectory[rows, columns] - side * place, axis=1) < _NEARBY for side in (1, -1)
    )
    return not np.where(near, rows != row, opposite).any()
