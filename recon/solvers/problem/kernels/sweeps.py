"""All terms of one iteration, each in the fastest implementation that takes it."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from recon.runtime.frames import FrameSet
from recon.runtime.fusion import fuses
from recon.runtime.storage import Store
from recon.solvers.problem.kernels.cpu import CpuKernels, can_fuse
from recon.solvers.problem.kernels.device import DeviceKernels
from recon.solvers.problem.kernels.plain import ActiveTerm, Kernels

#: Adds something to a frame's tensor, whose place the sum may take.
Addition = Callable[[Tensor, int], Tensor]
#: A sum over the rows that a frame owns, given the images and the directions.
Sum = Callable[[Kernels, int, Store, Store], Tensor]


class Sweeps:
    """Terms on frames are worked on within a sweep over the frames, and those on the whole image apart."""

    def __init__(
        self, terms: Sequence[ActiveTerm], frames: FrameSet, like: Tensor, images: Store, directions: Store
    ) -> None:
        device, self._frames, self._images, self._directions = (
            frames.storage.device,
            frames,
            images,
            directions,
        )
        self._whole = Kernels([term for term in terms if term.blocks.whole], device)
        on_frames = [term for term in terms if not term.blocks.whole]
        compiled = not torch.is_grad_enabled() if device.type == "cpu" else fuses(device)
        fused = [term for term in on_frames if compiled and can_fuse(term)]
        plain = [term for term in on_frames if term not in fused]
        self._kernels: list[Kernels] = []
        if fused and device.type == "cpu":
            self._kernels.append(CpuKernels(fused, tuple(like.shape), like.dtype))
        elif fused:
            self._kernels.append(DeviceKernels(fused, frames, like.nbytes))
        if plain or not fused:
            self._kernels.append(Kernels(plain, device))

    def of_frame(self, work: Sum, frame: int) -> Tensor:
        first, *others = (work(each, frame, self._images, self._directions) for each in self._kernels)
        return sum(others, first)

    def with_whole(self, total: Tensor, work: Sum) -> Tensor:
        """The sum over the frames, completed by the terms on the whole image."""
        if not self._whole.terms:
            return total
        frames = self._frames
        value = work(self._whole, 0, self._images, self._directions) if frames.owned else 0 * total
        if frames.count < frames.processes:  # then some have no frame, and must be told
            value = frames.sum_over_processes(value if 0 in frames.owned else 0 * value)
        return total + value

    def gradient(self, reflected: bool) -> Addition:
        return self._adding(
            lambda kernels, total, frame: kernels.add_gradient(total, frame, self._images, reflected),
            self.whole_gradient(reflected),
        )

    def whole_gradient(self, reflected: bool) -> Addition:
        return self._transposed(lambda term: term.gradient(0, self._images, reflected))

    def hessian_product(self) -> Addition:
        images, directions = self._images, self._directions
        return self._adding(
            lambda kernels, total, frame: kernels.add_hessian_product(total, frame, images, directions),
            self._transposed(lambda term: term.hessian_product(0, images, term.blocks.rows(0, directions))),
        )

    def _transposed(self, rows_of: Callable[[ActiveTerm], Tensor]) -> Addition:
        wholes = self._whole.terms if self._frames.owned else []
        terms = [term.blocks.transposed(0, rows_of(term)) for term in wholes]
        return lambda total, frame: sum((frames[frame] for frames in terms), total)

    def _adding(self, add: Callable[[Kernels, Tensor, int], Tensor], add_whole: Addition) -> Addition:
        def add_all(total: Tensor, frame: int) -> Tensor:
            for kernels in self._kernels:
                total = add(kernels, total, frame)
            return add_whole(total, frame)

        return add_all
