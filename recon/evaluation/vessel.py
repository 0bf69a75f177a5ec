"""An artery over the heartbeat: its curved reformat, its visible length and sharpness, and when it rests."""

from dataclasses import dataclass
from itertools import pairwise, product

import numpy as np
from nibabel.affines import voxel_sizes
from numpy.typing import ArrayLike
from scipy import ndimage, sparse
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import KDTree

from recon.errors import ReconError
from recon.evaluation.sampling import Sampler, require_inside, spelt
from recon.evaluation.sharpness import sigmoid_slope

# How far a click may miss, an artery may move from frame to frame, and its course may leave a straight line.
_MISS_MM, _LEAP_MM, _LEAST_DETOUR_MM, _DETOUR = 4.0, 8.0, 12.0, 0.4
_STEP_MM, _PIXEL_MM, _SMOOTHING_MM = 1.5, 0.5, 2.5
_NEIGHBOURS = np.array([step for step in product((-1, 0, 1), repeat=3) if step > (0, 0, 0)])


_HALF_WIDTH_MM, _RAYS, _LEG_MM = 12.0, 12, (3.0, 120.0)
# An artery shows where two thirds of the rays from it fall by this share of its brightness.
_CONTRAST, _LEAST_SHOWN = 0.15, 0.7


def distances_along(line: np.ndarray) -> np.ndarray:
    return np.concatenate([[0], np.cumsum(np.linalg.norm(np.diff(line, axis=0), axis=1))])


def evenly(line: np.ndarray, step_mm: float) -> np.ndarray:
    """The line's points at each ``step_mm`` from its start; at least two."""
    along = distances_along(line)
    wanted = step_mm * np.arange(max(round(along[-1] / step_mm), 1) + 1)
    return np.stack([np.interp(wanted, along, each) for each in line.T], axis=1)


def frames_along(line: np.ndarray, first: np.ndarray | None = None) -> np.ndarray:
    """(n, 2, 3) unit vectors across the line, which twist as little as can be. They start near ``first``."""
    tangents = np.gradient(line, axis=0) + 1e-9
    tangents /= np.linalg.norm(tangents, axis=1, keepdims=True)
    across, frames = np.eye(3)[np.abs(tangents[0]).argmin()] if first is None else first, []
    for tangent in tangents:
        across = across - (across @ tangent) * tangent
        across = across / (np.linalg.norm(across) + 1e-12)
        frames.append([across, np.cross(tangent, across)])
    return np.array(frames)


def straightened(
    sample: Sampler, line: np.ndarray, reach: int, pixel_mm: float, first: np.ndarray | None = None
) -> np.ndarray:
    """The (n, across, across) cross-sections, out to ``reach`` pixels from the line."""
    offsets = pixel_mm * np.moveaxis(np.mgrid[-reach : reach + 1, -reach : reach + 1], 0, -1)
    return sample(line[:, None, None] + np.einsum("uvk,nkd->nuvd", offsets, frames_along(line, first)))


