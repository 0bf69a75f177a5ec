"""Named tensors as the bytes of a safetensors file, bit for bit."""

import safetensors.torch
import torch
from torch import Tensor

# The format lacks complex128, so every complex tensor is stored as its real and imaginary parts.
_COMPLEX = ":complex"


def to_bytes(tensors: dict[str, Tensor]) -> bytes:
    real = dict[str, Tensor]()
    for name, each in tensors.items():
        # A copy, as the library refuses tensors that share memory.
        own = each.detach().cpu().resolve_conj().clone(memory_format=torch.contiguous_format)
        real |= {name + _COMPLEX: torch.view_as_real(own)} if own.is_complex() else {name: own}
    return safetensors.torch.save(real)


def from_bytes(content: bytes) -> dict[str, Tensor]:
    try:
        real = safetensors.torch.load(content)
    except safetensors.SafetensorError as error:
        raise ValueError(error) from error
    return {
        name.removesuffix(_COMPLEX): torch.view_as_complex(each) if name.endswith(_COMPLEX) else each
        for name, each in real.items()
    }
