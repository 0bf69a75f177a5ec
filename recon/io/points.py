"""Arrays with a value for each k-space sample, trajectories and density weights, in any axis order."""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from recon.errors import ReconError
from recon.io import files
from recon.io.disk_array import DiskArray
from recon.io.lazy import blocks, require_finite
from recon.io.limits import MAX_COILS
from recon.io.workspace import Workspace


def find_trajectory(
    workspace: Workspace, name: str | None, kspace: DiskArray | None = None
) -> DiskArray | None:
    """The workspace's trajectory: one array, or the arrays kx, ky and kz."""
    columns = [array for key in ("kx", "ky", "kz") if (array := workspace.arrays.get(key))]
    if name is None and len(columns) > 1 and len({array.shape for array in columns}) == 1:
        return DiskArray.of(np.stack([array.read().real for array in columns], -1), workspace.path)

    if name is None and len(workspace.arrays) == 1:
        return next(iter(workspace.arrays.values()))

    def fits(view: DiskArray) -> bool:
        if kspace is None:
            return True
        sizes, available = Counter(view.shape[:-1]), Counter(kspace.shape)
        return sizes <= available and MAX_COILS * view.size >= kspace.size

    def plausible(array: DiskArray, kinds: str) -> bool:
        views = coordinate_views(array, workspace.format)
        return array is not kspace and array.dtype.kind in kinds and any(map(fits, views))

    # Any complex array could be a 2D trajectory, so those come last.
    real = workspace.find("trajectory", name, lambda array: plausible(array, "f"))
    return real or workspace.find("trajectory", name, lambda array: plausible(array, "iuc"))


def coordinate_views(array: DiskArray, file_format: str) -> Iterator[DiskArray]:
    """The ways to see an array as real, (points..., 2 or 3 coordinates); the most usual comes first."""
    array = array.squeeze()
    count = len(array.shape)
    candidates = [axis for axis in dict.fromkeys([count - 1, *range(count)]) if count > 1]
    candidates = sorted((a for a in candidates if array.shape[a] in (2, 3)), key=lambda a: -array.shape[a])
    if array.dtype.kind == "c":
        pairs = array.real_pairs()
        # BART has only complex arrays, and keeps coordinates in the real part.
        if not candidates or not _is_real(array, candidates[0]):
            yield pairs
            return
        array = pairs.axes(range(count))
        if file_format == files.CFL and 0 in candidates:
            candidates = [0]
    for axis in candidates:
        yield array.axes([*(other for other in range(count) if other != axis), axis])


def _is_real(array: DiskArray, axis: int) -> bool:
    rows = array.axes([*(other for other in range(len(array.shape)) if other != axis), axis])
    count = rows.size // rows.shape[-1]
    return not rows.take(np.linspace(0, count - 1, 64).astype(int), 1).imag.any()


def sample_axis(points: DiskArray, candidates: list[int]) -> int:
    """Of (points..., columns), the axis along which a point's size changes widely but in small steps."""

    def variation(axis: int) -> tuple[float, int]:
        others = [other for other in range(len(points.shape) - 1) if other != axis]
        lines = points.axes([*others, axis, len(points.shape) - 1])
        probe = np.random.default_rng(0).integers(readout_count(lines), size=8)
        values = require_finite(lines.take(probe, 2).real.astype(float), f"array in {points.source.path}")
        spread = np.ptp(np.linalg.norm(values, axis=-1), axis=1).mean()
        step = np.linalg.norm(np.diff(values, axis=1), axis=-1).mean()
        return (spread**2 / step if step else 0.0), points.shape[axis]

    return max(candidates, key=variation) if len(candidates) > 1 else candidates[0]


def readout_axes(count: int, sample: int) -> list[int]:
    """All axes but the samples', slowest first. Samples in front mean column-major order, as in MATLAB."""
    others = [axis for axis in range(count) if axis != sample]
    return others[::-1] if sample == 0 else others


def as_readouts(points: DiskArray, length: int) -> DiskArray | None:
    """View (points..., columns) as (readouts..., samples, columns) with ``length`` samples, if that fits."""
    sizes = points.shape[:-1]
    if len(sizes) == 1:
        return points.split(0, length) if sizes[0] % length == 0 else None
    candidates = [axis for axis, size in enumerate(sizes) if size == length]
    if not candidates:
        return None
    sample = sample_axis(points, candidates)
    return points.axes([*readout_axes(len(sizes), sample), sample, len(sizes)])


def readout_count(array: DiskArray) -> int:
    return math.prod(array.shape[:-2])


def row_ranges(points: DiskArray, rows: np.ndarray, kept: slice) -> tuple[np.ndarray, np.ndarray]:
    """The lowest and the highest coordinates, (rows, 3), of rows of (readouts..., samples, columns)."""
    low, high = np.zeros((2, len(rows), 3))
    columns = points.shape[-1]
    for part in blocks((len(rows), *points.shape[-2:])):
        values = np.ascontiguousarray(points.take(rows[part], 2)[:, kept].transpose(0, 2, 1))
        require_finite(values, "trajectory", rows[part])
        low[part, :columns], high[part, :columns] = values.min(2), values.max(2)
    return low, high


def match_rows(
    views: list[DiskArray], kept: slice, length: int, numberings: dict[int, np.ndarray], what: str
) -> tuple[DiskArray, np.ndarray, slice]:
    """Fit one of the views to a scan, with or without the readouts and samples that the scan leaves out.

    Parameters
    ----------
    kept, length
        The samples of a readout that are used, and how many it has in all.
    numberings
        For each number of readouts that an array may have, the scan's rows in such an array.

    Returns
    -------
    The array as (readouts..., samples, columns), and the scan's rows and samples in it.
    """
    for view in views:
        for size, part in ((length, kept), (kept.stop - kept.start, slice(None))):
            array = as_readouts(view, size)
            if array and readout_count(array) in numberings:
                return array, numberings[readout_count(array)], part
    shape = replace(views[0], shape=views[0].shape[:-1]) if views else "no"
    raise ReconError(
        f"The {what} has {shape} points, but the scan has {len(next(iter(numberings.values()))):,} readouts "
        f"of {length:,} samples. Give the {what} of this scan."
    )
