"""One field of view on grids of different sizes. Voxel ``size // 2`` stays in place."""

from collections.abc import Sequence

import torch
from torch import Tensor


def interpolate(volume: Tensor, matrix: Sequence[int]) -> Tensor:
    """Linear interpolation of an (x, y, z) volume, which suits coil maps: they are not periodic."""
    for axis, (old, new) in enumerate(zip(volume.shape, matrix, strict=True)):
        positions = (torch.arange(new, device=volume.device) - new // 2) * (old / new) + old // 2
        volume = interpolate_at(volume, axis, positions)
    return volume


def interpolate_at(volume: Tensor, axis: int, positions: Tensor) -> Tensor:
    """Linearly along one axis of a volume. Positions beyond its ends get the values there."""
    last = volume.shape[axis] - 1
    positions = positions.clamp(0, last)
    below = positions.long()
    beyond = (positions - below).reshape(-1, *[1] * (volume.ndim - 1 - axis))
    above = volume.index_select(axis, (below + 1).clamp(max=last))
    return volume.index_select(axis, below) * (1 - beyond) + above * beyond
