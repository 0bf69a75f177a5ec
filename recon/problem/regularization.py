"""Terms of the regulariser on one frame, in torch: for any device, operator, penalty and weight."""

from collections.abc import Iterator, Sequence
from typing import cast

import torch
from torch import Tensor

from recon.problem.active import ActiveTerm
from recon.problem.blocks import FrameBlocks
from recon.problem.forms import SplitForm
from recon.runtime.storage import Store
from recon.runtime.vectors import dot


class Regularization:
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
            rows, change = blocks.rows(owner, images), blocks.linear_part(owner, frame, offset)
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
            rows = term.blocks.rows(frame, images) + step * change
            total = total + dot(change, term.form.gradient(term.block(frame), rows.to(change.dtype)))
        return total

    def update_multipliers(self, frame: int, images: Store, damping: float) -> Tensor:
        """u <- u + damping (D x - y). Returns the regulariser's value, which needs the same rows."""
        total = self._zero
        for term in self._owned_by(frame):
            rows, block = term.blocks.rows(frame, images), term.block(frame, with_multiplier=bool(damping))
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
