"""The centre of each spoke as a signal of motion, and what else may pass for motion in it.

Gradient delays make a spoke miss the centre along its own direction, and eddy currents along the last one's.
Directions recur in rhythms that a heart could have, and so do preparation pulses.
"""

from dataclasses import dataclass

import numpy as np
import scipy  # which loads scipy.spatial on first use
from scipy.ndimage import maximum_filter1d, median_filter

from recon.gating.coil_signals import in_phase, polynomials, whitened
from recon.gating.heartbeat import FASTEST_HZ
from recon.gating.projections import centre_samples
from recon.io.scan.navigators import readout_spans
from recon.io.scan.raw import RawScan
from recon.io.scan.series import band, principal_axes, residual

# In cycles per field of view: a sample this near the centre of k-space is the sum over the body.
_AT_THE_CENTRE = 0.75
_DEGREE = 6  # of the polynomial in a spoke's direction
_SLOW = 0.03  # the weight of the values themselves in its fit
# A pulse changes the signals by so many times the usual step, and recurs at least so often.
_JUMP, _RECURRENCES = 3.0, 4
_SMOOTHED = 25  # spokes
_UNSTEADY = 2.0  # the echo's height in one third of the scan, over that in another
# Motion changes the echo by a share between these two, and at more than this frequency.
_FAINTEST, _STRONGEST, _DRIFT_HZ = 5e-4, 0.2, 0.07
# A signal belongs to the trajectory if it correlates so well between spokes of like direction.
_LOCKED, _NEIGHBOURS, _COMPARED = 0.5, 6, 2000
_LIKE_A_CLOCK = 0.012  # of a beat: how far its beats stray from even times


@dataclass(frozen=True, eq=False)
class SpokeCentres:
    """The readouts that cross the centre, their steps through k-space, and the (rows, coils) values there."""

    rows: np.ndarray
    spans: np.ndarray
    values: np.ndarray

    @classmethod
    def read(cls, scan: RawScan, rows: np.ndarray) -> "SpokeCentres":
        values = centre_samples(scan, rows, _AT_THE_CENTRE)
        seen = np.isfinite(values).all(1) & values.any(1)
        rows, values = rows[seen], values[seen]
        return cls(rows, readout_spans(scan.trajectory, rows), values[:, values.any(0)])

    def signals(self, scan: RawScan, time_s: np.ndarray) -> np.ndarray:
        """(rows, signals) what the directions leave unexplained, as shares of the echo."""
        last = polynomials(readout_spans(scan.trajectory, np.maximum(self.rows - 1, 0)), 2)
        both = polynomials(self.spans, 2)[:, :3, None] * last[:, None, :3]
        own, when = polynomials(self.spans, _DEGREE), np.linspace(-1, 1, len(last))[:, None]
        coarse = polynomials(self.spans, 4)
        drifting = ((coarse - coarse.mean(0)) * when**power for power in (1, 2))
        basis = np.hstack([own, last, both.reshape(len(last), -1), *drifting])
        signals = in_phase(self.values)
        signals /= np.sqrt(np.square(signals).sum(1).mean())
        # Breathing changes how the centre depends on the direction, which gives rhythms of its own.
        slow = when ** np.arange(1, 6)
        quick = band(_unexplained(basis, slow, signals), len(time_s) / np.ptp(time_s), _DRIFT_HZ, 1.5)
        depth = quick @ principal_axes(quick)[1][:, :1]
        return _unexplained(
            np.hstack([basis, (own - own.mean(0)) * depth / (depth.std() or 1)]), slow, signals
        )

    def settled(self, signals: np.ndarray) -> tuple["SpokeCentres", np.ndarray]:
        """Both without the rest of the start-up, which the scatter among directions hid until now."""
        size = median_filter(np.linalg.norm(signals, axis=1), _SMOOTHED, mode="nearest")
        hidden = self.rows[np.argmax(size <= np.quantile(size, 0.9))]
        # It is then as small as a breath, and takes as long again to get smaller than a heartbeat.
        kept = slice(min(int(np.searchsorted(self.rows, 2 * hidden)), len(size) // 20), None)
        return SpokeCentres(self.rows[kept], self.spans[kept], self.values[kept]), signals[kept]

    def is_steady(self) -> bool:
        """A hyperpolarised gas, for one, runs out."""
        heights = [np.median(part) for part in np.array_split(np.linalg.norm(self.values, axis=1), 3)]
        return bool(max(heights) < _UNSTEADY * min(heights))

    def pulses_apart_s(self, signals: np.ndarray, time_s: np.ndarray) -> float | None:
        """The period of jumps that recur after a whole number of readouts, if it is that of some motion."""
        jumps = np.linalg.norm(np.diff(whitened(signals), axis=0), axis=1)
        least = max(_JUMP * np.median(jumps), 0.5 * np.sort(jumps)[-_RECURRENCES])
        pulses = self.rows[1:][(jumps > least) & (jumps == maximum_filter1d(jumps, 5))]
        if len(pulses) < _RECURRENCES:
            return None
        period = np.bincount(np.diff(pulses)).argmax()
        cycles = np.ptp(self.rows) / period
        recurs = np.bincount(pulses % period).max() >= max(_RECURRENCES, 0.5 * cycles)
        return float(np.ptp(time_s) / cycles) if recurs and cycles < FASTEST_HZ * np.ptp(time_s) else None

    def is_of_the_body(self, motion: np.ndarray, signals: np.ndarray, time_s: np.ndarray) -> bool:
        """Whether a (rows,) motion has the size of one, and is neither drift nor the trajectory's."""
        quick = band(motion, len(time_s) / np.ptp(time_s), _DRIFT_HZ)
        if quick.var() <= 0.5 * motion.var():
            return False
        motion = quick / quick.std()
        unit = polynomials(self.spans, 2)[:, :3]
        # In a random order, since repeats of one spoke are equally near.
        some = np.random.default_rng(0).permutation(len(unit))
        nearest = scipy.spatial.KDTree(unit[some]).query(unit[some[:_COMPARED]], _NEIGHBOURS + 1)[1][:, 1:]
        locked = np.mean(motion[some[:_COMPARED], None] * motion[some[nearest]])
        size = np.linalg.norm(motion @ signals) / len(motion)
        return bool(_FAINTEST < size < _STRONGEST and locked < _LOCKED)


def _unexplained(basis: np.ndarray, slow: np.ndarray, signals: np.ndarray) -> np.ndarray:
    """The signals less their fit on the basis. Their ``slow`` part is fitted too, lest it leak, but stays."""
    both = np.hstack([basis, slow])
    # The body hardly moves from one readout to the next, so those changes count most.
    steps, changes = np.diff(both, axis=0), np.diff(signals, axis=0)
    normal = steps.T @ steps + _SLOW**2 * both.T @ both
    wanted = steps.T @ changes + _SLOW**2 * both.T @ signals
    rest = signals - basis @ np.linalg.lstsq(normal, wanted, rcond=1e-10)[0][: basis.shape[1]]
    return rest - rest.mean(0)


def is_like_a_clock(triggers_s: np.ndarray) -> bool:
    """Whether beats are more even than a heart's."""
    beat_s, count = np.median(np.diff(triggers_s)), np.arange(len(triggers_s))
    return bool(np.median(abs(residual(np.vander(count, 2), triggers_s))) < _LIKE_A_CLOCK * beat_s)
