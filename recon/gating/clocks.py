"""Bring triggers or a belt from another clock to the scan's, by the motion that the scan itself shows."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy  # which loads scipy.signal on first use

from recon.gating.beats import Beats, beat_lengths
from recon.gating.result import MotionSignals
from recon.io.scan.series import band, in_a_gap

# In seconds. A pulse reaches a finger, and a breath the belt, this much later; that is no fault of a clock.
_DELAY_S = 0.5
# A clock may run faster or slower by this share. The search's steps add up to the second, in cycles.
_DRIFT, _DRIFT_STEP = 0.01, 0.05
# The share of the scan that a log must cover, and the beats that it must share with it.
_LEAST_OVERLAP, _FEWEST_BEATS = 0.45, 8
_LONGEST_S = 4 * 3600  # of a log that is searched
# The scatter of triggers about the scan's own, in beats: that of jitter alone, of a match, and of no match.
_EXACT, _MATCHED, _UNMATCHED = 0.015, 0.05, 0.08
#: A belt's correlation with the scan's breathing: below the first it shows something else.
UNLIKE, _ALIKE, _SAME = 0.5, 0.7, 0.97
_BELT_STEP_S, _SLOWEST_HZ = 0.05, 0.04


@dataclass(frozen=True)
class Clock:
    """A log's clock, which reads ``start_s`` at the scan's time 0 and runs ``rate`` times as fast."""

    start_s: float = 0.0
    rate: float = 1.0

    def to_scan(self, time_s: np.ndarray) -> np.ndarray:
        return (time_s - self.start_s) / self.rate

    def __str__(self) -> str:
        drift = f", and runs {abs(self.rate - 1):.2%} {'fast' if self.rate > 1 else 'slow'}"
        return f"a clock that reads {self.start_s:.2f} s at the first readout{drift * (self.rate != 1)}"


def clock_of_triggers(triggers_s: np.ndarray, own: Beats) -> Clock | None:
    """The clock on which ascending triggers match the scan's own beats, or None if none does.

    No two runs of beats have the same lengths. Triggers that match as they are, or are too few to tell, keep
    the scan's clock.
    """
    lengths = beat_lengths(own.triggers_s)
    if min(len(triggers_s), len(lengths)) < 2 * _FEWEST_BEATS:
        return Clock()
    beat_s = float(np.median(lengths))
    triggers_s = triggers_s[abs(triggers_s - np.median(triggers_s)) < _LONGEST_S / 2]
    if len(triggers_s) < _FEWEST_BEATS or np.median(np.diff(triggers_s)) > 3 * beat_s:
        return None

    def scatter(clock: Clock, reach_s: float) -> tuple[float, Clock]:
        """The least scatter in beats with the clock set by up to so much, and that clock."""
        starts = clock.start_s + np.linspace(-reach_s, reach_s, 2 * round(10 * reach_s / beat_s) + 1)
        trials = [Clock(start, clock.rate) for start in starts]
        return min(((_scatter(each.to_scan(triggers_s), own) / beat_s, each) for each in trials), key=_first)

    as_given = scatter(Clock(), _DELAY_S)[0]
    if as_given < _EXACT:
        return Clock()
    time = np.arange(own.triggers_s[0], own.triggers_s[-1], beat_s / 8)
    found = _search(time, _wave(own, time), lambda at: _wave(Beats(triggers_s), at), triggers_s, beat_s)
    # The waves match almost as well a beat or two apart, and their phases were not compared.
    trials = [_refined(triggers_s, own, scatter(each, 2.5 * beat_s)[1]) for each, _ in found]
    scatters = [_scatter(each.to_scan(triggers_s), own) / beat_s for each in trials]
    best = int(scatters[-1] < 0.7 * scatters[0]) if trials else None
    # Chance matches the mean rate, but not the beats' own lengths.
    limit = np.clip(0.8 * _spread(lengths) / beat_s, _EXACT, _MATCHED)
    if best is not None and scatters[best] < min(limit, 0.5 * as_given):
        return trials[best]
    return Clock() if as_given < _UNMATCHED else None


def clock_of_belt(belt: np.ndarray, own: MotionSignals) -> Clock | None:
    """The same for rows of an ascending time and a depth, against the scan's own breathing."""
    assert own.respiratory is not None
    time = np.arange(own.time_s[0], own.time_s[-1], _BELT_STEP_S)
    depth = _without_drift(time, own.time_s, own.respiratory) * ~in_a_gap(time, own.time_s)
    belt = belt[abs(belt[:, 0] - belt[len(belt) // 2, 0]) < _LONGEST_S / 2]
    even = np.arange(belt[0, 0], belt[-1, 0] + _BELT_STEP_S, _BELT_STEP_S)
    values = _without_drift(even, *belt.T)

    def wave(at: np.ndarray) -> np.ndarray:
        return np.interp(at, even, values, left=0, right=0)

    def likeness(clock: Clock) -> float:
        given = wave(clock.start_s + clock.rate * time)
        both = (given != 0) & (depth != 0)
        return float(np.corrcoef(given[both], depth[both])[0, 1]) if both.mean() > _LEAST_OVERLAP else 0.0

    as_given = abs(likeness(Clock()))
    if as_given > _SAME:
        return Clock()
    breath_s = 2 * np.ptp(time) / max(np.count_nonzero(np.diff(depth > 0)), 1)
    if found := _search(time, depth, wave, belt[:, 0], breath_s / 4):
        misfits = [1 - abs(likeness(clock)) for clock, _ in found]
        drift_s = abs(found[-1][0].rate - 1) * np.ptp(time)
        best = int(misfits[-1] < 0.5 * misfits[0] and drift_s > 2 * _BELT_STEP_S)
        (clock, rival), misfit = found[best], misfits[best]
        is_delay = not best and abs(clock.start_s) <= _DELAY_S and as_given > _ALIKE
        # Breaths are few and alike, so by chance some other lag fits nearly as well.
        is_sure = misfit < 1 - _SAME or misfit < min(1 - _ALIKE, 0.5 * (1 - rival))
        if is_sure and not is_delay and misfit < 0.5 * (1 - as_given):
            return clock
    return Clock() if as_given > UNLIKE else None


def _search(
    time_s: np.ndarray, own: np.ndarray, wave: Callable[..., np.ndarray], log_s: np.ndarray, cycle_s: float
) -> list[tuple[Clock, float]]:
    """The clock at the scan's rate, and the one at any, on which a log's wave is most like the scan's own.

    Each comes with the best correlation at any lag off its peak. Both waves are zero where not known.
    """
    step, known = time_s[1] - time_s[0], (own != 0).astype(float)

    def at_rate(rate: float) -> tuple[float, Clock, float]:
        given = wave(np.arange(log_s[0], log_s[-1], rate * step))
        seen = (given != 0).astype(float)
        pairs = (given, own), (abs(given) ** 2, known), (seen, abs(own) ** 2), (seen, known)
        product, power, own_power, overlap = (abs(scipy.signal.correlate(*p, method="fft")) for p in pairs)
        overlap /= known.sum()
        likeness = (overlap > _LEAST_OVERLAP) * product / np.sqrt(power * own_power).clip(1e-9 * power.max())
        evidence = -np.sqrt(overlap) * np.log(1 - np.square(likeness).clip(max=1 - 1e-4))
        lag = int(evidence.argmax())
        others = scipy.signal.find_peaks(
            likeness * (overlap > 0.8 * overlap[lag]), distance=2 * cycle_s / step + 1
        )[0]
        rival = likeness[others[abs(others - lag) > cycle_s / step]].max(initial=0)
        start_s = log_s[0] + rate * ((lag - len(own) + 1) * step - time_s[0])
        return evidence[lag], Clock(float(start_s), rate), float(rival)

    if np.ptp(log_s) < _LEAST_OVERLAP * known.sum() * step or not known.any():
        return []
    count = int(_DRIFT * np.ptp(time_s) / (_DRIFT_STEP * cycle_s)) + 1
    trials = [at_rate(1 + _DRIFT * each / count) for each in range(-count, count + 1)]
    return [trials[count][1:], max(trials, key=_first)[1:]]


def _wave(beats: Beats, time_s: np.ndarray) -> np.ndarray:
    """One turn of a unit circle for each beat, and zero in a gap."""
    lengths = np.diff(beats.triggers_s)
    is_beat = lengths <= beat_lengths(beats.triggers_s).max()
    return np.exp(2j * np.pi * beats.count(time_s)) * is_beat[beats.locate(time_s)[0]]


def _pairs(times_s: np.ndarray, others_s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The times that the others span without a gap, and the nearest other one to each."""
    times_s = times_s[(times_s > others_s[0]) & (times_s < others_s[-1])]
    after = np.searchsorted(others_s, times_s)
    early, late = others_s[after - 1], others_s[after]
    kept = late - early <= beat_lengths(others_s).max()
    return times_s[kept], np.where(times_s - early < late - times_s, early, late)[kept]


def _scatter(triggers_s: np.ndarray, own: Beats) -> float:
    """In seconds. Either may have marks that the other lacks, such as those of beats that eject nothing."""
    both = _pairs(triggers_s, own.triggers_s), _pairs(own.triggers_s, triggers_s)
    return min((_spread(a - b) for a, b in both if len(a) >= _FEWEST_BEATS), default=np.inf)


def _refined(triggers_s: np.ndarray, own: Beats, clock: Clock) -> Clock:
    """Fitted to the pairs of triggers. A clock at the scan's rate keeps it."""
    given, seen = _pairs(clock.to_scan(triggers_s), own.triggers_s)
    if len(given) < _FEWEST_BEATS:
        return clock
    lag = given - seen
    near = abs(lag - np.median(lag)) <= 3 * _spread(lag)
    slope = 0.0 if clock.rate == 1 else float(np.polyfit(seen[near], lag[near], 1)[0])
    return Clock(clock.start_s + clock.rate * float(np.median(lag - slope * seen)), clock.rate * (1 + slope))


def _spread(values: np.ndarray) -> float:
    """A standard deviation that is blind to a fifth of the values."""
    return float(np.quantile(abs(values - np.median(values)), 0.8) / 1.28)


def _without_drift(even_s: np.ndarray, time_s: np.ndarray, values: np.ndarray) -> np.ndarray:
    return band(np.interp(even_s, time_s, values), 1 / _BELT_STEP_S, _SLOWEST_HZ, 2.0)


def _first(trial: tuple) -> float:
    return trial[0]
