"""An artery's centre line in each frame of a cine, and the cross-sections along such a line."""

from itertools import pairwise, product

import numpy as np
from nibabel.affines import voxel_sizes
from scipy import ndimage, sparse
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import KDTree

from recon.evaluation.sampling import Sampler

# How far a click may miss, an artery may move from frame to frame, and its course may leave a straight line.
_MISS_MM, _LEAP_MM, _LEAST_DETOUR_MM, _DETOUR = 4.0, 8.0, 12.0, 0.4
_STEP_MM, _PIXEL_MM, _SMOOTHING_MM = 1.5, 0.5, 2.5
_NEIGHBOURS = np.array([step for step in product((-1, 0, 1), repeat=3) if step > (0, 0, 0)])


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
                moved = _shifted_along(before, _centred(samplers[frame], before, _LEAP_MM, scale_mm))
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


def _shifted_along(before: np.ndarray, after: np.ndarray) -> np.ndarray:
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
