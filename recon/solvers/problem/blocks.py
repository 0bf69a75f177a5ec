"""A term's operator, fitted to one problem and cut into blocks of rows that each belong to one frame."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence

import torch
from torch import Tensor

from recon.errors import ReconError
from recon.operators import LinearOperator
from recon.operators.base import Stencil, mean_gram_diagonal
from recon.runtime.storage import Frames, whole_image


class Blocks(ABC):
    """The rows D x. Each block has the shape ``shape``, and is kept and summed by the frame that owns it."""

    #: What the operator offers to the fused kernels.
    stencil: Stencil | None = None
    #: Whether the one block depends on every frame.
    whole = False

    def __init__(self, operator: LinearOperator, image_shape: tuple[int, ...], axes: int) -> None:
        self.operator, self.image_shape, self.count = operator, image_shape, image_shape[0] * image_shape[1]
        self.shape = image_shape[5 - axes : 5 - len(operator.input_shape)] + operator.output_shape
        self.owners = set(range(self.count))
        self.successor: dict[int, int] = {}

    @abstractmethod
    def rows(self, owner: int, images: Frames) -> Tensor:
        """The owner's block of D x."""

    @abstractmethod
    def transposed(self, owner: int, rows: Tensor) -> dict[int, Tensor]:
        """D^H of one block, for each frame that it depends on."""

    @property
    def reach(self) -> int:
        """How far apart, round the cycle of all frames, the two frames of a difference lie."""
        steps = (abs(after - frame) for frame, after in self.successor.items())
        return max((min(step, self.count - step) for step in steps), default=0)

    def touching(self, frame: int) -> list[int]:
        """The owners of the blocks that depend on ``frame``."""
        return [frame]

    def read_by(self, frame: int) -> Sequence[int]:
        """The other frames that ``frame`` needs for its own sums."""
        return []

    def coupling(self, identity: Tensor, dtype: torch.dtype) -> Tensor:
        """The (frames, frames) part of D^H D that acts within a voxel, or its mean diagonal for that."""
        if self.stencil is not None:
            return 2 * sum(size > 1 for size in self.image_shape[2:]) * identity
        return mean_gram_diagonal(self.operator, dtype, identity.device) * identity

    def divide(self, values: Tensor) -> Sequence[Tensor]:
        """A weight as each frame's block takes it."""
        if values.ndim == 0:
            return [values] * self.count
        if _broadcasts(values.shape, self.image_shape):
            parts = self._divide_map(values[(None,) * (5 - values.ndim)])
        else:
            parts = [values] * self.count
        if not _broadcasts(parts[0].shape, self.shape):
            raise ReconError(
                f"A weight of shape {tuple(values.shape)} must broadcast to the image {self.image_shape}, "
                f"and the operator's output {self.shape} must keep the axes along which it varies."
            )
        return parts

    def _divide_map(self, values: Tensor) -> Sequence[Tensor]:
        volumes = values.squeeze((2, 3, 4)) if values.shape[2:].numel() == 1 else values
        parts = [row.unbind() for row in volumes.unbind()]
        positions = (divmod(frame, self.image_shape[1]) for frame in range(self.count))
        return [parts[c % len(parts)][r % len(parts[0])] for c, r in positions]


class FrameBlocks(Blocks):
    """Blocks that depend on one or two frames, and so can be worked on frame by frame."""

    @abstractmethod
    def linear_part(self, owner: int, frame: int, change: Tensor) -> Tensor:
        """How the owner's rows change when ``frame`` does."""

    @abstractmethod
    def transposed_part(self, owner: int, frame: int, rows: Tensor) -> Tensor:
        """The adjoint of ``linear_part``."""

    def transposed(self, owner: int, rows: Tensor) -> dict[int, Tensor]:
        frames = {owner, self.successor.get(owner, owner)}
        return {frame: self.transposed_part(owner, frame, rows) for frame in frames}


