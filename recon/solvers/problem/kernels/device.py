"""The regulariser's differences on a device, in fused kernels that take several small frames at once.

Frames are (batch, x, y, z, 2), with real and imaginary parts last. The differences are ``after - x``, or if
``after`` is None, those of ``x`` along its three axes. ``u`` holds an l1 term's multipliers, as (batch,
differences, x, y, z, 2), and is None for an l2 term. ``gain`` is rho / weight. Sums are added to ``total``.
"""

from __future__ import annotations  # the compiler cannot evaluate those of an inner function

from collections.abc import Callable, Iterator, Sequence
from functools import cache
from itertools import zip_longest

import torch
from torch import Tensor

from recon.runtime.frames import FrameSet
from recon.runtime.fusion import fused
from recon.runtime.storage import Store
from recon.solvers.problem.kernels.plain import FIXED_POINT_ONE, ActiveTerm, Kernels

_AXES = (1, 2, 3)

#: Real and imaginary parts. The compiler fuses them apart, but does not take complex numbers.
Pair = tuple[Tensor, Tensor]

Frames = tuple[int, ...]
Owners = Sequence[int | None]


@fused
def _add_gradient(
    total: Tensor, x: Tensor, after: Tensor | None, u: Tensor | None,
    gain: Tensor, of_clipped: Tensor, of_multiplier: Tensor,
) -> Tensor:  # fmt: skip
    """total + the part of D^H (of_clipped clip(gain D x + u) + of_multiplier u) that falls on ``x``."""

    def gradient(rows: Pair, held: Pair | None) -> Pair:
        real, imag = _clipped(rows, held, gain)
        if held is None:
            return of_clipped * real, of_clipped * imag
        return of_clipped * real + of_multiplier * held[0], of_clipped * imag + of_multiplier * held[1]

    real, imag = _parts(total)
    for index, rows in enumerate(_differences(x, after)):
        ahead = gradient(rows, _multiplier(u, index, x))
        real, imag = real - ahead[0], imag - ahead[1]
        if after is None:
            # Computed again from shifted inputs: shifting the result would write it out first.
            axis = _AXES[index]
            held = None if u is None else _multiplier(u.roll(1, axis + 1), index, x)
            behind = gradient(_subtracted(x, x.roll(1, axis)), held)
            inner = _position(x, axis) > 0
            real, imag = real + torch.where(inner, behind[0], 0), imag + torch.where(inner, behind[1], 0)
    return torch.stack([real, imag], -1)


@fused
def _add_squares(total: Tensor, x: Tensor, after: Tensor | None, weight: Tensor) -> Tensor:
    """weight |D x|^2."""
    return total + weight * _summed([real * real + imag * imag for real, imag in _differences(x, after)])


@fused
def _add_slope(
    total: Tensor, x: Tensor, after: Tensor | None, u: Tensor | None, gain: Tensor, weight: Tensor,
    along: Tensor, along_after: Tensor | None, step: Tensor,
) -> Tensor:  # fmt: skip
    """weight <D along, clip(gain D (x + step along) + u)>."""
    products, pairs = [], zip(_differences(x, after), _differences(along, along_after), strict=True)
    for index, (rows, change) in enumerate(pairs):
        moved = rows[0] + step * change[0], rows[1] + step * change[1]
        real, imag = _clipped(moved, _multiplier(u, index, x), gain)
        products.append(real * change[0] + imag * change[1])
    return total + weight * _summed(products)


@fused
def _update_multipliers(
    total: Tensor, x: Tensor, after: Tensor | None, u: Tensor, gain: Tensor, weight: Tensor, damping: Tensor
) -> tuple[Tensor, Tensor]:
    """weight |D x|_1, and u + damping (clip(gain D x + u) - u)."""
    moduli, updated = [], []
    for index, rows in enumerate(_differences(x, after)):
        moduli.append((rows[0] * rows[0] + rows[1] * rows[1]).sqrt())
        held = _held(u, index, x)
        full = _clipped(rows, held, gain)
        parts = [held[part] + damping * (full[part] - held[part]) for part in (0, 1)]
        if not u.is_floating_point():
            parts = [(each * FIXED_POINT_ONE[u.dtype]).round().to(u.dtype) for each in parts]
        updated.append(torch.stack(parts, -1))
    return total + weight * _summed(moduli), torch.stack(updated, 1)


def _parts(values: Tensor) -> Pair:
    return values[..., 0], values[..., 1]


def _subtracted(a: Tensor, b: Tensor) -> Pair:
    return a[..., 0] - b[..., 0], a[..., 1] - b[..., 1]


def _position(x: Tensor, axis: int) -> Tensor:
    return torch.arange(x.shape[axis], device=x.device).view(-1, *[1] * (3 - axis))


def _differences(x: Tensor, after: Tensor | None) -> list[Pair]:
    if after is not None:
        return [_subtracted(after, x)]
    found = []
    for axis in _AXES:
        (real, imag), inner = _subtracted(x.roll(-1, axis), x), _position(x, axis) < x.shape[axis] - 1
        found.append((torch.where(inner, real, 0), torch.where(inner, imag, 0)))
    return found


def _held(u: Tensor, index: int, like: Tensor) -> Pair:
    real, imag = _parts(u[:, index])
    if u.is_floating_point():
        return real, imag
    unit = 1 / FIXED_POINT_ONE[u.dtype]
    return real.to(like.dtype) * unit, imag.to(like.dtype) * unit


def _multiplier(u: Tensor | None, index: int, like: Tensor) -> Pair | None:
    return None if u is None else _held(u, index, like)


def _clipped(rows: Pair, held: Pair | None, gain: Tensor) -> Pair:
    if held is None:
        return rows
    real, imag = gain * rows[0] + held[0], gain * rows[1] + held[1]
    factor = (real * real + imag * imag).clamp(min=1).rsqrt()
    return real * factor, imag * factor


def _summed(parts: list[Tensor]) -> Tensor:
    total = parts[0]
    for part in parts[1:]:
        total = total + part
    return total.sum(dtype=torch.float64)


class DeviceKernels(Kernels):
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
            total = _add_squares(total, d(batch), d(after), term.curvature)
        return total

    def slope(self, frame: int, images: Store, directions: Store, step: Tensor) -> Tensor:
        total, x, d = self._zero, _stacker(images), _stacker(directions)
        for term, batch, after in self._sums(frame):
            at = x(batch), x(after), _multipliers(term, batch), term.gain, term.weight
            total = _add_slope(total, *at, d(batch), d(after), self._rounded(step))
        return total

    def update_multipliers(self, frame: int, images: Store, damping: float) -> Tensor:
        total, x = self._zero, _stacker(images)
        for term, batch, after in self._sums(frame):
            store, u = term.multipliers, _multipliers(term, batch)
            if store is None or u is None:
                total = _add_squares(total, x(batch), x(after), self._times(0.5, term.weight))
                continue
            at = x(batch), x(after), u, term.gain, term.weight
            total, u = _update_multipliers(total, *at, self._number(damping))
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
                total = _add_gradient(total, x(first), x(second), u, *factors)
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
