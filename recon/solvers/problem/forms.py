"""What a solver needs of a penalty, in torch operations on one block of rows v = D x.

A penalty that is not smooth is split: y = D x, with the scaled multiplier u. Minimising the augmented
Lagrangian over y gives y = prox(v + u) and leaves the Moreau envelope, whose derivative is rho (v + u - y).
So y itself is not stored, and one step serves every penalty. Only a denoiser's y is held through an
iteration, as it costs far more than the rest.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from recon.errors import ReconError
from recon.runtime.derivatives import derivative, recording
from recon.runtime.vectors import dot, ratio
from recon.solvers.problem.denoiser import Denoiser
from recon.solvers.problem.penalties import Distance, Penalty, squared_modulus


class Block(NamedTuple):
    """An ``ActiveTerm``'s values for one block of rows. Only a split term has a ``multiplier``."""

    weight: Tensor
    curvature: Tensor
    gain: Tensor
    multiplier: Tensor | None
    denoised: Tensor | None = None


class Form(ABC):
    """How one kind of penalty enters the solvers."""

    #: Whether it has multipliers, and rho for its curvature.
    split = False
    #: Whether the multipliers' modulus is at most 1, so that 16 bits hold them.
    bounded = False
    #: Whether the fused kernels have it.
    fusable = False
    #: Whether its curvature depends on the rows.
    curved = False
    #: Whether it may be given differences in time frame by frame.
    separable = True
    #: Whether ``value`` is the term's true share of the objective.
    exact = True
    #: Whether y is computed only with the gradient, and held until the next.
    denoises = False
    #: For each owner of a block, what is taken off its rows first.
    centre: Callable[[int], Tensor] | None = None

    @abstractmethod
    def value(self, weight: Tensor, rows: Tensor) -> Tensor:
        """The block's share of the objective."""

    @abstractmethod
    def gradient(self, block: Block, rows: Tensor, reflected: bool = False) -> Tensor:
        """The derivative with respect to the rows.

        With ``reflected``, u is the multiplier after its full update, as ADMM's x-step has it.
        """

    def envelope(self, block: Block, rows: Tensor, change: Tensor, reflected: bool) -> Tensor:
        """A function of ``change`` whose derivative at zero is ``gradient``, for autograd."""
        return self.value(block.weight, rows + change)

    def hessian_product(self, block: Block, rows: Tensor | None, change: Tensor) -> Tensor:
        """The second derivative times ``change``, with y held fixed. Only a curved form needs the rows."""
        return block.curvature * change


class SplitForm(Form):
    """A penalty that is reached through its proximal map."""

    split = True

    @abstractmethod
    def updated(self, block: Block, rows: Tensor) -> Tensor:
        """The multiplier after a full update."""

    @abstractmethod
    def jacobian(self, block: Block, rows: Tensor) -> Callable[[Tensor], Tensor]:
        """The product with J = I - prox' at v + u."""

    @abstractmethod
    def at_solution(self, block: Block, rows: Tensor) -> tuple[Tensor, Tensor]:
        """The gradient, and what moves the multiplier's fixed point, as graphs from the parameters."""


class Quadratic(Form):
    """Half the sum of squared moduli."""

    fusable = True

    def value(self, weight: Tensor, rows: Tensor) -> Tensor:
        return (weight * (squared_modulus(rows) / 2)).sum(dtype=torch.float64)

    def gradient(self, block: Block, rows: Tensor, reflected: bool = False) -> Tensor:
        return block.weight * rows


class Centred(Quadratic):
    """Half the squared ``Distance`` from an image."""

    fusable = False

    def __init__(self, distance: Distance) -> None:
        self.centre, self.distance = distance.image, distance


class Denoised(Form):
    """Half the squared distance from a ``Denoiser``'s last result."""

    denoises, exact = True, False

    def __init__(self, denoiser: Denoiser) -> None:
        self.denoiser = denoiser

    def value(self, weight: Tensor, rows: Tensor) -> Tensor:
        return weight.new_zeros((), dtype=torch.float64)

    def gradient(self, block: Block, rows: Tensor, reflected: bool = False) -> Tensor:
        return block.weight * (rows - (rows if block.denoised is None else block.denoised))

    def envelope(self, block: Block, rows: Tensor, change: Tensor, reflected: bool) -> Tensor:
        return dot(self.gradient(block, rows), change)


class Smooth(Form):
    """The user's own function, which autograd differentiates."""

    curved = True

    def __init__(self, function: Callable[[Tensor], Tensor]) -> None:
        self._function = function

    def value(self, weight: Tensor, rows: Tensor) -> Tensor:
        values = _real(self._function(rows))
        if values.numel() == 1 < weight.numel():
            raise ReconError("With a weight map, a smooth penalty must return its values without their sum.")
        return (weight * values).sum(dtype=torch.float64)

    def gradient(self, block: Block, rows: Tensor, reflected: bool = False) -> Tensor:
        return derivative(lambda v: self.value(block.weight, v), rows)

    def hessian_product(self, block: Block, rows: Tensor | None, change: Tensor) -> Tensor:
        assert rows is not None
        return derivative(lambda v: dot(self.gradient(block, v), change), rows)


