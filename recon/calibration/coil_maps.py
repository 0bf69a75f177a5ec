"""Coil maps from the scan itself."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.ndimage import gaussian_filter
from torch import Tensor

from recon.calibration.coil_fit import power_of
from recon.scan.geometry import Shape
from recon.scan.grids import Grid, shape
from recon.scan.resampling import interpolate

# Coil maps are smooth: this many voxels across the field of view describe them.
_CALIBRATION_SIZE = 32


@dataclass(frozen=True, eq=False)
class CoilMaps:
    """Coil sensitivities, with the grid that they lie on and the coils that they are of.

    Attributes
    ----------
    maps
        (coils, x, y, z) complex. Estimated maps have unit norm in each voxel.
    grid
        That of a model's maps, which may be wider than the image. None is the image's own.
    compression
        (coils, channels) what makes these virtual coils from the scan's channels, whitening included. None
        stands for the channels themselves.
    """

    maps: Tensor
    grid: Grid | None = None
    compression: np.ndarray | None = None

    def on(self, grid: Grid | None = None) -> Tensor:
        """The maps on the image's grid, or on another: interpolated linearly, and held at their edge."""
        grid = grid or Grid.of(self.grid.header if self.grid else shape(self.maps.shape[1:]))
        own = self.grid or Grid.of(grid.header)
        parts = zip(grid.within(own), own.matrix, strict=True)
        if (
            own.matrix == own.extent
            and grid.matrix == grid.extent
            and all(0 <= r.start < r.stop <= n for r, n in parts)
        ):
            return self.maps[:, *grid.within(own)]
        return torch.stack([grid.sampled_from(coil, own) for coil in self.maps])

    def __repr__(self) -> str:
        coils = "channels" if self.compression is None else "virtual coils"
        return f"CoilMaps({len(self.maps)} {coils} on {' x '.join(map(str, self.maps.shape[1:]))})"


def calibration_matrix(matrix: Shape) -> Shape:
    x, y, z = (min(size, _CALIBRATION_SIZE) for size in matrix)
    return x, y, z


def calibration_window(trajectory: Tensor, matrix: Shape) -> Tensor:
    """Hann taper of the (samples, 3) positions, zero outside the calibration band."""
    x, y, z = (2 * trajectory / trajectory.new_tensor(calibration_matrix(matrix))).square().unbind(1)
    radius = (x + y + z).sqrt()
    return torch.where(radius < 1, torch.cos(np.pi / 2 * radius).square(), 0)


def estimate_maps(coil_images: Tensor) -> Tensor:
    """Walsh's estimate from (coils, x, y, z) images at calibration size.

    In each voxel, the map is the leading eigenvector of the coils' covariance over the neighbourhood. It has
    unit norm, and the phase of the first coil, which compression makes the strongest, is zero.
    """
    images = coil_images.numpy()
    covariance = np.einsum("i...,j...->...ij", images, images.conj())
    covariance = gaussian_filter(covariance, 1.0, mode="constant", axes=(0, 1, 2))
    leading = torch.linalg.eigh(torch.from_numpy(covariance)).eigenvectors[..., -1]
    return (leading * torch.exp(-1j * leading[..., :1].angle())).movedim(-1, 0).contiguous()


def resize_maps(maps: Tensor, matrix: Shape) -> Tensor:
    """Estimated maps on another grid over the same field of view, with unit norm again."""
    resized = maps.new_empty((len(maps), *matrix))
    energy = torch.zeros(matrix, device=maps.device)
    for source, target in zip(maps, resized, strict=True):
        energy += power_of(target.copy_(interpolate(source, matrix))[None])
    return resized.mul_(energy.clamp_(min=1e-12).rsqrt_())
