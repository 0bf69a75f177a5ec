"""Density weights for any trajectory."""

import numba
import numpy as np

from recon.scan.geometry import Shape

_ITERATIONS = 3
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
    points = np.ascontiguousarray(trajectory.reshape(-1, 3), np.float32)
    weights = np.ones(len(points), np.float32) if wanted is None else wanted.ravel().astype(np.float32)
    most, grid = sample_spacing(trajectory) * weights, empty_density(matrix)
    for _ in range(_ITERATIONS):
        grid.fill(0)
        add_density(grid, matrix, points, weights)
        weights = divide_by_density(grid, matrix, points, weights)
    return np.minimum(weights, most).reshape(trajectory.shape[:-1])


def in_band(trajectory: np.ndarray, matrix: Shape) -> np.ndarray:
    """Which samples a grid can represent. The others would wrap round to the far side of k-space."""
    inside = np.ones(trajectory.shape[:-1], bool)
    for axis, size in enumerate(matrix):
        if size > 1:
            inside &= abs(trajectory[..., axis]) <= 1.0001 * size / 2
    return inside


def sample_spacing(trajectory: np.ndarray) -> float:
    """The distance between a readout's samples once its gradient has ramped up, and at most one cell."""
    some = trajectory[:: max(1, len(trajectory) // 64)]
    steps = np.linalg.norm(np.diff(some, axis=1), axis=-1)
    return min(1.0, float(np.percentile(steps, 90)) or 1.0) if steps.size else 1.0


def empty_density(matrix: Shape) -> np.ndarray:
    """A grid for ``add_density``. It is periodic like k-space, so the edge of the band gets no outliers."""
    return np.zeros([int(_REFINEMENT * size) for size in matrix], np.float32)


def add_density(grid: np.ndarray, matrix: Shape, points: np.ndarray, weights: np.ndarray) -> None:
    """grid += G^T w, for (samples, 3) points that may be one piece of a trajectory."""
    _spread(points, np.divide(grid.shape, matrix), weights, grid)


def divide_by_density(grid: np.ndarray, matrix: Shape, points: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """w / (G grid), in Cartesian cells."""
    zoom = np.divide(grid.shape, matrix)
    return _divide(points, zoom, weights / np.float32(zoom.prod()), grid)


@numba.njit(inline="always", cache=True)
def _neighbours(position: float, size: int) -> tuple[int, int, float]:
    below = int(np.floor(position))
    beyond = position - below
    below %= size
    return below, below + 1 if below + 1 < size else 0, beyond


@numba.njit(nogil=True, fastmath=True, cache=True)
def _spread(points: np.ndarray, zoom: np.ndarray, weights: np.ndarray, grid: np.ndarray) -> None:
    for sample in range(len(points)):
        i0, i1, a = _neighbours(points[sample, 0] * zoom[0], grid.shape[0])
        j0, j1, b = _neighbours(points[sample, 1] * zoom[1], grid.shape[1])
        k0, k1, c = _neighbours(points[sample, 2] * zoom[2], grid.shape[2])
        for i, along_x in ((i0, 1 - a), (i1, a)):
            for j, along_y in ((j0, 1 - b), (j1, b)):
                share = weights[sample] * along_x * along_y
                grid[i, j, k0] += share * (1 - c)
                grid[i, j, k1] += share * c


@numba.njit(nogil=True, fastmath=True, cache=True)
def _divide(points: np.ndarray, zoom: np.ndarray, weights: np.ndarray, grid: np.ndarray) -> np.ndarray:
    for sample in range(len(points)):
        i0, i1, a = _neighbours(points[sample, 0] * zoom[0], grid.shape[0])
        j0, j1, b = _neighbours(points[sample, 1] * zoom[1], grid.shape[1])
        k0, k1, c = _neighbours(points[sample, 2] * zoom[2], grid.shape[2])
        density = 0.0
        for i, along_x in ((i0, 1 - a), (i1, a)):
            for j, along_y in ((j0, 1 - b), (j1, b)):
                density += along_x * along_y * (grid[i, j, k0] * (1 - c) + grid[i, j, k1] * c)
        weights[sample] = weights[sample] / density if density > 0 else 0
    return weights
