"""The cardiac signal, and one trigger per beat at the onset of contraction."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import scipy  # which loads scipy.signal on first use, as that takes half a second
from scipy import linalg
from scipy.ndimage import uniform_filter1d

from recon.gating.beats import Beats, align, align_with_stretch
from recon.gating.breathing import Breathing
from recon.gating.projections import Components
from recon.io.scan.series import band, fit, harmonics, principal_axes, residual, spectrum

SLOWEST_HZ, FASTEST_HZ = 0.55, 3.5
_MIN_BEATS = 5
_CANDIDATES = 4
_MIN_CONTRAST = 6.0  # spectral peak over the noise floor
# The share of the signal that one mean beat must explain; an irregular rhythm has to show more.
_MIN_EXPLAINED, _MIN_EXPLAINED_IF_IRREGULAR = 0.72, 0.85
_CLEAR = 0.93  # explained share above which no other candidate is tried
_IRREGULAR = 0.2  # median change of length from one beat to the next
_SURE = 2.0  # standard errors by which one part of the beat must be the steadier
_PACED = 0.01  # of a beat: lengths that vary less than this tell nothing


@dataclass(frozen=True, eq=False)
class Heartbeat:
    """A cardiac signal on the clock of the components.

    Attributes
    ----------
    signal
        (n,) grows with contraction.
    beats
        The triggers, and the phase between them.
    systole
        The phase of greatest contraction.
    explained
        The share of the signal's variance that one mean beat accounts for.
    """

    signal: np.ndarray
    beats: Beats
    systole: float
    explained: float


def fastest_followed_hz(rate_hz: float) -> float:
    return min(FASTEST_HZ, 0.4 * rate_hz)


def find_heartbeat(
    components: Components, scores: np.ndarray, breathing: Breathing | None
) -> Heartbeat | None:
    """Return the heartbeat in ``scores``, from which breathing has been removed, or None if there is none.

    Each candidate signal whose spectrum has a peak is followed beat by beat, and the one whose beats are most
    alike is taken.
    """
    top = fastest_followed_hz(components.rate_hz)
    if top <= SLOWEST_HZ:
        return None
    best = None
    for source, signal, power in _candidates(components, scores, top):
        heart_hz = _fundamental(signal, components.rate_hz, top)
        heartbeat = _track(components, source, signal, heart_hz) if heart_hz else None
        if heartbeat is None or _is_breathing(breathing, heartbeat, power, components):
            continue
        if heartbeat.explained > _CLEAR:
            return heartbeat
        best = heartbeat if best is None or heartbeat.explained > best.explained + 0.05 else best
    return best


def _candidates(
    components: Components, scores: np.ndarray, top_hz: float
) -> Iterator[tuple[np.ndarray, np.ndarray, float]]:
    """Yield the scores to track, a mixture of them that may be the heart, and its power in the cardiac band.

    First come the principal components of the band. Where breathing is as fast as the heart, removing it
    mixes the two; so last comes the mixture of the untouched scores whose oscillation persists longest.
    """
    rate = components.rate_hz
    power, axes = principal_axes(band(scores, rate, SLOWEST_HZ, top_hz))
    if power[0] <= 1e-10 * (components.mean**2).sum():
        return
    for index in np.flatnonzero(power[:_CANDIDATES] > 0.02 * power[0]):
        yield scores, scores @ axes[:, index], power[index]

    quick = band(components.scores, rate, SLOWEST_HZ, top_hz)
    power, axes = principal_axes(quick)
    whiten = (axes / np.sqrt(power + 0.01 * power[0]))[:, :6]
    white = quick @ whiten
    lags = np.unique(np.linspace(2 * rate, min(8 * rate, len(white) / 2), 48).astype(int))
    lagged = [white[lag:].T @ white[:-lag] for lag in lags]
    mixture = whiten @ np.linalg.eigh(sum((c + c.T) @ (c + c.T) for c in lagged))[1][:, -1]
    # With power 0 it counts as faint: steady breathing persists too, and so do its harmonics.
    yield components.scores, components.scores @ mixture, 0.0


def _is_breathing(
    breathing: Breathing | None, heartbeat: Heartbeat, power: float, components: Components
) -> bool:
    """Whether the beats are what is left of breathing: locked to it, or faint and locked to a harmonic."""
    if breathing is None:
        return False
    wave = band(breathing.depth, components.rate_hz, 0.5 * breathing.rate_hz, 1.6 * breathing.rate_hz)
    breath, beat = np.angle(scipy.signal.hilbert(wave)), 2 * np.pi * heartbeat.beats.count(components.time_s)
    orders = range(1, 6) if power < 0.05 * breathing.power else [1]
    return any(abs(np.mean(np.exp(1j * (beat - order * breath)))) > 0.7 for order in orders)


def _fundamental(signal: np.ndarray, rate_hz: float, top_hz: float) -> float | None:
    """The heart rate: the strongest spectral peak, or a clear peak at a half or a third of its frequency."""
    frequency, density = spectrum(signal, rate_hz, 8.0)
    peaks = scipy.signal.find_peaks(density)[0]
    peaks = peaks[(frequency[peaks] >= SLOWEST_HZ) & (frequency[peaks] <= top_hz)]
    peaks = peaks[density[peaks] > _MIN_CONTRAST * np.median(density[frequency > SLOWEST_HZ])]
    if not len(peaks):
        return None
    strongest = peaks[density[peaks].argmax()]
    for divisor in (3, 2):
        near = peaks[np.abs(divisor * peaks / strongest - 1) < 0.06]
        if len(near) and density[near].max() > 0.3 * density[strongest]:
            return float(frequency[strongest] / divisor)
    return float(frequency[strongest])


def _track(
    components: Components, scores: np.ndarray, signal: np.ndarray, heart_hz: float
) -> Heartbeat | None:
    """Go from a noisy signal to triggers; each set of triggers gives a cleaner signal for the next."""
    time, rate = components.time_s, components.rate_hz
    scores = band(scores, rate, 0.3 * heart_hz)
    triggers = _peaks(band(signal, rate, 0.6 * heart_hz, 1.5 * heart_hz), time, heart_hz)
    for _ in range(2):
        if len(triggers) < _MIN_BEATS:
            return None
        signal = _one_wave_per_beat(scores, Beats(triggers).count(time))
        triggers = _peaks(band(signal, rate, 0.4 * heart_hz, 2.5 * heart_hz), time, heart_hz)
    if len(triggers) < _MIN_BEATS:
        return None

    beats, guess = _fitted_beats(components, scores, Beats(triggers))
    triggers = beats.triggers_s[(beats.triggers_s >= time[0]) & (beats.triggers_s <= time[-1])]
    if len(triggers) < _MIN_BEATS:
        return None

    beats = replace(beats, triggers_s=triggers)
    inside = (time >= triggers[0]) & (time <= triggers[-1]) & components.measured
    if not inside.any():
        return None
    smooth = band(signal, rate, high_hz=4 * heart_hz)[inside]
    explained = 1 - residual(beats.basis(time[inside]), smooth).var() / smooth.var()
    irregular = np.median(np.abs(np.diff(np.log(np.diff(triggers))))) > _IRREGULAR
    if explained < (_MIN_EXPLAINED_IF_IRREGULAR if irregular else _MIN_EXPLAINED):
        return None
    basis = beats.basis(time)
    mean_beat = basis @ _contraction_like(guess, components, scores, basis)
    contraction = scores @ fit(scores, mean_beat)
    systole = float(beats.count(time)[mean_beat.argmax()] % 1)
    return Heartbeat(contraction / contraction.std(), beats, systole, float(explained))


def _fitted_beats(components: Components, scores: np.ndarray, beats: Beats) -> tuple[Beats, np.ndarray]:
    """Triggers at the onset of contraction, and a first guess of that contraction at each time.

    Bright fat and a fast pulse can make ``_mean_contraction`` take diastole for systole. But where beats
    vary, systole is the part that keeps its length.
    """
    time, beat_s = components.time_s, float(np.median(np.diff(beats.triggers_s)))
    guess = (basis := beats.basis(time)) @ _mean_contraction(components, scores, basis)
    if _troughs_keep_their_length(scores @ fit(scores, guess), components.rate_hz, beat_s):
        guess = -guess
    for refine in (align, align, partial(align_with_stretch, measured=components.measured), align):
        basis = beats.basis(time)
        beats = _move_to_onset(beats, _contraction_like(guess, components, scores, basis))
        beats = refine(time, _beating_part(scores, basis, 3), beats)
    return beats, guess


def _troughs_keep_their_length(signal: np.ndarray, rate_hz: float, beat_s: float) -> bool:
    """Whether its stays below half height are clearly more alike in length than those above."""
    signal = band(signal, rate_hz, high_hz=3 / beat_s)
    signal -= np.percentile(signal, [5, 95]).mean()
    at = np.flatnonzero(np.diff(signal > 0))
    if len(at) < 2 * _MIN_BEATS:
        return False
    stays = np.diff(at + signal[at] / (signal[at] - signal[at + 1])) / (rate_hz * beat_s)
    crests, troughs = stays[signal[at[1:]] > 0], stays[signal[at[1:]] <= 0]
    # A gap or a missed beat counts as little as a tenth of a beat does.
    above, below = (abs(each - np.median(each)).clip(max=0.1).mean() for each in (crests, troughs))
    # The shorter part varies less even where the whole beat stretches.
    below = max(below * max(np.median(crests) / np.median(troughs), 1), _PACED)
    return bool(above > below * np.exp(_SURE / np.sqrt(len(crests))))


def _contraction_like(
    guess: np.ndarray, components: Components, scores: np.ndarray, basis: np.ndarray
) -> np.ndarray:
    """The mean contraction with the guess's sign. Where its own is in doubt, it turns from fit to fit."""
    contraction = _mean_contraction(components, scores, basis)
    return contraction if (basis @ contraction) @ (guess - guess.mean()) > 0 else -contraction


