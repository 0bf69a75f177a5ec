"""Signed distances, in mm and negative inside, at (3, n) points; and painting with them."""

import numba
import numpy as np
from scipy import ndimage

compiled = numba.njit(fastmath=True, error_model="numpy", cache=True)
F = np.float32
_PERIOD = 64
_NOISE = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=[_PERIOD] * 3), 1.2, mode="wrap")
_NOISE = np.pad(_NOISE / _NOISE.std(), (0, 1), "wrap").astype(F)


def noise(points: np.ndarray, rng: np.random.Generator, size_mm: float | tuple[float, ...]) -> np.ndarray:
    """A random field of unit spread, whose blobs are about ``size_mm`` across."""
    return _noise(points, _NOISE, (4 / np.broadcast_to(size_mm, 3)).astype(F), F(rng.uniform(960, 1024, 3)))


@compiled
def _noise(points: np.ndarray, table: np.ndarray, scale: np.ndarray, shift: np.ndarray) -> np.ndarray:
    values = np.empty(points.shape[1], F)
    for n in range(len(values)):
        x, y = points[0, n] * scale[0] + shift[0], points[1, n] * scale[1] + shift[1]
        z = points[2, n] * scale[2] + shift[2]
        u, v, w = x - np.floor(x), y - np.floor(y), z - np.floor(z)
        i, j, k = np.uint32(x) % _PERIOD, np.uint32(y) % _PERIOD, np.uint32(z) % _PERIOD
        a = table[i, j, k] + w * (table[i, j, k + 1] - table[i, j, k])
        b = table[i, j + 1, k] + w * (table[i, j + 1, k + 1] - table[i, j + 1, k])
        c = table[i + 1, j, k] + w * (table[i + 1, j, k + 1] - table[i + 1, j, k])
        d = table[i + 1, j + 1, k] + w * (table[i + 1, j + 1, k + 1] - table[i + 1, j + 1, k])
        a, c = a + v * (b - a), c + v * (d - c)
        values[n] = a + u * (c - a)
    return values


@compiled
def lookup(table: np.ndarray, index: np.ndarray) -> np.ndarray:
    """The (field, n) values of an (a, b, c, field) table, interpolated linearly. Its border goes on."""
    a, b, c, fields = table.shape
    values, flat = np.empty((fields, index.shape[1]), F), table.ravel()
    one, row, plane = np.uint64(fields), np.uint64(fields * c), np.uint64(fields * c * b)
    for n in range(index.shape[1]):
        x = min(max(index[0, n], F(0)), F(a - 1.001))
        y = min(max(index[1, n], F(0)), F(b - 1.001))
        z = min(max(index[2, n], F(0)), F(c - 1.001))
        i, j, k = np.uint64(x), np.uint64(y), np.uint64(z)
        u, v, w = x - F(i), y - F(j), z - F(k)
        for field in range(one):
            at = i * plane + j * row + k * one + field
            near = _between(flat, at, one, w), _between(flat, at + row, one, w)
            far = _between(flat, at + plane, one, w), _between(flat, at + plane + row, one, w)
            first, second = near[0] + v * (near[1] - near[0]), far[0] + v * (far[1] - far[0])
            values[field, n] = first + u * (second - first)
    return values


@compiled
def _between(flat: np.ndarray, at: int, step: int, part: float) -> float:
    return F(flat[at]) + part * (F(flat[at + step]) - F(flat[at]))


def ellipsoid(points: np.ndarray, centre: object, radii: object) -> np.ndarray:
    return _ellipsoid(points, np.asarray(centre, F), (1 / np.broadcast_to(radii, 3)).astype(F))


@compiled
def _ellipsoid(points: np.ndarray, centre: np.ndarray, inverse: np.ndarray) -> np.ndarray:
    distance = np.empty(points.shape[1], F)
    (p, q, r), (a, b, c) = centre, inverse
    for n in range(len(distance)):
        x, y, z = (points[0, n] - p) * a + F(1e-4), (points[1, n] - q) * b, (points[2, n] - r) * c
        level = np.sqrt(x * x + y * y + z * z)
        distance[n] = level * (level - F(1)) / np.sqrt((x * a) ** 2 + (y * b) ** 2 + (z * c) ** 2 + F(1e-12))
    return distance


