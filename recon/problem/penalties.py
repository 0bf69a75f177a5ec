"""Penalties that are given by their value and their proximal map."""

import math
from collections.abc import Callable

import torch
from torch import Tensor, nn

from recon.errors import ReconError


class Penalty(nn.Module):
    """A convex penalty g, which need not be smooth, or a denoiser.

    Parameters
    ----------
    value
        g(v), for the complex output v of a term's operator: a real scalar, or a tensor that is to be summed,
        which a weight map can then weight. None for a denoiser, which the objective leaves out, and which
        is called once in an iteration.
    prox
        ``prox(v, t)`` is the argmin over y of t g(y) + |y - v|^2 / 2, in the shape of v. t is the real tensor
        weight / rho: a scalar, or for a weight map one that broadcasts to v.
    separable
        Whether g is a sum over frames. Differences in time then come to it frame by frame, as (x, y, z),
        which saves holding the whole image's.

    Examples
    --------
    >>> l1 = Penalty(torch.abs, lambda v, t: torch.sgn(v) * (v.abs() - t).clamp(min=0))
    >>> l1.prox(torch.tensor([3j]), torch.tensor(1.0))
    tensor([0.+2.j])
    """

    def __init__(
        self,
        value: Callable[[Tensor], Tensor] | None,
        prox: Callable[[Tensor, Tensor], Tensor],
        separable: bool = False,
    ) -> None:
        super().__init__()
        if not callable(prox) or not (value is None or callable(value)):
            raise ReconError("A Penalty takes a function value(v) or None, and a function prox(v, t).")
        self.value, self.prox, self.separable = value, prox, separable

    def extra_repr(self) -> str:
        return "denoiser" if self.value is None else ""


class IsotropicTV(Penalty):
    """g(v) = sum over voxels of (|v_x|^2 + |v_y|^2 + |v_z|^2)^(1/2), for the (..., 3, x, y, z) differences.

    With ``SpatialDifference`` it is the total variation that favours no direction of an edge.
    """

    def __init__(self) -> None:
        super().__init__(self._value, self._prox, separable=True)

    def _value(self, v: Tensor) -> Tensor:
        return self._square(v).sqrt()

    def _prox(self, v: Tensor, t: Tensor) -> Tensor:
        return v * (1 - _share(t, self._square(v), t))

    def _square(self, v: Tensor) -> Tensor:
        if v.ndim < 4 or v.shape[-4] != 3:
            raise ReconError(f"IsotropicTV takes spatial differences (3, x, y, z), not {tuple(v.shape)}.")
        return squared_modulus(v).sum(-4, keepdim=True)


class Huber(Penalty):
    """g(v) = the sum of |v|^2 / (2 delta) where |v| <= delta, and of |v| - delta / 2 elsewhere.

    It keeps edges as the l1 norm does, and does not flatten gentle slopes into steps.

    Parameters
    ----------
    delta
        In the image's units, where bright tissue is about 1.
    """

    def __init__(self, delta: float = 0.01) -> None:
        super().__init__(self._value, self._prox, separable=True)
        if not 0 < delta < math.inf:
            raise ReconError(f"Huber's delta must be finite and above zero, not {delta}.")
        self.delta = delta

    def extra_repr(self) -> str:
        return f"delta={self.delta:g}"

    def _value(self, v: Tensor) -> Tensor:
        square = squared_modulus(v)
        linear = square.clamp(min=self.delta**2).sqrt() - self.delta / 2
        return torch.where(square <= self.delta**2, square / (2 * self.delta), linear)

    def _prox(self, v: Tensor, t: Tensor) -> Tensor:
        return v * (1 - _share(t, squared_modulus(v), t + self.delta))


def squared_modulus(values: Tensor) -> Tensor:
    return values.real.square() + values.imag.square()


def _share(t: Tensor, square: Tensor, floor: Tensor) -> Tensor:
    """t / max(modulus, floor). No root is taken near zero, so the gradient there is finite."""
    return t * torch.maximum(square, floor**2).clamp(min=1e-20).rsqrt()
