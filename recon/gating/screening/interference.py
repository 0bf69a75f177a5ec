"""Power that does not come from the body: interference, noisy channels and faults of the noise scan.

A spoke that crosses a flat sheet of fat can hold a thousand times the usual power. But that falls towards the
rim of k-space, lies at one place of the spoke's projection, and is in the spokes beside it too. It is on both
sides of the centre, unless the sheet's phase varies. Interference is flat, and either white or a steady tone.
"""

from collections.abc import Callable

import numpy as np
from scipy.ndimage import maximum_filter1d, uniform_filter1d
from scipy.spatial import KDTree

from recon.gating.screening.statistics import ReadoutStatistics
from recon.io.scan.screening import Finding

#: The rim of a readout, and a stretch further in, as shares of its largest radius.
RIM, _INNER = (0.7, 1.0), (0.2, 0.55)
_SHELLS, _EXAMPLES = 16, 2048
# A readout is suspect if its quietest segment has so many times the usual power, beyond the usual scatter.
# A tone needs the second factor on top of that.
_THROUGHOUT, _TONE = 5.0, 10.0
# One segment's power over the usual: if the readout has a segment opposite it to compare with, and if not.
_ONE_SIDED, _UNPAIRED = 30.0, 300.0
# The rim's power over that further in is about 0.2 along a flat face.
_FLAT, _BLOCK = 0.3, 64
# The body raises all spokes of one direction, so a burst must exceed its nearest spokes, or last for many.
_NEARBY, _OVER_ITS_DIRECTION, _LASTING = 4, 5.0, 25
# Before the steady state, the power may be up to so many times higher.
_BEFORE_STEADY = 10.0
# A channel's noise over that of the others, in power.
_NOISY = 16.0

_SMOOTHED, _FEWEST_SAMPLES = 16, 64
# In power over the channel's own: of a stretch of noise, and of a single sample.
_BURST, _SPIKE = 5.0, 40.0
# A channel's power over the median channel's.
_TOO_HIGH, _TOO_LOW = 8.0, 0.01


def _usual_power(statistics: ReadoutStatistics) -> tuple[np.ndarray, np.ndarray]:
    """The (shells, channels) median power by the radius, and the (readouts, segments) shell of each."""
    shell = (statistics.radius * (_SHELLS / (statistics.radius.max() or 1))).astype(np.uint8)
    some = np.random.default_rng(0).permutation(len(shell))[:_EXAMPLES]
    usual = np.full((_SHELLS + 1, statistics.power.shape[2]), np.inf, np.float32)
    power, shells = statistics.power[some], shell[some]
    for each in np.unique(shells):
        usual[each] = typical(power[shells == each])
    return usual, shell


def typical(values: np.ndarray, share: float = 0.5) -> np.ndarray:
    """A quantile of the positive values in each column; infinity where there are none."""
    ordered = np.sort(np.where(values > 0, values, np.inf), axis=0)
    return ordered[(share * (values > 0).sum(0)).astype(int), np.arange(values.shape[1])]


