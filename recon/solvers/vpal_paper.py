"""Algorithm 1 of Yang et al., line for line."""

from dataclasses import dataclass

import torch

from recon.errors import require_choice
from recon.problem.problem import Problem, Start
from recon.problem.state import State
from recon.runtime.vectors import ratio
from recon.solvers.base import Solver, SolverSettings
from recon.solvers.line_search import find_step

_SECANT_STEPS = 3


@dataclass
class PaperVPALSettings(SolverSettings):
    """Settings of ``PaperVPAL``.

    Attributes
    ----------
    step
        ``exact`` as Algorithm 1 prints it, or ``linearised`` as the paper's Discussion has it.
    """

    name: str = "vpal_paper"
    step: str = "exact"

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("solver.step", self.step, "exact", "linearised")


class PaperVPAL(Solver):
    """The published VPAL, with Fletcher-Reeves directions.

    f is the augmented Lagrangian with y eliminated, as in ``VPAL``; ``step`` numbers the algorithm's lines.
    It carries its direction across full multiplier updates, and so diverges once an l1 weight is strong. Its
    arguments are those of ``Solver``.
    """

    Settings = PaperVPALSettings
    settings: PaperVPALSettings

    def start(self, problem: Problem, first: Start = None) -> State:
        state = problem.start(first)  # x0 = A'b unless given; mu0 = 0
        state.scalars["gradient_norm"] = problem.store_gradient(state)  # r0 = grad f(x0)
        problem.update_direction(state, None)  # d0 = -r0
        return state

    def step(self, problem: Problem, state: State) -> None:
        # 3: alpha = argmin f(x + alpha d)
        line = problem.line(state)
        slope = problem.slope(state, line, torch.zeros_like(line.curvature))
        alpha = find_step(problem, state, line, slope, _SECANT_STEPS if self.settings.step == "exact" else 0)
        # 4: x = x + alpha d
        state.change = problem.move(state, line, alpha)
        # 5: r = grad f(x)
        gradient_norm = problem.store_gradient(state)
        # 6: beta = r'r / (previous r'r)
        beta = ratio(gradient_norm, state.scalars["gradient_norm"])
        # 7: d = -r + beta d
        problem.update_direction(state, beta)
        # 8, 9: y = shrink(Ds x + mu); mu = mu + Ds x - y
        problem.update_multipliers(state, damping=1)
        # 2: k = k + 1
        state.scalars["gradient_norm"] = gradient_norm
        state.iteration += 1
