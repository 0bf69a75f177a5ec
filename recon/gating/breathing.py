"""The respiratory signal, and which end of it is expiration."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter1d, median_filter

from recon.gating.projections import Components
from recon.io.scan.series import band, fit, principal_axes, spectrum

_SLOWEST_HZ, _FASTEST_HZ = 0.04, 0.9
_BELOW_ANY_HEART_HZ = 0.55
_MIN_CONTRAST = 30.0  # spectral peak over the noise floor
_MIN_DISPLACEMENT = 2e-4  # of the field of view
#: Values of `translation` above which a shift's direction is believed, and it is surely breathing.
LEAST_SHIFT, _CLEAR_SHIFT = 0.15, 0.8
_STRAY = 0.5
_MAIN_COMPONENTS = 8
_BLUR = 0.05  # of the field of view


@dataclass(frozen=True, eq=False)
class Breathing:
    """A respiratory signal on the clock of the components.

    Attributes
    ----------
    depth
        (n,) grows on inspiration.
    unusual
        (n,) where a sigh or a movement took the anatomy far from where ordinary breaths do.
    rate_hz
        The dominant frequency.
    power
        The variance that it causes in the scores.
    could_be_heart
        Whether it is as fast as a slow heart, and not clearly a shift of the anatomy.
    from_motion
        Whether the direction of motion decided the sign. Otherwise expiration is where the signal dwells.
    """

    depth: np.ndarray
    unusual: np.ndarray
    rate_hz: float
    power: float
    could_be_heart: bool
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
    is shared with slow hearts, so a component there is preferred only if it shifts the anatomy as clearly.
    """
    rate = components.rate_hz
    slow_power, slow_axes = principal_axes(band(scores, rate, _SLOWEST_HZ, _BELOW_ANY_HEART_HZ))
    fast_power, fast_axes = principal_axes(band(scores, rate, _BELOW_ANY_HEART_HZ, _FASTEST_HZ))
    axis, power = slow_axes[:, 0], slow_power[0]
    slow_shift, fast_shift = (
        abs(translation(components.mean, components.profile(a[:, 0]))) for a in (slow_axes, fast_axes)
    )
    if fast_power[0] > power and fast_shift >= 0.7 * slow_shift:
        axis, power = fast_axes[:, 0], fast_power[0]
    # Setting the power against the slope of the profile gives the root-mean-square displacement.
    slope = np.linalg.norm(np.diff(components.mean, axis=1)) * components.mean.shape[1]
    frequency, density = spectrum(band(scores @ axis, rate, _SLOWEST_HZ), rate, 30.0)
    in_band = density * (frequency <= _FASTEST_HZ)
    summit = (
        (density > np.roll(density, 1)) & (density > np.roll(density, -1)) & (frequency > 1.25 * _SLOWEST_HZ)
    )
    peak = np.argmax(in_band * summit)
    floor = np.median(density[frequency > min(_FASTEST_HZ, rate / 4)])
    shift = translation(components.mean, components.profile(axis))
    if np.sqrt(power) <= _MIN_DISPLACEMENT * slope or density[peak] < _MIN_CONTRAST * floor:
        return None
    if not summit[peak] or density[peak] < 0.25 * in_band.max():  # only the skirt of drift or of the heart
        return None
    could_be_heart = frequency[peak] > _BELOW_ANY_HEART_HZ and abs(shift) < _CLEAR_SHIFT

    # Drift along the breathing profile is a true change of position and stays. Any other drift is nulled.
    drift = band(scores, rate, high_hz=_SLOWEST_HZ / 2)
    weights = np.linalg.solve(
        drift.T @ drift / len(drift) + 0.2 * power * np.eye(len(axis)), _widened(components, axis)
    )
    signal = scores @ weights / (weights @ axis)

    top_hz = max(4 * frequency[peak], 1.0)
    depth = band(signal, rate, high_hz=top_hz)
    depth /= depth.std()
    from_motion = superior > 0.5 and abs(shift) > LEAST_SHIFT
    # Inspiration moves the diaphragm and the heart towards the feet.
    inverted = shift > 0 if from_motion else np.median(depth) > np.mean(np.percentile(depth, [5, 95]))
    return Breathing(
        depth=-depth if inverted else depth,
        unusual=_unusual(depth, band(scores[:, :_MAIN_COMPONENTS], rate, high_hz=top_hz), rate),
        rate_hz=float(frequency[peak]),
        power=float(band(scores @ axis, rate, _SLOWEST_HZ, _FASTEST_HZ).var()),
        could_be_heart=bool(could_be_heart),
        from_motion=bool(from_motion),
    )


def _unusual(depth: np.ndarray, scores: np.ndarray, rate_hz: float) -> np.ndarray:
    """Where the depth, or the projections, stray from ordinary breaths by over half the span of one.

    The depth alone is not enough: in a deep sigh it saturates, and can even fold back.
    """
    low, high = np.percentile(depth, [10, 90])
    level = (depth - low) / (high - low)
    beyond = np.abs(level - 0.5) > 0.5 + _STRAY
    path = np.vander(level, 3)
    unusual = beyond
    for _ in range(3):
        curve = fit(path[~unusual], scores[~unusual])
        stray = scores - path @ curve
        window = min(round(60 * rate_hz), len(depth))
        stray -= np.stack([median_filter(column, window, mode="reflect") for column in stray.T], 1)
        distance = np.linalg.norm(stray, axis=1)
        span = np.linalg.norm(curve[0] + curve[1])
        unusual = beyond | (distance > max(_STRAY * span, 4 * np.median(distance)))
    return unusual


def _widened(components: Components, axis: np.ndarray) -> np.ndarray:
    """The profile, blurred: a sharp edge soon leaves its own profile, and deep breaths would saturate."""
    profile = components.profile(axis)
    return np.tensordot(components.patterns, gaussian_filter1d(profile, _BLUR * profile.shape[1], axis=1), 2)


def translation(mean: np.ndarray, profile: np.ndarray) -> float:
    """How well a (coils, positions) profile matches a shift of the mean towards the head, from -1 to 1.

    A shift by d changes a projection p by -d p'. Both sides are differentiated once more, and compared where
    the change is, which favours the sharp edges that move over the outline that does not. Each
    coil counts where its projection is bright; otherwise a few loop coils can give the wrong sign.
    """
    if mean.shape[1] == 1:
        return 0.0
    change = np.gradient(profile, axis=1)
    expected = -np.gradient(np.gradient(mean, axis=1), axis=1)
    moving = np.sqrt(gaussian_filter1d(change**2, _BLUR * change.shape[1], axis=1))
    moving *= mean / np.maximum(mean.max(axis=1, keepdims=True), 1e-30)
    change, expected = moving * change, moving * expected
    return float((change * expected).sum() / (np.linalg.norm(change) * np.linalg.norm(expected) or 1.0))
