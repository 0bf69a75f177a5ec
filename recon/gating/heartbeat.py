"""The cardiac signal, and one trigger per beat at the onset of contraction."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg
from scipy.ndimage import uniform_filter1d
from scipy.signal import find_peaks

from recon.gating.alignment import align, beat_basis, beat_count
from recon.gating.projections import Components
from recon.gating.series import band, fit, harmonics, principal_axes, residual, spectrum

SLOWEST_HZ, FASTEST_HZ = 0.55, 3.5
MIN_BEATS = 5
_CANDIDATES = 4
_MIN_CONTRAST = 6.0  # spectral peak over the noise floor
_MIN_EXPLAINED = 0.6
_MAX_IRREGULARITY = 0.25
_ONSET = 0.06  # share of the full contraction at which the trigger sits


@dataclass(frozen=True, eq=False)
class Heartbeat:
    """A cardiac signal on the clock of the components.

    Attributes
    ----------
    signal
        (n,) grows with contraction.
    triggers_s
        One time per beat.
    explained
        The share of the signal's variance that one mean beat accounts for.
    """

    signal: np.ndarray
    triggers_s: np.ndarray
    explained: float


def find_heartbeat(components: Components, scores: np.ndarray) -> Heartbeat | None:
    """Return the heartbeat in ``scores``, from which breathing has been removed, or None if there is none.

    The principal components of the cardiac band are tried in turn. The first whose spectral peak leads to a
    train of like beats is taken.
    """
    rate = components.rate_hz
    top = min(FASTEST_HZ, 0.4 * rate)
    if top <= SLOWEST_HZ:
        return None
    power, axes = principal_axes(band(scores, rate, SLOWEST_HZ, top))
    for index in range(min(_CANDIDATES, len(power))):
        if power[index] < max(0.02 * power[0], 1e-10 * (components.mean**2).sum()):
            break
        signal = scores @ axes[:, index]
        heart_hz = _fundamental(signal, rate, top)
        heartbeat = _track(components, scores, signal, heart_hz) if heart_hz else None
        if heartbeat is not None:
            return heartbeat
    return None


def _fundamental(signal: np.ndarray, rate_hz: float, top_hz: float) -> float | None:
    """The heart rate: the strongest spectral peak, or a clear peak at a half or a third of its frequency."""
    frequency, density = spectrum(signal, rate_hz, 8.0)
    peaks = find_peaks(density)[0]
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
    """Go from a rough signal to triggers; each set of triggers gives a cleaner signal for the next."""
    time, rate = components.time_s, components.rate_hz
    scores = band(scores, rate, 0.3 * heart_hz)
    triggers = _peaks(band(signal, rate, 0.6 * heart_hz, 1.5 * heart_hz), time, heart_hz)
    for _ in range(2):
        if len(triggers) < MIN_BEATS:
            return None
        signal = _contraction(components, scores, triggers)
        triggers = _peaks(band(signal, rate, 0.4 * heart_hz, 2.5 * heart_hz), time, heart_hz)
    if len(triggers) < MIN_BEATS:
        return None

    for _ in range(3):
        basis = beat_basis(time, triggers)
        triggers = _move_to_onset(triggers, fit(basis, signal))
        triggers = align(time, _beating_part(scores, beat_basis(time, triggers), 3), triggers)
    triggers = triggers[(triggers >= time[0]) & (triggers <= time[-1])]
    if len(triggers) < MIN_BEATS:
        return None

    inside = (time >= triggers[0]) & (time <= triggers[-1])
    smooth = band(signal, rate, high_hz=4 * heart_hz)[inside]
    explained = 1 - residual(beat_basis(time[inside], triggers), smooth).var() / smooth.var()
    irregularity = np.median(np.abs(np.diff(np.log(np.diff(triggers)))))
    if explained < _MIN_EXPLAINED or irregularity > _MAX_IRREGULARITY:
        return None
    return Heartbeat(signal / signal.std(), triggers, float(explained))


def _peaks(signal: np.ndarray, time_s: np.ndarray, heart_hz: float) -> np.ndarray:
    """The times of the maxima that stand out against the beats around them."""
    step = time_s[1] - time_s[0]
    beat = 1 / (heart_hz * step)
    level = np.sqrt(np.maximum(uniform_filter1d(signal**2, round(6 * beat)), 1e-6 * np.mean(signal**2)))
    at = find_peaks(signal / level, prominence=0.9, distance=max(0.4 * beat, 1))[0]
    before, top, after = signal[at - 1], signal[at], signal[at + 1]
    offset = 0.5 * (after - before) / np.maximum(2 * top - before - after, 1e-30)
    return time_s[at] + step * np.clip(offset, -0.5, 0.5)


def _beating_part(scores: np.ndarray, basis: np.ndarray, count: int) -> np.ndarray:
    """The mixtures of the scores that ``basis`` explains best, scaled so that the remainder has variance 1."""
    rest = residual(basis, scores)
    model = scores - rest
    signal, noise = model.T @ model / len(scores), rest.T @ rest / len(scores)
    # The loading keeps faint components, which a few triggers could be bent to fit, from being amplified.
    noise += 1e-3 * np.trace(signal) * np.eye(len(noise))
    return scores @ linalg.eigh(signal, noise)[1][:, ::-1][:, :count]


def _contraction(components: Components, scores: np.ndarray, triggers: np.ndarray) -> np.ndarray:
    """The mixture closest to one wave per beat, signed so that systole is up.

    Two things mark systole: bright blood leaves part of the profile, and it is shorter than diastole.
    """
    time = components.time_s
    signal = _beating_part(scores, harmonics(2 * np.pi * beat_count(time, triggers), 1), 1)[:, 0]
    signal = (signal - signal.mean()) / signal.std()
    profile = components.profile(scores.T @ signal)
    darkening = -(profile**3).sum() / (np.abs(profile) ** 3).sum()
    return signal if darkening + np.clip(np.mean(signal**3), -1, 1) > 0 else -signal


def _move_to_onset(triggers: np.ndarray, mean_beat: np.ndarray) -> np.ndarray:
    """Shift all triggers by one fraction of a beat, to where the mean beat starts its rise to systole."""
    phase = np.linspace(0, 1, 400, endpoint=False)
    curve = mean_beat[0] + harmonics(2 * np.pi * phase, len(mean_beat) // 2) @ mean_beat[1:]
    backwards = (curve.argmax() - np.arange(len(phase))) % len(phase)
    height = (curve[backwards] - curve.min()) / np.ptp(curve)
    # The rise starts at the last trough before systole, which need not be the lowest point of the beat.
    trough = np.argmax((height[:-1] < 0.4) & (np.diff(height) > 0))
    onset = backwards[np.argmax(height <= height[trough] + _ONSET)]
    shift = (phase[onset] + 0.5) % 1 - 0.5
    padded = np.concatenate([[2 * triggers[0] - triggers[1]], triggers, [2 * triggers[-1] - triggers[-2]]])
    return np.interp(np.arange(len(triggers)) + 1 + shift, np.arange(len(padded)), padded)
