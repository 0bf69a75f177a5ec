"""Linear conjugate gradients (Hestenes and Stiefel, 1952), for every quadratic problem in the package."""

from collections.abc import Callable

import torch
from torch import Tensor

from recon.runtime.vectors import dot, ratio


def take_steps(
    steps: int,
    product: Tensor,
    curvature_after: Callable[[Tensor | None], Tensor],
    advance: Callable[[Tensor, bool], Tensor],
) -> None:
    """The recurrence alone, for vectors that the caller keeps wherever it likes.

    Parameters
    ----------
    product
        <r, z> at the start, for the residual r and its preconditioned form z.
    curvature_after
        Sets d = z + beta d, or d = z if it is given None, and returns <d, H d>.
    advance
        Moves by alpha d, and returns the new <r, z>. That is not used if its second argument, ``last``, is
        true.
    """
    beta = None
    for remaining in reversed(range(steps)):
        previous, product = product, advance(ratio(product, curvature_after(beta)), not remaining)
        beta = ratio(product, previous)


def solve_linear(
    apply: Callable[[Tensor], Tensor],
    residual: Tensor,
    steps: int,
    preconditioner: Tensor | None = None,
    inner: Callable[[Tensor, Tensor], Tensor] = dot,
) -> Tensor:
    """x for ``apply(x) = residual``, starting from zero. What x leaves of ``residual`` takes its place.

    ``preconditioner`` is a diagonal. An ``inner`` product that keeps an axis solves one system for each
    entry.
    """

    def preconditioned() -> Tensor:
        return residual if preconditioner is None else preconditioner * residual

    solution = direction = response = torch.zeros_like(residual)
    favoured = preconditioned()

    def curvature_after(beta: Tensor | None) -> Tensor:
        nonlocal direction, response
        direction = favoured.clone() if beta is None else direction.mul_(beta).add_(favoured)
        response = apply(direction)
        return inner(direction, response)

    def advance(alpha: Tensor, last: bool) -> Tensor:
        nonlocal favoured
        solution.add_(alpha * direction)
        residual.sub_(alpha * response)
        favoured = preconditioned()
        return inner(residual, favoured)

    take_steps(steps, inner(residual, favoured), curvature_after, advance)
    return solution