class _WithinFrames(FrameBlocks):
    """Frame f owns D x_f."""

    def __init__(self, operator: LinearOperator, image_shape: tuple[int, ...]) -> None:
        super().__init__(operator, image_shape, 3)
        self.stencil = operator.as_stencil()

    def rows(self, owner: int, images: Frames) -> Tensor:
        return self.linear_part(owner, owner, images[owner])

    def linear_part(self, owner: int, frame: int, change: Tensor) -> Tensor:
        return self.operator(change).to(change.dtype)

    def transposed_part(self, owner: int, frame: int, rows: Tensor) -> Tensor:
        return self.operator.adjoint(rows).to(rows.dtype)


class _BetweenFrames(FrameBlocks):
    """Frame f owns x_successor - x_f."""

    def __init__(self, operator: LinearOperator, image_shape: tuple[int, ...], stencil: Stencil) -> None:
        super().__init__(operator, image_shape, 5)
        self.stencil, self.shape, self.successor = stencil, image_shape[2:], stencil.successor or {}
        self.owners = set(self.successor)
        self._predecessors = {
            frame: [before for before, after in self.successor.items() if after == frame]
            for frame in range(self.count)
        }

    def rows(self, owner: int, images: Frames) -> Tensor:
        return images[self.successor[owner]] - images[owner]

    def touching(self, frame: int) -> list[int]:
        before = self._predecessors[frame]
        return [frame, *before] if frame in self.owners else before

    def read_by(self, frame: int) -> Sequence[int]:
        return [self.successor[frame]] if frame in self.owners else []

    def linear_part(self, owner: int, frame: int, change: Tensor) -> Tensor:
        return -change if owner == frame else change

    def transposed_part(self, owner: int, frame: int, rows: Tensor) -> Tensor:
        return self.linear_part(owner, frame, rows)

    def coupling(self, identity: Tensor, dtype: torch.dtype) -> Tensor:
        difference = identity[list(self.successor.values())] - identity[list(self.successor)]
        return difference.T @ difference


class _WholeImage(Blocks):
    """One block, which the first frame keeps and every process computes."""

    whole = True

    def __init__(self, operator: LinearOperator, image_shape: tuple[int, ...]) -> None:
        super().__init__(operator, image_shape, 5)
        self.owners = {0}

    def rows(self, owner: int, images: Frames) -> Tensor:
        image = whole_image(images, self.image_shape)
        return self.operator(image).to(image.dtype)

    def transposed(self, owner: int, rows: Tensor) -> dict[int, Tensor]:
        return dict(enumerate(self.operator.adjoint(rows).to(rows.dtype).flatten(0, 1).unbind()))

    def touching(self, frame: int) -> list[int]:
        return [0]

    def read_by(self, frame: int) -> Sequence[int]:
        return range(self.count)

    def _divide_map(self, values: Tensor) -> Sequence[Tensor]:
        # An operator's own axes, such as that of the three differences, stand between time and space.
        return [values[:, :, *[None] * (len(self.shape) - 5)]]


def cut(operator: LinearOperator, image_shape: tuple[int, ...], separable: bool) -> Blocks:
    """The smallest blocks that the operator allows, for a penalty that is ``separable`` or not."""
    taken = operator.input_shape
    if not taken or taken != image_shape[-len(taken) :]:
        raise ReconError(
            f"The term's {operator.expression()} takes {taken}, but must take one frame {image_shape[2:]} "
            f"or the whole image {image_shape}."
        )
    if len(taken) <= 3:
        return _WithinFrames(operator, image_shape)
    if separable and (stencil := operator.as_stencil()) is not None:
        return _BetweenFrames(operator, image_shape, stencil)
    return _WholeImage(operator, image_shape)


def _broadcasts(shape: Sequence[int], to: Sequence[int]) -> bool:
    return len(shape) <= len(to) and all(a in (1, b) for a, b in zip(shape[::-1], to[::-1], strict=False))
