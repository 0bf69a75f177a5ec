"""The regulariser's differences on a device, in fused kernels that take several small frames at once."""

from collections.abc import Callable, Iterator, Sequence
from functools import cache
from itertools import zip_longest

import torch
from torch import Tensor

from recon.problem.active import ActiveTerm
from recon.problem.regularization import Regularization
from recon.runtime import stencils
from recon.runtime.frames import FrameSet
from recon.runtime.storage import Store

Frames = tuple[int, ...]
Owners = Sequence[int | None]


class BatchedRegularization(Regularization):
    """The same results as its parent's over one sweep, for scalar weights on operators that offer a stencil.

    The sums of a batch all fall to its first frame. A frame that lacks a neighbour stands in for it, which
    gives a difference of zero.
    """

    def __init__(self, terms: Sequence[ActiveTerm], frames: FrameSet, frame_bytes: int) -> None:
        super().__init__(terms, frames.storage.device)
        self._batch_of = {frame: batch for batch in frames.batches(frame_bytes) for frame in batch}
        self._gradients: dict[int, Tensor] = {}
        # Each of these would be a launch for every frame.
        self._number = cache(lambda value: terms[0].weight.new_full((), value))
        self._times = cache(lambda factor, values: factor * values)
        self._rounded = cache(lambda value: value.to(terms[0].weight.dtype))

    def add_gradient(self, total: Tensor, frame: int, images: Store, reflected: bool) -> Tensor:
        return self._add_gradients(total, frame, images, reflected, linear=False)

    def add_hessian_product(self, total: Tensor, frame: int, images: Store, directions: Store) -> Tensor:
        return self._add_gradients(total, frame, directions, reflected=False, linear=True)

    def curvature(self, frame: int, images: Store, directions: Store) -> Tensor:
        total, d = self._zero, _stacker(directions)
        for term, batch, after in self._sums(frame):
            total = stencils.add_squares(total, d(batch), d(after), term.curvature)
        return total

    def slope(self, frame: int, images: Store, directions: Store, step: Tensor) -> Tensor:
        total, x, d = self._zero, _stacker(images), _stacker(directions)
        for term, batch, after in self._sums(frame):
            at = x(batch), x(after), _multipliers(term, batch), term.gain, term.weight
            total = stencils.add_slope(total, *at, d(batch), d(after), self._rounded(step))
        return total

    def update_multipliers(self, frame: int, images: Store, damping: float) -> Tensor:
        total, x = self._zero, _stacker(images)
        for term, batch, after in self._sums(frame):
            store, u = term.multipliers, _multipliers(term, batch)
            if store is None or u is None:
                total = stencils.add_squares(total, x(batch), x(after), self._times(0.5, term.weight))
                continue
            at = x(batch), x(after), u, term.gain, term.weight
            total, u = stencils.update_multipliers(total, *at, self._number(damping))
            for owner, values in zip(
                batch, torch.view_as_complex(u) if u.is_floating_point() else u, strict=True
            ):
                if damping and owner in store:
                    store[owner] = values.view(store.shape_of(owner))
        return total

    def _sums(self, frame: int) -> list[tuple[ActiveTerm, Frames, Frames | None]]:
        """Each term with the frames that it is summed over, and their successors."""
        batch = self._batch_of[frame]
        if frame != batch[0]:
            return []
        owning = [term for term in self.terms if not term.blocks.owners.isdisjoint(batch)]
        return [(term, batch, _successors(term, batch)) for term in owning]

    def _add_gradients(
        self, total: Tensor, frame: int, images: Store, reflected: bool, linear: bool
    ) -> Tensor:
        batch = self._batch_of[frame]
        if len(batch) == 1:
            return self._with_gradients(total[None], batch, images, reflected, linear)[0]
        if frame not in self._gradients:
            zeros = total.new_zeros(len(batch), *total.shape)
            self._gradients = dict(
                zip(batch, self._with_gradients(zeros, batch, images, reflected, linear), strict=True)
            )
        return total.add_(self._gradients.pop(frame))

    def _with_gradients(
        self, total: Tensor, batch: Frames, images: Store, reflected: bool, linear: bool
    ) -> Tensor:
        total, x = torch.view_as_real(total), _stacker(images)
        for term in self.terms:
            for first, second, owners, sign in _touching(term, batch):
                u = None if linear else _multipliers(term, owners)
                factors = self._factors(term, sign, reflected, linear)
                total = stencils.add_gradient(total, x(first), x(second), u, *factors)
        return torch.view_as_complex(total)

    def _factors(self, term: ActiveTerm, sign: int, reflected: bool, linear: bool) -> tuple[Tensor, ...]:
        if linear:
            return term.gain, self._times(sign, term.curvature), self._number(0.0)
        if reflected and term.multipliers is not None:
            return term.gain, self._times(2 * sign, term.weight), self._times(-sign, term.weight)
        return term.gain, self._times(sign, term.weight), self._number(0.0)


def _successors(term: ActiveTerm, batch: Frames) -> Frames | None:
    successor = term.blocks.successor
    return tuple(successor.get(frame, frame) for frame in batch) if successor else None


def _touching(term: ActiveTerm, batch: Frames) -> Iterator[tuple[Frames, Frames | None, Owners, int]]:
    """Each set of differences that the batch is in: its two ends, its owners, and 1 if the batch owns it."""
    if not term.blocks.owners.isdisjoint(batch):
        yield batch, _successors(term, batch), batch, 1
    earlier = ([each for each in term.blocks.touching(frame) if each != frame] for frame in batch)
    for owners in zip_longest(*earlier):
        before = tuple(frame if owner is None else owner for frame, owner in zip(batch, owners, strict=True))
        yield before, batch, owners, -1


def _stacked(parts: list[Tensor]) -> Tensor:
    values = parts[0][None] if len(parts) == 1 else torch.stack(parts)
    return torch.view_as_real(values) if values.is_complex() else values


def _stacker(store: Store) -> Callable[..., Tensor]:
    """From frames to their real stack, which all terms share. None stays None."""
    return cache(lambda frames: frames and _stacked([store[frame] for frame in frames]))


def _multipliers(term: ActiveTerm, owners: Owners) -> Tensor | None:
    """With zeros for what owns no block."""
    if (store := term.multipliers) is None:
        return None
    held = {owner: store[owner] for owner in owners if owner is not None and owner in store}
    zeros = [torch.zeros_like(next(iter(held.values())))] if len(held) < len(owners) else []
    u = _stacked([held[owner] if owner in held else zeros[0] for owner in owners])
    return u[:, None] if term.blocks.successor else u