def _peaks(signal: np.ndarray, time_s: np.ndarray, heart_hz: float) -> np.ndarray:
    """The times of the maxima that stand out against the beats around them."""
    step = time_s[1] - time_s[0]
    beat = 1 / (heart_hz * step)
    level = np.sqrt(np.maximum(uniform_filter1d(signal**2, round(6 * beat)), 1e-6 * np.mean(signal**2)))
    at = scipy.signal.find_peaks(signal / level, prominence=0.9, distance=max(0.4 * beat, 1))[0]
    before, top, after = signal[at - 1], signal[at], signal[at + 1]
    offset = 0.5 * (after - before) / np.maximum(2 * top - before - after, 1e-30)
    return time_s[at] + step * np.clip(offset, -0.5, 0.5)


def _beating_part(scores: np.ndarray, basis: np.ndarray, count: int) -> np.ndarray:
    """The mixtures of the scores that ``basis`` explains best, scaled to a remainder of variance 1."""
    rest = residual(basis, scores)
    model = scores - rest
    signal, noise = model.T @ model / len(scores), rest.T @ rest / len(scores)
    # The loading keeps faint components, which a few triggers could be bent to fit, from being amplified.
    noise += 1e-5 * np.trace(signal) * np.eye(len(noise))
    return scores @ linalg.eigh(signal, noise)[1][:, ::-1][:, :count]


