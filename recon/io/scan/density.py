"""Density weights for any trajectory, on any device."""

from collections.abc import Iterator, Sequence
from itertools import product

import numba
import numpy as np
import torch
from torch import Tensor

from recon.io.scan.geometry import Shape
from recon.runtime.simd import address, prefetch

ITERATIONS, _AHEAD = 3, 12
# On a grid this much finer than Nyquist, G G^T is about as wide as the overlap of two samples.
_REFINEMENT = 1.5


def density_weights(trajectory: np.ndarray, matrix: Shape, wanted: np.ndarray | None = None) -> np.ndarray:
    """The share of k-space that each sample stands for, in Cartesian cells.

    The weights follow Pipe and Menon's iteration w <- w / (G G^T w), with G linear interpolation on a
    grid. Where readouts lie further apart than Nyquist, they are held at the sample spacing along
    the readout, so that the norm of F^H W F is about 1 however sparse the sampling is.

    Parameters
    ----------
    trajectory
        (readouts, samples, 3) in cycles per field of view.
    matrix
        The image grid.
    wanted
        (readouts, samples) which samples count, or how much, from 0 to 1. A readout of weight 1/2 counts as
        half a readout: for half as much as its neighbours, and where it has none, for half of its spacing.

    Returns
    -------
    (readouts, samples) float32.
    """
    points = torch.from_numpy(np.array(trajectory.reshape(-1, 3), np.float32))
    counts = torch.ones(len(points)) if wanted is None else torch.from_numpy(wanted.ravel().astype("f4"))
    weights = weights_at(points, counts, matrix, sample_spacing(trajectory))
    return weights.numpy().reshape(trajectory.shape[:-1])


def weights_at(points: Tensor, counts: Tensor, matrix: Shape, spacing: float) -> Tensor:
    """``density_weights`` of (samples, 3) points, of which each counts so much."""
    weights, density = counts, empty_density(matrix, points.device)
    for _ in range(ITERATIONS):
        add_density(density.zero_(), matrix, points, weights)
        weights = divide_by_density(density, matrix, points, weights)
    return weights.clamp_(max=spacing * counts)


def in_band(trajectory: Tensor, matrix: Shape, zoom: Sequence[float] | np.ndarray = (1, 1, 1)) -> Tensor:
    """Which samples a grid can represent, at ``zoom`` times these positions. The others would wrap round."""
    limits = np.where(np.greater(matrix, 1), 1.0001 * np.divide(matrix, zoom) / 2, np.inf).astype(np.float32)
    if not trajectory.is_cpu:
        return (trajectory.abs() <= torch.from_numpy(limits).to(trajectory.device)).all(-1)
    return torch.from_numpy(_within(_as_points(trajectory), limits)).view(trajectory.shape[:-1])


