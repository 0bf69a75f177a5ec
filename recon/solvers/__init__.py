"""The problem and its solvers. They know operators, and nothing of scanners, files or Hydra."""

from recon.solvers.admm import ADMM, ADMMSettings
from recon.solvers.base import Solver, SolverSettings
from recon.solvers.loop import Solution, solve
from recon.solvers.problem.component import Component
from recon.solvers.problem.denoiser import Denoiser
from recon.solvers.problem.measurements import Measurements
from recon.solvers.problem.penalties import Huber, IsotropicTV, LocallyLowRank, Penalty
from recon.solvers.problem.terms import Learnable, Regularizer, Term
from recon.solvers.vpal import VPAL, VPALSettings
from recon.solvers.vpal_paper import PaperVPAL, PaperVPALSettings

__all__ = [
    "ADMM",
    "VPAL",
    "ADMMSettings",
    "Component",
    "Denoiser",
    "Huber",
    "IsotropicTV",
    "Learnable",
    "LocallyLowRank",
    "Measurements",
    "PaperVPAL",
    "PaperVPALSettings",
    "Penalty",
    "Regularizer",
    "Solution",
    "Solver",
    "SolverSettings",
    "Term",
    "VPALSettings",
    "solve",
]
