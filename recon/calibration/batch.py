"""The samples of several frames that are transformed together, one coil at a time."""

from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

from recon.calibration.coil_fit import TOLERANCE
from recon.calibration.spokes import Spokes
from recon.operators import NUFFT
from recon.scan.grids import Grid


class Batch:
    """What some spokes have within a grid's band, in the units of that grid, and their one ``nufft``."""

    def __init__(self, parts: Sequence[Spokes], grid: Grid) -> None:
        self._parts = [(part, part.band(grid)) for part in parts]
        trajectory = torch.cat([part.points(band) for part, band in self._parts])
        self._factor, self.trajectory = grid.factor(trajectory), grid.trajectory(trajectory)
        self.nufft = NUFFT(self.trajectory, grid.matrix, tolerance=TOLERANCE)

    def samples(self, coil: int) -> Tensor:
        """(samples,) a copy."""
        each = [part.samples[coil].view(-1).index_select(0, band) for part, band in self._parts]
        return torch.cat(each).mul_(self._factor)

    def subtract(self, coil_images: Iterable[Tensor]) -> None:
        """In place, take the signal of each coil's image out of the spokes."""
        lengths, back = [len(band) for _, band in self._parts], -1 / self._factor
        for coil, image in enumerate(coil_images):
            signals = self.nufft(image.to(self.trajectory.device)).flatten().mul_(back).split(lengths)
            for (part, band), signal in zip(self._parts, signals, strict=True):
                part.samples[coil].view(-1).index_add_(0, band, signal)
