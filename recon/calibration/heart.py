"""Find the heart in a coarse image, as the place whose signal varies with the cardiac phase."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy.ndimage import gaussian_filter, label
from torch import Tensor

from recon.calibration.coil_fit import TOLERANCE, NormalEquations, magnitude, power_of, support_of
from recon.calibration.spokes import SpokeSet
from recon.io.scan.geometry import Geometry
from recon.io.scan.grids import Grid, Voxels, interpolate_at
from recon.operators import NUFFT

_BREATH_ITERATIONS = 3

# These were fitted to phantoms of a torso, and checked on a chest from CT.
# The beat must be this many times stronger than what a random cardiac phase gives.
_LEAST_CONTRAST = 3.0
# Smoothing over a ventricle's size lets a heart outweigh a vessel, and further vessels count less.
_VENTRICLE_MM, _REACH_MM = 15.0, 55.0
_BEATING_SHARE = 0.06
# The atria and the great vessels beat with at least this share of the ventricles' contrast. They reach at
# most so many spreads of the ventricles' beat below it.
_FAINTEST, _BELOW = 0.04, 1.0


class CoarseBeat:
    """The part of some spokes that follows the cardiac phase, given their (coils, x, y, z) mean image.

    Each spoke has a cardiac ``phase`` in turns, and a ``depth`` of inspiration in any unit.
    """

    def __init__(
        self, spokes: SpokeSet, phase: np.ndarray, depth: np.ndarray, grid: Grid, static: Tensor
    ) -> None:
        self.grid, self.static, self._phase, self._rows = grid, static, phase, spokes.rows
        trajectory, samples, weights = spokes.measurements(grid)
        self._nufft, self._wanted = NUFFT(trajectory, grid.matrix, tolerance=TOLERANCE), spokes.in_band(grid)
        # Left in, the streaks of bright tissue that stands still would outshine the beat.
        moving = samples - self._nufft(static)
        # So would those of fat that breathes.
        if np.ptp(depth):
            level = self._for_each_sample((depth - depth.mean()) / depth.std())
            level = level.where(level.abs() > 1e-3, 1e-3)
            breath = NormalEquations.of(trajectory, moving / level, weights * level.square(), grid.matrix)
            moving -= level * self._nufft(breath.solve(_BREATH_ITERATIONS, support_of(static)))
        self._moving = moving.mul_(weights * taper(trajectory, grid))
        self._first = self._harmonic(phase)

    def harmonics(self) -> Tensor:
        """(2, 2 coils, x, y, z) the first harmonic's cosines and sines, and those that chance alone gives."""
        by_chance = self._harmonic(np.random.default_rng(1).random(self._rows.max() + 1)[self._rows])
        return torch.stack([torch.cat(each) for each in (self._first, by_chance)])

    def cine(self, phases: int) -> Tensor:
        """(phases, x, y, z) the magnitude, with two harmonics where there are phases enough for them."""
        mean = magnitude(self.static)
        frames, turns = mean.repeat(phases, 1, 1, 1), torch.arange(phases).view(-1, 1, 1, 1) / phases
        for order in (1, 2) if phases > 4 else (1,):
            parts = self._first if order == 1 else self._harmonic(order * self._phase)
            for part, wave in zip(parts, (torch.cos, torch.sin), strict=True):
                along = (part * self.static.conj()).real.sum(0) / mean.clamp(min=1e-30)
                frames += 2 * wave(2 * math.pi * order * turns) * along
        return frames

    def _harmonic(self, turns: np.ndarray) -> list[Tensor]:
        """Half the (coils, x, y, z) coefficients of the cosine and of the sine."""
        angle = self._for_each_sample(2 * np.pi * turns)
        return [self._nufft.adjoint(self._moving * (w - w.mean())) for w in (angle.cos(), angle.sin())]

    def _for_each_sample(self, values: np.ndarray) -> Tensor:
        return torch.from_numpy(values).float()[:, None].expand(self._wanted.shape)[self._wanted]


def powers_of(harmonics: Tensor) -> np.ndarray:
    """(2, x, y, z) the power of the cardiac variation over the coils, and what chance alone gives."""
    return np.stack([power_of(each).numpy() for each in harmonics])


def taper(trajectory: Tensor, grid: Grid) -> Tensor:
    """A window that falls to zero at the edge of the grid's band."""
    radius = (trajectory / torch.tensor(grid.matrix)).norm(dim=-1)
    return torch.cos(math.pi * radius.clamp(max=0.5))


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
        chosen = torch.tensor(self.whole if whole else self.beating, dtype=torch.float32)
        for axis, size in enumerate(self.grid.matrix):
            places = grid.positions(axis) * (size / self.grid.extent[axis]) + size // 2
            within = ((places >= 0) & (places <= size - 1)).view(-1, *[1] * (2 - axis))
            chosen = interpolate_at(chosen, axis, places).mul_(within)
        return chosen > 0.5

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


def find_heart(powers: np.ndarray, grid: Grid, static: Tensor, geometry: Geometry) -> BeatingHeart | None:
    """From the ``powers_of`` a beat and the coils' mean images. None if nothing beats clearly."""
    power, chance = powers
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
    # The aorta pulses on into the belly, and would take the region of interest with it.
    up = geometry.voxel_mm * geometry.axes[2]
    height = axes[0] * up[0] + axes[1] * up[1] + axes[2] * up[2]
    in_chest = height >= height[beating].min() - _BELOW * np.mean(spread * geometry.voxel_mm)
    clear = contrast > max(_LEAST_CONTRAST, _FAINTEST * contrast[beating].max())
    parts = label(beating | (clear & in_chest))[0]
    # A still septum can part the ventricles. A speck of noise counts for little.
    shares = np.bincount(parts.ravel(), weights.ravel())
    return BeatingHeart(grid, beating, centre, spread, (shares >= 0.1 * shares.max())[parts])
