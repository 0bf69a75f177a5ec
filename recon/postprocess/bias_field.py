"""The bias field: the smooth brightness that surface coils lay over an image, estimated from that image."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy.ndimage import gaussian_filter, gaussian_gradient_magnitude
from torch import Tensor

# These were fitted to phantoms of a torso under surface coils.
_PAIRS, _CANDIDATES, _PAIR_REACH = 30_000, 1_500_000, 0.1
# Smooth functions along each axis of the field of view.
_KNOTS = 8
# Of the difference in log brightness at which two voxels stop counting as one tissue, from first to last.
_WIDTHS = (0.3, 0.25, 0.2, 0.16, 0.13, 0.1, 0.1, 0.1)
# Against bending, and against any gain where no pair asks for one.
_BENDING, _PULL = 3e-4, 0.05
# Below this share of the heart's blood, a voxel is too noisy to say anything.
_DARKEST = 0.12
# Products of smaller numbers would be subnormal in single precision, which makes them many times slower.
_NEGLIGIBLE = 1e-9
# No place is brightened by much more than the darkest of the heart needs, so neither is its noise. Within
# these bounds, the limit is so many times that.
_LEAST_LIMIT, _HIGHEST_LIMIT, _HEADROOM = 2.0, 6.0, 1.3


@dataclass(frozen=True, eq=False)
class BiasField:
    """A log brightness, as the (knots, knots, knots) coefficients of smooth bumps over a field of view."""

    coefficients: np.ndarray
    largest_gain: float

    def gain(self, matrix: tuple[int, ...]) -> Tensor:
        """(x, y, z) what evens an image out."""
        x, y, z = map(_bumps, matrix)
        log_gain = -torch.from_numpy(
            np.einsum("abc,ia,jb,kc->ijk", self.coefficients, x, y, z, optimize=True)
        )
        limit = np.log(self.largest_gain)
        return (limit - torch.nn.functional.softplus(limit - log_gain, beta=6)).exp().float()


def estimate_bias_field(
    image: np.ndarray, heart: np.ndarray, ventricles: np.ndarray | None = None
) -> BiasField:
    """From an (x, y, z) magnitude image, and masks of the whole heart and of the part whose level is kept.

    Blood is about 1 in that part. Two voxels close to each other often hold the same tissue, and then differ
    by the shading alone. The fit is to such pairs, and a loss that levels off ignores those that straddle an
    edge. It needs no tissue to be flat, only that texture has no trend.
    """
    smooth = np.maximum(gaussian_filter(image, 0.6), 1e-3)
    logarithm = np.log(smooth)
    # A voxel on an edge is a mixture of tissues, and could pair with anything.
    reliability = np.clip(smooth / _DARKEST - 1, 0, 1) * np.exp(
        -((gaussian_gradient_magnitude(logarithm, 0.7) / 0.15) ** 2)
    )
    first, second = _pairs(reliability * np.sqrt(smooth.clip(max=1)) * (1 + 4 * heart))
    bumps = [_bumps(size) for size in image.shape]
    design = _basis(bumps, first) - _basis(bumps, second)
    design[abs(design) < _NEGLIGIBLE] = 0
    difference = logarithm[tuple(first)] - logarithm[tuple(second)]
    knots = [each.shape[1] for each in bumps]
    bending, coefficients = _BENDING * _bending(knots), np.zeros(design.shape[1])
    for width in _WIDTHS:
        weights = np.exp(-0.5 * ((difference - design @ coefficients.astype(np.float32)) / width) ** 2)
        roots = np.sqrt(np.where(weights < _NEGLIGIBLE, 0, weights), dtype=np.float32)
        # NumPy takes half the time for a matrix times its own transpose.
        weighted, count = design * roots[:, None], max(len(design), 1)
        normal, wanted = weighted.T @ weighted, (roots * difference).astype(np.float32) @ weighted
        coefficients = np.linalg.solve(normal / count + bending, wanted / count)
    field = np.einsum("abc,ia,jb,kc->ijk", coefficients.reshape(knots), *bumps, optimize=True)
    ventricles = heart if ventricles is None else ventricles
    level = field[ventricles].mean() if ventricles.any() else 0
    needed = np.exp(level - np.percentile(field[heart], 5)) if heart.any() else 1
    limit = float(np.clip(_HEADROOM * needed, _LEAST_LIMIT, _HIGHEST_LIMIT))
    return BiasField((coefficients - level).reshape(knots), limit)


def _pairs(chance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Two (3, pairs) arrays of neighbouring voxels, each drawn in proportion to its chance."""
    random, size = np.random.default_rng(0), np.array(chance.shape)[:, None]
    if not chance.any():
        return np.zeros((3, 0), int), np.zeros((3, 0), int)
    # The candidates do not depend on the image, so that rounding errors cannot change which are drawn.
    first = random.integers(size, size=(3, _CANDIDATES))
    second = first + np.rint(random.normal(size=first.shape) * _PAIR_REACH * (size - 1)).astype(int)
    inside = ((second >= 0) & (second < size)).all(0)
    odds = inside * chance[tuple(first)] * chance[tuple(second % size)].clip(max=1)
    kept = random.random(_CANDIDATES) * odds.sum() < _PAIRS * odds
    return first[:, kept], second[:, kept]


def _bumps(size: int) -> np.ndarray:
    """(size, knots) Gaussians along one axis that add up to 1."""
    if size == 1:
        return np.ones((1, 1))
    position = ((np.arange(size) - size // 2) / size + 0.5) * (_KNOTS - 2) + 0.5
    bumps = np.exp(-((position[:, None] - np.arange(_KNOTS)) ** 2) / 0.8)
    return bumps / bumps.sum(1, keepdims=True)


def _basis(bumps: list[np.ndarray], voxels: np.ndarray) -> np.ndarray:
    x, y, z = (each[index].astype(np.float32) for each, index in zip(bumps, voxels, strict=True))
    return np.einsum("na,nb,nc->nabc", x, y, z).reshape(len(x), x.shape[1] * y.shape[1] * z.shape[1])


def _bending(knots: list[int]) -> np.ndarray:
    """Penalises curvature, and slope a little, so that the field levels out where there is no tissue."""
    total = _PULL * np.eye(math.prod(knots))
    for axis, size in enumerate(knots):
        curvature, slope = (np.diff(np.eye(size), order, axis=0) for order in (2, 1))
        along = curvature.T @ curvature + 0.1 * slope.T @ slope
        x, y, z = (along if i == axis else np.eye(n) for i, n in enumerate(knots))
        total += np.kron(np.kron(x, y), z)
    return total / 10
