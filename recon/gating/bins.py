"""From triggers and a respiratory signal to the bin of each readout. -1 stands for a readout left out."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import median_filter

from recon.gating.alignment import Beats
from recon.gating.settings import MAX_BINS, GatingSettings

_NEIGHBOURS = 31  # beats that set the normal length: several breaths' worth, yet following a drifting rate


@dataclass(frozen=True, eq=False)
class CardiacBins:
    """The cardiac bin of each readout, the number and mean length of the bins, and the beats they divide."""

    index: np.ndarray
    count: int
    length_s: float
    triggers_s: np.ndarray
    rejected_beats: int


def abnormal_beats(lengths_s: np.ndarray, tolerance: float) -> np.ndarray:
    """Return which beats break the rhythm.

    These are a beat shorter or longer than both its neighbours by the fraction ``tolerance``, the beat after
    such a short one, and any beat far from the running median. Sinus arrhythmia, however deep, changes the
    length gradually in at least one direction, and passes. Where most beats would go, as in bigeminy, those
    within ``tolerance`` of the commonest length stay.
    """
    normal = median_filter(lengths_s, min(_NEIGHBOURS, len(lengths_s)), mode="reflect")
    before, after = np.append(normal[0], lengths_s[:-1]), np.append(lengths_s[1:], normal[-1])
    short = lengths_s < np.maximum((1 - tolerance) * np.minimum(before, after), (1 - 2 * tolerance) * normal)
    long = lengths_s > np.minimum((1 + tolerance) * np.maximum(before, after), (1 + 4 * tolerance) * normal)
    abnormal = short | long | np.append(False, short[:-1])
    if abnormal.mean() <= 0.5:
        return abnormal
    ordered = np.sort(lengths_s)
    low, high = (np.searchsorted(ordered, ordered * (1 + side * tolerance)) for side in (-1, 1))
    return np.abs(lengths_s / ordered[np.argmax((high - low) * ordered)] - 1) > tolerance


def cardiac_bins(
    time_s: np.ndarray, beats: Beats, settings: GatingSettings, systole: float | None = None
) -> CardiacBins:
    """Divide each normal beat into equal steps of phase. Readouts outside the triggers belong to no beat.

    If the phase ``systole`` is given, the triggers move by up to half a bin to put it in the middle of one.
    Split between two bins, end-systole would be blurred, and the ejection fraction too low.
    """
    lengths = np.diff(beats.triggers_s)
    rejected = abnormal_beats(lengths, settings.rr_tolerance) & settings.reject_arrhythmia
    mean = float(np.mean(lengths[~rejected]))
    count = int(settings.cardiac_bins or np.clip(round(1e3 * mean / settings.cardiac_bin_ms), 1, MAX_BINS))
    if systole is not None:
        beats = beats.shifted((systole * count % 1 - 0.5) / count)
    beat, phase, _, _ = beats.locate(time_s)
    inside = (time_s >= beats.triggers_s[0]) & (time_s < beats.triggers_s[-1])
    index = np.minimum((count * phase).astype(int), count - 1)
    index = np.where(inside & ~rejected[beat], index, -1)
    return CardiacBins(index, count, mean / count, beats.triggers_s, int(rejected.sum()))


def respiratory_bins(depth: np.ndarray, used: np.ndarray, count: int) -> np.ndarray:
    """Sort the used readouts by depth of inspiration into ``count`` bins of equal size."""
    rows = np.flatnonzero(used)
    index = np.full(len(depth), -1)
    index[rows[np.argsort(depth[rows], kind="stable")]] = np.arange(len(rows)) * count // max(len(rows), 1)
    return index
