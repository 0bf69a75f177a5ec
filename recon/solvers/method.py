"""A method of minimising, as the loop and the ways of differentiating see it: a first state, and one step."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from recon.errors import ReconError
from recon.problem.forms import form_of
from recon.problem.measurements import Measurements
from recon.problem.problem import Problem, Start
from recon.problem.state import State
from recon.problem.terms import Regularizer, Term
from recon.problem.weights import Weight, value_at
from recon.solvers.settings import SolverSettings


class Method(nn.Module, ABC):
    """``Solver``, which has the arguments, adds the call."""

    Settings: type[SolverSettings] = SolverSettings
    # Only a solver that takes each gradient afresh forgets what rounding did to the last.
    _may_be_lean = False

    def __init__(
        self,
        terms: Sequence[Term] | Regularizer | None = None,
        settings: SolverSettings | None = None,
        rho: Weight | None = None,
    ) -> None:
        super().__init__()
        self.settings = settings or self.Settings()
        if not isinstance(self.settings, self.Settings):
            raise ReconError(f"{type(self).__name__} takes {self.Settings.__name__}.")
        terms = Regularizer() if terms is None else terms
        self.terms = nn.ModuleList(terms.terms() if isinstance(terms, Regularizer) else terms)
        self.rho = self.settings.rho if rho is None else rho

    def problem(self, data: Measurements) -> Problem:
        """Bind the terms to measurements."""
        how = self._rho_for, self._uses_autograd(), data.toeplitz, self._may_be_lean
        return Problem(data, list(self.terms), *how)  # type: ignore[arg-type]

    def start(self, problem: Problem, first: Start = None) -> State:
        """The state before the first step."""
        return problem.start(first)

    @abstractmethod
    def step(self, problem: Problem, state: State) -> None:
        """Advance the state by one iteration, without reading any value back from the device."""

    def review(self, state: State, objectives: Sequence[float]) -> None:
        """Between steps, adapt the state to how the objective has gone."""

    def _rho_for(self, weight: Tensor, iteration: int) -> Tensor:
        return weight.mean() / self.settings.threshold if self.rho is None else value_at(self.rho, iteration)

    def _uses_autograd(self) -> bool:
        if self.settings.gradient != "auto":
            return self.settings.gradient == "autograd"
        return not torch.is_grad_enabled() and any(form_of(term.penalty).curved for term in self.terms)  # type: ignore[arg-type]
