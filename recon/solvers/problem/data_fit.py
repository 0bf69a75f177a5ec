"""The term 1/2 |A x - b|^2, kept up to date by recurrence so that a step costs one pair of transforms."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Protocol

import torch
from torch import Tensor

from recon.errors import ReconError
from recon.operators import LinearOperator
from recon.runtime.frames import FrameSet
from recon.runtime.storage import Store, whole_image
from recon.runtime.vectors import dot


class Samples(Store):
    """Indexing gives a frame. Operators and torch functions take all frames, joined as ``Framewise`` does."""

    def joined(self) -> Tensor:
        """(coils, samples) of all frames."""
        return torch.cat([self[frame] for frame in self], -1)

    def __sub__(self, other: Tensor) -> Tensor:
        return self.joined() - other

    @classmethod
    def __torch_function__(
        cls, function: Callable[..., Any], types: object, args: tuple = (), kwargs: dict | None = None
    ) -> Any:
        def plain(value: Any) -> Any:
            if type(value) in (list, tuple):
                return [plain(each) for each in value]
            return value.joined() if isinstance(value, Samples) else value

        return function(*map(plain, args), **{key: plain(each) for key, each in (kwargs or {}).items()})


class Data(Protocol):
    """What a fit needs of ``Measurements``."""

    frames: FrameSet
    samples: Samples

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def operator(self) -> LinearOperator: ...

    def frame_operator(self, frame: int) -> LinearOperator: ...

    def forward(self, frame: int, image: Tensor) -> Tensor: ...

    def adjoint(self, frame: int, samples: Tensor) -> Tensor: ...

    def toeplitz_kernel(self, frame: int) -> Tensor: ...

    def normal(self, kernel: Tensor, image: Tensor, frame: int) -> Tensor: ...


class DataFit(ABC):
    """The data term. Each frame has a residual: A x - b, or A^H (A x - b) in image space.

    What may depend on several frames takes them all, and returns a function of the frame.
    """

    def __init__(self, data: Data) -> None:
        self.data = data

    def back_projection(self) -> Callable[[int], Tensor]:
        """A^H b."""
        return lambda frame: self.data.adjoint(frame, self.data.samples[frame])

    @abstractmethod
    def residuals(self, images: Store | Tensor) -> Callable[[int], tuple[Tensor, Tensor]]:
        """The residual at ``images``, and the frame's share of the term's value."""

    @abstractmethod
    def a_times(self, directions: Store | Tensor) -> Callable[[int], Tensor]:
        """What a unit step along d adds to the residual: A d, or A^H A d in image space."""

    @abstractmethod
    def along(self, residual: Tensor, a_times_d: Tensor, direction: Tensor) -> Tensor:
        """The term's first and second derivative along ``direction``."""

    @abstractmethod
    def gradient(self, frame: int, residual: Tensor) -> Tensor:
        """A new tensor: the gradient for a residual, or the Hessian's product with d for ``a_times(d)``."""

    @abstractmethod
    def value_near(self, frame: int, residual: Tensor, offset: Tensor) -> Tensor:
        """The term at x + offset, up to a constant, as a graph to be differentiated at offset = 0."""


class KSpaceFit(DataFit):
    """The residual is A x - b."""

    def residuals(self, images: Store | Tensor) -> Callable[[int], tuple[Tensor, Tensor]]:
        def of_frame(frame: int) -> tuple[Tensor, Tensor]:
            residual = self.data.forward(frame, images[frame]) - self.data.samples[frame]
            return residual, dot(residual, residual) / 2

        return of_frame

    def a_times(self, directions: Store | Tensor) -> Callable[[int], Tensor]:
        return lambda frame: self.data.forward(frame, directions[frame])

    def along(self, residual: Tensor, a_times_d: Tensor, direction: Tensor) -> Tensor:
        return torch.stack([dot(residual, a_times_d), dot(a_times_d, a_times_d)])

    def gradient(self, frame: int, residual: Tensor) -> Tensor:
        return self.data.adjoint(frame, residual)

    def value_near(self, frame: int, residual: Tensor, offset: Tensor) -> Tensor:
        moved = _KnownResidual.apply(offset, residual, lambda y: self.data.adjoint(frame, y))
        return torch.view_as_real(moved).square().sum() / 2