def sample_spacing(trajectory: np.ndarray) -> float:
    """The distance between a readout's samples once its gradient has ramped up, and at most one cell."""
    some = trajectory[:: max(1, len(trajectory) // 64)]
    steps = np.linalg.norm(np.diff(some, axis=1), axis=-1)
    return min(1.0, float(np.percentile(steps, 90)) or 1.0) if steps.size else 1.0


def empty_density(matrix: Shape, device: torch.device) -> Tensor:
    """A grid for ``add_density``. It is periodic like k-space, so the edge of the band gets no outliers."""
    return torch.zeros([int(_REFINEMENT * size) for size in matrix], device=device)


def add_density(grid: Tensor, matrix: Shape, points: Tensor, weights: Tensor) -> None:
    """grid += G^T w, for (samples, 3) points that may be one piece of a trajectory."""
    zoom = np.divide(grid.shape, matrix)
    if grid.is_cpu:
        _spread(_as_points(points), zoom, weights.float().contiguous().numpy(), grid.numpy())
        return
    for cells, shares in _corners(points, zoom, grid.shape):
        grid.view(-1).index_add_(0, cells, shares.mul_(weights))


def divide_by_density(grid: Tensor, matrix: Shape, points: Tensor, weights: Tensor) -> Tensor:
    """w / (G grid), in Cartesian cells."""
    zoom = np.divide(grid.shape, matrix)
    weights = weights.float() / zoom.prod()
    if grid.is_cpu:
        _divide(_as_points(points), zoom, weights.numpy(), grid.numpy())
        return weights
    density = torch.zeros_like(weights)
    for cells, shares in _corners(points, zoom, grid.shape):
        density.addcmul_(grid.view(-1).index_select(0, cells), shares)
    return torch.where(density > 0, weights / density, 0)


def _as_points(trajectory: Tensor) -> np.ndarray:
    return trajectory.detach().float().reshape(-1, 3).contiguous().numpy()


def _corners(points: Tensor, zoom: np.ndarray, shape: torch.Size) -> Iterator[tuple[Tensor, Tensor]]:
    """For each of the eight cells round the points, its index and its share."""
    sides = []
    for along, factor, size in zip(points.float().unbind(1), zoom, shape, strict=True):
        below = (place := along * factor).floor()
        cell, beyond = below.int(), place - below
        sides.append([(cell % size, 1 - beyond), ((cell + 1) % size, beyond)])
    for (i, a), (j, b), (k, c) in product(*sides):
        yield (i * shape[1] + j) * shape[2] + k, a * b * c


@numba.njit(nogil=True, cache=True)
def _within(points: np.ndarray, limits: np.ndarray) -> np.ndarray:
    inside, (x, y, z) = np.empty(len(points), np.bool_), limits
    for i in range(len(points)):
        inside[i] = (abs(points[i, 0]) <= x) & (abs(points[i, 1]) <= y) & (abs(points[i, 2]) <= z)
    return inside


@numba.njit(inline="always", cache=True)
def _neighbours(position: float, size: int) -> tuple[int, int, float]:
    below = int(np.floor(position))
    beyond = position - below
    below += size if below < 0 else 0
    if not 0 <= below < size:
        below %= size
    return below, below + 1 if below + 1 < size else 0, beyond


@numba.njit(inline="always", cache=True)
def _fetch_early(points: np.ndarray, sample: int, zoom: np.ndarray, grid: np.ndarray) -> None:
    """A readout crosses the grid's rows, and waiting for each from memory would take most of the time."""
    later, (nx, ny, nz) = min(sample + _AHEAD, len(points) - 1), grid.shape
    i, j, k = points[later, 0] * zoom[0], points[later, 1] * zoom[1], points[later, 2] * zoom[2]
    cell = (int(i + nx * (i < 0)) * ny + int(j + ny * (j < 0))) * nz + int(k + nz * (k < 0))
    for row in (0, nz, ny * nz, ny * nz + nz):
        prefetch(address(grid), cell + row)


@numba.njit(nogil=True, fastmath=True, cache=True)
def _spread(points: np.ndarray, zoom: np.ndarray, weights: np.ndarray, grid: np.ndarray) -> None:
    for sample in range(len(points)):
        _fetch_early(points, sample, zoom, grid)
        i0, i1, a = _neighbours(points[sample, 0] * zoom[0], grid.shape[0])
        j0, j1, b = _neighbours(points[sample, 1] * zoom[1], grid.shape[1])
        k0, k1, c = _neighbours(points[sample, 2] * zoom[2], grid.shape[2])
        for i, along_x in ((i0, 1 - a), (i1, a)):
            for j, along_y in ((j0, 1 - b), (j1, b)):
                share = weights[sample] * along_x * along_y
                grid[i, j, k0] += share * (1 - c)
                grid[i, j, k1] += share * c


@numba.njit(nogil=True, fastmath=True, cache=True)
def _divide(points: np.ndarray, zoom: np.ndarray, weights: np.ndarray, grid: np.ndarray) -> None:
    for sample in range(len(points)):
        _fetch_early(points, sample, zoom, grid)
        i0, i1, a = _neighbours(points[sample, 0] * zoom[0], grid.shape[0])
        j0, j1, b = _neighbours(points[sample, 1] * zoom[1], grid.shape[1])
        k0, k1, c = _neighbours(points[sample, 2] * zoom[2], grid.shape[2])
        density = 0.0
        for i, along_x in ((i0, 1 - a), (i1, a)):
            for j, along_y in ((j0, 1 - b), (j1, b)):
                density += along_x * along_y * (grid[i, j, k0] * (1 - c) + grid[i, j, k1] * c)
        weights[sample] = weights[sample] / density if density > 0 else 0
