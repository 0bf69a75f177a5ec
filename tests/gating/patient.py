"""A patient for gating tests, modelled as SI projections alone and unlike the project's simulator.

Systole keeps its length while diastole varies, the atria kick, flow flickers, the liver lags the heart,
bright fat stays still, receivers drift, and eddy currents leave harmonics of the preceding azimuth.
"""

from dataclasses import dataclass

import numpy as np

from recon.io.scan.geometry import Geometry
from recon.io.scan.raw import RawScan
from recon.io.scan.screening import Screening

TR, FOV, MATRIX = 3e-3, 240.0, 32


class OnDemand:
    """Readouts that are computed when indexed, and that remember the largest request."""

    def __init__(self, shape, compute):
        self.shape, self.compute, self.largest, self.total = shape, compute, 0, 0

    def __getitem__(self, rows):
        assert np.all(np.diff(rows) > 0)
        self.largest, self.total = max(self.largest, len(rows)), self.total + len(rows)
        return self.compute(rows)


@dataclass
class Patient:
    scan: RawScan
    beats_s: np.ndarray
    depth_mm: np.ndarray
    si_rows: np.ndarray


def rhythm(rate, seconds, seed=0, variation=0.03):
    lengths = 60 / rate * np.random.default_rng(seed).lognormal(0, variation, int(seconds * rate / 60) + 20)
    return np.cumsum(lengths) - 2.5


def spokes(shots, segments, si=True):
    imaging = segments - si
    n = 1 + np.arange(shots)[:, None] + shots * np.arange(imaging)
    polar, azimuth = np.pi / 2 * np.sqrt(n / n.size), n * np.radians(137.50776405)
    unit = np.stack([np.sin(polar) * np.cos(azimuth), np.sin(polar) * np.sin(azimuth), np.cos(polar)], -1)
    return (np.insert(unit, 0, [0, 0, 1], 1) if si else unit).reshape(-1, 3)


def ramp(x):
    return 0.5 - 0.5 * np.cos(np.pi * np.clip(x, 0, 1))


def patient(
    heart_rate=70,
    breath_rate=14,
    seconds=60,
    segments=12,
    beats_s=None,
    breath_mm=10.0,
    dwell=1.5,
    sigh_at=None,
    heart=1.0,
    noise=0.004,
    drift=0.1,
    eddy=0.03,
    coils=6,
    matrix=MATRIX,
    axes=None,
    flagged=True,
    screened=True,
    seed=0,
):
    """``dwell`` above 1 rests at expiration, below 1 at inspiration. ``axes`` turns the scan's frame.

    It counts as ``screened`` already, which spares computing all but its SI readouts.
    """
    rng = np.random.default_rng(seed)
    direction = spokes(int(seconds / TR / segments), segments)
    time = np.arange(len(direction)) * TR
    beats = rhythm(heart_rate, seconds, seed) if beats_s is None else beats_s
    starts = np.cumsum(60 / breath_rate * rng.lognormal(0, 0.1, 400)) - 20

    def depth(t):
        cycle = np.interp(t, starts, np.arange(400))
        size = 1 + 0.15 * np.sin(0.9 * cycle + seed)
        if sigh_at is not None:
            size = size + 2.5 * np.exp(-(((t - sigh_at) / 3) ** 2))
        return breath_mm * size * (np.sin(np.pi * cycle) ** 2) ** dwell

    def contraction(t):
        beat = np.searchsorted(beats, t) - 1
        since, until = t - beats[beat], beats[beat + 1] - t
        systole = 0.33 * (np.median(np.diff(beats)) / 0.85) ** 0.7
        filling = 0.8 * ramp((since - systole) / (0.5 * systole)) + 0.2 * ramp(1 - until / (0.35 * systole))
        flow = np.exp(-(((since / systole - 0.4) / 0.2) ** 2))
        return heart * (ramp((since - 0.03) / (systole - 0.03)) - np.minimum(filling, 1)), heart * flow

    z = (np.arange(2 * matrix) - matrix) * FOV / matrix
    radius = (np.arange(2 * matrix) - matrix) / 2
    place = rng.uniform(-110, 110, (coils, 1))
    sensitivity = np.exp(-(((z - place) / 130) ** 2) + 1j * rng.normal(size=(coils, 1)) * (1 + z / 90))
    nearness = rng.uniform(0.3, 1.3, (3, coils, 1))
    ripples = rng.normal(size=(4, 2, coils, 1)) * np.cos(z / rng.uniform(15, 60, (4, 2, coils, 1)) + place)

    def slab(low, high):
        return (np.tanh((z - low) / 6) - np.tanh((z - high) / 6)) / 2

    def samples(rows):
        t = time[rows, None, None]
        squeeze, flow = contraction(t)
        down = 0.6 * depth(t)
        still = 0.6 * slab(-190, 170) + 0.5 * slab(70, 85) + 0.4 * slab(-110, -95)
        liver = 0.8 * slab(-170, -35 - depth(t - 0.04 * 60 / breath_rate))
        blood = 0.5 * (1 - 0.35 * squeeze) * slab(-30 - down, 35 - down - 9 * squeeze)
        blood = blood + (0.2 + 0.06 * squeeze + 0.06 * flow) * slab(38 - down, 75 - down)
        body = nearness[0] * still + nearness[1] * liver + nearness[2] * blood * (1 - drift * t / seconds)
        before = direction[rows - 1]
        azimuth = np.arctan2(before[:, 1], before[:, 0])[:, None, None]
        for h, (a, b) in enumerate(ripples, 1):
            body = body * (1 + eddy / h * (a * np.cos(h * azimuth) + b * np.sin(h * azimuth)))
        body = body * sensitivity * (1 + np.exp(-t / 0.4)) * (1 + drift * t / seconds * np.exp(2j * place))
        hiss = np.random.default_rng([seed, rows[0]]).normal(size=(*body.shape, 2)).view(complex)[..., 0]
        return np.fft.fftshift(np.fft.fft(np.fft.ifftshift((body + noise * hiss).astype("c8"), -1)), -1)

    axes = np.eye(3) if axes is None else np.asarray(axes, float)
    is_si = np.arange(len(time)) % segments == 0
    scan = RawScan(
        samples=OnDemand((len(time), coils, len(z)), samples),
        trajectory=OnDemand(
            (len(time), len(z), 3),
            lambda rows: ((direction[rows] @ axes)[:, None] * radius[:, None]).astype("f4"),
        ),
        geometry=Geometry((matrix,) * 3, (FOV,) * 3, axes=axes),
        acquisition=np.arange(len(time)),
        navigator=is_si & flagged,
        time_s=time,
        screening=Screening() if screened else None,
    )
    return Patient(scan, beats[(beats > 0) & (beats < time[-1])], depth(time), np.flatnonzero(is_si))


def trigger_errors(gating, subject):
    """The nearest trigger minus the R wave, for beats clear of the scan's ends; and surplus triggers."""
    beats = subject.beats_s[(subject.beats_s > 4) & (subject.beats_s < subject.beats_s[-1] - 1)]
    gaps = gating.triggers_s - beats[:, None]
    errors = gaps[np.arange(len(beats)), np.abs(gaps).argmin(1)]
    span = beats[[0, -1]] + errors[[0, -1]]
    return errors, np.sum(
        (gating.triggers_s >= span[0] - 1e-9) & (gating.triggers_s <= span[1] + 1e-9)
    ) - len(beats)


def breathing_correlation(gating, subject):
    used = gating.respiratory_bin >= 0
    return np.corrcoef(gating.respiratory_bin[used], subject.depth_mm[used])[0, 1]
