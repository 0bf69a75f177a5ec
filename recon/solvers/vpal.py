"""Variable projection augmented Lagrangian, preconditioned and safeguarded."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated

import torch
from annotated_types import Interval
from torch import Tensor

from recon.constraints import Count, NotNegative, one_of
from recon.solvers.base import Solver, SolverSettings
from recon.solvers.descent import DIRECTIONS, beta_of, find_step, renew_gradient
from recon.solvers.problem.problem import Problem
from recon.solvers.problem.state import State
from recon.solvers.problem.unknown import Start

# Iterations without a new lowest objective before the safeguard takes over.
_PATIENCE = 10


@dataclass
class VPALSettings(SolverSettings):
    """Settings of ``VPAL``.

    Attributes
    ----------
    direction
        ``polak_ribiere``, ``fletcher_reeves`` or ``hestenes_stiefel``.
    step, secant_steps
        The step length: ``linearised``, or ``exact``, which refines that by so many secant steps. Those need
        no NUFFT.
    damping
        The share of the full multiplier update that each iteration makes.
    preconditioner_shift
        The constant that approximates the data term in the preconditioner across frames; zero turns the
        preconditioner off. In a region of interest, the data term's own spectrum is used instead, plus a
        tenth of this constant. Where a prior image outweighs the other terms, none is used.
    """

    name: str = "vpal"
    direction: Annotated[str, one_of(*DIRECTIONS)] = "polak_ribiere"
    step: Annotated[str, one_of("exact", "linearised")] = "exact"
    secant_steps: Count = 1
    damping: Annotated[float, Interval(gt=0, le=1)] = 0.05
    preconditioner_shift: NotNegative = 0.3


class VPAL(Solver):
    """Nonlinear conjugate gradients on the augmented Lagrangian with y eliminated.

    With y = prox(D x + u) for each split term, the gradient is g = A^H (A x - b) + sum rho D^H (D x + u - y),
    plus that of the smooth terms. An iteration sets d = -P g + beta d for a preconditioner P across frames,
    x = x + alpha d, and u = u + damping (D x - y). It applies A and A^H once each. Its arguments are those of
    ``Solver``.
    """

    Settings = VPALSettings
    settings: VPALSettings
    _allows_mixed_precision = True

    def start(self, problem: Problem, first: Start = None) -> State:
        is_plain = type(self).step is VPAL.step and not torch.is_grad_enabled()
        return problem.start(first, for_one_step=is_plain and problem.is_well_conditioned)

    def step(self, problem: Problem, state: State) -> None:
        if state.iteration:
            problem.complete(state)
        fresh = "product" not in state.scalars
        product, with_previous, with_direction = renew_gradient(problem, state, fresh)
        if problem.is_well_conditioned and state.iteration == 1:
            with_previous = -with_direction  # the first direction has taken the first gradient's place
        shift = 0 if problem.is_well_conditioned else self.settings.preconditioner_shift
        if shift and (preconditioned := problem.precondition(state, shift)) is not None:
            product = preconditioned
        beta = None if fresh else self._beta(state, product, with_previous, with_direction)
        problem.update_direction(state, beta)

        slope = -product if beta is None else beta * with_direction - product
        line = problem.line(state)
        secant_steps = self.settings.secant_steps if self.settings.step == "exact" else 0
        state.change = problem.move(state, line, find_step(problem, state, line, slope, secant_steps))
        # Where the first step is likely the last, the multipliers wait for a second.
        waits = problem.is_well_conditioned and not state.iteration
        problem.update_multipliers(state, 0 if waits else state.notes.get("damping", self.settings.damping))
        state.scalars.update(product=product, slope=slope)
        state.iteration += 1

    def review(self, state: State, objectives: Sequence[float]) -> None:
        """Fall back on the method of multipliers if the damped updates stop lowering the objective.

        The multipliers are then held until the gradient is below a tolerance, and updated in full. The
        tolerances are summable, which is the condition under which that method converges.
        """
        notes, product = state.notes, float(state.scalars["product"].detach())
        if "updates" not in notes:
            if len(objectives) <= _PATIENCE or min(objectives[-_PATIENCE:]) < min(objectives[:-_PATIENCE]):
                return
            notes.update(updates=0, first_product=product, damping=1)
        if notes["damping"]:
            # The objective has changed, so the old direction is no longer conjugate.
            del state.scalars["product"]
            notes.update(updates=notes["updates"] + 1, damping=0)
        elif product <= notes["first_product"] / notes["updates"] ** 2.2:
            notes["damping"] = 1

    def _beta(self, state: State, product: Tensor, with_previous: Tensor, with_direction: Tensor) -> Tensor:
        rise = with_direction - state.scalars["slope"]
        beta = beta_of(self.settings.direction, product, state.scalars["product"], with_previous, rise)
        descends = beta * with_direction < product
        return torch.where(descends, beta.clamp(min=0), 0)
