"""The one pass over a scan's samples: a few numbers for each readout and channel, by which it is judged."""

from dataclasses import dataclass
from itertools import chain

import numpy as np

from recon.runtime.ahead import prefetched
from recon.scan.raw import RawScan
from recon.screening.spikes import spiked_by_power

_MOST_SEGMENTS, _SHORTEST_SEGMENT, _BLOCK_VALUES = 12, 4, 2**19
# Spikes are sought among about this many successive readouts.
_NEIGHBOURS = 512
# In cycles per field of view: a readout that comes this near the centre of k-space sees the whole body.
_CENTRAL = 1.5


@dataclass(frozen=True, eq=False)
class Measures:
    """Of some readouts, in a unit in which the echo is about 1.

    Attributes
    ----------
    power, radius
        (readouts, segments, channels) the mean power in successive parts of each readout, and (readouts,
        segments) their distance from the centre of k-space.
    peak, echo
        (readouts, channels) the largest magnitude, and the sample nearest to that centre.
    end
        (readouts, 3) its point in k-space that lies furthest from there.
    central, spiked
        (readouts,) whether it passes through the centre, and whether it holds a spike.
    """

    power: np.ndarray
    radius: np.ndarray
    peak: np.ndarray
    echo: np.ndarray
    end: np.ndarray
    central: np.ndarray
    spiked: np.ndarray

    def of(self, rows: np.ndarray) -> "Measures":
        return Measures(*(values[rows] for values in vars(self).values()))

    def between(self, inner: float, outer: float) -> np.ndarray:
        """(readouts, channels) the mean power between these shares of each readout's largest radius."""
        share = self.radius / self.radius.max(1, keepdims=True).clip(1e-30)
        chosen = ((share >= inner) & (share <= outer)).astype(np.float32)
        return np.einsum("rs,rsc->rc", chosen / chosen.sum(1, keepdims=True).clip(1), self.power)


def measure(scan: RawScan, rows: np.ndarray) -> tuple[Measures, float]:
    """Of the readouts at the ascending positions ``rows``; and their unit."""
    count, (channels, length) = len(rows), scan.samples.shape[1:]
    segments = int(np.clip(length // _SHORTEST_SEGMENT, 1, _MOST_SEGMENTS))
    segment = np.arange(length) * segments // length
    averaging = (np.eye(segments)[segment] / np.bincount(segment)).astype(np.float32)
    found = Measures(
        np.empty((count, segments, channels), np.float32),
        np.empty((count, segments), np.float32),
        np.empty((count, channels), np.float32),
        np.empty((count, channels), np.complex64),
        np.empty((count, 3), np.float32),
        np.empty(count, bool),
        np.empty(count, bool),
    )
    unit, at_once = _unit(scan, rows), max(1, _BLOCK_VALUES // (channels * length))
    groups = np.array_split(np.arange(count), max(1, count // _NEIGHBOURS))
    parts = [np.array_split(group, -(-len(group) // at_once)) for group in groups]

    def read(part: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.asarray(scan.samples[rows[part]]), np.asarray(scan.trajectory[rows[part]], np.float32)

    blocks = prefetched(read, chain.from_iterable(parts))
    for group, own in zip(groups, parts, strict=True):
        totals, points = [], []
        for part, (samples, trajectory) in zip(own, blocks, strict=False):
            points.append(trajectory)
            radius = np.sqrt(np.einsum("rsd,rsd->rs", points[-1], points[-1]))
            with np.errstate(over="ignore", invalid="ignore"):
                power = np.abs(samples).astype(np.float32, copy=False)
                power = np.square(np.divide(power, np.float32(unit), out=power), out=power)
                by_segment = power.reshape(-1, length) @ averaging
                found.echo[part] = samples[np.arange(len(part)), :, radius.argmin(1)] / unit
            found.power[part] = by_segment.reshape(len(part), channels, -1).transpose(0, 2, 1)
            found.radius[part], found.central[part] = radius @ averaging, radius.min(1) <= _CENTRAL
            found.end[part] = points[-1][np.arange(len(part)), radius.argmax(1)]
            found.peak[part] = np.sqrt(power.max(2))
            totals.append(np.nan_to_num(power.sum(1), posinf=0))
        found.spiked[group] = spiked_by_power(np.concatenate(totals), np.concatenate(points))
    return found, unit


def _unit(scan: RawScan, rows: np.ndarray) -> float:
    """Squares of samples in their own unit may not fit single precision."""
    some = np.abs(scan.samples[rows[np.unique(np.linspace(0, len(rows) - 1, 16).astype(int))]]).max((1, 2))
    some = some[np.isfinite(some) & (some > 0)]
    return float(np.median(some)) if len(some) else 1.0
