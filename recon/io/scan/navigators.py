"""Find the superior-inferior (SI) readouts: the one line through k-space that a scan keeps returning to."""

from dataclasses import dataclass

import numpy as np
import scipy  # which loads scipy.spatial on first use

from recon.io.scan.raw import RawScan, Readouts

_MIN_REPEATS = 8
_SEARCHED = 768  # readouts in which to look for the line: 8 repeats at up to 96 segments
_BLOCK = 1024
_SAME_LINE = 2e-4  # of the line's length; the nearest imaging spoke of a clinical scan is ten times as far


@dataclass(frozen=True, eq=False)
class Navigators:
    """The SI readouts of a scan.

    Attributes
    ----------
    rows
        (n,) their ascending positions in the scan.
    direction
        (3,) unit vector along the line, in the geometry's axes, with the sign that points towards the head.
    radius
        (samples,) position of each sample along ``direction``, in cycles per field of view.
    superior
        Cosine between ``direction`` and the patient's long axis; 1 for a true SI line.
    """

    rows: np.ndarray
    direction: np.ndarray
    radius: np.ndarray
    superior: float


def find_navigators(scan: RawScan) -> Navigators | None:
    """Return the scan's SI readouts, or None if it has none.

    They are recognised by their trajectory: a straight line through the centre of k-space that recurs far
    more often than any other readout. A navigator flag says where to look first, and is not believed alone.
    """
    for searched in (np.flatnonzero(scan.navigator)[:_SEARCHED], np.arange(min(scan.readouts, _SEARCHED))):
        repeats = _most_repeated(scan.trajectory, searched)
        if len(repeats) < _MIN_REPEATS:
            continue
        line = np.asarray(scan.trajectory[repeats[:1]][0], float)
        direction = (line[-1] - line[0]) / np.linalg.norm(line[-1] - line[0])
        radius = line @ direction
        if np.abs(line - np.outer(radius, direction)).max() > 0.1 or np.abs(radius).min() > 1:
            continue
        rows = _all_repeats(scan, repeats)
        if 2 * len(rows) > scan.readouts + 1:
            continue
        in_patient = scan.geometry.axes @ (direction / scan.geometry.fov_mm)
        superior = float(in_patient[2] / np.linalg.norm(in_patient))
        sign = -1.0 if superior < 0 else 1.0
        return Navigators(rows, sign * direction, sign * radius, abs(superior))
    return None


def readout_spans(trajectory: Readouts, rows: np.ndarray) -> np.ndarray:
    """Return (rows, 3): the step through k-space from the first to the last sample of each readout."""
    ends = _ends(trajectory, rows)
    return ends[:, 3:] - ends[:, :3]


def _ends(trajectory: Readouts, rows: np.ndarray) -> np.ndarray:
    """The first and last point of each readout, side by side."""
    ends = np.empty((len(rows), 6))
    for start in range(0, len(rows), _BLOCK):
        part = slice(start, start + _BLOCK)
        ends[part] = trajectory[rows[part]][:, [0, -1]].reshape(-1, 6)
    return ends


def _matches(ends: np.ndarray, line: np.ndarray) -> np.ndarray:
    return np.abs(ends - line).max(-1) < _SAME_LINE * np.linalg.norm(line[3:] - line[:3])


def _most_repeated(trajectory: Readouts, rows: np.ndarray) -> np.ndarray:
    """Those of ``rows`` that share one line, unless other lines recur too, as in a repeated set of spokes."""
    ends = _ends(trajectory, rows)
    apart = scipy.spatial.distance.cdist(ends, ends, "chebyshev")
    counts = (apart < _SAME_LINE * np.linalg.norm(ends[:, 3:] - ends[:, :3], axis=1)).sum(0)
    if not counts.any():
        return rows[:0]
    same = _matches(ends, ends[counts.argmax()])
    return rows[same] if counts.max() >= 3 * counts[~same].max(initial=0) else rows[:0]


def _all_repeats(scan: RawScan, known: np.ndarray) -> np.ndarray:
    """Extend the first repeats to the whole scan, reading every trajectory only if they are not periodic."""
    line = _ends(scan.trajectory, known[:1])[0]
    period = int(known[1] - known[0])
    if (np.diff(known) == period).all():
        rows = np.arange(known[0] % period, scan.readouts, period)
        if _matches(_ends(scan.trajectory, rows), line).all():
            return rows
    return np.flatnonzero(_matches(_ends(scan.trajectory, np.arange(scan.readouts)), line))
