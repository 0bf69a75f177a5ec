"""The term 1/2 |A x - b|^2, kept up to date by recurrence so that a step costs one pair of transforms."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from recon.runtime.storage import Frames, whole_image
from recon.runtime.vectors import dot, own_copy
from recon.solvers.problem.measurements import Measurements
from recon.solvers.problem.unknown import Unknown


class DataFit(ABC):
    """Each frame of x has a residual: A x - b, or A^H (A x - b).

    What may depend on several frames takes them all, and returns a function of the frame.
    """

    def __init__(self, data: Measurements, unknown: Unknown) -> None:
        self.data, self.unknown = data, unknown

    def back_projection(self) -> Callable[[int], Tensor]:
        """A^H b."""
        data = self.data
        if data.couples_frames:
            return self.unknown.transposed(self._whole_adjoint(data.samples))
        return self.unknown.transposed(lambda frame: data.adjoint(frame, data.frame_samples[frame]))

    @abstractmethod
    def residuals(self, x: Frames) -> Callable[[int], tuple[Tensor, Tensor]]:
        """The residual at x, and the frame's share of the term's value."""

    @abstractmethod
    def a_times(self, directions: Frames) -> Callable[[int], Tensor]:
        """What a unit step along d adds to the residual: A d, or A^H A d."""

    @abstractmethod
    def along(self, residual: Tensor, a_times_d: Tensor, direction: Tensor) -> Tensor:
        """The term's first and second derivative along ``direction``."""

    @abstractmethod
    def gradient(self, frame: int, residual: Tensor) -> Tensor:
        """A new tensor: the gradient for a residual, or the Hessian's product with d for ``a_times(d)``."""

    @abstractmethod
    def value_near(self, frame: int, residual: Tensor, offset: Tensor) -> Tensor:
        """The term at x + offset, up to a constant, as a graph to be differentiated at offset = 0."""

    def _residual(self, frame: int, images: Frames) -> tuple[Tensor, Tensor]:
        residual = self.data.forward(frame, images[frame]) - self.data.frame_samples[frame]
        return residual, dot(residual, residual) / 2

    def _whole_forward(self, images: Frames) -> Tensor:
        return own_copy(self.data.encoding(whole_image(images, self.data.shape)), self.data.dtype)

    def _whole_adjoint(self, samples: Tensor) -> Callable[[int], Tensor]:
        return (
            own_copy(self.data.encoding.adjoint(samples), self.data.dtype).flatten(0, 1).unbind().__getitem__
        )


def fit_of(data: Measurements, unknown: Unknown) -> DataFit:
    """In k-space where each frame of x has samples of its own, as that spares one transform."""
    if unknown.is_image and not (data.toeplitz or data.couples_frames):
        return KSpaceFit(data, unknown)
    return GramFit(data, unknown)


class KSpaceFit(DataFit):
    """The residual is A x - b."""

    def residuals(self, x: Frames) -> Callable[[int], tuple[Tensor, Tensor]]:
        return lambda frame: self._residual(frame, x)

    def a_times(self, directions: Frames) -> Callable[[int], Tensor]:
        return lambda frame: self.data.forward(frame, directions[frame])

    def along(self, residual: Tensor, a_times_d: Tensor, direction: Tensor) -> Tensor:
        return torch.stack([dot(residual, a_times_d), dot(a_times_d, a_times_d)])

    def gradient(self, frame: int, residual: Tensor) -> Tensor:
        return self.data.adjoint(frame, residual)

    def value_near(self, frame: int, residual: Tensor, offset: Tensor) -> Tensor:
        moved = _KnownResidual.apply(offset, residual, lambda y: self.data.adjoint(frame, y))
        return torch.view_as_real(moved).square().sum() / 2


class GramFit(DataFit):
    """The residual is A^H (A x - b), which has the frames of x whatever A does with them."""

    def __init__(self, data: Measurements, unknown: Unknown) -> None:
        super().__init__(data, unknown)
        self._gram = data._gram()

    def residuals(self, x: Frames) -> Callable[[int], tuple[Tensor, Tensor]]:
        # From k-space, because a convolution's small error would be large beside a small misfit.
        data, images, misfits = self.data, self.unknown.images(x), dict[int, Tensor]()

        def of_image(frame: int) -> Tensor:
            residual, misfits[frame] = self._residual(frame, images)
            return data.adjoint(frame, residual)

        if data.couples_frames:
            whole = self._whole_forward(images) - data.samples
            back, misfit = self.unknown.transposed(self._whole_adjoint(whole)), dot(whole, whole) / 2
        elif self.unknown.is_image:
            return lambda frame: (of_image(frame), misfits[frame])
        else:
            back = self.unknown.transposed(of_image)
            misfit = torch.stack([misfits[frame] for frame in data.frames.owned]).sum()
        return lambda frame: (back(frame), misfit / len(self.unknown.frames.owned))

    def a_times(self, directions: Frames) -> Callable[[int], Tensor]:
        images = self.unknown.images(directions)
        if self.data.couples_frames:
            return self.unknown.transposed(self._whole_adjoint(self._whole_forward(images)))
        return self.unknown.transposed(lambda frame: self._gram(frame, images[frame]))

    def along(self, residual: Tensor, a_times_d: Tensor, direction: Tensor) -> Tensor:
        return torch.stack([dot(residual, direction), dot(a_times_d, direction)])

    def gradient(self, frame: int, residual: Tensor) -> Tensor:
        return residual.clone()

    def value_near(self, frame: int, residual: Tensor, offset: Tensor) -> Tensor:
        return dot(residual, offset)


class _KnownResidual(torch.autograd.Function):
    """residual + A offset at offset = 0. Its value needs no transform, and its backward is one adjoint."""

    @staticmethod
    def forward(ctx: Any, offset: Tensor, residual: Tensor, adjoint: Callable[[Tensor], Tensor]) -> Tensor:
        ctx.adjoint = adjoint
        return residual.view_as(residual)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor, None]:
        return ctx.adjoint(gradient), gradient, None
