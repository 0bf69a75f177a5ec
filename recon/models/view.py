"""The way from a solution to the image on the header's grid, and back."""

from dataclasses import dataclass

import torch
from torch import Tensor

from recon.models.region import Region
from recon.operators import LinearOperator
from recon.scan.grids import Grid

# Where the gain is below this, air was faded out, and an image says nothing about the solution.
_FADED = 0.1


@dataclass(frozen=True, eq=False)
class View:
    """Deform a frame into its own shape, put it into its background, crop it, and even it out.

    Attributes
    ----------
    grid
        The header's, or a wider one.
    gain
        (x, y, z) on the header's grid.
    """

    grid: Grid
    region: Region | None = None
    gain: Tensor | None = None

    @property
    def changes_nothing(self) -> bool:
        return self.region is None and self.gain is None and self.grid.matrix == self.grid.header

    def shown(self, frame: int, values: Tensor, warp: LinearOperator | None) -> Tensor:
        """One frame on the header's grid. That of a region is put together on the host."""
        if warp is not None:
            values = warp(values)
        if self.region is not None:
            values = self.region.blended(frame, values.cpu())
        image = values[Grid.of(self.grid.header).within(self.grid)]
        return image.contiguous() if self.gain is None else image * self.gain.to(image.device)

    def matched(self, frame: int, values: Tensor, image: Tensor, warp: LinearOperator | None) -> Tensor:
        """``values``, changed so that they are shown as ``image``. A real image keeps their phase."""
        shown = self.shown(frame, values, warp).cpu()
        change = (image if image.is_complex() else image * torch.polar(torch.ones(()), shown.angle())) - shown
        if self.gain is not None:
            change = torch.where(self.gain > _FADED, change / self.gain, 0)
        change = Grid.of(self.grid.header).crop_from(self.grid).adjoint(change)
        if self.region is not None:
            change = self.region.at_rest(self.region.taken_in(change, frame % self.region.states), frame)
        return values + change.to(values.device)
