"""Terms of the regulariser on one frame, in torch: for any device, operator, penalty and weight."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import cast

import torch
from torch import Tensor

from recon.runtime.storage import Frames, Store
from recon.runtime.vectors import dot, ratio
from recon.solvers.problem.blocks import Blocks, FrameBlocks
from recon.solvers.problem.forms import Block, Form, Proximal, SplitForm

# Stands for rho / weight where the weight is zero. Its square is still finite in single precision.
_LARGEST_GAIN = 1e8

#: A bounded multiplier in single precision is kept as integers, which are multiples of 1 / this.
FIXED_POINT_ONE = {torch.int16: 32767, torch.int8: 127}


@dataclass(frozen=True, eq=False)
class ActiveTerm:
    """The rows, the penalty, and the values that may change from one iteration to the next.

    Attributes
    ----------
    curvature
        The penalty's largest second derivative: rho for a split term, otherwise the weight.
    multipliers, denoised
        Of a split term and of a denoiser, for each owner of a block.
    """

    blocks: Blocks
    form: Form
    weight: Tensor
    curvature: Tensor
    multipliers: Store | None
    denoised: Store | None = None

    @cached_property
    def gain(self) -> Tensor:
        """rho / weight, which is finite also where the weight is zero."""
        return ratio(self.curvature, torch.maximum(self.weight, self.curvature / _LARGEST_GAIN))

    def block(self, owner: int, with_multiplier: bool = True) -> Block:
        held = self.multipliers[owner] if with_multiplier and self.multipliers is not None else None
        if held is not None and not held.is_complex():
            held = torch.view_as_complex(held.float() / FIXED_POINT_ONE[held.dtype])
        known = with_multiplier and self.denoised is not None and owner in self.denoised
        return Block(*self._divided[owner], held, self.denoised[owner] if known else None)  # type: ignore[index]

    def rows(self, owner: int, images: Frames) -> Tensor:
        """What the penalty is given."""
        rows = self.blocks.rows(owner, images)
        return rows if self.form.centre is None else rows - self.form.centre(owner).to(rows)

    def denoise(self, owner: int, images: Store) -> None:
        assert self.denoised is not None
        if owner in self.blocks.owners:
            rows = self.blocks.rows(owner, images)
            self.denoised[owner] = cast(Proximal, self.form).denoised(self.block(owner), rows)

    def set_multiplier(self, owner: int, value: Tensor) -> None:
        assert self.multipliers is not None
        if (dtype := self.multipliers.dtype_of(owner)) in FIXED_POINT_ONE:
            value = (torch.view_as_real(value) * FIXED_POINT_ONE[dtype]).round().to(dtype)
        self.multipliers[owner] = value

    def gradient(self, owner: int, images: Frames, reflected: bool = False) -> Tensor:
        """The derivative with respect to the owner's rows."""
        return self.form.gradient(self.block(owner), self.rows(owner, images), reflected)

    def hessian_product(self, owner: int, images: Frames, change: Tensor) -> Tensor:
        """The second derivative at fixed y, times a change of the owner's rows."""
        rows = self.blocks.rows(owner, images) if self.form.curved else None
        return self.form.hessian_product(self.block(owner, with_multiplier=False), rows, change)

    @cached_property
    def _divided(self) -> list[tuple[Tensor, Tensor, Tensor]]:
        weights, curvatures, gains = map(self.blocks.divide, (self.weight, self.curvature, self.gain))
        return list(zip(weights, curvatures, gains, strict=False))


class Kernels:
    """Sums run over the rows that a frame owns, and gradients over the rows that touch it."""

    def __init__(self, terms: Sequence[ActiveTerm], device: torch.device) -> None:
        self.terms = terms
        self._zero = torch.zeros((), dtype=torch.float64, device=device)

    def add_gradient(self, total: Tensor, frame: int, images: Store, reflected: bool) -> Tensor:
        """total + the analytic gradient, which may take the place of ``total``."""
        for term, blocks, owner in self._touching(frame):
            total = total + blocks.transposed_part(owner, frame, term.gradient(owner, images, reflected))
        return total

    def value_near(self, frame: int, images: Store, offset: Tensor, reflected: bool) -> Tensor:
        """The smoothed terms with ``offset`` added to the frame, as a graph for autograd."""
        total = self._zero
        for term, blocks, owner in self._touching(frame):
            rows, change = term.rows(owner, images), blocks.linear_part(owner, frame, offset)
            total = total + term.form.envelope(term.block(owner), rows, change, reflected)
        return total

    def add_hessian_product(self, total: Tensor, frame: int, images: Store, directions: Store) -> Tensor:
        """total + the Hessian at fixed y times the direction."""
        for term, blocks, owner in self._touching(frame):
            hessian_product = term.hessian_product(owner, images, blocks.rows(owner, directions))
            total = total + blocks.transposed_part(owner, frame, hessian_product)
        return total

    def curvature(self, frame: int, images: Store, directions: Store) -> Tensor:
        """The second derivative along the direction, at fixed y."""
        total = self._zero
        for term in self._owned_by(frame):
            change = term.blocks.rows(frame, directions)
            total = total + dot(change, term.hessian_product(frame, images, change))
        return total

    def slope(self, frame: int, images: Store, directions: Store, step: Tensor) -> Tensor:
        """The first derivative along the direction, at x + step d."""
        total = self._zero
        for term in self._owned_by(frame):
            change = term.blocks.rows(frame, directions)
            rows = term.rows(frame, images) + step * change
            total = total + dot(change, term.form.gradient(term.block(frame), rows.to(change.dtype)))
        return total

    def update_multipliers(self, frame: int, images: Store, damping: float) -> Tensor:
        """u <- u + damping (D x - y). Returns the regulariser's value, which needs the same rows."""
        total = self._zero
        for term in self._owned_by(frame):
            rows, block = term.rows(frame, images), term.block(frame, with_multiplier=bool(damping))
            with torch.no_grad():
                total = total + term.form.value(block.weight, rows)
            if block.multiplier is not None:
                full = cast(SplitForm, term.form).updated(block, rows)
                term.set_multiplier(frame, (1 - damping) * block.multiplier + damping * full)
        return total

    def _owned_by(self, frame: int) -> list[ActiveTerm]:
        return [term for term in self.terms if frame in term.blocks.owners]

    def _touching(self, frame: int) -> Iterator[tuple[ActiveTerm, FrameBlocks, int]]:
        for term in self.terms:
            for owner in term.blocks.touching(frame):
                yield term, cast(FrameBlocks, term.blocks), owner
