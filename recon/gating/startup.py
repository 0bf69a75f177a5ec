"""The approach to steady state at the start of a scan."""

import numpy as np
from scipy.ndimage import median_filter

from recon.scan.raw import RawScan

_MIN_READOUTS = 2000  # a shorter scan needs every spoke more than it needs a steady contrast
_MAX_SHARE, _MAX_SECONDS = 0.1, 10.0
_SETTLED = 0.03
_DECAYED = 0.07  # of the first level; below it the signal has run out rather than settled
_MAX_DRIFT = 0.08  # over a sixth of the scan; a signal that changes faster has no steady state
_PROBES = 320
_BLOCK = 64


def startup_readouts(scan: RawScan, rows: np.ndarray) -> int:
    """Return how many leading readouts of the scan to leave out, judged by the k-space centre of ``rows``.

    The signal counts as settled once it is within 3 % of its later level, or within its own scatter. At most
    a tenth of the scan, or 10 s, is given up; nothing if the signal goes on falling, as hyperpolarised
    gas does.
    """
    rows = rows[scan.passed[rows]]
    if scan.readouts < _MIN_READOUTS or len(rows) < 64:
        return 0
    # Dense at the start, where the transient is, and sparse in the first half of the scan.
    rows = rows[np.unique((np.linspace(0, 1, _PROBES) ** 2 * (len(rows) // 2)).astype(int))]
    level = np.concatenate([_centre_level(scan, rows[i : i + _BLOCK]) for i in range(0, len(rows), _BLOCK)])
    later = (rows > 0.2 * scan.readouts) & np.isfinite(level)
    if later.sum() < 8:
        return 0
    # A line through two medians, so that slow drift is not taken for a long transient.
    first, second = (np.median(half) for half in np.array_split(level[later], 2))
    early, late = (np.median(half) for half in np.array_split(rows[later], 2))
    steady = first + (second - first) * (rows - early) / (late - early)
    excess = np.abs(median_filter(level, 5, mode="nearest") - steady)
    scatter = 1.5 * np.median(np.abs(level - steady)[later])
    if not (excess[0] > max(4 * scatter, 8 * abs(first - second)) and first > _DECAYED * level[0]):
        return 0
    if abs(first - second) > _MAX_DRIFT * first:
        return 0
    settled = excess <= max(_SETTLED * first, 2 * scatter)
    # A transient may oscillate through its final level, so it has to stay there.
    stays = np.convolve(settled, np.ones(4), "valid") == 4
    end = rows[stays.argmax()] if stays.any() else scan.readouts
    if scan.time_s is not None:
        end = min(end, np.count_nonzero(scan.time_s < scan.time_s[0] + _MAX_SECONDS))
    return int(min(end, _MAX_SHARE * scan.readouts))


def _centre_level(scan: RawScan, rows: np.ndarray) -> np.ndarray:
    centre = np.linalg.norm(scan.trajectory[rows], axis=-1).argmin(1)
    return np.linalg.norm(scan.samples[rows][np.arange(len(rows)), :, centre].astype(complex), axis=1)
