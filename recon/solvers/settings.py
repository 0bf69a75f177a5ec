"""What every solver can be told."""

import math
from dataclasses import dataclass, field

from recon.errors import ReconError, require_choice


@dataclass
class SolverSettings:
    """What every solver can be told.

    Attributes
    ----------
    name
        Which solver these settings belong to. It is not a choice.
    max_iterations
        The most iterations to run.
    tolerance
        Stop once two iterations in a row each move the image by less than this share of its norm. Zero runs
        exactly ``max_iterations``.
    rho
        The augmented Lagrangian's penalty parameter. By default each term that is not smooth has its mean
        weight / ``threshold``.
    threshold
        The shrinkage threshold that sets rho where it is not given.
    gradient
        ``autograd``, ``analytic``, or ``auto``: autograd if a term is the user's own function. For the
        built-in terms it costs over a tenth more at every size, so they get their analytic form.
    _target_
        ``module.Class`` of a solver that is not built in, by which a configuration names it.
    """

    name: str = ""
    max_iterations: int = 40
    tolerance: float = 3e-3
    rho: float | None = None
    threshold: float = 0.005
    gradient: str = "auto"
    _target_: str | None = field(default=None, kw_only=True, repr=False)

    def __post_init__(self) -> None:
        if self.name != type(self).name:
            raise ReconError(f"solver.name cannot be set. Choose the solver with solver={self.name}.")
        require_choice("solver.gradient", self.gradient, "auto", "autograd", "analytic")
        if self.max_iterations < 0 or not 0 <= self.tolerance < math.inf:
            raise ReconError("solver.max_iterations and solver.tolerance must be finite and not negative.")
        if not all(0 < value < math.inf for value in (self.threshold, 1 if self.rho is None else self.rho)):
            raise ReconError("solver.rho and solver.threshold must be finite and above zero.")

    @property
    def label(self) -> str:
        """What to call the solver in a record."""
        return self._target_ or self.name
