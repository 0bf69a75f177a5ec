"""The non-uniform Fourier transform F of one frame, and F^H W F as a convolution."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from recon.errors import ReconError
from recon.operators.backends import load_backend
from recon.operators.backends.base import Transform, require_within_band
from recon.operators.base import FixedOperator, LinearOperator, keep
from recon.operators.convolution import convolved
from recon.operators.tally import tally
from recon.runtime.storage import Store

_BLOCK = (3.2, 3.2, 12.8)  # FINUFFT's own bins, in cells of the image's k-space


class NUFFT(FixedOperator):
    """(x, y, z) -> (samples): y_j = voxels^(-1/2) sum_n x_n exp(-2 pi i k_j . (n - shape // 2) / shape).

    Parameters
    ----------
    trajectory
        (samples, 3) positions k in cycles per field of view. If it requires a gradient, every call reads its
        current values, and the gradient costs one more transform per axis.
    shape
        The image matrix. A 2D image is (x, y, 1).
    backend
        ``auto``, ``planewise``, ``finufft``, ``torchkbnufft`` or ``cufinufft``.
    tolerance
        The relative error asked of the back end.

    Examples
    --------
    >>> centre = NUFFT(torch.zeros(1, 3), (4, 4, 4))
    >>> round(centre(torch.ones(4, 4, 4)).real.item(), 1)
    8.0
    """

    _points: Tensor
    _trajectory: Tensor
    _ordered = _repeated = _moving = False
    # False where it interpolates an image, and its points are no samples of k-space.
    _encodes = True
    _last: tuple[Transform, int] | None = None

    def __init__(
        self,
        trajectory: Tensor | np.ndarray,
        shape: Sequence[int],
        backend: str = "auto",
        tolerance: float = 1e-3,
    ) -> None:
        trajectory = torch.as_tensor(trajectory)
        self._set_up(to_points(trajectory.detach(), shape), shape, backend, tolerance)
        if trajectory.requires_grad or isinstance(trajectory, nn.Parameter):
            keep(self, "_trajectory", trajectory)
            self._moving = True

    @property
    def points(self) -> Tensor:
        """The trajectory as (axes longer than 1, samples), in radians per voxel."""
        return to_points(self._trajectory, self.input_shape) if self._moving else self._points

    @classmethod
    def _from_points(cls, points: Tensor, shape: Sequence[int], backend: str, tolerance: float) -> NUFFT:
        """Wrap points from ``to_points``, in their ``local_order``, without a pass over them."""
        operator = cls.__new__(cls)
        operator._set_up(points, shape, backend, tolerance)
        operator._ordered = operator._repeated = True
        return operator

    def _set_up(self, points: Tensor, shape: Sequence[int], backend: str, tolerance: float) -> None:
        super().__init__(shape, points.shape[1:])
        self.register_buffer("_points", points, persistent=False)
        self.backend, self.tolerance = backend, tolerance
        self._grid = tuple(size for size in shape if size > 1)
        self._scale = 1 / math.sqrt(math.prod(shape))

    def _run(self, values: Tensor, adjoint: bool) -> Tensor:
        if torch.is_grad_enabled() and (points := self.points).requires_grad:
            values = values.to(torch.promote_types(values.dtype, torch.complex64))
            return _ApplyAtPoints.apply(values, points, self, adjoint)
        return super()._run(values, adjoint)

    def _forward(self, x: Tensor) -> Tensor:
        result_shape = x.shape[:-3] + self.output_shape
        if not math.prod(result_shape):
            return x.new_zeros(result_shape)
        backend = load_backend(self.backend, x.device)
        samples = backend.forward(_plain(x.reshape(-1, *self._grid)), self._transform_for(x))
        return self._counted(samples).mul_(self._scale).reshape(result_shape)

    def _adjoint(self, y: Tensor) -> Tensor:
        result_shape = y.shape[:-1] + self.input_shape
        if not y.numel():
            return y.new_zeros(result_shape)
        backend = load_backend(self.backend, y.device)
        samples = _plain(self._counted(y).reshape(-1, *self.output_shape) * self._scale)
        return backend.adjoint(samples, self._transform_for(y)).reshape(result_shape)

    def _counted(self, samples: Tensor) -> Tensor:
        if self._encodes:
            tally.add(samples=samples.numel())
        return samples

    def _with_maps(self, maps: Tensor, values: Tensor) -> LinearOperator | None:
        if torch.is_grad_enabled() and (maps.requires_grad or self.points.requires_grad):
            return None
        alike = (maps.dtype, maps.device) == (values.dtype, values.device) and self.output_shape[0] > 0
        if alike and load_backend(self.backend, values.device).takes_maps(
            values, self._transform_for(values)
        ):
            return _WithMaps(self, maps)
        return None

    def as_convolution(self, weights: Tensor | None = None) -> LinearOperator | None:
        return None if self._wants_gradient(weights) else Toeplitz(Toeplitz.kernel_of(self, weights))

    def _wants_gradient(self, weights: Tensor | None) -> bool:
        return (weights is not None and weights.requires_grad) or (
            torch.is_grad_enabled() and self.points.requires_grad
        )

    def _point_spread_spectrum(self, weights: Tensor | None) -> Tensor:
        if self._wants_gradient(weights):
            raise ReconError(
                "Toeplitz has no gradient with respect to its weights or trajectory. Use the NUFFT itself."
            )
        if weights is None:
            weights = self.points.new_ones(self.output_shape)
        doubled = [2 * size if size > 1 else 1 for size in self.input_shape]
        wide = NUFFT._from_points(self.points, doubled, self.backend, self.tolerance)
        wide._ordered, wide._repeated = self._ordered, False
        spread = wide.adjoint(weights * (self._scale**2 / wide._scale))
        # The lag -N has no mirror image and is never used; taking the real part changes only that one.
        return torch.fft.fftn(torch.fft.ifftshift(spread)).real.contiguous()

    def _transform_for(self, values: Tensor) -> Transform:
        # The very same tensor where possible, by which a back end knows points that it has sorted already.
        points = self.points.detach() if self._moving or self._points.requires_grad else self._points
        points = points.to(values.device, values.dtype.to_real())
        transform = Transform(points, self._grid, self.tolerance, self._ordered, self._repeated)
        if points is not self._points or points.is_inference():
            return transform
        last, version = self._last or (transform, None)
        if last.points is not points or version != points._version or last.tolerance != self.tolerance:
            last, self._last = transform, (transform, points._version)
        return last


class Toeplitz(FixedOperator):
    """(x, y, z) -> (x, y, z): the normal operator F^H W F of a NUFFT, as a convolution.

    The image is padded to twice its size one axis at a time, so rows of zeros are never transformed and the
    padded volume is never held.

    Parameters
    ----------
    kernel
        The result of ``Toeplitz.kernel_of``.
    """

    kernel: Tensor
    _stored: tuple[Store, int] | None = None

    def __init__(self, kernel: Tensor) -> None:
        shape = [(size + 1) // 2 for size in kernel.shape]
        super().__init__(shape, shape)
        self.register_buffer("kernel", kernel, persistent=False)

    @staticmethod
    def kernel_of(nufft: NUFFT, weights: Tensor | None = None) -> Tensor:
        """The real spectrum of the point-spread function on the doubled grid, for (samples,) weights W."""
        return nufft._point_spread_spectrum(weights)

    def _keep_in(self, store: Store, frame: int) -> None:
        """Hand the kernel to a store, which may send it to disk."""
        store[frame], self._stored = self.kernel, (store, frame)
        del self.kernel

    def _forward(self, x: Tensor) -> Tensor:
        kernel = self.kernel if self._stored is None else self._stored[0][self._stored[1]]
        tally.add(voxels=x.numel())
        return convolved(x, kernel)

    def _adjoint(self, y: Tensor) -> Tensor:
        return self._forward(y)


class _WithMaps(FixedOperator):
    """``nufft @ CoilSensing(maps)`` on one frame, by a back end that takes the maps itself."""

    def __init__(self, nufft: NUFFT, maps: Tensor) -> None:
        super().__init__(nufft.input_shape, (len(maps), *nufft.output_shape))
        self.nufft, self.maps = nufft, _plain(maps)

    def _forward(self, x: Tensor) -> Tensor:
        backend, transform = load_backend(self.nufft.backend, x.device), self.nufft._transform_for(x)
        samples = backend.forward_with_maps(_plain(x), self.maps, transform)
        return self.nufft._counted(samples).mul_(self.nufft._scale)

    def _adjoint(self, y: Tensor) -> Tensor:
        # Weights in double precision may have raised that of the samples.
        y = _plain((self.nufft._counted(y) * self.nufft._scale).to(self.maps.dtype))
        backend, transform = load_backend(self.nufft.backend, y.device), self.nufft._transform_for(y)
        return backend.adjoint_with_maps(y, self.maps, transform)


class _ApplyAtPoints(torch.autograd.Function):
    """F or F^H, also as a function of the points p: d(F x)_j / dp_j = -i F(n x)_j for voxel positions n."""

    @staticmethod
    def forward(ctx: Any, values: Tensor, points: Tensor, nufft: NUFFT, adjoint: bool) -> Tensor:
        ctx.save_for_backward(values, points)
        ctx.nufft, ctx.adjoint = nufft, adjoint
        return nufft._adjoint(values) if adjoint else nufft._forward(values)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, Tensor, None, None]:
        (values, points), nufft = ctx.saved_tensors, ctx.nufft
        image, samples = (gradient, values) if ctx.adjoint else (values, gradient)
        of_points = []
        for axis, size in enumerate(nufft.input_shape):
            if size > 1:
                position = (torch.arange(size, device=image.device) - size // 2).view(-1, *[1] * (2 - axis))
                moment = _ApplyAtPoints.apply(image * position, points, nufft, False)
                of_points.append((samples.conj() * moment).imag.sum_to_size(nufft.output_shape))
        of_values = None
        if ctx.needs_input_grad[0]:
            of_values = _ApplyAtPoints.apply(gradient, points, nufft, not ctx.adjoint)
        return of_values, torch.stack(of_points).to(points), None, None


def to_points(trajectory: Tensor, shape: Sequence[int]) -> Tensor:
    """Check a trajectory, and give it as back ends take it: (axes longer than 1, samples) in radians."""
    if len(shape) != 3 or min(shape) < 1 or max(shape) < 2:
        raise ReconError(f"A NUFFT needs an image shape (x, y, z) of several voxels, not {tuple(shape)}.")
    if trajectory.ndim != 2 or trajectory.shape[1] != 3 or trajectory.is_complex():
        raise ReconError(f"A trajectory must be real, of shape (samples, 3), not {tuple(trajectory.shape)}.")
    points = torch.stack([trajectory[:, i] * (2 * math.pi / n) for i, n in enumerate(shape) if n > 1])
    if not points.is_meta:
        require_within_band(points, shape)
    return points


def local_order(points: Tensor, shape: Sequence[int]) -> Tensor:
    """An order of the points that walks the grid block by block, so that interpolation stays in cache."""
    key = torch.zeros(points.shape[1], dtype=torch.int32, device=points.device)
    sizes = [size for size in shape if size > 1]
    for along, size, block in zip(points.detach(), sizes, _BLOCK[-len(sizes) :], strict=True):
        count = math.ceil(size / block)
        key.mul_(count).add_((along * (count / (2 * math.pi)) + count / 2).clamp_(0, count - 1).int())
    return key.argsort(stable=True)


def _plain(values: Tensor) -> Tensor:
    """Memory that holds the values as they are: other libraries ignore strides and lazy conjugation."""
    return values.detach().resolve_conj().resolve_neg().contiguous()
