"""How a solve went, iteration by iteration."""

from collections.abc import Sequence
from typing import NamedTuple

# An objective this far above its lowest value for this many iterations is climbing.
_CLIMB, _CLIMB_ITERATIONS = 1.02, 3


class Iteration(NamedTuple):
    """The objective after one iteration, its time, and how far it moved the image relative to its norm."""

    objective: float
    seconds: float
    change: float


def has_converged(history: Sequence[Iteration], tolerance: float) -> bool:
    return len(history) >= 2 and all(each.change < tolerance for each in history[-2:])


def is_climbing(history: Sequence[Iteration]) -> bool:
    objectives = [each.objective for each in history]
    lowest = min(objectives, default=0.0)
    return lowest > 0 and min(objectives[-_CLIMB_ITERATIONS:]) > _CLIMB * lowest
