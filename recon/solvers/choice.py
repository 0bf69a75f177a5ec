"""From settings to the solver that takes them."""

from collections.abc import Sequence

from recon.errors import ReconError
from recon.solvers.admm import ADMM
from recon.solvers.base import Solver, SolverSettings
from recon.solvers.problem.terms import Regularizer, Term
from recon.solvers.vpal import VPAL
from recon.solvers.vpal_paper import PaperVPAL
from recon.targets import find_subclass

SOLVERS: dict[str, type[Solver]] = {kind.Settings.name: kind for kind in (VPAL, PaperVPAL, ADMM)}


def make_solver(settings: SolverSettings, terms: Sequence[Term] | Regularizer) -> Solver:
    if settings._target_ is not None:
        return find_subclass(settings._target_, Solver, "solver")(terms, settings)  # type: ignore[type-abstract]
    if settings.name not in SOLVERS:
        raise ReconError(f"No solver is called {settings.name!r}. Give its settings _target_='module.Class'.")
    return SOLVERS[settings.name](terms, settings)
