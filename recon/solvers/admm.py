"""The alternating direction method of multipliers: the paper's baseline."""

from dataclasses import dataclass

from torch import Tensor

from recon.constraints import Count, Index
from recon.runtime.conjugate_gradients import take_steps
from recon.runtime.vectors import combine, dot
from recon.solvers.base import Solver, SolverSettings
from recon.solvers.problem.problem import Problem, SearchLine
from recon.solvers.problem.state import State


@dataclass
class ADMMSettings(SolverSettings):
    """Settings of ``ADMM``.

    Attributes
    ----------
    cg_steps
        Conjugate-gradient steps on the x-subproblem in each iteration, starting from the last x.
    """

    name: str = "admm"
    max_iterations: Index = 15
    cg_steps: Count = 4


class ADMM(Solver):
    """ADMM that updates its data residual by recurrence: an iteration applies A and A^H ``cg_steps`` times.

    An iteration sets y = prox(D x + u) and u = u + D x - y for each split term. It then takes conjugate-
    gradient steps on 1/2 |A x - b|^2 + sum rho / 2 |D x - y + u|^2 + the smooth terms. Its arguments are
    those of ``Solver``.
    """

    Settings = ADMMSettings
    settings: ADMMSettings

    def step(self, problem: Problem, state: State) -> None:
        # y = prox(D x + u) and u = u + D x - y; the x-subproblem sees them only through its first gradient.
        gradient_norm = problem.store_gradient(state, reflected=True)
        problem.update_multipliers(state, damping=1)

        lines, distances = list[SearchLine](), list[Tensor]()

        def curvature_after(beta: Tensor | None) -> Tensor:
            problem.update_direction(state, beta)
            lines.append(problem.line(state))
            return lines[-1].curvature

        def advance(alpha: Tensor, last: bool) -> Tensor:
            distances.append(problem.move(state, lines[-1], alpha))
            return gradient_norm if last else _advance_gradient(problem, state, alpha)

        take_steps(self.settings.cg_steps, gradient_norm, curvature_after, advance)
        problem.update_multipliers(state, damping=0)
        state.change = sum(distances[1:], distances[0])
        state.iteration += 1


def _advance_gradient(problem: Problem, state: State, alpha: Tensor) -> Tensor:
    """g <- g + alpha H d. Returns |g|^2."""
    product = problem.hessian_product(state)

    def advance(frame: int) -> Tensor:
        state.gradient[frame] = gradient = combine(1, state.gradient[frame], alpha, product(frame))
        return dot(gradient, gradient)

    return problem.frames.total(advance)