def trace(cine: np.ndarray, affine: np.ndarray, points: np.ndarray) -> tuple[list[np.ndarray], int]:
    """The (n, 3) line in each frame; and the frame in which the ``points`` lie best on an artery."""
    middle = (points.min(axis=0) + points.max(axis=0)) / 2
    reach_mm = np.linalg.norm(points - middle, axis=1).max() * (1 + 2 * _DETOUR) + 25
    samplers = [
        Sampler(frame, affine, points[0], reach_mm + np.linalg.norm(points[0] - middle)) for frame in cine
    ]
    # A coronary's radius, or what the voxels blur it to.
    scale_mm = max(1.3, 0.55 * float(np.median(voxel_sizes(affine))))
    snapped = [[_snapped(sample, point, scale_mm) for point in points] for sample in samplers]
    first = int(np.argmax([sum(np.sqrt(score) for _, score in each) for each in snapped]))
    stops, scores = zip(*snapped[first], strict=True)
    legs = [
        _cheapest_path(samplers[first], *ends, scale_mm, float(np.median(scores))) for ends in pairwise(stops)
    ]
    start = _smoothed(evenly(np.concatenate(legs), _STEP_MM))
    lines = {first: _centred(samplers[first], start, 2.0, scale_mm)}
    for distance in range(1, len(cine) // 2 + 1):
        for side in (1, -1):
            if (frame := (first + side * distance) % len(cine)) not in lines:
                before = lines[(frame - side) % len(cine)]
                moved = _slid(before, _centred(samplers[frame], before, _LEAP_MM, scale_mm))
                lines[frame] = _centred(samplers[frame], moved, 1.5, scale_mm)
    return [lines[frame] for frame in range(len(cine))], first


def _tubularity(
    sample: Sampler, low: np.ndarray, high: np.ndarray, scale_mm: float
) -> tuple[np.ndarray, np.ndarray]:
    """The points of a block, and the contrast of a bright tube at each. An edge or a sheet has none."""
    step = scale_mm / 1.2
    points = np.moveaxis(np.mgrid[tuple(map(slice, low - 4 * step, high + 5 * step, [step] * 3))], 0, -1)
    values, inner = sample(points), (slice(4, -4),) * 3
    hessian = np.zeros((*values[inner].shape, 3, 3), np.float32)
    for row, column in zip(*np.tril_indices(3), strict=True):
        order = np.bincount([row, column], minlength=3)
        hessian[..., row, column] = ndimage.gaussian_filter(values - values.mean(), 1.2, order, radius=5)[
            inner
        ]
    _, across, along = np.moveaxis(np.linalg.eigvalsh(hessian), -1, 0)
    return points[inner], np.maximum(-across - 0.25 * np.abs(along), 0)


def _snapped(sample: Sampler, point: np.ndarray, scale_mm: float) -> tuple[np.ndarray, float]:
    points, tubular = _tubularity(sample, point - _MISS_MM, point + _MISS_MM, scale_mm)
    scores = tubular * np.exp(-np.sum((points - point) ** 2, axis=-1) / _MISS_MM**2) + 1e-30
    best = np.unravel_index(scores.argmax(), scores.shape)
    return points[best], float(scores[best])


def _cheapest_path(
    sample: Sampler, start: np.ndarray, end: np.ndarray, scale_mm: float, usual: float
) -> np.ndarray:
    detour_mm = max(_LEAST_DETOUR_MM, _DETOUR * float(np.linalg.norm(end - start)))
    low, high = np.minimum(start, end) - detour_mm, np.maximum(start, end) + detour_mm
    points, tubular = _tubularity(sample, low, high, scale_mm)
    is_near = KDTree(np.linspace(start, end, 16)).query(points, distance_upper_bound=detour_mm)[0] < np.inf
    index, points = np.argwhere(is_near) + 1, points[is_near]
    costs = (0.05 + np.minimum(tubular[is_near] / usual, 1)) ** -2
    numbers = np.full(np.add(is_near.shape, 2), -1)
    numbers[tuple(index.T)] = range(len(index))
    others = numbers[tuple((index + _NEIGHBOURS[:, None]).transpose(2, 0, 1))]
    way, own = np.nonzero(others >= 0)
    weights = np.linalg.norm(_NEIGHBOURS, axis=1)[way] * (costs[own] + costs[others[way, own]])
    graph = sparse.csr_array((weights, (own, others[way, own])), [len(index)] * 2)
    first, last = (np.linalg.norm(points - each, axis=1).argmin() for each in (start, end))
    towards_last, path = dijkstra(graph, False, last, return_predecessors=True)[1], [first]
    while path[-1] != last:
        path.append(towards_last[path[-1]])
    return points[path]


def _centred(sample: Sampler, line: np.ndarray, reach_mm: float, scale_mm: float) -> np.ndarray:
    """Move a line sideways onto the chain of bright spots in its cross-sections that wavers least."""
    reach, sigma = round(reach_mm / _PIXEL_MM), scale_mm / _PIXEL_MM
    margin = round(3 * sigma)
    sections = straightened(sample, line, reach + margin, _PIXEL_MM)
    inner = np.s_[:, margin:-margin, margin:-margin]
    uu, uv, vv = (
        ndimage.gaussian_filter(sections - sections.mean(), (1, sigma, sigma), (0, 2 - n, n))[inner]
        for n in range(3)
    )
    spots = np.maximum(-(uu + vv) / 2 - np.hypot((uu - vv) / 2, uv), 0)
    offsets = np.moveaxis(np.mgrid[-reach : reach + 1, -reach : reach + 1], 0, -1)
    gains = spots / (np.median(spots.max(axis=(1, 2))) + 1e-30) - 0.3 * np.sum(
        (offsets * _PIXEL_MM / _LEAP_MM) ** 2, -1
    )
    wavering = -0.08 * np.sum(np.mgrid[-2:3, -2:3] ** 2, axis=0)
    for row in range(1, len(gains)):
        gains[row] += ndimage.grey_dilation(gains[row - 1], structure=wavering, mode="constant", cval=-np.inf)
    chain = [offsets.reshape(-1, 2)[gains[-1].argmax()]]
    for gain in gains[-2::-1]:
        chain.append(offsets.reshape(-1, 2)[(gain - 0.08 * np.sum((offsets - chain[-1]) ** 2, -1)).argmax()])
    return _smoothed(line + _PIXEL_MM * np.einsum("nk,nkd->nd", np.array(chain[::-1]), frames_along(line)))


def _slid(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Motion along a line does not show. Add that of a shift of the whole line, to keep its ends."""
    across = frames_along(before)
    rows, seen = across.reshape(-1, 3), np.einsum("nkd,nd->nk", across, after - before).ravel()
    shift = np.linalg.solve(rows.T @ rows + 0.02 * len(before) * np.eye(3), rows.T @ seen)
    return after + shift - np.einsum("nk,nkd->nd", across @ shift, across)


def _smoothed(line: np.ndarray) -> np.ndarray:
    """Smoothing what the first pass removed, and adding it back, keeps a bend from shrinking."""

    def once(values: np.ndarray) -> np.ndarray:
        padded = np.pad(values, [(8, 8), (0, 0)], "reflect", reflect_type="odd")
        return ndimage.gaussian_filter1d(padded, _SMOOTHING_MM / _STEP_MM, 0)[8:-8]

    return (smooth := once(line)) + once(line - smooth)


@dataclass(frozen=True, eq=False)
class VesselPhase:
    """The artery in one frame.

    Attributes
    ----------
    line
        (n, 3) RAS mm, a pixel apart.
    sections
        (n, across, across), with the line in the middle.
    visible_mm
        The longest stretch that shows without a break.
    sharpness_per_mm
        The slope of its wall, as the ventricle's border has it; None where nothing shows.
    """

    line: np.ndarray
    sections: np.ndarray
    visible_mm: float
    sharpness_per_mm: float | None

    @property
    def length_mm(self) -> float:
        return float(distances_along(self.line)[-1])


@dataclass(frozen=True, eq=False)
class Vessel:
    """``motion_mm`` is, for each frame, the mean distance to the line in the frames before and after."""

    phases: list[VesselPhase]
    pixel_mm: float
    motion_mm: np.ndarray
    traced_frame: int

    @property
    def stillest_frame(self) -> int:
        """Of those in which it shows about as well as in any: a line that has lost it does not move."""
        visible = np.array([phase.visible_mm for phase in self.phases])
        return int(np.where(visible >= _LEAST_SHOWN * visible.max(), self.motion_mm, np.inf).argmin())

    @property
    def doubts(self) -> list[str]:
        phase = self.phases[self.stillest_frame]
        if phase.visible_mm >= _LEAST_SHOWN * phase.length_mm:
            return []
        return [
            f"The artery shows along only {phase.visible_mm:.0f} mm of the {phase.length_mm:.0f} mm that "
            "were traced, so the line may have left it. A gap in the reformat is no evidence of a stenosis."
        ]


def follow_vessel(cine: np.ndarray, affine: np.ndarray, points: ArrayLike) -> Vessel:
    """Through a (cardiac, x, y, z) cine, from RAS points that lie along it in order, in any one frame."""
    stops = _checked(np.ravel(points).astype(float), cine.shape[1:], affine)
    lines, traced_frame = trace(cine, affine, stops)
    voxel_mm = float(np.median(voxel_sizes(affine)))
    pixel_mm, across = float(np.clip(voxel_mm / 2, 0.3, 1)), frames_along(lines[traced_frame])[0, 0]
    phases = []
    for frame, line in zip(cine, (evenly(each, pixel_mm) for each in lines), strict=True):
        reach_mm = np.linalg.norm(line - stops[0], axis=1).max() + 2 * _HALF_WIDTH_MM
        sample, reach = Sampler(frame, affine, stops[0], reach_mm), round(_HALF_WIDTH_MM / pixel_mm)
        sections = np.maximum(straightened(sample, line, reach, pixel_mm, across), 0)
        phases.append(VesselPhase(line, sections, *_measured(sections, pixel_mm, voxel_mm)))
    if max(phase.visible_mm - 0.3 * phase.length_mm for phase in phases) < 0:
        raise ReconError(
            f"No bright artery runs from {spelt(stops[0])} to {spelt(stops[-1])}. Copy points that lie on it "
            "from the viewer, in one frame at end-expiration and in order, and more of them where it bends."
        )
    steps = np.linalg.norm(np.array(lines) - np.roll(lines, 1, axis=0), axis=-1).mean(axis=1)
    return Vessel(phases, pixel_mm, (steps + np.roll(steps, -1)) / 2, traced_frame)


def _checked(numbers: np.ndarray, matrix: tuple[int, ...], affine: np.ndarray) -> np.ndarray:
    if len(numbers) % 3 or len(numbers) < 6 or not np.isfinite(numbers).all():
        raise ReconError(
            f"An artery needs two or more points of three finite numbers each, but {len(numbers)} numbers "
            "were given. Copy the points from the viewer."
        )
    points = numbers.reshape(-1, 3)
    for point in points:
        require_inside(point, matrix, affine)
    for point, mm in zip(points[1:], np.diff(distances_along(points)), strict=True):
        if not _LEG_MM[0] <= mm <= _LEG_MM[1]:
            raise ReconError(
                f"The point {spelt(point)} lies {mm:.0f} mm from the one before. "
                f"Give points that are {_LEG_MM[0]:.0f} to {_LEG_MM[1]:.0f} mm apart."
            )
    return points


def _measured(sections: np.ndarray, pixel_mm: float, voxel_mm: float) -> tuple[float, float | None]:
    """The visible length and the sharpness, from rays that leave the line."""
    along, angles = np.linspace(0, 3.5 + voxel_mm, 25), np.linspace(0, 2 * np.pi, _RAYS, endpoint=False)
    rays = sections.shape[1] // 2 + np.array([np.cos(angles), np.sin(angles)])[..., None] * along / pixel_mm
    smooth = ndimage.gaussian_filter1d(sections, 1 / pixel_mm, 0)
    profiles = np.array([ndimage.map_coordinates(section, rays, order=2) for section in smooth])
    falls = profiles.min(axis=-1) < (1 - _CONTRAST) * profiles[..., 0]
    stretches, count = ndimage.label(falls.mean(axis=1) >= 2 / 3)
    if not count:
        return 0.0, None
    shown = stretches == 1 + np.bincount(stretches)[1:].argmax()
    # Past its lowest point a ray has entered a neighbour.
    walls = [
        np.minimum.accumulate(profiles[shown & falls[:, ray], ray].mean(axis=0))
        for ray in np.flatnonzero(falls[shown].mean(axis=0) > 0.5)
    ]
    slopes = [sigmoid_slope((along - along.mean()) / voxel_mm, wall) for wall in walls]
    return float((shown.sum() - 1) * pixel_mm), float(np.median(slopes) / voxel_mm) if slopes else None
