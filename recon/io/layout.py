"""Finding the axes of a k-space array from the shape of its trajectory."""

import itertools
import logging
from dataclasses import dataclass, replace

import numpy as np

from recon.errors import ReconError
from recon.io.disk_array import DiskArray
from recon.io.lazy import require_finite
from recon.io.points import readout_axes, readout_count, sample_axis

log = logging.getLogger(__name__)

_NAME_AXES = "Name its axes in order, such as arrays.axes=[coil,cardiac,respiratory,readout,sample]."


@dataclass(frozen=True, eq=False)
class Layout:
    """k-space as (readouts..., coils, samples) and its trajectory as (readouts..., samples, columns).

    Attributes
    ----------
    roles
        Of the leading axes: ``readout``, ``cardiac`` or ``respiratory``.
    """

    kspace: DiskArray
    trajectory: DiskArray | None
    roles: list[str]

    def bins(self) -> np.ndarray | None:
        if set(self.roles) <= {"readout"}:
            return None
        index = np.indices(self.kspace.shape[:-2]).reshape(len(self.roles), -1)
        absent = np.zeros(index.shape[1], int)
        names = ("cardiac", "respiratory")
        return np.stack([index[self.roles.index(n)] if n in self.roles else absent for n in names], 1)


def check_roles(kspace: DiskArray, roles: list[str]) -> list[str]:
    """The roles of the axes that are longer than 1, from a list with or without the others."""
    if len(roles) == len(kspace.shape):
        roles = [role for role, size in zip(roles, kspace.shape, strict=True) if size > 1]
    if len(roles) != len(kspace.squeeze().shape) or "sample" not in roles:
        raise ReconError(f"arrays.axes does not fit k-space of {kspace}. Name each axis longer than 1.")
    return roles


def layout_without_trajectory(kspace: DiskArray, roles: list[str]) -> Layout:
    kept = [axis for axis, role in enumerate(roles) if role != "coil"]
    leading = [kept[axis] for axis in readout_axes(len(kept), kept.index(roles.index("sample")))]
    coil = roles.index("coil") if "coil" in roles else None
    arranged = kspace.squeeze().axes([*leading, coil, roles.index("sample")])
    return Layout(arranged, None, [roles[axis] for axis in leading])


def find_layout(kspace: DiskArray, views: list[DiskArray], roles: list[str] | None) -> Layout:
    """Match the axes of k-space with those of a trajectory, given as its views (points..., columns)."""
    kspace = kspace.squeeze()
    if len(kspace.shape) > 7:
        raise ReconError(f"k-space of {kspace} has too many axes. Merge those that count readouts.")
    for points in views:
        sizes = points.shape[:-1]
        matches = [
            match
            for match in itertools.permutations(range(len(kspace.shape)), len(sizes))
            if tuple(kspace.shape[axis] for axis in match) == sizes
        ]
        if roles is None and len(kspace.shape) > len(sizes) + 1:
            matches = []
        elif roles is not None:
            named = [[roles[axis] for axis in match] for match in matches]
            matches = [m for m, n in zip(matches, named, strict=True) if "sample" in n and "coil" not in n]
        if matches and sizes:
            return _split_flat_list(_best_layout(kspace, points, matches, roles))
    shape = (
        f"{views[0].axes(range(len(views[0].shape) - 1))} points" if views else "no axis of 2 or 3 columns"
    )
    raise ReconError(
        f"The shapes do not match: k-space is {kspace}, and the trajectory has {shape}. k-space needs the "
        "trajectory's axes, in any order, and at most one more for coils. If it has further axes, name them "
        "all with arrays.axes."
    )


def _best_layout(
    kspace: DiskArray, points: DiskArray, matches: list[tuple[int, ...]], roles: list[str] | None
) -> Layout:
    count = len(points.shape) - 1
    allowed = range(count) if roles is None else {match.index(roles.index("sample")) for match in matches}
    sample = sample_axis(points, sorted(allowed))
    leading = readout_axes(count, sample)
    if roles is None and count > 3:
        raise ReconError(f"k-space of {kspace} has several axes that may be readouts or bins. {_NAME_AXES}")
    if roles is None and count == 3:
        log.warning(
            "Taking two axes of k-space (%s) as readouts of one scan, not as bins. %s", kspace, _NAME_AXES
        )
    # Axes of equal length: keep the trajectory's order if possible, else its reverse.
    matches.sort(key=lambda match: (list(match) != sorted(match), list(match) != sorted(match)[::-1]))
    layouts: dict[tuple[frozenset[int], int], Layout] = {}
    for match in matches:
        rest = [axis for axis in range(len(kspace.shape)) if axis not in match]
        if roles is not None and roles[match[sample]] != "sample":
            continue
        coil = next((axis for axis in rest if roles is None or roles[axis] == "coil"), None)
        repeats = [axis for axis in rest if axis != coil]
        axes = [*repeats, *(match[axis] for axis in leading)]
        arranged = kspace.axes([*axes, coil, match[sample]])
        trajectory = points.axes([*[None] * len(repeats), *leading, sample, count])
        trajectory = replace(trajectory, shape=(*arranged.shape[:-2], *trajectory.shape[-2:]))
        layout = Layout(arranged, trajectory, [roles[axis] if roles else "readout" for axis in axes])
        layouts.setdefault((frozenset(rest), match[sample]), layout)
    if len(layouts) == 1:
        return next(iter(layouts.values()))
    if roles is not None:
        raise ReconError("It is not plain along which axis the trajectory repeats. Give it for every bin.")
    ranked = sorted(((_centre_energy(layout), layout) for layout in layouts.values()), key=lambda p: -p[0])
    if not ranked[0][0] > 1.2 * ranked[1][0]:
        raise ReconError(
            f"Axes of k-space ({kspace}) are equally long, and the data do not tell. {_NAME_AXES}"
        )
    return ranked[0][1]


def _centre_energy(layout: Layout) -> float:
    """With the right axes, the sample nearest k = 0 is strong, and the same in every readout of a coil."""
    assert layout.trajectory is not None
    rows = np.unique(np.linspace(0, readout_count(layout.kspace) - 1, 32).astype(int))
    centre = np.linalg.norm(layout.trajectory.take(rows, 2), axis=-1).argmin(1)
    values = require_finite(layout.kspace.take(rows, 2), "k-space samples", rows)
    return float(np.sum(abs(values[np.arange(len(rows)), :, centre].astype(complex).mean(0)) ** 2))


def _split_flat_list(layout: Layout) -> Layout:
    """Cut a flat list of samples into readouts, if its distance from the centre repeats with some period."""
    points = layout.trajectory
    assert points is not None
    if len(points.shape) > 2:
        return layout
    total = points.shape[0]
    start = replace(points, shape=(min(total, 1 << 18), points.shape[1])).read()
    radius = np.linalg.norm(require_finite(start, "trajectory"), axis=-1)
    for length in range(4, min(total, len(radius)) // 2 + 1):
        if total % length == 0 and abs(radius[length:] - radius[:-length]).max() < 0.02 * np.ptp(radius):
            kspace = layout.kspace.split(1, length).axes([1, 0, 2])
            return Layout(kspace, points.split(0, length), ["readout"])
    return layout
