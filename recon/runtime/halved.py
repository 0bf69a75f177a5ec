"""A store of half the size, for arrays that need no more than three digits."""

from collections.abc import Sequence

import torch
from torch import Tensor

from recon.runtime.storage import Store
from recon.runtime.vectors import fresh


class Halved(Store):
    """Frames of complex64, kept as pairs of bfloat16. Reading gives a copy."""

    def __getitem__(self, frame: int) -> Tensor:
        return _widened(super().__getitem__(frame))

    def __setitem__(self, frame: int, value: Tensor) -> None:
        # Nobody else holds a stored frame, and new memory for each write would leave gaps.
        held = self._frames.get(frame)
        own = held if isinstance(held, Tensor) and self._storage.courier is None else None
        super().__setitem__(frame, _narrowed(value, own))

    def read_part(self, frame: int, start: int, stop: int) -> Tensor:
        return _widened(super().read_part(frame, start, stop))

    def read_parts(self, frames: Sequence[int], start: int, stop: int) -> Tensor:
        parts = [Store.read_part(self, frame, start, stop) for frame in frames]
        rows = fresh((len(parts), stop - start), torch.int32, parts[0].device) if parts[0].is_cpu else None
        return _widened(torch.stack(parts, out=rows))

    def write_parts(self, frames: Sequence[int], start: int, rows: Tensor) -> None:
        super().write_parts(frames, start, _narrowed(rows))

    def dtype_of(self, frame: int) -> torch.dtype:
        return torch.complex64


def _narrowed(values: Tensor, packed: Tensor | None = None) -> Tensor:
    """Each pair is held as one integer, which keeps the shape."""
    packed = fresh(values.shape, torch.int32, values.device) if packed is None else packed
    packed[..., None].view(torch.bfloat16).copy_(torch.view_as_real(values.resolve_conj()))
    return packed


def _widened(packed: Tensor) -> Tensor:
    values = fresh(packed.shape, torch.complex64, packed.device)
    torch.view_as_real(values).copy_(packed[..., None].view(torch.bfloat16))
    return values
