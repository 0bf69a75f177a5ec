"""The one pass over a scan's samples: a few numbers for each readout and channel, by which it is judged."""

import hashlib
import threading
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import median_filter

from recon.io.scan.raw import RawScan

# A spike's power over that of each of the three things that `find_spikes` compares it with.
_OVER_SHELL = 30.0
_OVER_NEIGHBOURS = 16.0
_OVER_NEARBY = 6.0
_NEARBY = 1.5  # cycles per field of view
_REACH = 16  # samples on either side that count as neighbours
_MAX_SHELLS = 512
_MOST_SEGMENTS, _SHORTEST_SEGMENT, _BLOCK_VALUES = 12, 4, 2**19
# Spikes are sought among about this many successive readouts.
_NEIGHBOURS = 512
#: In cycles per field of view: a readout that comes this near the centre of k-space sees the whole body.
CENTRAL = 1.5


@dataclass(frozen=True, eq=False)
class ReadoutStatistics:
    """What the screening knows of each readout, in a unit in which the echo is about 1 to 16.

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

    def of(self, rows: np.ndarray) -> "ReadoutStatistics":
        return ReadoutStatistics(*(values[rows] for values in vars(self).values()))

    def between(self, inner: float, outer: float) -> np.ndarray:
        """(readouts, channels) the mean power between these shares of each readout's largest radius."""
        share = self.radius / self.radius.max(1, keepdims=True).clip(1e-30)
        chosen = ((share >= inner) & (share <= outer)).astype(np.float32)
        return np.einsum("rs,rsc->rc", chosen / chosen.sum(1, keepdims=True).clip(1), self.power)


#: Of the groups of readouts that this process has measured while their scan still came, by `_fingerprint`.
measured_ahead: dict[bytes, ReadoutStatistics] = {}


def readout_statistics(scan: RawScan, rows: np.ndarray) -> tuple[ReadoutStatistics, float]:
    """The statistics of the readouts at the ascending positions ``rows``, and their unit."""
    unit, reading = _unit(scan, rows), threading.Lock()

    def of_group(group: np.ndarray) -> ReadoutStatistics:
        with reading:
            known = measured_ahead.pop(_fingerprint(scan, group, unit), None) if measured_ahead else None
        return known or _measured(scan, group, unit, reading)

    # One thread measures while the other reads.
    with ThreadPoolExecutor(2, "screening") as pool:
        return _joined(pool.map(of_group, _groups(rows))), unit


def measure_ahead(scans: Sequence[RawScan], is_wanted: Callable[[], bool]) -> None:
    """Bring ``measured_ahead`` up to these contrasts of a scan, whose last readouts are yet to come."""
    found, reading = dict[bytes, ReadoutStatistics](), threading.Lock()
    for scan in scans:
        unit = _unit(scan, rows := np.arange(scan.readouts))
        for group in _groups(rows)[:-1]:
            if not is_wanted():
                measured_ahead.update(found)
                return
            key = _fingerprint(scan, group, unit)
            found[key] = measured_ahead.get(key) or _measured(scan, group, unit, reading)
    measured_ahead.clear()
    measured_ahead.update(found)


def _groups(rows: np.ndarray) -> list[np.ndarray]:
    """All but the last stay the same as a scan grows."""
    return np.split(rows, range(_NEIGHBOURS, len(rows) - _NEIGHBOURS + 1, _NEIGHBOURS))


def _fingerprint(scan: RawScan, group: np.ndarray, unit: float) -> bytes:
    """The whole scan may turn out to have a tone, or another trajectory. That shows in any few readouts."""
    some = _spread(group, 8)
    parts = unit, scan.acquisition[group], scan.samples[some], scan.trajectory[some]
    return hashlib.sha256(b"".join(np.asarray(part).tobytes() for part in parts)).digest()


