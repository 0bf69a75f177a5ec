"""Where the heart is: the place whose signal follows the cardiac phase."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy.ndimage import gaussian_filter, label, map_coordinates
from torch import Tensor

from recon.calibration.beat import CoarseBeat
from recon.calibration.coil_fit import magnitude
from recon.scan.geometry import Geometry
from recon.scan.grids import Grid, Voxels

# These were fitted to phantoms of a torso, and checked on a chest from CT.
# The beat must be this many times stronger than what a random cardiac phase gives.
_LEAST_CONTRAST = 3.0
# Smoothing over a ventricle's size lets a heart outweigh a vessel, and further vessels count less.
_VENTRICLE_MM, _REACH_MM = 15.0, 55.0
_BEATING_SHARE = 0.06
# The atria and the great vessels beat with at least this share of the ventricles' contrast. They reach at
# most so many spreads of the ventricles' beat below it.
_FAINTEST, _BELOW = 0.04, 1.0


@dataclass(frozen=True, eq=False)
class BeatingHeart:
    """A beating heart.

    Attributes
    ----------
    grid, beating
        A coarse grid, and which of its voxels beat strongly: mostly the ventricles, on the coils' side.
    centre, spread
        Mean and standard deviation of the beat's position, in the header's voxels from the header's centre.
    whole
        Those voxels, and all joined to them that clearly beat: the atria and the great vessels too.
    """

    grid: Grid
    beating: np.ndarray
    centre: np.ndarray
    spread: np.ndarray
    whole: np.ndarray

    def mask(self, grid: Grid, whole: bool = False) -> Tensor:
        """The voxels of another grid that beat strongly, or that belong to the ``whole`` heart."""
        own, chosen = self.grid, self.whole if whole else self.beating
        index = [
            grid.positions(axis).numpy() * (own.matrix[axis] / own.extent[axis]) + own.matrix[axis] // 2
            for axis in range(3)
        ]
        places = np.meshgrid(*index, indexing="ij")
        return torch.from_numpy(map_coordinates(chosen.astype(np.float32), places, order=1) > 0.5)

    def span(self) -> np.ndarray:
        """(3, 2) where the whole heart begins and ends, in the header's voxels from the header's centre."""
        places = [self.grid.positions(axis).numpy()[each] for axis, each in enumerate(np.nonzero(self.whole))]
        return np.percentile(places, [0.5, 99.5], axis=1).T

    def region(self) -> Voxels:
        """The header's voxels within that span."""
        x, y, z = (
            slice(max(0, round(n // 2 + low)), min(n, round(n // 2 + high) + 1))
            for n, (low, high) in zip(self.grid.header, self.span(), strict=True)
        )
        return x, y, z


def find_heart(coarse: CoarseBeat, geometry: Geometry) -> BeatingHeart | None:
    """None if nothing beats clearly."""
    (power, chance), grid, static = coarse.power(), coarse.grid, coarse.static
    voxel_mm = geometry.voxel_mm * np.divide(grid.extent, grid.matrix)
    axes = np.ix_(*(grid.positions(axis).numpy() for axis in range(3)))
    in_view = math.prod(abs(each) <= n / 2 for each, n in zip(axes, grid.header, strict=True))
    width = np.minimum(_VENTRICLE_MM / voxel_mm, np.divide(grid.matrix, 16))
    broad, broad_chance = (gaussian_filter(each, width) * in_view for each in (power, chance))
    peak = np.unravel_index((broad - broad_chance).argmax(), grid.matrix)
    # Rounding errors alone follow the phase in a scan that is still and has no noise.
    least = max(broad_chance[peak], broad_chance.max() / 4, 1e-6 * float(magnitude(static).max()) ** 2)
    if broad[peak] <= _LEAST_CONTRAST * least:
        return None

    away_mm = [(each - each.flat[i]) * mm for each, i, mm in zip(axes, peak, geometry.voxel_mm, strict=True)]
    near = np.exp(-sum(each**2 for each in away_mm) / (2 * _REACH_MM**2))
    beat = (gaussian_filter(power, 0.7) - 2 * gaussian_filter(chance, width)) * near * in_view
    beating = beat >= _BEATING_SHARE * beat.max()
    weights = np.sqrt(beat.clip(0)) * beating
    if not weights.any():
        return None
    centre = np.array([(weights * each).sum() for each in axes]) / weights.sum()
    variance = [(weights * (each - middle) ** 2).sum() for each, middle in zip(axes, centre, strict=True)]
    # Against chance, which is shaded alike, the back of the heart stands out as its front does.
    contrast = gaussian_filter(power, 0.7) / gaussian_filter(chance, width).clip(1e-3 * least) * in_view
    spread = np.sqrt(np.array(variance) / weights.sum())
    # The aorta pulses on into the belly, and would take the region with it.
    up = geometry.voxel_mm * geometry.axes[2]
    height = axes[0] * up[0] + axes[1] * up[1] + axes[2] * up[2]
    in_chest = height >= height[beating].min() - _BELOW * np.mean(spread * geometry.voxel_mm)
    clear = contrast > max(_LEAST_CONTRAST, _FAINTEST * contrast[beating].max())
    parts = label(beating | (clear & in_chest))[0]
    # A still septum can part the ventricles. A speck of noise counts for little.
    shares = np.bincount(parts.ravel(), weights.ravel())
    return BeatingHeart(grid, beating, centre, spread, (shares >= 0.1 * shares.max())[parts])
