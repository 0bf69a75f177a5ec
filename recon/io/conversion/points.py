"""Arrays with a value for each k-space sample, trajectories and density weights, in any axis order."""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from recon.errors import ReconError
from recon.io.disk_array import DiskArray, blocks, require_finite
from recon.io.limits import MAX_COILS
from recon.io.workspace import Workspace, plain_name


def find_trajectory(
    workspace: Workspace, name: str | None, kspace: DiskArray | None = None
) -> DiskArray | None:
    """The workspace's trajectory: one array, or one for each axis, such as kx, ky and kz."""
    if name is None and (columns := _columns(workspace, "k")):
        return _side_by_side(columns)
    if name is None and len(workspace.arrays) == 1:
        return next(iter(workspace.arrays.values()))

    def plausible(kinds: str, most: int, loosely: bool, array: DiskArray) -> bool:
        views = (view for view in coordinate_views(array, workspace) if view.shape[-1] <= most)
        is_other = array is not kspace and array.dtype.kind in kinds
        return is_other and any(kspace is None or fits(view, kspace, loosely) for view in views)

    # Any complex array could be a 2D trajectory, so those come last.
    for kinds, most, loosely in (("f", 3, False), ("iuc", 3, False), ("f", 4, True)):
        if found := workspace.find("trajectory", name, partial(plausible, kinds, most, loosely)):
            return found
    stems = {plain_name(key)[:-1] for key in workspace.arrays if plain_name(key).endswith("x")}
    sets = [columns for stem in stems if (columns := _columns(workspace, stem))]
    sets = [each for each in sets if kspace is None or kspace.size % each[0].size == 0]
    return _side_by_side(sets[0]) if len(sets) == 1 else None


def _columns(workspace: Workspace, stem: str) -> list[DiskArray]:
    """Arrays of one shape whose names are ``stem`` and x, y or z."""
    by_name = {plain_name(key): array for key, array in workspace.arrays.items()}
    columns = [array for axis in "xyz" if (array := by_name.get(stem + axis))]
    is_set = len(columns) > 1 and columns[0].size > 1 and len({array.shape for array in columns}) == 1
    return columns if is_set else []


def fits(view: DiskArray, kspace: DiskArray, loosely: bool) -> bool:
    """Whether k-space has the axes of (points..., columns), or ``loosely`` as many points for each coil."""
    count = math.prod(view.shape[:-1])
    is_regrouped = loosely and count > 1 and kspace.size in (count * each for each in (1, *kspace.shape))
    has_axes = Counter(view.shape[:-1]) <= Counter(kspace.shape)
    return (has_axes or is_regrouped) and MAX_COILS * view.size >= kspace.size


def _side_by_side(columns: list[DiskArray]) -> DiskArray:
    """(points..., columns), from an array for each column, slab by slab in the order of their storage."""
    order = sorted(
        range(len(columns[0].shape)), key=lambda axis: (columns[0].shape[axis] > 1, -columns[0].strides[axis])
    )
    views = [column.axes(order).squeeze() for column in columns]
    shape = (*views[0].shape, len(views))

    def slabs() -> Iterator[np.ndarray]:
        for rows in blocks(shape):
            yield np.stack([view.take(rows, len(shape) - 2).real for view in views], -1)

    stacked = DiskArray.spooled(columns[0].source.path, np.dtype("f4"), shape, slabs)
    kept = [axis for axis in order if columns[0].shape[axis] > 1]
    return stacked.axes([*np.argsort(kept).tolist(), len(kept)])


def coordinate_views(array: DiskArray, workspace: Workspace) -> Iterator[DiskArray]:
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
        if workspace.dimensions and 0 in candidates:
            candidates = [0]
    # A fourth column holds weights or times.
    candidates += [axis for axis in {0, count - 1} if count > 1 and array.shape[axis] == 4]
    yield from (_with_last(array, axis) for axis in candidates)


def _with_last(array: DiskArray, axis: int) -> DiskArray:
    return array.axes([*(other for other in range(len(array.shape)) if other != axis), axis])


def _is_real(array: DiskArray, axis: int) -> bool:
    rows = _with_last(array, axis)
    count = rows.size // rows.shape[-1]
    return not rows.take(np.linspace(0, count - 1, 64).astype(int), 1).imag.any()


def sample_axis(points: DiskArray, candidates: list[int]) -> int:
    """Of (points..., columns), the axis along which a point's size changes widely but in small steps."""
    if len(candidates) == 1:
        return candidates[0]
    what = f"array in {points.source.path}"
    # Columns may differ in their units.
    some = np.random.default_rng(0).integers(points.size // points.shape[-1], size=64)
    units = abs(require_finite(points.take(some, 1)[:, :3].real.astype(float), what)).max(0)
    units = np.maximum(units, 1e-3 * units.max() or 1)

    def variation(axis: int) -> tuple[float, int]:
        others = [other for other in range(len(points.shape) - 1) if other != axis]
        lines = points.axes([*others, axis, len(points.shape) - 1])
        rows = np.random.default_rng(0).integers(readout_count(lines), size=8)
        values = require_finite(lines.take(rows, 2)[..., :3].real.astype(float), what) / units
        spread = np.ptp(np.linalg.norm(values, axis=-1), axis=1).mean()
        step = np.linalg.norm(np.diff(values, axis=1), axis=-1).mean()
        return (spread**2 / step if step else 0.0), points.shape[axis]

    return max(candidates, key=variation)


def readout_axes(count: int, sample: int) -> list[int]:
    """All axes but the samples', slowest first. Samples in front mean column-major order, as in MATLAB."""
    others = [axis for axis in range(count) if axis != sample]
    return others[::-1] if sample == 0 else others


def _as_readouts(points: DiskArray, length: int) -> DiskArray | None:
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
    columns = min(points.shape[-1], 3)
    for part in blocks((len(rows), *points.shape[-2:])):
        values = np.ascontiguousarray(points.take(rows[part], 2)[:, kept, :3].transpose(0, 2, 1))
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
            array = _as_readouts(view, size)
            if array and readout_count(array) in numberings:
                return array, numberings[readout_count(array)], part
    shape = replace(views[0], shape=views[0].shape[:-1]) if views else "no"
    raise ReconError(
        f"The {what} has {shape} points, but the scan has {len(next(iter(numberings.values()))):,} readouts "
        f"of {length:,} samples. Give the {what} of this scan."
    )
