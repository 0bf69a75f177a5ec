"""F^H W F as a convolution, which needs no interpolation."""

from typing import Protocol

import torch
from torch import Tensor

from recon.operators.base import FixedOperator

# On a CPU, a slab of this many padded voxels stays in cache through its four transforms.
_SLAB_VOXELS = 2**17


class _Fourier(Protocol):
    def _point_spread_spectrum(self, weights: Tensor | None) -> Tensor: ...


class Toeplitz(FixedOperator):
    """(x, y, z) -> (x, y, z): the normal operator F^H W F of a NUFFT, in pure torch.

    The image is padded to twice its size one axis at a time, so rows of zeros are never transformed and the
    padded volume is never held.

    Parameters
    ----------
    kernel
        The result of ``Toeplitz.kernel_of``.
    """

    kernel: Tensor

    def __init__(self, kernel: Tensor) -> None:
        shape = [(size + 1) // 2 for size in kernel.shape]
        super().__init__(shape, shape)
        self.register_buffer("kernel", kernel, persistent=False)

    @staticmethod
    def kernel_of(nufft: _Fourier, weights: Tensor | None = None) -> Tensor:
        """The real spectrum of the point-spread function on the doubled grid, for (samples,) weights W."""
        return nufft._point_spread_spectrum(weights)

    def _forward(self, x: Tensor) -> Tensor:
        nx, ny, nz = self.input_shape
        wide_x, wide_y, wide_z = self.kernel.shape
        kernel = self.kernel.to(x.device, x.dtype.to_real())
        planes = max(1, _SLAB_VOXELS // (wide_y * wide_z)) if x.device.type == "cpu" else wide_x
        result = x.new_empty(x.shape)
        for image, target in zip(x.reshape(-1, nx, ny, nz), result.view(-1, nx, ny, nz), strict=True):
            mixed = torch.fft.fft(image, wide_x, dim=0).contiguous()
            for slab, factor in zip(mixed.split(planes), kernel.split(planes), strict=True):
                spectrum = torch.fft.fft(torch.fft.fft(slab, wide_y, dim=1), wide_z, dim=2).mul_(factor)
                slab.copy_(torch.fft.ifft(torch.fft.ifft(spectrum, dim=2)[..., :nz], dim=1)[:, :ny])
            target.copy_(torch.fft.ifft(mixed, dim=0)[:nx])
        return result

    def _adjoint(self, y: Tensor) -> Tensor:
        return self._forward(y)