def raised_throughout(statistics: ReadoutStatistics, read: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """(readouts, channels) where interference covers the whole readout. ``read`` gives suspects' samples."""
    (usual, shell), rim, inner = (
        _usual_power(statistics),
        statistics.between(*RIM),
        statistics.between(*_INNER),
    )
    scatter = np.fmin(typical(rim) / typical(rim, 0.1).clip(max=1e30), 100)
    limit, quietest = _THROUGHOUT * scatter * usual[shell.max(1)], statistics.power.min(1)
    inner = inner - typical(inner).clip(max=1e30)
    # Before the steady state, the whole readout is stronger.
    strength = np.square(abs(statistics.echo)).sum(1, keepdims=True)
    limit *= (strength / typical(strength)).clip(1, _BEFORE_STEADY)
    raised = (quietest > limit) & (rim > _FLAT * inner)
    tone = (quietest > _TONE * limit) & (quietest > 0.6 * rim) & (rim > 0.7 * inner)
    suspects = np.flatnonzero(raised.any(1))
    for start in range(0, len(suspects), _BLOCK):
        rows = suspects[start : start + _BLOCK]
        raised[rows] &= _white_power(read(rows)) > np.maximum(limit[rows] / 2, rim[rows] / 10)
    raised |= tone
    if len(rows := _brief(raised.any(1))):
        # The lowest of them may just miss the body's ray, and the higher ones may be bursts too.
        beside = np.sort(_nearby(rim, rim, statistics.end, rows), 1)[:, 1]
        raised[rows] &= rim[rows] > _OVER_ITS_DIRECTION * beside
    return raised


def _brief(raised: np.ndarray) -> np.ndarray:
    """The raised readouts but for those of a lasting burst, which raises the spokes beside them too."""
    return np.flatnonzero(raised & (uniform_filter1d(raised.astype(float), _LASTING) <= 0.5))


def _nearby(power: np.ndarray, opposed: np.ndarray, ends: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """(rows, neighbours, ...) the power of the readouts that run most nearly as each of these does.

    Those that run the other way are looked up in ``opposed``.
    """
    count = min(_NEARBY + _LASTING, 2 * len(ends))
    distances, nearest = KDTree(np.concatenate([ends, -ends])).query(ends[rows], count)
    # Repeats of one line that follow each other may share a burst.
    is_same = (distances == 0) & (abs(nearest % len(ends) - rows[:, None]) <= _LASTING // 2)
    nearest = np.take_along_axis(nearest, np.argsort(is_same, axis=1, kind="stable")[:, :_NEARBY], 1)
    return np.concatenate([power, opposed])[nearest]


def _white_power(samples: np.ndarray) -> np.ndarray:
    """(readouts, channels) the power per sample that is spread over the whole projection, at both ends."""
    length = max(samples.shape[2] // 3, 1)
    window = np.hanning(length + 2)[1:-1]
    ends = np.stack([samples[..., :length], samples[..., -length:]])
    spectra = np.square(abs(np.fft.fft(ends * (window / np.linalg.norm(window)))))
    # A third of an exponential distribution lies below 0.405 of its mean.
    return np.quantile(spectra, 1 / 3, axis=-1).min(0) / 0.405


def raised_in_part(statistics: ReadoutStatistics, channels: np.ndarray) -> np.ndarray:
    """(readouts,) where it covers some segments, in the sum of these channels."""
    usual, shell = _usual_power(statistics)
    power, radius = statistics.power @ channels.astype(np.float32), statistics.radius
    ratio = power / usual[:, channels].sum(1)[shell]
    raised, mirrored = np.zeros(power.shape, bool), abs(radius[:, ::-1] - radius) < 0.25 * radius
    for row, at in np.argwhere((ratio > _ONE_SIDED) & (radius > 0.25 * radius.max(1, keepdims=True))):
        share, own = radius[row] / radius[row, at], power[row, at]
        from_a_face = (power[row] * share**2)[(share > 0.2) & (share < 0.55)].max(initial=0)
        if mirrored[row, at] and 2 * at + 1 != len(share):
            alone = own > 8 * power[row, -1 - at]
        else:
            alone = ratio[row, at] > _UNPAIRED
        raised[row, at] = alone and own > 2 * from_a_face
    if len(rows := _brief(raised.max(1))):
        beside = _nearby(power, np.where(mirrored, power[:, ::-1], power), statistics.end, rows)
        raised[rows] &= power[rows] > _OVER_ITS_DIRECTION * np.median(beside, 1)
    return raised.max(1)


def noise_over_the_others(floor: np.ndarray, peak: np.ndarray) -> np.ndarray:
    """(channels,) in amplitude for one that is far noisier, and otherwise 0.

    ``floor`` is the usual power at the rim. One whose ``peak`` is as much higher only has more gain.
    """
    live, excess = np.isfinite(floor), np.zeros(len(floor))
    if live.sum() > 1:
        noise, clarity = floor[live], peak[live] ** 2 / floor[live]
        over = noise / np.quantile(noise, 0.5, method="lower")
        blurred = 4 * clarity < np.quantile(clarity, 0.5, method="higher")
        excess[live] = np.where((over > _NOISY) & blurred, np.sqrt(over), 0)
    return excess


def mended_noise(
    noise: np.ndarray, floor: np.ndarray, kept: np.ndarray
) -> tuple[np.ndarray | None, list[Finding]]:
    """The (channels, samples) noise without its faults, or None if it has none; and those faults.

    ``floor`` is each channel's power at the rim of the imaging readouts, which holds that noise too.
    """
    power = np.square(np.abs(noise), dtype=float)
    if noise.shape[1] < _FEWEST_SAMPLES or not power[kept].any():
        return None, []
    smooth = uniform_filter1d(np.nan_to_num(power, posinf=0), _SMOOTHED, axis=1).clip(0)
    level = np.array(
        [np.quantile(row[own > 0], 0.3) if own.any() else 0 for row, own in zip(smooth, power, strict=True)]
    )
    judged, usual = kept & (level > 0), level[:, None]
    silent = maximum_filter1d(power, _SMOOTHED, axis=1) == 0
    disturbed = ((smooth > _BURST * usual) | ~(power <= _SPIKE * usual) | silent) & judged[:, None]
    sound = ~maximum_filter1d(disturbed.any(0), _SMOOTHED)

    middle = np.median(level[judged]) if judged.any() else 0.0
    too_high = (level > _TOO_HIGH * middle) & (level > 4 * floor)
    too_low = (level < _TOO_LOW * middle) & (floor > 0.25 * np.median(floor[kept]))
    wrong = kept & (too_high | too_low)
    findings = [] if sound.all() else [Finding("noise_scan_burst")]
    if wrong.any():
        findings.append(Finding("noise_scan_level", tuple(np.flatnonzero(wrong).tolist())))
    if not findings:
        return None, []
    mended = noise[:, sound].astype(np.complex64)
    if wrong.any() and sound.any():
        variance = np.median(power[kept & ~wrong][:, sound].mean(1))
        drawn = np.random.default_rng(0).normal(0, np.sqrt(variance / 2), (wrong.sum(), sound.sum(), 2))
        mended[wrong] = drawn @ [1, 1j]
    return mended, findings
