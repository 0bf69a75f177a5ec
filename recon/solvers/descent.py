"""Nonlinear conjugate gradients: the direction d = -z + beta d, and the step along it.

z is the preconditioned gradient. The objective is convex along d.
"""

import torch
from torch import Tensor

from recon.runtime.vectors import dot, ratio
from recon.solvers.problem.problem import Problem, SearchLine
from recon.solvers.problem.state import State

DIRECTIONS = ("polak_ribiere", "fletcher_reeves", "hestenes_stiefel")

_LONGEST_STRIDE = 4


def renew_gradient(problem: Problem, state: State, fresh: bool = False) -> Tensor:
    """Put g into the state. Returns <g, g>, and unless it is the first, <g, previous z> and <g, d>."""
    gradient = problem.gradient(state)

    def replace_gradient(frame: int) -> Tensor:
        new = gradient(frame)
        others = [new] * 3 if fresh else [new, state.gradient[frame], state.direction[frame]]
        products = torch.stack([dot(new, other) for other in others])
        state.gradient[frame] = new
        return products

    return problem.frames.total(replace_gradient)


def beta_of(direction: str, product: Tensor, previous: Tensor, with_previous: Tensor, rise: Tensor) -> Tensor:
    """From <g, z>, its previous value, <g, previous z>, and <g - previous g, d>."""
    if direction == "fletcher_reeves":
        return ratio(product, previous)
    return ratio(product - with_previous, previous if direction == "polak_ribiere" else rise)


def find_step(problem: Problem, state: State, line: SearchLine, slope: Tensor, secant_steps: int) -> Tensor:
    """The linearised step -slope / curvature, refined towards the zero of the slope.

    The curvature is an upper bound for the built-in penalties, so the linearised step never overshoots.
    Secant steps then extrapolate, and interpolate once the minimum lies between two trials.
    """
    step = ratio(-slope, line.curvature)
    # Steps are counted in linearised steps, and slopes in the first slope: the search starts at (0, -1).
    downhill = -slope
    short, short_slope = torch.zeros_like(step), -torch.ones_like(step)
    long, long_slope = torch.zeros_like(step), torch.zeros_like(step)
    trial = torch.ones_like(step)
    for _ in range(secant_steps):
        found = ratio(problem.slope(state, line, trial * step) * downhill, downhill.square())
        past = found > 0
        gain = ratio(-found * (trial - short), found - short_slope)
        further = trial + torch.minimum(gain, _LONGEST_STRIDE * trial)
        short, short_slope = torch.where(past, short, trial), torch.where(past, short_slope, found)
        long, long_slope = torch.where(past, trial, long), torch.where(past, found, long_slope)
        between = short + ratio(-short_slope * (long - short), long_slope - short_slope)
        trial = torch.where(long_slope > 0, between, further)
    return trial * step
