"""One field of view on grids of different sizes. Voxel ``size // 2`` stays in place."""

from collections.abc import Sequence

import torch
from torch import Tensor


def interpolate(volume: Tensor, matrix: Sequence[int]) -> Tensor:
    """Linear interpolation of an (x, y, z) volume, which suits coil maps: they are not periodic."""
    for axis, (old, new) in enumerate(zip(volume.shape, matrix, strict=True)):
        position = ((torch.arange(new, device=volume.device) - new // 2) * (old / new) + old // 2).clamp(
            0, old - 1
        )
        below = position.long()
        beyond = (position - below).reshape(-1, *[1] * (2 - axis))
        above = volume.index_select(axis, (below + 1).clamp(max=old - 1))
        volume = volume.index_select(axis, below) * (1 - beyond) + above * beyond
    return volume


def fourier_resize(volume: Tensor, matrix: Sequence[int]) -> Tensor:
    """Crop or zero-fill the spectrum of an (x, y, z) volume, keeping its intensities."""
    for axis, (old, new) in enumerate(zip(volume.shape, matrix, strict=True)):
        if old == new:
            continue
        spectrum = torch.fft.fft(torch.fft.ifftshift(volume, axis), dim=axis, norm="forward")
        resized = spectrum.new_zeros((*spectrum.shape[:axis], new, *spectrum.shape[axis + 1 :]))
        negative = min(old, new) // 2
        positive = min(old, new) - negative
        resized.narrow(axis, 0, positive).copy_(spectrum.narrow(axis, 0, positive))
        resized.narrow(axis, new - negative, negative).copy_(spectrum.narrow(axis, old - negative, negative))
        volume = torch.fft.fftshift(torch.fft.ifft(resized, dim=axis, norm="forward"), axis)
    return volume.contiguous()
