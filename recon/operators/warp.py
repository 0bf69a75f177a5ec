"""Deformation of an image by a field of displacements."""

import math

import torch
from torch import Tensor, fft

from recon.errors import ReconError
from recon.operators.base import LinearOperator, keep
from recon.operators.nufft import NUFFT

_SPACE = (-3, -2, -1)


class Warp(LinearOperator):
    """(x, y, z) -> the same: y(p) = x(p + u(p)), with x continued between its voxels by its Fourier series.

    Unlike linear interpolation, that does not blur. The image is periodic, so what leaves it on one side
    comes back on the other. It costs one FFT and one ``NUFFT``, and its adjoint is exact.

    Parameters
    ----------
    displacement
        u in voxels: (3, x, y, z), or (respiratory, 3, x, y, z) for a field in each state. The operator then
        takes (respiratory, x, y, z), and ``RespiratoryDifference(shape) @ Warp(u)`` is the motion-compensated
        difference. If u asks for a gradient it gets one.
    backend, tolerance
        As for ``NUFFT``.

    Examples
    --------
    >>> one_along_x = torch.zeros(3, 4, 1, 1).index_fill(0, torch.tensor(0), 1)
    >>> Warp(one_along_x)(torch.tensor([1.0, 2, 3, 4]).reshape(4, 1, 1)).real.flatten().round()
    tensor([2., 3., 4., 1.])
    """

    displacement: Tensor

    def __init__(self, displacement: Tensor, backend: str = "auto", tolerance: float = 1e-3) -> None:
        displacement = torch.as_tensor(displacement)
        if displacement.ndim not in (4, 5) or displacement.shape[-4] != 3 or displacement.is_complex():
            raise ReconError(
                "Warp needs real displacements of shape (3, x, y, z) or (respiratory, 3, x, y, z), "
                f"not {displacement.dtype} of shape {tuple(displacement.shape)}."
            )
        if not displacement.isfinite().all():
            raise ReconError("The displacements hold NaN or infinity.")
        shape = (*displacement.shape[:-4], *displacement.shape[-3:])
        super().__init__(shape, shape)
        keep(self, "displacement", displacement)
        self.backend, self.tolerance = backend, tolerance

    def _forward(self, x: Tensor) -> Tensor:
        # The NUFFT's exponent is negative, so it sums the series of this transform.
        series = fft.fftshift(fft.ifftn(fft.ifftshift(x, _SPACE), dim=_SPACE, norm="ortho"), _SPACE)
        sampled = [
            sampler(part) for sampler, part in zip(self._samplers(), self._states(series), strict=True)
        ]
        return (torch.stack(sampled, -2) if len(sampled) > 1 else sampled[0]).reshape(x.shape)

    def _adjoint(self, y: Tensor) -> Tensor:
        parts = zip(self._samplers(), self._states(y), strict=True)
        spread = [sampler.adjoint(part.flatten(-3)) for sampler, part in parts]
        series = fft.ifftshift(torch.stack(spread, -4) if len(spread) > 1 else spread[0], _SPACE)
        return fft.fftshift(fft.fftn(series, dim=_SPACE, norm="ortho"), _SPACE).reshape(y.shape)

    def _states(self, values: Tensor) -> tuple[Tensor, ...]:
        return values.unbind(-4) if len(self.input_shape) == 4 else (values,)

    def _samplers(self) -> list[NUFFT]:
        """Made anew in each call, as the displacements may have been changed in place."""
        matrix, samplers = self.input_shape[-3:], []
        if max(matrix) < 2:
            raise ReconError("Warp needs an image of several voxels.")
        for field in self.displacement.reshape(-1, 3, *matrix):
            axes = [axis for axis, size in enumerate(matrix) if size > 1]
            points = field.clone() if len(axes) == 3 else field[axes]
            for index, axis in enumerate(axes):
                voxels = torch.arange(matrix[axis], device=field.device) - matrix[axis] // 2
                points[index].add_(voxels.view(-1, *[1] * (2 - axis))).div_(matrix[axis])
            points = points.sub_(points.detach().round()).mul_(2 * math.pi).flatten(1)
            samplers.append(NUFFT._from_points(points, matrix, self.backend, self.tolerance))
        return samplers
