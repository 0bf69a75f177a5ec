"""Cardiac phase, and triggers finer than the SI interval: one mean beat is fitted to every beat."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from recon.io.scan.series import fit, harmonics, residual

_HARMONICS = 6
_STEPS = 5
_STRETCHES = 1.0, 0.5, 0.0
_EVIDENCE = 6.0  # the samples' worth of misfit that a stretch must save
_NEARLY = 2 / 3  # of the best saving: enough for systole to keep its length in full
_KNEE = 0.5  # the phase by which a beat of median length has ejected and refilled


@dataclass(frozen=True, eq=False)
class Beats:
    """Triggers, and how cardiac phase advances between them.

    Attributes
    ----------
    triggers_s
        At least two ascending times.
    stretch
        The first half of the phase lasts in proportion to the beat's length to this power. At 1 the phase is
        linear in time; at 0 systole keeps its length and diastole takes up all the variation.
    """

    triggers_s: np.ndarray
    stretch: float = 1.0

    def count(self, time_s: np.ndarray) -> np.ndarray:
        """Return the number of beats since the first trigger, continued beyond both ends."""
        beat, phase, _, _ = self.locate(time_s)
        return beat + phase

    def basis(self, time_s: np.ndarray) -> np.ndarray:
        """Return a constant and the harmonics of phase: the span of all that repeats with each beat."""
        return np.hstack([np.ones((len(time_s), 1)), harmonics(2 * np.pi * self.count(time_s), _HARMONICS)])

    def shifted(self, phase: float) -> "Beats":
        """Return the beats with every trigger moved by ``phase``, which lies between -1/2 and 1/2."""
        lengths = np.diff(_extended(self.triggers_s))
        lengths = np.where(_is_gap(lengths), np.median(lengths), lengths)
        knee = self._knee(lengths)
        # A trigger sits a little after the R wave, so a small step back stays within the beat that it starts.
        if phase > -0.1:
            reach = np.minimum((lengths * knee / _KNEE)[1:], 4 * lengths[:-1] if phase < 0 else np.inf)
        else:
            reach = (lengths * (1 - knee) / (1 - _KNEE))[:-1]
        return replace(self, triggers_s=self.triggers_s + phase * reach)

    def locate(self, time_s: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Return each time's beat, its phase, the phase's rate, and its weight on the next trigger."""
        lengths = np.diff(self.triggers_s)
        beat = np.clip(np.searchsorted(self.triggers_s, time_s, "right") - 1, 0, len(lengths) - 1)
        knee = self._knee(lengths)[beat]
        part = (time_s - self.triggers_s[beat]) / lengths[beat]
        early = (part < knee) & (part >= 0)
        late = (part >= knee) & (part <= 1)
        slope = np.select([early, late], [_KNEE / knee, (1 - _KNEE) / (1 - knee)], 1.0)
        phase = np.where(late, 1 - (1 - part) * slope, part * slope)
        follows = np.where(late, 1 - (1 - part) / (1 - knee) * (1 - self.stretch * knee), self.stretch * part)
        return beat, phase, slope / lengths[beat], follows

    def whole(self, time_s: np.ndarray, measured: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Which beats no gap in the ``measured`` times touches, and which times lie in those."""
        beat = self.locate(time_s)[0]
        whole = np.bincount(beat, ~measured, len(self.triggers_s) - 1) == 0
        whole |= not whole.any()
        return whole, whole[beat]

    def _knee(self, lengths_s: np.ndarray) -> np.ndarray:
        """The share of each beat that the first half of the phase takes."""
        return np.clip(_KNEE * (lengths_s / np.median(lengths_s)) ** (self.stretch - 1), 0.1, 0.8)


def beat_lengths(triggers_s: np.ndarray) -> np.ndarray:
    """The times from trigger to trigger, without those that span a gap in the scan."""
    lengths = np.diff(triggers_s)
    return lengths[~_is_gap(lengths)] if len(lengths) else lengths


def beats_per_minute(triggers_s: np.ndarray) -> float:
    """As a pulse is counted. In bigeminy no single beat has that rate."""
    return 60 / float(beat_lengths(triggers_s).mean())


def _is_gap(lengths_s: np.ndarray) -> np.ndarray:
    return lengths_s > 3 * np.quantile(lengths_s, 0.75)


def align(time_s: np.ndarray, signals: np.ndarray, beats: Beats) -> Beats:
    """Return the triggers that make the beats of ``signals`` (times, channels) most alike.

    Minimises sum_t |s(t) - m(phase(t))|^2 over the mean beat m and the triggers. That is the very spread
    that remains within cardiac bins. A trigger touches only two beats, so a Gauss-Newton step is a
    tridiagonal solve.
    """
    order = 2 * np.pi * np.arange(1, _HARMONICS + 1)[:, None]
    triggers = _extended(beats.triggers_s)  # so that the part-beats at the ends count as well
    inside = (time_s > triggers[0]) & (time_s < triggers[-1])
    time_s, signals, size = time_s[inside], signals[inside], len(triggers)
    for _ in range(_STEPS):
        trial = replace(beats, triggers_s=triggers)
        basis, (beat, _, speed, late) = trial.basis(time_s), trial.locate(time_s)
        mean_beat = fit(basis, signals)
        error = signals - basis @ mean_beat
        slope = basis[:, 1::2] @ (order * mean_beat[2::2]) - basis[:, 2::2] @ (order * mean_beat[1::2])
        slope *= speed[:, None]
        misfit = (error**2).sum(1)
        trust = 1 / (1 + misfit / (9 * np.median(misfit) + 1e-30))
        pull, stiffness, early = trust * (slope * error).sum(1), trust * (slope**2).sum(1), 1 - late

        gradient = np.bincount(beat, pull * early, size) + np.bincount(beat + 1, pull * late, size)
        diagonal = np.bincount(beat, stiffness * early**2, size)
        diagonal += np.bincount(beat + 1, stiffness * late**2, size)
        coupling = np.bincount(beat + 1, stiffness * early * late, size)
        damped = diagonal + 0.02 * np.mean(diagonal) + 1e-30
        step = -linalg.solveh_banded(np.stack([coupling, damped]), gradient)
        length = np.diff(triggers)
        room = 0.15 * np.minimum(np.append(length, np.inf), np.append(np.inf, length))
        triggers = triggers + np.clip(step, -room, room)
    return replace(beats, triggers_s=triggers[1:-1])


def align_with_stretch(time_s: np.ndarray, signals: np.ndarray, beats: Beats, measured: np.ndarray) -> Beats:
    """Like `align`, and let systole keep its length, in part or in full, if the beats then agree better."""
    trials = [align(time_s, signals, replace(beats, stretch=stretch)) for stretch in _STRETCHES]
    seen = beats.whole(time_s, measured)[1]
    return _most_alike(time_s[seen], signals[seen], beats, trials)


def with_stretch(time_s: np.ndarray, signals: np.ndarray, beats: Beats) -> Beats:
    """The same for triggers that must stay where they are."""
    return _most_alike(time_s, signals, beats, [replace(beats, stretch=stretch) for stretch in _STRETCHES])


def _most_alike(time_s: np.ndarray, signals: np.ndarray, beats: Beats, trials: list[Beats]) -> Beats:
    inside = (time_s > beats.triggers_s[0]) & (time_s < beats.triggers_s[-1])
    if inside.sum() < 4 * _HARMONICS:
        return trials[0]
    misfit = [np.square(residual(trial.basis(time_s[inside]), signals[inside])).sum() for trial in trials]
    # Most of the misfit is noise, so a gain is weighed by the number of samples that show it.
    saved = misfit[0] - np.array(misfit)
    if saved.max() * inside.sum() <= _EVIDENCE * misfit[0]:
        return trials[0]
    # Half a stretch also absorbs the atria, which keep their time too, and pays for that with the triggers.
    return trials[-1] if saved[-1] > _NEARLY * saved.max() else trials[int(saved.argmax())]


def _extended(triggers_s: np.ndarray) -> np.ndarray:
    """Return the triggers with one more at each end."""
    return np.pad(triggers_s, 1, mode="reflect", reflect_type="odd")
