"""Deformation of an image by a field of displacements."""

import math
from collections.abc import Sequence
from functools import lru_cache

import torch
from torch import Tensor

from recon.errors import ReconError
from recon.operators.base import LinearOperator, keep
from recon.operators.nufft import NUFFT

_SPACE = (-3, -2, -1)
# As a share of the band. Ringing then dies out within eight voxels.
_ROLL_OFF = 0.125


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
        series = torch.fft.ifftn(x, dim=_SPACE, norm="ortho")
        for axis, size, modes in zip(_SPACE, self.input_shape[-3:], self._modes, strict=True):
            series = torch.cat([series.narrow(axis, *run) for run in _runs(size, modes)], axis)
        parts = zip(self._samplers(), self._states(series.mul_(self._weights(series))), strict=True)
        sampled = [sampler(part) for sampler, part in parts]
        return (torch.stack(sampled, -2) if len(sampled) > 1 else sampled[0]).reshape(x.shape)

    def _adjoint(self, y: Tensor) -> Tensor:
        parts = zip(self._samplers(), self._states(y), strict=True)
        spread = [sampler.adjoint(part.flatten(-3)) for sampler, part in parts]
        series = torch.stack(spread, -4) if len(spread) > 1 else spread[0]
        series = series * self._weights(series, conjugate=True)
        for axis, size, modes in zip(_SPACE, self.input_shape[-3:], self._modes, strict=True):
            runs, sizes = _runs(size, modes), list(series.shape)
            sizes[axis] = size
            pieces, series = series.split([length for _, length in runs], axis), series.new_zeros(sizes)
            for run, piece in zip(runs, pieces, strict=True):
                series.narrow(axis, *run).add_(piece)
        return torch.fft.fftn(series, dim=_SPACE, norm="ortho").reshape(y.shape)

    @property
    def _modes(self) -> tuple[int, ...]:
        """How many terms the series has along each axis."""
        return self.input_shape[-3:]

    def _weights(self, like: Tensor, conjugate: bool = False) -> Tensor:
        sizes = zip(self.input_shape[-3:], self._modes, strict=True)
        x, y, z = (_term_weights(size, modes, conjugate, like.device, like.dtype) for size, modes in sizes)
        return (x[:, None] * y)[..., None] * z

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
            samplers.append(NUFFT._from_points(points, self._modes, self.backend, self.tolerance))
        return samplers


class _LocalWarp(Warp):
    """A warp whose series ends in a raised cosine, which reaches as far beyond the band as into it.

    Whole steps stay exact. But a bright, sharp edge no longer rings across the image, as under a sinc.
    """

    def __init__(self, displacement: Tensor, backend: str, tolerance: float) -> None:
        # The field is made of checked ones, and a check would wait for the device.
        LinearOperator.__init__(self, displacement.shape[1:], displacement.shape[1:])
        keep(self, "displacement", displacement)
        self.backend, self.tolerance = backend, tolerance

    def expression(self) -> str:
        return "Warp"

    @property
    def _modes(self) -> tuple[int, ...]:
        return tuple(size + 2 * math.ceil(_ROLL_OFF * size / 2) * (size > 1) for size in self.input_shape)


def _runs(size: int, modes: int) -> list[tuple[int, int]]:
    """The start and length of the two runs of an FFT's terms that make a centred series of ``modes``."""
    return [(size - modes // 2, modes // 2), (0, modes - modes // 2)]


@lru_cache(maxsize=32)
@torch.inference_mode(False)
def _term_weights(size: int, modes: int, conjugate: bool, device: torch.device, dtype: torch.dtype) -> Tensor:
    """They move the origin to the image's centre, and end a longer series in a raised cosine."""
    cycles = torch.arange(modes, device=device, dtype=torch.float64) - modes // 2
    beyond = (cycles.abs() - size / 2) / (modes - size) + 0.5 if modes > size else 0 * cycles
    height = torch.cos(math.pi / 2 * beyond.clamp(0, 1)).square() * math.sqrt(modes / size)
    return torch.polar(height, (1 if conjugate else -1) * 2 * math.pi * (size // 2) / size * cycles).to(dtype)


@lru_cache(maxsize=32)
@torch.inference_mode(False)
def _between_knots(knots: int, size: int, device: torch.device, dtype: torch.dtype) -> Tensor:
    """(knots, size) the weights of linear interpolation."""
    places = torch.linspace(0, knots - 1, size, device=device, dtype=dtype)
    return (1 - (torch.arange(knots, device=device, dtype=dtype)[:, None] - places).abs()).clamp(min=0)


class CardiacWarp(LinearOperator):
    """(cardiac, respiratory, x, y, z) -> the same: a ``Warp`` for each cardiac phase, by a smooth field.

    If x holds the heart in one shape throughout, the result beats. So differences between the phases of x
    are taken along the motion, and do not blur what moves. The outer eighth of the band is rolled off between
    the voxels, so that a bright edge does not ring across the image.

    Parameters
    ----------
    shape
        Of the image.
    displacement
        (cardiac, 3, i, j, k) in voxels, at knots that are spread evenly from the first voxel to the last.
        Between them it is interpolated linearly. If it asks for a gradient it gets one.
    backend, tolerance
        As for ``NUFFT``.

    Examples
    --------
    >>> second_phase_along_x = torch.zeros(2, 3, 1, 1, 1)
    >>> second_phase_along_x[1, 0] = 1
    >>> x = torch.tensor([1.0, 2, 3, 4]).view(4, 1, 1).expand(2, 1, 4, 1, 1)
    >>> CardiacWarp(x.shape, second_phase_along_x)(x).real.squeeze().round()
    tensor([[1., 2., 3., 4.],
            [2., 3., 4., 1.]])
    """

    image_axes = 5
    displacement: Tensor

    def __init__(
        self, shape: Sequence[int], displacement: Tensor, backend: str = "auto", tolerance: float = 1e-3
    ) -> None:
        displacement = torch.as_tensor(displacement)
        fits = len(shape) == displacement.ndim == 5 and displacement.shape[:2] == (shape[0], 3)
        if not fits or not displacement.is_floating_point():
            raise ReconError(
                "CardiacWarp needs the shape (cardiac, respiratory, x, y, z) and real displacements of shape "
                f"(cardiac, 3, i, j, k), not {tuple(shape)} and {displacement.dtype} of shape "
                f"{tuple(displacement.shape)}."
            )
        if not displacement.isfinite().all():
            raise ReconError("The displacements hold NaN or infinity.")
        super().__init__(shape, shape)
        keep(self, "displacement", displacement)
        self.backend, self.tolerance = backend, tolerance

    def of_phase(self, phase: int, further: Warp | None = None) -> Warp:
        """The warp of one phase's (x, y, z) frames. The field of a ``further`` one is added to its own."""
        field = self.displacement[phase]
        x, y, z = (
            _between_knots(knots, size, field.device, field.dtype)
            for knots, size in zip(field.shape[1:], self.input_shape[2:], strict=True)
        )
        field = (x.T @ (y.T @ (field @ z)).flatten(2)).unflatten(2, self.input_shape[3:])
        field = field if further is None else field + further.displacement
        return _LocalWarp(field, self.backend, self.tolerance)

    def _forward(self, x: Tensor) -> Tensor:
        return torch.stack([self.of_phase(phase)(each) for phase, each in enumerate(x.unbind(-5))], -5)

    def _adjoint(self, y: Tensor) -> Tensor:
        return torch.stack([self.of_phase(c).adjoint(each) for c, each in enumerate(y.unbind(-5))], -5)
