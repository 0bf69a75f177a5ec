"""A store of half the size, for arrays that need no more than three digits."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from recon.runtime.storage import Store


class Halved(Store):
    """Frames of complex64, kept as pairs of bfloat16. Reading gives a copy."""

    def __getitem__(self, frame: int) -> Tensor:
        return _widened(super().__getitem__(frame))

    def __setitem__(self, frame: int, value: Tensor) -> None:
        super().__setitem__(frame, _narrowed(value))

    def read_part(self, frame: int, start: int, stop: int) -> Tensor:
        return _widened(super().read_part(frame, start, stop))

    def read_parts(self, frames: Sequence[int], start: int, stop: int) -> Tensor:
        return _widened(torch.stack([Store.read_part(self, frame, start, stop) for frame in frames]))

    def write_parts(self, frames: Sequence[int], start: int, rows: Tensor) -> None:
        super().write_parts(frames, start, _narrowed(rows))

    def dtype_of(self, frame: int) -> torch.dtype:
        return torch.complex64


def _narrowed(values: Tensor) -> Tensor:
    """Each pair is held as one integer, which keeps the shape."""
    packed = _empty(values, "int32")
    packed[..., None].view(torch.bfloat16).copy_(torch.view_as_real(values.resolve_conj()))
    return packed


def _widened(packed: Tensor) -> Tensor:
    values = _empty(packed, "complex64")
    torch.view_as_real(values).copy_(packed[..., None].view(torch.bfloat16))
    return values


def _empty(like: Tensor, dtype: str) -> Tensor:
    # From NumPy, because glibc cannot reuse the gap of one of torch's aligned arrays for the next.
    if like.is_cpu and like.numel():
        return torch.from_numpy(np.empty(like.shape, dtype))
    return like.new_empty(like.shape, dtype=getattr(torch, dtype))
