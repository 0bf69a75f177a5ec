"""The approach to steady state at the start of a scan."""

import numpy as np
from scipy.ndimage import median_filter

from recon.scan.raw import RawScan

_MIN_READOUTS = 2000  # a shorter scan needs every spoke more than it needs a steady contrast
_MAX_SHARE = 0.1
_SETTLED = 0.03
_PROBES = 320
_BLOCK = 64


def startup_readouts(scan: RawScan, rows: np.ndarray) -> int:
    """Return how many leading readouts of the scan to leave out, judged by the k-space centre of ``rows``.

    The signal counts as settled once it is within 3 % of its later level, or within its own scatter. At most
    a tenth of the scan is given up, and nothing if the signal goes on changing, as hyperpolarised gas does.
    """
    if scan.readouts < _MIN_READOUTS or len(rows) < 64:
        return 0
    # Dense at the start, where the transient is, and sparse in the first half of the scan.
    rows = rows[np.unique((np.linspace(0, 1, _PROBES) ** 2 * (len(rows) // 2)).astype(int))]
    level = np.concatenate([_centre_level(scan, rows[i : i + _BLOCK]) for i in range(0, len(rows), _BLOCK)])
    later = level[rows > 0.2 * scan.readouts]
    if len(later) < 8 or not np.median(later) > 0:
        return 0
    steady = np.median(later)
    first, second = (np.median(half) for half in np.array_split(later, 2))
    excess = np.abs(median_filter(level, 5, mode="nearest") - steady)
    scatter = 1.5 * np.median(np.abs(later - steady))
    settled = excess <= max(_SETTLED * steady, 2 * scatter)
    if excess[0] < max(4 * scatter, 20 * abs(first - second)):
        return 0
    # A transient may oscillate through its final level, so it has to stay there.
    stays = np.convolve(settled, np.ones(4), "valid") == 4
    if not stays.any():
        return 0
    return int(min(rows[stays.argmax()], _MAX_SHARE * scan.readouts)) if stays.argmax() else 0


def _centre_level(scan: RawScan, rows: np.ndarray) -> np.ndarray:
    centre = np.linalg.norm(scan.trajectory[rows], axis=-1).argmin(1)
    return np.linalg.norm(scan.samples[rows][np.arange(len(rows)), :, centre].astype(complex), axis=1)
