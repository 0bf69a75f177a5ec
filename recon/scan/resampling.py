"""One field of view on grids of different sizes, or blurred. Voxel ``size // 2`` stays in place."""

from collections.abc import Sequence

import numpy as np
import torch
from scipy.ndimage import gaussian_filter1d
from torch import Tensor

from recon.runtime.axes import along_axes


def interpolate(volume: Tensor, matrix: Sequence[int]) -> Tensor:
    """Linear interpolation of an (x, y, z) volume, which suits coil maps: they are not periodic."""
    for axis, (old, new) in enumerate(zip(volume.shape, matrix, strict=True)):
        positions = (torch.arange(new, device=volume.device) - new // 2) * (old / new) + old // 2
        volume = interpolate_at(volume, axis, positions)
    return volume


def interpolate_at(volume: Tensor, axis: int, positions: Tensor) -> Tensor:
    """Linearly along one axis of a volume. Positions beyond its ends get the values there."""
    last = volume.shape[axis] - 1
    positions = positions.to(volume.device).clamp(0, last)
    below = positions.long()
    beyond = (positions - below).reshape(-1, *[1] * (volume.ndim - 1 - axis))
    above = volume.index_select(axis, (below + 1).clamp(max=last))
    return volume.index_select(axis, below) * (1 - beyond) + above * beyond


def smoothed(volume: Tensor, width: float | np.ndarray, mode: str = "nearest") -> Tensor:
    """SciPy's Gaussian filter along the last three axes, on any device."""
    pairs = zip(volume.shape[-3:], np.broadcast_to(width, 3), strict=True)
    filters = [torch.from_numpy(gaussian_filter1d(np.eye(n), each, 0, mode=mode)) for n, each in pairs]
    return along_axes(volume, filters)
