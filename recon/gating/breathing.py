"""The respiratory signal, and which end of it is expiration."""

from dataclasses import dataclass

import numpy as np

from recon.gating.projections import Components
from recon.gating.series import band, principal_axes, spectrum

SLOWEST_HZ, FASTEST_HZ = 0.04, 0.9
_BELOW_ANY_HEART_HZ = 0.55
_MIN_CONTRAST = 30.0  # spectral peak over the noise floor
_MIN_TRANSLATION = 0.15


@dataclass(frozen=True, eq=False)
class Breathing:
    """A respiratory signal on the clock of the components.

    Attributes
    ----------
    depth
        (n,) grows on inspiration.
    rate_hz
        The dominant frequency.
    from_motion
        Whether the direction of motion decided the sign. Otherwise expiration is where the signal dwells.
    """

    depth: np.ndarray
    rate_hz: float
    from_motion: bool

    def basis(self, sample_rate_hz: float) -> np.ndarray:
        """Functions of depth and speed that span what breathing does to a projection, harmonics included."""
        low, high = self.depth.min(), self.depth.max()
        level = (2 * self.depth - low - high) / (high - low)
        speed = np.gradient(band(level, sample_rate_hz, high_hz=3 * self.rate_hz))
        shapes = np.polynomial.chebyshev.chebvander(level, 5)
        return np.hstack([shapes, shapes[:, :2] * (speed / speed.std())[:, None]])


def find_breathing(components: Components, scores: np.ndarray, superior: float) -> Breathing | None:
    """Return the breathing in ``scores``, or None if nothing in them looks like it.

    Its profile is the first principal component of the respiratory band. Above 33 cycles a minute that band
    is shared with slow hearts, and a component counts as breathing only if it shifts the anatomy.
    """
    rate = components.rate_hz
    slow_power, slow_axes = principal_axes(band(scores, rate, SLOWEST_HZ, _BELOW_ANY_HEART_HZ))
    fast_power, fast_axes = principal_axes(band(scores, rate, _BELOW_ANY_HEART_HZ, FASTEST_HZ))
    axis, power = slow_axes[:, 0], slow_power[0]
    slow_shift, fast_shift = (abs(_translation(components, a[:, 0])) for a in (slow_axes, fast_axes))
    if fast_power[0] > power and fast_shift > 0.7 * slow_shift:
        axis, power = fast_axes[:, 0], fast_power[0]
    if power < 1e-10 * (components.mean**2).sum():
        return None

    # Drift along the breathing profile is a true change of position and stays. Any other drift is nulled.
    drift = band(scores, rate, high_hz=SLOWEST_HZ / 2)
    weights = np.linalg.solve(drift.T @ drift / len(drift) + 0.2 * power * np.eye(len(axis)), axis)
    signal = scores @ weights / (weights @ axis)

    frequency, density = spectrum(band(signal, rate, SLOWEST_HZ), rate, 30.0)
    peak = np.argmax(density * (frequency <= FASTEST_HZ))
    floor = np.median(density[frequency > min(FASTEST_HZ, rate / 4)])
    shift = _translation(components, axis)
    if density[peak] < _MIN_CONTRAST * floor or frequency[peak] < SLOWEST_HZ:
        return None
    if frequency[peak] > _BELOW_ANY_HEART_HZ and abs(shift) < _MIN_TRANSLATION:
        return None

    depth = band(signal, rate, high_hz=max(4 * frequency[peak], 1.0))
    depth /= depth.std()
    from_motion = superior > 0.5 and abs(shift) > _MIN_TRANSLATION / 2
    # Inspiration moves the diaphragm and the heart towards the feet.
    inverted = shift > 0 if from_motion else np.median(depth) > np.mean(np.percentile(depth, [5, 95]))
    return Breathing(-depth if inverted else depth, float(frequency[peak]), bool(from_motion))


def _translation(components: Components, axis: np.ndarray) -> float:
    """How well a profile matches a shift towards the head, from -1 to 1.

    A shift by d changes a projection p by -d p'. Both sides are differentiated once more, which favours the
    sharp edges that move over the broad outline that does not.
    """
    change = np.gradient(components.profile(axis), axis=1)
    expected = -np.gradient(np.gradient(components.mean, axis=1), axis=1)
    return float((change * expected).sum() / (np.linalg.norm(change) * np.linalg.norm(expected) or 1.0))
