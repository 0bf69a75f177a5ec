"""The beat on a coarse grid: the harmonics of the cardiac phase in what a mean image leaves of its spokes."""

import math

import numpy as np
import torch
from torch import Tensor

from recon.calibration.coil_fit import TOLERANCE, NormalEquations, magnitude, support_of
from recon.calibration.spokes import Spokes
from recon.operators import NUFFT
from recon.scan.grids import Grid

_BREATH_ITERATIONS = 3


class CoarseBeat:
    """Of spokes, and their (coils, x, y, z) mean image on a grid.

    Each spoke has a cardiac ``phase`` in turns, and a ``depth`` of inspiration in any unit.
    """

    def __init__(
        self, spokes: Spokes, phase: np.ndarray, depth: np.ndarray, grid: Grid, static: Tensor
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

    def power(self) -> tuple[np.ndarray, np.ndarray]:
        """That of the first harmonic in each voxel, and that which chance alone gives."""
        by_chance = self._harmonic(np.random.default_rng(1).random(self._rows.max() + 1)[self._rows])
        own, chance = (sum(magnitude(part).square() for part in each) for each in (self._first, by_chance))
        return np.asarray(own), np.asarray(chance)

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


def taper(trajectory: Tensor, grid: Grid) -> Tensor:
    """A window that falls to zero at the edge of the grid's band."""
    radius = (trajectory / torch.tensor(grid.matrix)).norm(dim=-1)
    return torch.cos(math.pi * radius.clamp(max=0.5))
