"""Steady tones in the readouts, such as a Pilot Tone: finding them, and fitting them to each readout.

A tone has one strength all along a readout, and a phase that is not tied to the echo. The body's edges also
give lines in a readout's spectrum, but those fade towards the rim of k-space, or come in mirrored pairs.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft
from scipy.ndimage import maximum_filter1d, median_filter, uniform_filter1d

from recon.io.disk_array import random_rows
from recon.io.scan.screening import Tone

_FEWEST_READOUTS, _SHORTEST, _MOST_TONES, _PADDING, _SEGMENTS = 16, 24, 4, 4, 6
# Ratios of power: a line to the spectrum round it and to its mirror image; stored values to the next ones.
_PROMINENT, _ONE_SIDED, _STORED = 4.0, 3.0, 20.0
_MOST_STORED = 4
# A tone with this share of the power may move between readouts, if it lies beyond so many cycles per sample.
_DOMINANT, _FAR_OUT = 0.5, 0.3


@dataclass(frozen=True, eq=False)
class SpectralLine:
    """Where a tone lies: within ``reach`` of ``cycles`` per sample, and mostly in this mix of channels."""

    cycles: float
    reach: float
    mix: np.ndarray


@dataclass(frozen=True, eq=False)
class ToneModel:
    """The tones of a scan, strongest first.

    Attributes
    ----------
    stored
        How many samples at each end of a readout hold a tone's values in the place of k-space.
    weights
        What each of the other samples counts in a fit. The echo counts little.
    """

    lines: tuple[SpectralLine, ...] = ()
    stored: int = 0
    weights: np.ndarray | None = None

    def kept(self, samples: np.ndarray) -> np.ndarray:
        return samples[..., self.stored : samples.shape[2] - self.stored]

    def fit(self, samples: np.ndarray) -> list[Tone]:
        """Fit the tones to the ``kept`` part of some readouts, each to what the others leave."""
        rest, tones = np.nan_to_num(samples, posinf=0, neginf=0), list[Tone]()
        for sweep in range(3 if len(self.lines) > 1 else 1):
            for index, line in enumerate(self.lines):
                if sweep:
                    rest += tones[index].samples(slice(None), rest.shape[2])
                tones[index : index + 1] = [self._fitted(rest, line)]
                if len(self.lines) > 1:
                    rest -= tones[index].samples(slice(None), rest.shape[2])
        return tones

    def removed_from(self, samples: np.ndarray) -> np.ndarray:
        """Whole readouts without their tones, and with zeros for what was stored in them."""
        cleaned = np.zeros_like(samples)
        self.kept(cleaned)[:] = without(self.kept(samples), self.fit(self.kept(samples)))
        return cleaned

    def stored_values(self, samples: np.ndarray) -> np.ndarray:
        """(readouts, channels) what the end samples of whole readouts agree on, whatever their phases."""
        ends = np.nan_to_num(samples[..., np.r_[: self.stored, -self.stored : 0]], posinf=0, neginf=0)
        turns = np.einsum("rc,rce->re", ends[..., 0].conj().astype(complex), ends)
        return (ends * np.exp(-1j * np.angle(turns))[:, None]).mean(2)

    def _fitted(self, samples: np.ndarray, line: SpectralLine) -> Tone:
        assert self.weights is not None
        length = samples.shape[2]
        signal = (line.mix.conj().astype(samples.dtype) @ samples) * self.weights
        grid = fft.fftfreq(_PADDING * length)
        near = abs(_wrapped(grid - line.cycles)) <= line.reach
        cycles = grid[near][abs(fft.fft(signal, len(grid))[:, near]).argmax(1)]
        radians = 2 * np.pi * (np.arange(length) - (length - 1) / 2)
        for _ in range(3):  # Newton's method, for the peak of the power
            turned = signal * np.exp(-1j * np.outer(cycles, radians))
            value, slope, bend = (
                np.einsum("rs,s->r", turned, (-1j * radians) ** order) for order in range(3)
            )
            curvature = abs(slope) ** 2 + (value.conj() * bend).real
            step = (value.conj() * slope).real / np.where(curvature < 0, -curvature, np.inf)
            cycles = cycles + step.clip(-grid[1], grid[1])
        wave = np.exp(-1j * np.outer(cycles, radians)) * (self.weights / self.weights.sum())
        return Tone(cycles, (samples @ wave.astype(samples.dtype)[..., None])[..., 0])


def rows_to_search(shape: tuple[int, ...]) -> np.ndarray:
    """The readouts in which tones are sought."""
    return random_rows(shape[0], min(96, max(_FEWEST_READOUTS, 2**20 // (shape[1] * shape[2]))))


def find_tones(
    samples: np.ndarray, could_be_body: Callable[[float], bool] = lambda cycles: False
) -> ToneModel:
    """The tones that most of these (readouts, channels, samples) hold."""
    samples = np.nan_to_num(samples.astype(complex), posinf=0, neginf=0)
    samples = samples[samples.any((1, 2))]
    if len(samples) < _FEWEST_READOUTS or samples.shape[2] < _SHORTEST:
        return ToneModel()
    samples = (samples / np.median(abs(samples).max((1, 2)))).clip(-1e15, 1e15).astype(np.complex64)
    model = _with_lines(ToneModel(stored=_stored(samples)), samples, could_be_body)
    if model.lines and not model.stored and (stored := _stored(model.removed_from(samples))):
        return _with_lines(ToneModel(stored=stored), samples, could_be_body)
    return model


def without(samples: np.ndarray, tones: Sequence[Tone], rows: np.ndarray | slice = slice(None)) -> np.ndarray:
    for tone in tones:
        samples = samples - tone.samples(rows, samples.shape[2])
    return samples


def _with_lines(model: ToneModel, samples: np.ndarray, could_be_body: Callable[[float], bool]) -> ToneModel:
    rest = samples = model.kept(samples)
    while len(model.lines) < _MOST_TONES:
        line = _strongest_line(rest, _weights(rest), could_be_body)
        # A strong tone that fades or chirps within a readout leaves a trace beside itself.
        if line is None or any(
            abs(_wrapped(line.cycles - each.cycles)) < each.reach + 1 / rest.shape[2] for each in model.lines
        ):
            break
        model = replace(model, lines=(*model.lines, line))
        for _ in range(3):  # a strong tone hides where the echo is
            model = replace(model, weights=_weights(rest))
            rest = without(samples, model.fit(samples))
    return model


def _profile(samples: np.ndarray) -> np.ndarray:
    return np.median(np.square(abs(samples), dtype=float).sum(1), axis=0)


def _weights(samples: np.ndarray) -> np.ndarray:
    power = uniform_filter1d(maximum_filter1d(_profile(samples), 5), 5).clip(0)
    floor = np.median(power) + 1e-12 * power.max() + 1e-60
    return (floor / (power + floor)).astype(np.float32)


def _stored(samples: np.ndarray) -> int:
    power = _profile(samples)
    for count in range(_MOST_STORED, 0, -1):
        if all(
            end[:count].min() > _STORED * end[count : count + 4].max() > 0 for end in (power, power[::-1])
        ):
            return count
    return 0


def _strongest_line(
    samples: np.ndarray, weights: np.ndarray, could_be_body: Callable[[float], bool]
) -> SpectralLine | None:
    length = samples.shape[2]
    grid = fft.fftfreq(_PADDING * length)
    energy = weights.sum() * (np.square(abs(samples), dtype=float).sum(1) * weights).sum(1, keepdims=True)
    shares = np.square(abs(fft.fft(samples * weights, len(grid))), dtype=float).sum(1) / (energy + 1e-60)
    usual = np.median(shares, axis=0)
    prominent = usual > _PROMINENT * median_filter(usual, min(16, length // 2) * _PADDING + 1, mode="wrap")
    peaks = np.flatnonzero(prominent & (usual == maximum_filter1d(usual, 4 * _PADDING + 1, mode="wrap")))
    # Each is a frequency, its tolerance, and whether only its phase can tell it from an edge of the body.
    places = [
        (grid[at], 0.5 / length, usual[at] < _ONE_SIDED * maximum_filter1d(usual, _PADDING, mode="wrap")[-at])
        for at in sorted(peaks, key=usual.__getitem__, reverse=True)[:_MOST_TONES]
    ]
    if np.median(shares.max(1)) > _DOMINANT:
        own = grid[shares.argmax(1)][shares.max(1) > _DOMINANT]
        mean = np.exp(2j * np.pi * own).mean()
        middle = np.angle(mean) / (2 * np.pi)
        spread = np.percentile(abs(_wrapped(own - middle)), 95)
        if spread > 0.25 / length and abs(mean) > 0.5 and (abs(middle) > _FAR_OUT or spread < 2 / length):
            places.insert(0, (middle, 1.3 * spread + 1 / length, True))
    for cycles, reach, needs_free_phase in places:
        if could_be_body(cycles):
            continue
        near = np.where(abs(_wrapped(grid - cycles)) <= reach, shares, 0).argmax(1)
        waves = np.exp(-2j * np.pi * np.outer(grid[near], np.arange(length))).astype(np.complex64)
        amplitudes = (samples * weights) @ waves[..., None]
        line = SpectralLine(
            float(cycles), float(reach), np.linalg.svd(amplitudes[..., 0].T, full_matrices=False)[0][:, 0]
        )
        fitted = ToneModel((line,), 0, weights).fit(samples)[0].samples(slice(None), length)
        if _is_level(samples, fitted) and not (needs_free_phase and _is_locked(line.mix.conj() @ fitted)):
            return line
    return None


def _is_level(samples: np.ndarray, fitted: np.ndarray) -> bool:
    """Whether all readouts, and all parts of them, hold the same strength of the tone.

    An edge of the body grows towards the echo, in step with the fit. Under a true tone the echo only scatters
    the ratios there. It can shift them if the tone's phase is locked, and the other parts must then agree
    closely.
    """
    found, wanted = (np.einsum("rcs,rcs->rs", each, fitted.conj()).real for each in (samples, fitted))
    ratios = []
    for part in np.array_split(np.arange(samples.shape[2]), _SEGMENTS):
        window = np.hanning(len(part) + 2)[1:-1]
        ratios.append((found[:, part] * window).sum(1) / ((wanted[:, part] * window).sum(1) + 1e-37))
    low, middle, high = np.percentile(ratios, [25, 50, 75], axis=1)
    off, doubt = abs(middle - 1), 3 * (high - low) / len(samples) ** 0.5
    weak, usual, strong = np.percentile(np.sqrt(wanted[:, 0].clip(0)), [25, 50, 75])
    is_steady = strong - weak < 0.3 * usual
    return bool(is_steady and ((off < 0.15 + doubt).all() or (off < 0.05).sum() >= _SEGMENTS - 2))


def _is_locked(waves: np.ndarray) -> bool:
    """Whether (readouts, samples) agree in phase at some sample, as the body does at the echo."""
    return bool(abs(np.exp(1j * np.angle(waves)).mean(0)).max() > 0.6)


def _wrapped(cycles: np.ndarray | float) -> np.ndarray:
    return (np.asarray(cycles) + 0.5) % 1 - 0.5