def _one_wave_per_beat(scores: np.ndarray, count: np.ndarray) -> np.ndarray:
    """The mixture of the scores that is closest to a sine wave at the heart rate."""
    signal = _beating_part(scores, harmonics(2 * np.pi * count, 1), 1)[:, 0]
    # Peaks are sharper on the side where the signal spends less time.
    return signal if np.mean((signal - signal.mean()) ** 3) > 0 else -signal


def _mean_contraction(components: Components, scores: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """The coefficients on ``basis`` of the main change of the projections over a beat, with systole up.

    Two things mark systole: bright blood leaves part of the profile, and it is shorter than diastole. A Pilot
    Tone shows only the second.
    """
    mean_beat = fit(basis, scores)
    mean_beat[0] = 0
    axis = principal_axes(mean_beat)[1][:, 0]
    curve, profile = basis @ mean_beat @ axis, components.profile(axis)
    darkening = -(profile**3).sum() / (np.abs(profile) ** 3).sum() if profile.shape[1] > 1 else 0
    brevity = np.mean((curve - curve.mean()) ** 3) / curve.std() ** 3
    return mean_beat @ axis * (1 if darkening + np.clip(brevity, -1, 1) > 0 else -1)


def _move_to_onset(beats: Beats, contraction: np.ndarray) -> Beats:
    """Shift all triggers to the phase at which the tangent to the steepest rise leaves the baseline."""
    points = 400
    curve = harmonics(2 * np.pi * np.arange(points) / points, len(contraction) // 2) @ contraction[1:]
    slope = np.roll(curve, -1) - curve
    steepest = int(slope.argmax())
    base = curve[steepest - np.arange(points // 3)].min()
    onset = (steepest - (curve[steepest] - base) / slope[steepest]) / points
    return beats.shifted((onset + 0.5) % 1 - 0.5)
