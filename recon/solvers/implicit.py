"""The gradient of a minimiser, from its optimality condition.

At the solution, G = A^H (A x - b) + sum D^H p = 0, where p is the weighted penalty's derivative at D x. For a
split term, p = rho (I - prox)(D x + p / rho). A loss with gradient v in x then has the gradient
-Re <w, dG/dtheta> - Re <q, d(D x + (I - prox))/dtheta> in any parameter theta, where w and q solve the
linearised conditions with v on the right. They are solved as the problem itself is: by conjugate gradients
for w, inside updates of the linearised multipliers q.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any, cast

import torch
from torch import Tensor

from recon.errors import ReconError
from recon.runtime.conjugate_gradients import solve_linear
from recon.solvers.loop import iterate
from recon.solvers.method import Method
from recon.solvers.problem.forms import SplitForm
from recon.solvers.problem.kernels.plain import ActiveTerm
from recon.solvers.problem.measurements import Measurements
from recon.solvers.problem.problem import Problem
from recon.solvers.problem.state import State
from recon.solvers.problem.unknown import Start, X

#: A block of rows: its term, and the frame that owns it.
Key = tuple[ActiveTerm, int]


def require_one_process(data: Measurements) -> None:
    if data.frames.processes > 1:
        raise ReconError("Gradients do not pass between processes. Differentiate in one process.")


def implicit_image(solver: Method, data: Measurements, first: Start, steps: int, updates: int) -> X:
    """The x of an ordinary solve, with the minimiser's gradient."""
    require_one_process(data)
    problem = solver.problem(data)
    if problem.follows_its_path and torch.is_grad_enabled():
        raise ReconError("A Denoiser's solution depends on the first iterates. Use mode='unrolled'.")
    problem.weigh(first)
    with torch.no_grad():
        iterate(solver, problem, state := solver.start(problem, first), [])
        x = problem.unknown.flat(state.image)
    if torch.is_grad_enabled():
        with torch.no_grad():
            problem.complete(state)
        x = attach_implicit_gradient(problem, state, x, steps, updates)
    return problem.unknown.x(x)


def attach_implicit_gradient(problem: Problem, state: State, x: Tensor, steps: int, updates: int) -> Tensor:
    """The solution as one vector, with a graph that leads to the terms' and the data's parameters."""
    system, fixed_points = _Linearised(problem, state, x, steps, updates), dict[Key, Tensor]()

    def gradient(term: ActiveTerm, owner: int) -> Tensor:
        image = system.solution_under(term)
        if not term.form.split:
            return term.gradient(owner, image)
        block = term.block(owner)
        slope, fixed_point = cast(SplitForm, term.form).at_solution(block, term.blocks.rows(owner, image))
        if fixed_point.requires_grad:
            fixed_points[term, owner] = fixed_point
        # The solution does not depend on rho, which so gets a gradient of zero rather than none.
        return slope + 0 * block.curvature

    residual = problem.fit.residuals(problem.unknown.split(x))
    of_data = [problem.fit.gradient(frame, residual(frame)[0]) for frame in problem.frames.owned]
    condition = system.add_transposed(of_data, gradient)
    return _Minimiser.apply(x, system, list(fixed_points), condition, *fixed_points.values())


class _Minimiser(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, image: Tensor, system: "_Linearised", keys: list[Key], *conditions: Tensor
    ) -> Tensor:
        ctx.system, ctx.keys = system, keys
        ctx.set_materialize_grads(False)
        return image.clone()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, gradient: Tensor | None) -> tuple[Tensor | None, ...]:
        if gradient is None:
            return (None,) * (4 + len(ctx.keys))
        solution, multipliers = ctx.system.solve(gradient.resolve_conj().contiguous())
        return None, None, None, -solution, *(-multipliers[key] for key in ctx.keys)


class _Linearised:
    """(A^H A + sum D^H H D) w + sum D^H q = v, with q = J (q + rho D w) for each split term."""

    def __init__(self, problem: Problem, state: State, x: Tensor, steps: int, updates: int) -> None:
        self._problem, self._split, self._steps, self._updates = (
            problem,
            problem.unknown.split,
            steps,
            updates,
        )
        # Each term, with the frames of its component among all.
        self._terms = {
            term: slice(each.part.numbers.start, each.part.numbers.stop)
            for each in problem.regularizations
            for term in each.terms(state)
        }
        self._frames = self._split(x)

    def solution_under(self, term: ActiveTerm) -> list[Tensor]:
        return self._frames[self._terms[term]]

    def solve(self, right: Tensor) -> tuple[Tensor, dict[Key, Tensor]]:
        """w, and q for each block."""
        solution, residual = torch.zeros_like(right), right.clone()
        multipliers = {key: right.new_zeros(key[0].blocks.shape) for key in self._jacobians}
        of_solution, of_residual = self._split(solution), self._split(residual)
        for remaining in reversed(range(self._updates)):
            solution += solve_linear(self._apply, residual, self._steps)
            for (term, owner), jacobian in self._jacobians.items():
                before = multipliers[term, owner]
                multipliers[term, owner] = after = jacobian(
                    before + self._hessian_product(term, owner, of_solution)
                )
                if remaining:
                    for frame, part in term.blocks.transposed(owner, jacobian(after - before)).items():
                        of_residual[self._terms[term].start + frame].sub_(part)
        return solution, multipliers

    def add_transposed(self, frames: list[Tensor], rows_of: Callable[[ActiveTerm, int], Tensor]) -> Tensor:
        """The frames as one vector, plus D^H of every term's rows."""
        for term, own in self._terms.items():
            for owner in sorted(term.blocks.owners):
                for frame, part in term.blocks.transposed(owner, rows_of(term, owner)).items():
                    frames[own.start + frame] = frames[own.start + frame] + part
        return self._problem.unknown.flat(frames)

    @cached_property
    def _jacobians(self) -> dict[Key, Callable[[Tensor], Tensor]]:
        return {
            (term, owner): cast(SplitForm, term.form).jacobian(
                term.block(owner), term.blocks.rows(owner, self.solution_under(term))
            )
            for term in self._terms
            for owner in (sorted(term.blocks.owners) if term.form.split else ())
        }

    def _apply(self, direction: Tensor) -> Tensor:
        fit, frames = self._problem.fit, self._split(direction)

        def curved(term: ActiveTerm, owner: int) -> Tensor:
            product = self._hessian_product(term, owner, frames)
            return self._jacobians[term, owner](product) if term.form.split else product

        a_times_d = fit.a_times(frames)
        of_data = self._problem.frames.each(lambda frame: fit.gradient(frame, a_times_d(frame)))
        return self.add_transposed(of_data, curved)

    def _hessian_product(self, term: ActiveTerm, owner: int, direction: list[Tensor]) -> Tensor:
        change = term.blocks.rows(owner, direction[self._terms[term]])
        return term.hessian_product(owner, self.solution_under(term), change)
