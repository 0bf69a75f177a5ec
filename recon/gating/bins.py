"""From triggers and a respiratory signal to the bin of each readout. -1 stands for a readout left out."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import median_filter

from recon.gating.settings import MAX_BINS, GatingSettings

_NEIGHBOURS = 31  # beats that set the normal length: several breaths' worth, yet following a drifting rate
_SIGH = 0.5  # how far beyond the usual range of breathing a readout may lie, as a share of that range


@dataclass(frozen=True, eq=False)
class CardiacBins:
    """The cardiac bin of each readout, the number and mean length of the bins, and the abnormal beats."""

    index: np.ndarray
    count: int
    length_s: float
    rejected_beats: int


def abnormal_beats(lengths_s: np.ndarray, tolerance: float | None = None) -> np.ndarray:
    """Return which beats differ from the median of their neighbours by more than the fraction ``tolerance``.

    The default is four robust standard deviations, kept between 0.15 and 0.3: sinus arrhythmia passes, while
    a premature beat and the pause after it do not.
    """
    if len(lengths_s) > _NEIGHBOURS:
        normal = median_filter(lengths_s, _NEIGHBOURS, mode="reflect")
    else:
        normal = np.median(lengths_s)
    deviation = np.abs(lengths_s / normal - 1)
    if tolerance is None:
        tolerance = float(np.clip(4 * 1.4826 * np.median(deviation), 0.15, 0.3))
    return deviation > tolerance


def cardiac_bins(time_s: np.ndarray, triggers_s: np.ndarray, settings: GatingSettings) -> CardiacBins:
    """Divide each normal beat into equal parts. Readouts outside the triggers belong to no beat."""
    lengths = np.diff(triggers_s)
    rejected = abnormal_beats(lengths, settings.rr_tolerance) & settings.reject_arrhythmia
    mean = float(np.mean(lengths if rejected.all() else lengths[~rejected]))
    count = int(settings.cardiac_bins or np.clip(round(1e3 * mean / settings.cardiac_bin_ms), 1, MAX_BINS))
    beat = np.searchsorted(triggers_s, time_s, "right") - 1
    inside = (beat >= 0) & (beat < len(lengths))
    beat = np.where(inside, beat, 0)
    index = np.minimum((count * (time_s - triggers_s[beat]) / lengths[beat]).astype(int), count - 1)
    return CardiacBins(
        np.where(inside & ~rejected[beat], index, -1), count, mean / count, int(rejected.sum())
    )


def sighs(depth: np.ndarray) -> np.ndarray:
    """Return where the depth of breathing lies far outside its usual range."""
    low, high = np.percentile(depth, [10, 90])
    return (depth > high + _SIGH * (high - low)) | (depth < low - _SIGH * (high - low))


def respiratory_bins(depth: np.ndarray, used: np.ndarray, count: int) -> np.ndarray:
    """Sort the used readouts by depth of inspiration into ``count`` bins of equal size."""
    rows = np.flatnonzero(used)
    index = np.full(len(depth), -1)
    index[rows[np.argsort(depth[rows], kind="stable")]] = np.arange(len(rows)) * count // max(len(rows), 1)
    return index
