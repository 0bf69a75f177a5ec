"""The grids that a run solves on, placed against the header's own; and interpolation and windows on them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
import torch
from scipy.ndimage import gaussian_filter1d
from torch import Tensor

from recon.io.scan.geometry import Shape
from recon.operators import Crop
from recon.operators.convolution import fast_length
from recon.operators.diagonal import phase_ramp
from recon.runtime.axes import along_axes
from recon.runtime.filters import filtered

Voxels = tuple[slice, slice, slice]
# NumPy's names for SciPy's modes.
_PADDINGS = {"nearest": "edge", "reflect": "symmetric", "wrap": "wrap"}


@dataclass(frozen=True)
class Grid:
    """A grid of voxels, placed against the header's, on which the image is written.

    Attributes
    ----------
    header
        The header's matrix.
    matrix, extent
        This grid has ``matrix`` voxels, and is as wide as ``extent`` of the header's.
    offset
        Its centre lies so many of the header's voxels from the header's.
    """

    header: Shape
    matrix: Shape
    extent: Shape
    offset: Shape = (0, 0, 0)

    @staticmethod
    def of(header: Shape) -> Grid:
        """The header's own grid."""
        return Grid(header, header, header)

    @property
    def voxels(self) -> int:
        return math.prod(self.matrix)

    def resized(self, sizes: Sequence[int]) -> Grid:
        """More or fewer of the header's voxels round the same centre."""
        return replace(self, matrix=shape(sizes), extent=shape(sizes))

    def padded(self, voxels: Sequence[int]) -> Grid:
        """So many more of the header's voxels on each side."""
        return self.resized([size + 2 * more for size, more in zip(self.matrix, voxels, strict=True)])

    def coarsened(self, matrix: Sequence[int]) -> Grid:
        """The same extent in other voxels."""
        return replace(self, matrix=shape(matrix))

    def covering(self, region: Voxels) -> Grid:
        """The grid of a region of the header's voxels, which may reach beyond them."""
        sizes = shape([each.stop - each.start for each in region])
        offset = [r.start + size // 2 - n // 2 for r, size, n in zip(region, sizes, self.header, strict=True)]
        return Grid(self.header, sizes, sizes, shape(offset))

    def within(self, outer: Grid) -> Voxels:
        """Where this grid lies in a larger one with the same voxels."""
        x, y, z = (
            slice(start := outer.matrix[i] // 2 - outer.offset[i] + self.offset[i] - n // 2, start + n)
            for i, n in enumerate(self.matrix)
        )
        return x, y, z

    def crop_from(self, outer: Grid) -> Crop:
        """The operator that crops this grid from a larger one with the same voxels."""
        return Crop(outer.matrix, self.within(outer))

    def sampled_from(self, volume: Tensor, other: Grid) -> Tensor:
        """A volume on any other grid, interpolated linearly, and held at its edge beyond it."""
        for axis, size in enumerate(other.matrix):
            voxels = (self.positions(axis) - other.offset[axis]) * (size / other.extent[axis]) + size // 2
            volume = interpolate_at(volume, axis, voxels)
        return volume

    def positions(self, axis: int) -> Tensor:
        """The positions of the voxels along an axis, in the header's voxels from the header's centre."""
        size = self.matrix[axis]
        return (torch.arange(size) - size // 2) * (self.extent[axis] / size) + self.offset[axis]

    def trajectory(self, trajectory: Tensor) -> Tensor:
        """From cycles per header's field of view to cycles per this grid's."""
        if self.extent == self.header:
            return trajectory
        return trajectory * (torch.tensor(self.extent) / torch.tensor(self.header)).to(trajectory.device)

    def factor(self, trajectory: Tensor) -> Tensor | float:
        """What samples at the header's positions are multiplied by to keep the image's intensities here."""
        gain = math.sqrt(self.voxels * math.prod(self.header)) / math.prod(self.extent)
        if not any(self.offset):
            return gain
        return phase_ramp(trajectory, -np.divide(self.offset, self.header)).mul_(gain)


def shape(sizes: Sequence[int]) -> Shape:
    x, y, z = map(int, sizes)
    return x, y, z


def fast_size(size: float) -> int:
    """The largest even size whose NUFFT has the FFT of this one's: 1.25 times as wide, in small factors."""
    return 2 * int(fast_length(2.5 * math.ceil(size / 2)) / 2.5)


def coarser(grid: Grid, share: float, smallest: int) -> Grid:
    """With about this share of the band, along each axis that has more than the ``smallest`` size."""
    return grid.coarsened([min(n, fast_size(max(smallest, share * n))) for n in grid.matrix])


def interpolate(volume: Tensor, matrix: Sequence[int]) -> Tensor:
    """Linear interpolation of an (x, y, z) volume, which suits coil maps: they are not periodic."""
    tents = [
        interpolate_at(torch.eye(old), 0, (torch.arange(new) - new // 2) * (old / new) + old // 2)
        for old, new in zip(volume.shape, matrix, strict=True)
    ]
    return along_axes(volume, tents)


def interpolate_at(volume: Tensor, axis: int, positions: Tensor) -> Tensor:
    """Interpolate linearly along one axis of a volume. Positions beyond its ends get the values there."""
    last = volume.shape[axis] - 1
    positions = positions.to(volume.device).clamp(0, last)
    below = positions.long()
    beyond = (positions - below).reshape(-1, *[1] * (volume.ndim - 1 - axis))
    above = volume.index_select(axis, (below + 1).clamp(max=last))
    return volume.index_select(axis, below) * (1 - beyond) + above * beyond


def smoothed(volume: Tensor, width: float | np.ndarray, mode: str = "nearest") -> Tensor:
    """SciPy's Gaussian filter along the last three axes, on any device."""
    widths = np.broadcast_to(width, 3)
    if type(volume) is Tensor and volume.is_cpu and volume.numel() and not volume.requires_grad:
        return filtered(volume, [_gaussian(float(each)) for each in widths], _PADDINGS[mode])
    pairs = zip(volume.shape[-3:], widths, strict=True)
    filters = [torch.from_numpy(gaussian_filter1d(np.eye(n), each, 0, mode=mode)) for n, each in pairs]
    return along_axes(volume, filters)


@lru_cache(maxsize=64)
def _gaussian(width: float) -> np.ndarray:
    """SciPy's taps, which end at four widths."""
    reach = int(4 * width + 0.5)
    return gaussian_filter1d(np.eye(2 * reach + 1)[reach], width, mode="constant")


def separable(profiles: Sequence[Tensor], device: torch.device | None = None) -> Tensor:
    """The (x, y, z) product of three profiles."""
    x, y, z = (each.to(device) for each in profiles)
    return x[:, None, None] * y[:, None] * z


def fade(size: int, width: float) -> Tensor:
    """A profile that rises from 0 at both ends to 1 within ``width`` voxels."""
    from_rim = torch.minimum(torch.arange(size), torch.arange(size).flip(0))
    return torch.sin(math.pi / 2 * (from_rim / max(2, width)).clamp(max=1)).square()


def low_pass(matrix: Sequence[int], start: float, end: float, device: torch.device | None = None) -> Tensor:
    """In an FFT's order, a window that falls from 1 to 0 between these shares of the band's radius."""
    squares = [(2 * torch.fft.fftfreq(size, device=device)).square() for size in matrix]
    radius = (squares[0][:, None, None] + squares[1][:, None] + squares[2]).sqrt_()
    return radius.sub_(start).div_(end - start).clamp_(0, 1).mul_(math.pi / 2).cos_().square_()
