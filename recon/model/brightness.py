"""The gain on a model's image: the user's own maps, the bias field, and the mask of air."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy.ndimage import gaussian_filter, gaussian_gradient_magnitude, maximum_filter
from scipy.spatial import ConvexHull, QhullError
from torch import Tensor

from recon.calibration.heart import BeatingHeart
from recon.io.scan.grids import Grid, interpolate
from recon.model.layout import ModelLayout
from recon.operators.resample import fourier_resize
from recon.settings import RunSettings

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

# From phantoms of a torso. Tissue has this share of the heart's brightness, and of its neighbours', which
# ring.
_TISSUE_SHARE, _NEIGHBOURS = 0.12, 7
# Air fades out between these distances from it.
_NEAR_MM, _FAR_MM = 20.0, 40.0

_SIZE = 64


@dataclass(frozen=True, eq=False)
class Brightness:
    """``gain`` is (x, y, z) on the header's grid.

    Attributes
    ----------
    reason
        Why no bias field was estimated: ``off``, ``one_channel`` or ``no_heart``.
    limits, air_share
        The bias field's lowest and highest gain, and the share of the volume that is faded out.
    """

    gain: Tensor | None = None
    reason: str | None = None
    limits: tuple[float, float] = (1.0, 1.0)
    air_share: float = 0.0


def even_out(
    layout: ModelLayout, static: Tensor, of_maps: Tensor | None, settings: RunSettings
) -> Brightness:
    """From the time-averaged image on the layout's grid, and the gain that the user's maps ask for."""
    header, heart, survey = Grid.of(layout.grid.header), layout.heart, layout.survey
    view = header.within(layout.grid)
    static, of_maps = static[view], None if of_maps is None else of_maps[view]
    if not settings.corrections.shading:
        return Brightness(of_maps, "off")
    if layout.scan.coils == 1:
        return Brightness(of_maps, "one_channel")
    if heart is None:
        return Brightness(of_maps, "no_heart")
    if of_maps is not None:
        # The estimate expects blood of about 1.
        static = static * (of_maps / of_maps[heart.mask(header)].mean().nan_to_num(1).clamp(min=1))
    small = header.coarsened([min(size, _SIZE) for size in header.matrix])
    image = fourier_resize(static, small.matrix).abs().numpy()
    masks = (heart.mask(small, whole).numpy() for whole in (True, False))
    gain = estimate_bias_field(image, *masks).gain(header.matrix)
    limits, air_share = (float(gain.min()), float(gain.max())), 0.0
    # Only oversampled spokes show where the body ends.
    if survey.body is not None and survey.grid and layout.outer_volume not in ("off", "not_oversampled"):
        near = near_body(survey.body, survey.grid, heart, small, layout.scan.geometry.voxel_mm)
        gain *= interpolate(near, header.matrix)
        air_share = float((near < 0.5).float().mean())
    return Brightness(gain if of_maps is None else gain * of_maps, None, limits, air_share)


@dataclass(frozen=True, eq=False)
class _BiasField:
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
) -> _BiasField:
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
    return _BiasField((coefficients - level).reshape(knots), limit)


def near_body(body: Tensor, own: Grid, heart: BeatingHeart, grid: Grid, voxel_mm: np.ndarray) -> Tensor:
    """On ``grid``: 1 in and near the convex hull of all tissue, lungs included, and 0 far from it.

    ``body`` is a magnitude on its ``own`` grid, which reaches beyond the field of view where it can.
    """

    def places(of: Grid) -> Tensor:
        return torch.cartesian_prod(*(of.positions(axis) * float(mm) for axis, mm in enumerate(voxel_mm)))

    nearby = torch.from_numpy(maximum_filter(body.numpy(), _NEIGHBOURS))
    tissue = body > _TISSUE_SHARE * nearby.clamp(min=body[heart.mask(own)].median())
    try:
        planes = torch.from_numpy(ConvexHull(places(own)[tissue.flatten()]).equations).float()
    except QhullError:  # a single slice
        return torch.ones(grid.matrix)
    beyond = torch.cat([(part @ planes[:, :3].T + planes[:, 3]).amax(1) for part in places(grid).split(4096)])
    return ((_FAR_MM - beyond) / (_FAR_MM - _NEAR_MM)).clamp(0, 1).view(grid.matrix)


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
