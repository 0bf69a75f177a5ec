"""Which cardiac and respiratory bin each readout belongs to, and which readouts are left out (-1)."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import median_filter

from recon.gating.beats import Beats
from recon.gating.projections import centre_samples
from recon.gating.result import MotionSignals
from recon.gating.settings import GatingSettings
from recon.io.scan.raw import MAX_BINS, RawScan
from recon.io.scan.series import fit

_NEIGHBOURS = 31  # beats that set the normal length: several breaths' worth, yet following a drifting rate
_LEAST_WEIGHT = 0.05  # below it, a readout costs a frame more time than it brings
#: With more than this share of abnormal beats, a rhythm is irregular throughout.
IRREGULAR = 0.2
# Half of an abnormal beat is kept if its squared misfit is at most this many times a normal beat's.
_ALIKE = 4.0

# The approach to steady state.
_MIN_READOUTS = 2000  # a shorter scan needs every spoke more than it needs a steady contrast
_MAX_SHARE, _MAX_SECONDS = 0.1, 10.0
_SETTLED = 0.03
_DECAYED = 0.07  # of the first level; below it the signal has run out rather than settled
_MAX_DRIFT = 0.08  # over a sixth of the scan; a signal that changes faster has no steady state
_STARTUP_READOUTS = 320


@dataclass(frozen=True, eq=False)
class CardiacBins:
    """The cardiac bin of each readout, the number and mean length of the bins, and the beats they divide.

    ``salvaged`` is the share of the abnormal beats' time that is used all the same.
    """

    index: np.ndarray
    count: int
    length_s: float
    triggers_s: np.ndarray
    rejected_beats: int
    abnormal_beats: int = 0
    salvaged: float = 0.0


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
    time_s: np.ndarray,
    beats: Beats,
    settings: GatingSettings,
    systole: float | None = None,
    signals: MotionSignals | None = None,
    blind_s: np.ndarray | None = None,
) -> CardiacBins:
    """Divide each normal beat into equal steps of phase. Readouts outside the triggers belong to no beat.

    If the phase ``systole`` is given, the triggers move by up to half a bin to put it in the middle of one.
    Split between two bins, end-systole would be blurred, and the ejection fraction too low.

    In a rhythm that is irregular throughout, as in atrial fibrillation, a beat's length says little about its
    shape. There each half of an abnormal beat is kept if the cardiac signal shows that it is like the rest.

    ``blind_s`` are moments at which triggers may have been missed. A long beat that contains one is
    taken to be several, and is left out.
    """
    lengths = np.diff(beats.triggers_s)
    rejected = abnormal_beats(lengths, settings.rr_tolerance) & settings.reject_arrhythmia
    blind = np.histogram([] if blind_s is None else blind_s, beats.triggers_s)[0] > 0
    several = blind & (lengths > (1 + settings.rr_tolerance) * np.median(lengths))
    rejected |= several
    mean = float(np.mean(lengths[~rejected] if not rejected.all() else lengths))
    count = int(settings.cardiac_bins or np.clip(round(1e3 * mean / settings.cardiac_bin_ms), 1, MAX_BINS))
    if systole is not None:
        beats = beats.shifted((systole * count % 1 - 0.5) / count)
    beat, phase, _, _ = beats.locate(time_s)
    inside = (time_s >= beats.triggers_s[0]) & (time_s < beats.triggers_s[-1])
    index = np.minimum((count * phase).astype(int), count - 1)
    kept = np.stack([~rejected] * 2, 1)
    if (rejected & ~several).mean() > IRREGULAR and signals is not None and signals.cardiac is not None:
        kept |= _like_the_normal(beats, ~rejected, signals.time_s, signals.cardiac) & ~several[:, None]
    used, abnormal = inside & kept[beat, (phase >= 0.5).astype(int)], inside & rejected[beat]
    return CardiacBins(
        np.where(used, index, -1),
        count,
        mean / count,
        beats.triggers_s,
        rejected_beats=int((~kept).any(1).sum()),
        abnormal_beats=int(rejected.sum()),
        salvaged=float(used[abnormal].sum() / (abnormal.sum() or 1)),
    )


def _like_the_normal(beats: Beats, normal: np.ndarray, time_s: np.ndarray, signal: np.ndarray) -> np.ndarray:
    """(beats, 2) whether the signal in each half of a beat follows the mean of the ``normal`` beats."""
    inside = (time_s >= beats.triggers_s[0]) & (time_s < beats.triggers_s[-1])
    beat, phase, _, _ = beats.locate(time_s[inside])
    basis, signal = beats.basis(time_s[inside]), signal[inside]
    half, size = 2 * beat + (phase >= 0.5), 2 * len(normal)
    samples = np.bincount(half, minlength=size).reshape(-1, 2)
    if not samples[normal].all(1).any():
        return np.zeros_like(samples, bool)
    error = signal - basis @ fit(basis[normal[beat]], signal[normal[beat]])
    misfit = np.bincount(half, error**2, size).reshape(-1, 2) / samples.clip(1)
    usual = np.median(misfit[normal & samples.all(1)])
    # A noisy signal cannot tell, and must not pass a beat that hardly contracts.
    return (samples > 1) & (misfit <= min(_ALIKE * usual, 0.15 * signal.var()))


def respiratory_bins(depth: np.ndarray, used: np.ndarray, count: int) -> np.ndarray:
    """Sort the used readouts by depth of inspiration into ``count`` bins of equal size."""
    rows = np.flatnonzero(used)
    index = np.full(len(depth), -1)
    index[rows[np.argsort(depth[rows], kind="stable")]] = np.arange(len(rows)) * count // max(len(rows), 1)
    return index


def soft_weights(depth: np.ndarray, used: np.ndarray, count: int, width: float) -> np.ndarray:
    """(readouts, count) 1 in a readout's own bin, and falling with its distance in rank from each other."""
    rows = np.flatnonzero(used)
    weights = np.zeros((len(depth), count), np.float32)
    place = (np.arange(len(rows)) * count / max(len(rows), 1))[:, None] - np.arange(count)
    weights[rows[np.argsort(depth[rows], kind="stable")]] = np.exp(
        -np.maximum(-place, place - 1).clip(0) / width
    )
    return np.where(weights < _LEAST_WEIGHT, 0, weights)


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
    rows = rows[np.unique((np.linspace(0, 1, _STARTUP_READOUTS) ** 2 * (len(rows) // 2)).astype(int))]
    level = np.linalg.norm(centre_samples(scan, rows), axis=1)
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