def _measured(scan: RawScan, group: np.ndarray, unit: float, reading: threading.Lock) -> ReadoutStatistics:
    channels, length = scan.samples.shape[1:]
    segments = int(np.clip(length // _SHORTEST_SEGMENT, 1, _MOST_SEGMENTS))
    sizes = np.bincount(np.arange(length) * segments // length)

    def by_segment(values: np.ndarray) -> np.ndarray:
        # After a product with a matrix, BLAS's threads would spin on the core that hashes the file.
        return np.add.reduceat(values, sizes.cumsum() - sizes, -1) / sizes.astype(np.float32)

    parts, totals, trajectory = [], [], []
    for rows in np.array_split(group, -(-len(group) // max(1, _BLOCK_VALUES // (channels * length)))):
        with reading:
            samples, points = np.asarray(scan.samples[rows]), np.asarray(scan.trajectory[rows], np.float32)
        radius, each = np.sqrt(np.einsum("rsd,rsd->rs", points, points)), np.arange(len(rows))
        with np.errstate(over="ignore", invalid="ignore"):
            power = np.abs(samples).astype(np.float32, copy=False)
            power = np.square(np.divide(power, np.float32(unit), out=power), out=power)
            part = ReadoutStatistics(
                power=np.ascontiguousarray(by_segment(power).transpose(0, 2, 1)),
                radius=by_segment(radius),
                peak=np.sqrt(power.max(2)),
                echo=(samples[each, :, radius.argmin(1)] / unit).astype(np.complex64),
                end=points[each, radius.argmax(1)],
                central=radius.min(1) <= CENTRAL,
                spiked=np.zeros(len(rows), bool),
            )
        parts.append(part)
        totals.append(np.nan_to_num(power.sum(1), posinf=0))
        trajectory.append(points)
    return replace(_joined(parts), spiked=find_spikes(np.concatenate(totals), np.concatenate(trajectory)))


def _joined(parts: Iterable[ReadoutStatistics]) -> ReadoutStatistics:
    return ReadoutStatistics(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))


def _unit(scan: RawScan, rows: np.ndarray) -> float:
    """Squares of samples may not fit single precision. A power of 16 seldom changes as a scan grows."""
    some = np.abs(scan.samples[_spread(rows, 16)]).max((1, 2))
    some = some[np.isfinite(some) & (some > 0)]
    return float(16 ** np.floor(np.log2(np.median(some), dtype=float) / 4)) if len(some) else 1.0


def _spread(rows: np.ndarray, count: int) -> np.ndarray:
    return rows[np.unique(np.linspace(0, len(rows) - 1, count).astype(int))]


def find_spikes(power: np.ndarray, trajectory: np.ndarray) -> np.ndarray:
    """Return which readouts of a block hold a spike.

    A sample is a spike if its power, summed over coils, is far above all of these:

    - the strongest samples of the block at about its distance from the centre of k-space;
    - its neighbours along the readout, which a straight edge in the object would raise too;
    - other readouts that pass the same place, and any sample opposite it, as for a regular pattern.

    Parameters
    ----------
    power
        (readouts, samples) finite, and summed over the coils.
    trajectory
        (readouts, samples, 3), in cycles per field of view.
    """
    hit, power = np.zeros(len(power), bool), power.astype(float, copy=False)
    radius = np.sqrt(np.einsum("rsd,rsd->rs", trajectory, trajectory))
    excess = power / _envelope(power, radius)
    worst = excess.argmax(1)
    for row in np.flatnonzero(excess.max(1) > _OVER_SHELL):
        hit[row] = _is_isolated(power, trajectory, radius, int(row), int(worst[row]))
    return hit


def _envelope(power: np.ndarray, radius: np.ndarray) -> np.ndarray:
    """The power that the strongest 5 % of readouts reach at each sample's radius; spikes barely move it."""
    shell = np.rint(radius / max(1.0, radius.max() / _MAX_SHELLS)).astype(np.intp)
    shells = int(shell.max()) + 1
    peaks = np.zeros((len(power), shells))
    np.maximum.at(peaks.ravel(), (shell + shells * np.arange(len(power))[:, None]).ravel(), power.ravel())
    visitors = np.count_nonzero(peaks, axis=0)
    peaks.sort(axis=0)
    ignored = np.maximum(visitors // 20, visitors >= 4)
    level = peaks[-1 - ignored, np.arange(shells)]
    filled = np.flatnonzero(visitors)
    if not len(filled):
        return np.ones_like(power)
    # Mirrored at the rim; at the centre the true peak has to survive.
    smooth = median_filter(np.pad(level[filled], (2, 0), "edge"), 5, mode="mirror")[2:]
    # Where several readouts agree, a shell may stand above its neighbours: round objects have rings.
    level[filled] = np.where(ignored[filled] > 0, np.maximum(smooth, level[filled]), smooth)
    return np.where(level > 0, level, np.inf)[shell]


def _is_isolated(power: np.ndarray, trajectory: np.ndarray, radius: np.ndarray, row: int, at: int) -> bool:
    height, place = power[row, at], trajectory[row, at]
    if height < _OVER_NEIGHBOURS * np.median(power[row, max(at - _REACH, 0) : at + _REACH + 1]):
        return False
    rows, columns = np.nonzero((power > height / _OVER_NEARBY) & (np.abs(radius - radius[row, at]) < _NEARBY))
    near, opposite = (
        np.linalg.norm(trajectory[rows, columns] - side * place, axis=1) < _NEARBY for side in (1, -1)
    )
    return not np.where(near, rows != row, opposite).any()
