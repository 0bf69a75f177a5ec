"""Linear interpolation of small volumes at displaced places, on any device."""

from typing import Any

import numba
import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from recon.runtime.frames import side_by_side
from recon.runtime.simd import address, beyond, kernel


def sampled(volume: Tensor, displacement: Tensor) -> Tensor:
    """volume(p + u), for a (3,) or (3, x, y, z) displacement u, which may ask for a gradient."""
    if displacement.ndim == 1:
        displacement = displacement.view(3, 1, 1, 1).expand(3, *volume.shape)
    displacement = displacement.to(volume.device)
    if volume.is_cpu:
        return _Sampled.apply(volume, displacement)
    return sampled_at(volume[None, None], displacement[None])[0, 0]


def sampled_at(volumes: Tensor, fields: Tensor, stride: int = 1) -> Tensor:
    """(count, channels, x, y, z) volumes at stride (p + u(p)), for (count, 3, i, j, k) fields u.

    Beyond its edge a volume keeps the value there.
    """
    recorded = torch.is_grad_enabled() and (volumes.requires_grad or fields.requires_grad)
    if volumes.is_cpu and volumes.dtype == torch.float32 and not recorded:
        pairs = list(zip(volumes, fields, strict=True))
        return torch.stack(side_by_side(lambda pair: _compiled(*pair, stride, False)[0], pairs))
    axes = (torch.arange(size, device=fields.device) for size in fields.shape[2:])
    places = torch.stack(torch.meshgrid(*axes, indexing="ij"), -1) + fields.movedim(1, -1)
    scale = places.new_tensor([2 * stride / max(size - 1, 1) for size in volumes.shape[2:]])
    return functional.grid_sample(volumes, (places * scale - 1).flip(-1), "bilinear", "border", True)


class _Sampled(torch.autograd.Function):
    """On a CPU, this is about ten times faster than ``grid_sample`` and its backward pass."""

    @staticmethod
    def forward(ctx: Any, volume: Tensor, displacement: Tensor) -> Tensor:
        values, ctx.slopes = _compiled(volume[None], displacement, 1, displacement.requires_grad)
        return values[0]

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[None, Tensor]:
        return None, ctx.slopes * gradient


def _compiled(volumes: Tensor, field: Tensor, stride: int, with_slopes: bool) -> tuple[Tensor, Tensor]:
    values = torch.empty(len(volumes), *field.shape[1:])
    slopes = torch.empty(3 * with_slopes, *field.shape[1:])
    arrays = (each.detach().float().contiguous().numpy() for each in (volumes, field, values, slopes))
    _interpolate(*arrays, stride)
    return values, slopes


@numba.njit(inline="always", cache=True)
def _between(place: np.float32, size: int, stride: int) -> tuple[np.int64, int, np.float32]:
    """The offset of the voxel before, the step to the next, which is 0 beyond the edge, and its share."""
    within = min(place, np.float32(size - 1)) if place > 0 else np.float32(0)
    before = np.int64(within)
    return before * stride, stride if 0 < place < size - 1 else 0, within - np.float32(before)


@kernel
def _interpolate(
    volumes: np.ndarray, field: np.ndarray, values: np.ndarray, slopes: np.ndarray, stride: int
) -> None:
    """``slopes`` gets the derivatives of a single volume along x, y and z, unless it is empty."""
    step, (channels, nx, ny, nz), (_, ni, nj, nk) = np.float32(stride), volumes.shape, field.shape
    shifts, result, slope, count = address(field), address(values), address(slopes), ni * nj * nk
    first, has_slopes = address(volumes), len(slopes) > 0
    for i in range(ni):
        for j in range(nj):
            for k in range(nk):
                at = (i * nj + j) * nk + k
                x, dx, a = _between(step * (np.float32(i) + shifts[at]), nx, ny * nz)
                y, dy, b = _between(step * (np.float32(j) + shifts[count + at]), ny, nz)
                z, dz, c = _between(step * (np.float32(k) + shifts[2 * count + at]), nz, 1)
                for n in range(channels):
                    v = beyond(first, n * nx * ny * nz + x + y + z)
                    d00, d01 = v[dz] - v[0], v[dy + dz] - v[dy]
                    d10, d11 = v[dx + dz] - v[dx], v[dx + dy + dz] - v[dx + dy]
                    v00, v01 = v[0] + c * d00, v[dy] + c * d01
                    v10, v11 = v[dx] + c * d10, v[dx + dy] + c * d11
                    near, far = v00 + b * (v01 - v00), v10 + b * (v11 - v10)
                    result[n * count + at] = near + a * (far - near)
                    if has_slopes:
                        slope[at] = far - near
                        slope[count + at] = v01 - v00 + a * (v11 - v10 - v01 + v00)
                        near, far = d00 + b * (d01 - d00), d10 + b * (d11 - d10)
                        slope[2 * count + at] = near + a * (far - near)