def tube(points: np.ndarray, start: object, end: object, radius: float, last: float = 0) -> np.ndarray:
    """It tapers to the ``last`` radius, if one is given."""
    return _tube(points, np.asarray(start, F), np.asarray(end, F), F(radius), F(last or radius))


@compiled
def _tube(points: np.ndarray, start: np.ndarray, end: np.ndarray, first: float, last: float) -> np.ndarray:
    distance = np.empty(points.shape[1], F)
    (p, q, r), (a, b, c) = start, end - start
    inverse = F(1) / (a * a + b * b + c * c)
    for n in range(len(distance)):
        x, y, z = points[0, n] - p, points[1, n] - q, points[2, n] - r
        t = min(max((x * a + y * b + z * c) * inverse, F(0)), F(1))
        distance[n] = (
            np.sqrt((x - t * a) ** 2 + (y - t * b) ** 2 + (z - t * c) ** 2) - first - t * (last - first)
        )
    return distance


def turned(off_axis: np.ndarray, height: np.ndarray, radii: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """The solid of revolution with these ``radii`` at these rising ``heights``."""
    along = np.concatenate([[0], np.cumsum(np.hypot(np.diff(radii), np.diff(heights)))])
    border = [np.interp(np.linspace(0, along[-1], 200), along, each).astype(F) for each in (radii, heights)]
    rows = np.arange(-60, 150, 1.5)
    return _turned(off_axis, height, *border, F(rows), F(np.interp(rows, heights, radii, -1, -1)))


@compiled
def _turned(
    off_axis: np.ndarray, height: np.ndarray, rs: np.ndarray, zs: np.ndarray, rows: np.ndarray, at: np.ndarray
) -> np.ndarray:
    step, table = rows[1] - rows[0], np.empty((len(rows), 60), F)
    for i, j in np.ndindex(table.shape):
        nearest = F(1e9)
        for k in range(len(rs)):
            nearest = min(nearest, (rs[k] - F(j) * step) ** 2 + (zs[k] - rows[i]) ** 2)
        table[i, j] = np.sqrt(nearest) * (-1 if j * step < at[i] else 1)
    distance = np.empty_like(height)
    for n in range(len(distance)):
        u = min(max((height[n] - rows[0]) / step, F(0)), F(len(rows) - 1.01))
        v = min(off_axis[n] / step, F(table.shape[1] - 1.01))
        i, j = np.uint32(u), np.uint32(v)
        a = table[i, j] + (v - F(j)) * (table[i, j + 1] - table[i, j])
        b = table[i + 1, j] + (v - F(j)) * (table[i + 1, j + 1] - table[i + 1, j])
        distance[n] = a + (u - F(i)) * (b - a)
    return distance


@numba.vectorize(["f4(f4, f4, f4)"], fastmath=True, cache=True)
def _joined(a: float, b: float, fillet: float) -> float:
    return min(a, b) - max(fillet - abs(a - b), F(0)) ** 2 / (F(4) * fillet)


def joined(a: np.ndarray, b: np.ndarray, fillet: float = 0.1) -> np.ndarray:
    """The union, with its creases filled."""
    return _joined(a, b, F(fillet))


def share(distance: np.ndarray, edge_mm: float) -> np.ndarray:
    """How much of each voxel lies inside."""
    return np.clip(F(0.5) - distance * F(1 / edge_mm), 0, 1)


class Canvas:
    """The signals of water and of fat at each point."""

    def __init__(self, count: int, edge_mm: float) -> None:
        self.water, self.fat, self.edge_mm = np.zeros(count, F), np.zeros(count, F), edge_mm

    def paint(self, distance: np.ndarray, water: float, fat: float = 0, opacity: float = 1) -> None:
        _paint(self.water, self.fat, distance, F(1 / self.edge_mm), F(water), F(fat), F(opacity))


@compiled
def _paint(
    waters: np.ndarray,
    fats: np.ndarray,
    distance: np.ndarray,
    slope: float,
    water: float,
    fat: float,
    most: float,
) -> None:
    for n in range(len(distance)):
        cover = most * min(max(F(0.5) - distance[n] * slope, F(0)), F(1))
        waters[n] += cover * (water - waters[n])
        fats[n] += cover * (fat - fats[n])
