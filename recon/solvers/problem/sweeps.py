"""All terms of one iteration, each in the fastest implementation that takes it."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from recon.runtime.frames import FrameSet
from recon.runtime.fusion import fuses
from recon.runtime.storage import Store
from recon.solvers.problem.batched import BatchedRegularization
from recon.solvers.problem.fused import FusedRegularization, can_fuse
from recon.solvers.problem.regularization import ActiveTerm, Regularization

#: Adds something to a frame's tensor, whose place the sum may take.
Addition = Callable[[Tensor, int], Tensor]
#: A sum over the rows that a frame owns.
Sum = Callable[[Regularization, int], Tensor]


class Sweeps:
    """Terms on frames are worked on within a sweep over the frames, and those on the whole image apart."""

    def __init__(self, terms: Sequence[ActiveTerm], frames: FrameSet, like_frame: Tensor) -> None:
        device = frames.storage.device
        self._whole = Regularization([term for term in terms if term.blocks.whole], device)
        on_frames = [term for term in terms if not term.blocks.whole]
        compiled = not torch.is_grad_enabled() if device.type == "cpu" else fuses(device)
        fused = [term for term in on_frames if compiled and can_fuse(term)]
        plain = [term for term in on_frames if term not in fused]
        self._parts: list[Regularization] = []
        if fused and device.type == "cpu":
            self._parts.append(FusedRegularization(fused, tuple(like_frame.shape), like_frame.dtype))
        elif fused:
            self._parts.append(BatchedRegularization(fused, frames, like_frame.nbytes))
        if plain or not fused:
            self._parts.append(Regularization(plain, device))

    def of_frame(self, work: Sum, frame: int) -> Tensor:
        first, *others = (work(part, frame) for part in self._parts)
        return sum(others, first)

    def with_whole(self, total: Tensor, work: Sum) -> Tensor:
        """The sum over the frames, completed by the terms on the whole image."""
        return total + work(self._whole, 0) if self._whole.terms else total

    def gradient(self, images: Store, reflected: bool) -> Addition:
        return self._adding(
            lambda part, total, frame: part.add_gradient(total, frame, images, reflected),
            self.whole_gradient(images, reflected),
        )

    def whole_gradient(self, images: Store, reflected: bool) -> Addition:
        return self._transposed(lambda term: term.gradient(0, images, reflected))

    def hessian_product(self, images: Store, directions: Store) -> Addition:
        return self._adding(
            lambda part, total, frame: part.add_hessian_product(total, frame, images, directions),
            self._transposed(lambda term: term.hessian_product(0, images, term.blocks.rows(0, directions))),
        )

    def _transposed(self, rows_of: Callable[[ActiveTerm], Tensor]) -> Addition:
        terms = [term.blocks.transposed(0, rows_of(term)) for term in self._whole.terms]
        return lambda total, frame: sum((frames[frame] for frames in terms), total)

    def _adding(self, add: Callable[[Regularization, Tensor, int], Tensor], add_whole: Addition) -> Addition:
        def add_all(total: Tensor, frame: int) -> Tensor:
            for part in self._parts:
                total = add(part, total, frame)
            return add_whole(total, frame)

        return add_all
