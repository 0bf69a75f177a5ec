"""A term as one iteration sees it."""

from dataclasses import dataclass
from functools import cached_property
from typing import cast

import torch
from torch import Tensor

from recon.problem.blocks import Blocks
from recon.problem.forms import Block, Form, Proximal
from recon.runtime.stencils import FIXED_POINT_ONE
from recon.runtime.storage import Store
from recon.runtime.vectors import ratio

# Stands for rho / weight where the weight is zero. Its square is still finite in single precision.
_LARGEST_GAIN = 1e8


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

    def gradient(self, owner: int, images: Store | Tensor, reflected: bool = False) -> Tensor:
        """The derivative with respect to the owner's rows."""
        return self.form.gradient(self.block(owner), self.blocks.rows(owner, images), reflected)

    def hessian_product(self, owner: int, images: Store | Tensor, change: Tensor) -> Tensor:
        """The second derivative at fixed y, times a change of the owner's rows."""
        rows = self.blocks.rows(owner, images) if self.form.curved else None
        return self.form.hessian_product(self.block(owner, with_multiplier=False), rows, change)

    @cached_property
    def _divided(self) -> list[tuple[Tensor, Tensor, Tensor]]:
        weights, curvatures, gains = map(self.blocks.divide, (self.weight, self.curvature, self.gain))
        return list(zip(weights, curvatures, gains, strict=False))
