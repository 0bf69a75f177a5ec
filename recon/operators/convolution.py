"""A volume's convolution by FFT, which never transforms the zeros that pad it."""

import math

import torch
from torch import Tensor

from recon.operators.backends.planewise import stages
from recon.operators.backends.planewise.fft import fast_length
from recon.operators.backends.planewise.plan import plan_for_convolution
from recon.operators.backends.planewise.running import NO_MAP, runner
from recon.runtime.simd import LANES
from recon.runtime.vectors import flat, fresh_zeros, on_fast_path

# On a CPU, a slab of this many padded voxels stays in cache through its four transforms.
_SLAB_VOXELS = 2**17


def convolved(images: Tensor, spectrum: Tensor) -> Tensor:
    """(..., x, y, z) padded to a real spectrum's shape, multiplied by that in an FFT's order, and cut back.

    A CPU is several times faster where each of the spectrum's sizes is a ``fast_length``.
    """
    spectrum, shape = spectrum.to(images.device, images.dtype.to_real()), images.shape[-3:]
    fits = all(LANES <= n <= m == fast_length(m) for n, m in zip(shape, spectrum.shape, strict=True))
    compiles = fits and on_fast_path(images) and images.dtype == torch.complex64
    return (_compiled if compiles else _in_torch)(images.reshape(-1, *shape), spectrum).view(images.shape)


def _compiled(images: Tensor, spectrum: Tensor) -> Tensor:
    plan = plan_for_convolution(images.shape[1:], spectrum.shape)
    run, factors = runner(plan, spectrum.numel()), spectrum.detach().contiguous().numpy()
    result = fresh_zeros(images.shape)
    for image, target in zip(images.resolve_conj().resolve_neg().contiguous(), result, strict=True):
        run(stages.into_middle, plan.x.size, flat(image), NO_MAP)
        run(stages.filter_middle, math.ceil(plan.y.length / LANES), factors)
        run(stages.out_of_middle, plan.x.size, flat(target), NO_MAP)
    return result


def _in_torch(images: Tensor, spectrum: Tensor) -> Tensor:
    (nx, ny, nz), (wide_x, wide_y, wide_z) = images.shape[1:], spectrum.shape
    planes = max(1, _SLAB_VOXELS // (wide_y * wide_z)) if images.device.type == "cpu" else wide_x
    result = images.new_empty(images.shape)
    for image, target in zip(images, result, strict=True):
        mixed = torch.fft.fft(image, wide_x, dim=0).contiguous()
        for slab, factor in zip(mixed.split(planes), spectrum.split(planes), strict=True):
            product = torch.fft.fft(torch.fft.fft(slab, wide_y, dim=1), wide_z, dim=2).mul_(factor)
            slab.copy_(torch.fft.ifft(torch.fft.ifft(product, dim=2)[..., :nz], dim=1)[:, :ny])
        target.copy_(torch.fft.ifft(mixed, dim=0)[:nx])
    return result
