"""How the terms are weighed where aligned respiratory states share their data."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from torch import Tensor

from recon.operators import RespiratoryDifference
from recon.problem.terms import reweighted
from recon.solvers import Regularizer, Term

# The states hold each edge once for each of them, so the data count this much more for each, up to a limit.
_DATA_PER_STATE, _MOST_DATA = 0.75, 3.0
# Coarse noise is hardly shared, and would flicker. So the temporal weights keep this share of their strength
# beside the data. In noisy data they stop at this many times the configured one, as more would clip systole.
_TEMPORAL_SHARE, _MOST_TEMPORAL = 0.8, 1.2
# The squared differences weigh this much beside well-sampled data. More would erase a change of filling.
_TIE = 0.3


@dataclass(frozen=True)
class Sharing:
    """Among this many states; one shares nothing. ``data_weight`` is below 1 for noisy data."""

    states: int = 1
    data_weight: float = 1.0

    @property
    def emphasis(self) -> float:
        """The factor on the samples' weights."""
        return self.data_weight * (min(_DATA_PER_STATE * self.states, _MOST_DATA) if self.states > 1 else 1)

    def terms(self, regularizer: Regularizer, weights: Sequence[float | Tensor] | None = None) -> list[Term]:
        """The terms that a run solves, from the regulariser's own three weights or from those given."""
        if self.states == 1:
            return regularizer.terms() if weights is None else reweighted(regularizer, *weights)
        spatial, cardiac, respiratory = regularizer.weights() if weights is None else weights
        gain = max(1, self.emphasis * min(_TEMPORAL_SHARE / self.data_weight, _MOST_TEMPORAL))
        tie = Term(RespiratoryDifference, "l2", _TIE * self.emphasis)
        return [*reweighted(regularizer, spatial, gain * cardiac, gain * respiratory), tie]
