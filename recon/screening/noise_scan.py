"""Faults of the noise scan. Whitening would make a good channel count for too little, or for too much."""

import numpy as np
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from recon.scan.screening import Finding

_SMOOTHED, _FEWEST_SAMPLES = 16, 64
# In power over the channel's own: of a stretch of noise, and of a single sample.
_BURST, _SPIKE = 5.0, 40.0
# A channel's power over the median channel's.
_TOO_HIGH, _TOO_LOW = 8.0, 0.01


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
    findings = [Finding("noise_scan_burst")] * bool(not sound.all())
    findings += [Finding("noise_scan_level", tuple(np.flatnonzero(wrong).tolist()))] * bool(wrong.any())
    if not findings:
        return None, []
    mended = noise[:, sound].astype(np.complex64)
    if wrong.any() and sound.any():
        variance = np.median(power[kept & ~wrong][:, sound].mean(1))
        drawn = np.random.default_rng(0).normal(0, np.sqrt(variance / 2), (wrong.sum(), sound.sum(), 2))
        mended[wrong] = drawn @ [1, 1j]
    return mended, findings
