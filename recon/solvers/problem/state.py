"""Everything that a solver carries from one iteration to the next."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

from torch import Tensor

from recon.runtime.storage import Store


@dataclass
class State:
    """Arrays are stores of frames, and scalars are float64 tensors.

    Attributes
    ----------
    image, direction, gradient
        x, the search direction d, and the last gradient, preconditioned if the solver does that.
    residual, misfit
        The data term's residual and value at x.
    a_times_d
        What a unit step along d adds to the residual: A d, or A^H A d for a residual in image space. It lives
        within one step.
    multipliers, denoised
        For each term that has them, by its position: u, and a denoiser's last result.
    objective, change
        The objective at x, and how far the last step moved x relative to its norm.
    scalars
        What else a solver's step remembers.
    notes
        Plain numbers that its review between steps remembers.
    """

    image: Store
    direction: Store
    gradient: Store
    residual: Store
    a_times_d: Store
    multipliers: dict[int, Store]
    misfit: Tensor
    objective: Tensor
    change: Tensor
    iteration: int = 0
    scalars: dict[str, Tensor] = field(default_factory=dict)
    notes: dict[str, float] = field(default_factory=dict)
    denoised: dict[int, Store] = field(default_factory=dict)

    @property
    def is_for_one_step(self) -> bool:
        """Whether it still lacks what ``Problem.complete`` adds."""
        return self.gradient is self.direction

    def arrays(self) -> dict[str, Store]:
        """The stores that the next step depends on."""
        named = {name: getattr(self, name) for name in ("image", "direction", "gradient", "residual")}
        named |= {f"denoised{index}": store for index, store in self.denoised.items()}
        return named | {f"multipliers{index}": store for index, store in self.multipliers.items()}

    def fork(self) -> State:
        """A state with the same tensors. A step that autograd records leaves the original as it was."""
        stores = {name: held.fork() for name, held in vars(self).items() if isinstance(held, Store)}
        multipliers = {index: store.fork() for index, store in self.multipliers.items()}
        copies: dict[str, Any] = stores | {"scalars": dict(self.scalars), "notes": dict(self.notes)}
        denoised = {index: store.fork() for index, store in self.denoised.items()}
        return replace(self, **copies, multipliers=multipliers, denoised=denoised)
