"""Linear maps that act on each axis of a volume by itself, as one small matrix for each."""

from collections.abc import Sequence

import torch
from torch import Tensor


def along_axes(volume: Tensor, matrices: Sequence[Tensor | None]) -> Tensor:
    """(..., x, y, z) times a (new, old) matrix along each of x, y and z. None leaves an axis as it is."""
    steps = [(axis, each) for axis, each in zip((-3, -2, -1), matrices, strict=True) if each is not None]
    # What shrinks most comes first, and what grows most comes last.
    for axis, matrix in sorted(steps, key=lambda step: step[1].shape[0] / step[1].shape[1]):
        if matrix.is_complex():
            volume = volume.to(torch.promote_types(volume.dtype, torch.complex64))
        matrix = matrix.to(volume.device, volume.dtype)
        if axis == -3:
            volume = (matrix @ volume.flatten(-2)).unflatten(-1, volume.shape[-2:])
        else:
            volume = matrix @ volume if axis == -2 else volume @ matrix.T
    return volume
