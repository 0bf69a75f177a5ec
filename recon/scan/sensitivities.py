"""Coil maps from the scan itself."""

import numpy as np
import torch
from scipy.ndimage import gaussian_filter
from torch import Tensor

from recon.scan.geometry import Shape
from recon.scan.resampling import interpolate

# Coil maps are smooth: this many voxels across the field of view describe them.
_CALIBRATION_SIZE = 32


def calibration_matrix(matrix: Shape) -> Shape:
    x, y, z = (min(size, _CALIBRATION_SIZE) for size in matrix)
    return x, y, z


def calibration_window(trajectory: np.ndarray, matrix: Shape) -> np.ndarray:
    """Hann taper of the (samples, 3) positions, zero outside the calibration band."""
    radius = np.linalg.norm(trajectory / (np.array(calibration_matrix(matrix), np.float32) / 2), axis=-1)
    return np.where(radius < 1, np.cos(np.pi / 2 * radius) ** 2, 0).astype(np.float32)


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
    energy = torch.zeros(matrix)
    for source, target in zip(maps, resized, strict=True):
        energy += target.copy_(interpolate(source, matrix)).abs().square()
    return resized.mul_(energy.clamp_(min=1e-12).rsqrt_())