class _NormalFit(DataFit):
    """The residual is A^H (A x - b), which has the image's frames whatever A does with them."""

    def residuals(self, images: Store | Tensor) -> Callable[[int], tuple[Tensor, Tensor]]:
        # From k-space, because a convolution's small error would be large beside a small misfit.
        in_k_space = KSpaceFit(self.data).residuals(images)

        def of_frame(frame: int) -> tuple[Tensor, Tensor]:
            residual, value = in_k_space(frame)
            return self.data.adjoint(frame, residual), value

        return of_frame

    def along(self, residual: Tensor, a_times_d: Tensor, direction: Tensor) -> Tensor:
        return torch.stack([dot(residual, direction), dot(a_times_d, direction)])

    def gradient(self, frame: int, residual: Tensor) -> Tensor:
        return residual.clone()

    def value_near(self, frame: int, residual: Tensor, offset: Tensor) -> Tensor:
        return dot(residual, offset)


class ToeplitzFit(_NormalFit):
    """A^H A is a convolution, so the cost does not depend on the samples."""

    def __init__(self, data: Data) -> None:
        super().__init__(data)
        self.kernels = data.frames.new_store()
        # One at a time, as a kernel is made on a grid eight times the image.
        for frame in data.frames.owned:
            self.kernels[frame] = data.toeplitz_kernel(frame)

    def a_times(self, directions: Store | Tensor) -> Callable[[int], Tensor]:
        return lambda frame: self.data.normal(self.kernels[frame], directions[frame], frame)


class ConvolvedFit(_NormalFit):
    """The same for the user's own operators, each of which offers its convolution."""

    def __init__(self, data: Data) -> None:
        super().__init__(data)
        self._normals = []
        for frame in data.frames.owned:
            if (normal := data.frame_operator(frame).as_convolution()) is None:
                raise ReconError(f"The operator of frame {frame} offers no convolution. Use toeplitz=False.")
            self._normals.append(normal)

    def a_times(self, directions: Store | Tensor) -> Callable[[int], Tensor]:
        dtype = self.data.samples.dtype_of(0)
        return lambda frame: own_copy(self._normals[frame](directions[frame]), dtype)


class CoupledFit(_NormalFit):
    """A may couple frames, and so is applied to the whole image."""

    def back_projection(self) -> Callable[[int], Tensor]:
        return self._adjoint(self.data.samples[0])

    def residuals(self, images: Store | Tensor) -> Callable[[int], tuple[Tensor, Tensor]]:
        residual = self._forward(images) - self.data.samples[0]
        frames, share = self._adjoint(residual), dot(residual, residual) / (2 * self.data.frames.count)
        return lambda frame: (frames(frame), share)

    def a_times(self, directions: Store | Tensor) -> Callable[[int], Tensor]:
        return self._adjoint(self._forward(directions))

    def _forward(self, images: Store | Tensor) -> Tensor:
        samples = self.data.operator(whole_image(images, self.data.shape))
        return own_copy(samples, self.data.samples.dtype_of(0))

    def _adjoint(self, samples: Tensor) -> Callable[[int], Tensor]:
        image = own_copy(self.data.operator.adjoint(samples), self.data.samples.dtype_of(0))
        return image.flatten(0, 1).unbind().__getitem__


def own_copy(result: Tensor, dtype: torch.dtype) -> Tensor:
    """A copy that a solver may change in place: an operator may return its input, or a view."""
    return result.to(dtype, copy=True, memory_format=torch.contiguous_format).resolve_conj()


class _KnownResidual(torch.autograd.Function):
    """residual + A offset at offset = 0. Its value needs no transform, and its backward is one adjoint."""

    @staticmethod
    def forward(ctx: Any, offset: Tensor, residual: Tensor, adjoint: Callable[[Tensor], Tensor]) -> Tensor:
        ctx.adjoint = adjoint
        return residual.view_as(residual)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor, None]:
        return ctx.adjoint(gradient), gradient, None
