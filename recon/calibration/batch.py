"""Several sets of spokes under one transform, for the passes that go through them coil by coil."""

import math
from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

from recon.calibration.coil_fit import TOLERANCE
from recon.calibration.spokes import SpokeSet
from recon.io.scan.geometry import Shape
from recon.io.scan.grids import Grid
from recon.operators import NUFFT


class Batch:
    """What some spokes have within a grid's band, in the units of that grid, and their one ``nufft``."""

    def __init__(self, parts: Sequence[SpokeSet], grid: Grid) -> None:
        self._parts, self._grid = [(part, part.band(grid)) for part in parts], grid
        points = self._points()
        self._factor = grid.factor(points)
        self.nufft = NUFFT(grid.trajectory(points), grid.matrix, tolerance=TOLERANCE)

    def transform(self, matrix: Shape) -> NUFFT:
        """Of another image with the grid's extent."""
        return NUFFT(self._grid.trajectory(self._points()), matrix, tolerance=TOLERANCE)

    def samples(self, coil: int) -> Tensor:
        """(samples,) a copy."""
        return self._picked(part.samples[coil] for part, _ in self._parts).mul_(self._factor)

    def weights(self, of_parts: Iterable[Tensor], spacing: float) -> Tensor:
        """(samples,) from the header's cells of k-space to the grid's, and held at the ``spacing``."""
        cells = math.prod(self._grid.extent) / math.prod(self._grid.header)
        weights = self._picked(of_parts).float().mul_(cells)
        for own, (part, band) in zip(weights.split(self._lengths), self._parts, strict=True):
            own.clamp_(max=spacing if part.weights is None else spacing * part.counts_at(band))
        return weights

    def subtract(self, coil_images: Iterable[Tensor]) -> None:
        """In place, take the signal of each coil's image out of the spokes."""
        device, back = self.nufft.points.device, -1 / self._factor
        for coil, image in enumerate(coil_images):
            signals = self.nufft(image.to(device)).flatten().mul_(back).split(self._lengths)
            for (part, band), signal in zip(self._parts, signals, strict=True):
                part.samples[coil].view(-1).index_add_(0, band, signal)

    @property
    def _lengths(self) -> list[int]:
        return [len(band) for _, band in self._parts]

    def _points(self) -> Tensor:
        return torch.cat([part.points(band) for part, band in self._parts])

    def _picked(self, of_parts: Iterable[Tensor]) -> Tensor:
        pairs = zip(of_parts, self._parts, strict=True)
        return torch.cat([each.to(band.device).view(-1).index_select(0, band) for each, (_, band) in pairs])