class Modulus(SplitForm):
    """The sum of complex moduli, for which v + u - y = clip(v + u). u is in units of weight / rho."""

    bounded = fusable = True

    def value(self, weight: Tensor, rows: Tensor) -> Tensor:
        return (weight * rows.abs()).sum(dtype=torch.float64)

    def gradient(self, block: Block, rows: Tensor, reflected: bool = False) -> Tensor:
        clipped = self.updated(block, rows)
        return block.weight * (2 * clipped - _multiplier(block) if reflected else clipped)

    def envelope(self, block: Block, rows: Tensor, change: Tensor, reflected: bool) -> Tensor:
        moved = self._shifted(block, rows + change)
        square = squared_modulus(moved)
        huber = torch.where(square <= 1, square / 2, square.clamp(min=1).sqrt() - 0.5)
        if reflected:
            huber = 2 * huber - (_multiplier(block).conj() * moved).real
        return (ratio(block.weight, block.gain) * huber).sum(dtype=torch.float64)

    def updated(self, block: Block, rows: Tensor) -> Tensor:
        # No root is taken near zero, so the gradient there is finite.
        shifted = self._shifted(block, rows)
        return shifted * squared_modulus(shifted).clamp(min=1).rsqrt()

    def jacobian(self, block: Block, rows: Tensor) -> Callable[[Tensor], Tensor]:
        at = self._shifted(block, rows)

        def product(change: Tensor) -> Tensor:
            """The identity inside the unit disc; outside, the tangential part over the modulus."""
            square = squared_modulus(at)
            outside = square.clamp(min=1)
            radial = torch.where(square > 1, (at.conj() * change).real / outside, 0)
            return (change - radial * at) * outside.rsqrt()

        return product

    def at_solution(self, block: Block, rows: Tensor) -> tuple[Tensor, Tensor]:
        return block.weight * self.updated(block, rows).detach(), rows

    def _shifted(self, block: Block, rows: Tensor) -> Tensor:
        return rows * block.gain + _multiplier(block)


class Proximal(SplitForm):
    """Any ``Penalty``. The multiplier is rho u, which does not depend on rho."""

    def __init__(self, penalty: Penalty) -> None:
        self._penalty, self.separable, self.exact = penalty, penalty.separable, penalty.value is not None
        self.denoises = penalty.value is None

    def value(self, weight: Tensor, rows: Tensor) -> Tensor:
        if self._penalty.value is None:
            return weight.new_zeros((), dtype=torch.float64)
        values = _real(self._penalty.value(rows))
        if values.numel() == 1 < weight.numel():
            weight, self.exact = weight.mean(), False
        return (weight * values).sum(dtype=torch.float64)

    def gradient(self, block: Block, rows: Tensor, reflected: bool = False) -> Tensor:
        updated = self.updated(block, rows)
        return 2 * updated - _multiplier(block) if reflected else updated

    def envelope(self, block: Block, rows: Tensor, change: Tensor, reflected: bool) -> Tensor:
        return dot(self.gradient(block, rows, reflected), change)

    def updated(self, block: Block, rows: Tensor) -> Tensor:
        shifted = self._shifted(block, rows)
        return block.curvature * (
            self._removed(block, shifted) if block.denoised is None else shifted - block.denoised
        )

    def denoised(self, block: Block, rows: Tensor) -> Tensor:
        """y."""
        return self._prox(block, self._shifted(block, rows))

    def jacobian(self, block: Block, rows: Tensor) -> Callable[[Tensor], Tensor]:
        at = self._shifted(block, rows).detach().requires_grad_()
        with recording():
            removed = self._removed(block, at)
        return lambda change: torch.autograd.grad(removed, at, change, retain_graph=True)[0]

    def at_solution(self, block: Block, rows: Tensor) -> tuple[Tensor, Tensor]:
        block = block._replace(curvature=block.curvature.detach())
        removed = self._removed(block, self._shifted(block, rows).detach())
        return block.curvature * removed, rows + removed

    def _shifted(self, block: Block, rows: Tensor) -> Tensor:
        return rows + _multiplier(block) * ratio(torch.ones_like(block.curvature), block.curvature)

    def _removed(self, block: Block, shifted: Tensor) -> Tensor:
        return shifted - self._prox(block, shifted)

    def _prox(self, block: Block, shifted: Tensor) -> Tensor:
        # A copy, as a denoiser may work in place.
        kept = self._penalty.prox(shifted.clone(), ratio(block.weight, block.curvature))
        if not isinstance(kept, Tensor) or kept.shape != shifted.shape:
            found = tuple(kept.shape) if isinstance(kept, Tensor) else type(kept).__name__
            raise ReconError(f"prox(v, t) must return a tensor like v, {tuple(shifted.shape)}, not {found}.")
        return kept.to(shifted.dtype).resolve_conj()


def form_of(penalty: str | Penalty | Callable[[Tensor], Tensor]) -> Form:
    if isinstance(penalty, Penalty):
        return Proximal(penalty)
    if isinstance(penalty, Denoiser):
        return Denoised(penalty)
    if isinstance(penalty, Distance):
        return Centred(penalty)
    if callable(penalty):
        return Smooth(penalty)
    if penalty not in ("l1", "l2"):
        raise ReconError(f"A penalty is 'l1', 'l2', a Penalty or a smooth function, not {penalty!r}.")
    return Modulus() if penalty == "l1" else Quadratic()


def _multiplier(block: Block) -> Tensor:
    assert block.multiplier is not None
    return block.multiplier


def _real(values: Tensor) -> Tensor:
    values = torch.as_tensor(values)
    if values.is_complex():
        raise ReconError("A penalty's value must be real. Take the modulus of its complex argument.")
    return values
