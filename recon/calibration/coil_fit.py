"""Least-squares images, coil by coil, of a body that may be wider than the field of view."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from recon.io.scan.geometry import Shape
from recon.io.scan.grids import smoothed
from recon.operators import NUFFT, Toeplitz
from recon.runtime.conjugate_gradients import solve_linear

#: Of the transforms for all but the heart itself. The models that they serve err by some per cent.
TOLERANCE = 1e-2
# Relative to the brightest tissue: what the fit may put where it saw nothing, and where it stops favouring.
_FLOOR, _BRIGHT_QUANTILE = 0.05, 0.97


@dataclass(frozen=True, eq=False)
class NormalEquations:
    """F^H W F x = F^H W b for each coil: the Toeplitz kernel, and the (coils, x, y, z) right-hand side."""

    kernel: Tensor
    gridded: Tensor

    @staticmethod
    def of(trajectory: Tensor, samples: Tensor, weights: Tensor, matrix: Shape) -> NormalEquations:
        nufft = NUFFT(trajectory, matrix, tolerance=TOLERANCE)
        return NormalEquations(Toeplitz.kernel_of(nufft, weights), nufft.adjoint(samples * weights))

    def __add__(self, other: NormalEquations) -> NormalEquations:
        return NormalEquations(self.kernel + other.kernel, self.gridded + other.gridded)

    def solve(self, iterations: int, support: Tensor) -> Tensor:
        """Conjugate gradients, preconditioned by ``support``, so that signal goes where the body is."""
        return solve_linear(Toeplitz(self.kernel), self.gridded.clone(), iterations, support, _dots)


def support_of(images: Tensor) -> Tensor:
    """(x, y, z) near 1 in tissue and small in air, from (coils, x, y, z) images."""
    smooth = smoothed(magnitude(images), 1.5, "reflect")
    bright = float(smooth.flatten()[:: smooth.numel() // 2**20 + 1].quantile(_BRIGHT_QUANTILE))
    return (smooth / (bright or 1)).clamp_(_FLOOR, 1)


def magnitude(images: Tensor) -> Tensor:
    """The root of the sum of squares over the first axis."""
    return power_of(images).sqrt()


def power_of(images: Tensor) -> Tensor:
    """The sum of squares over the first axis. A sum over an axis of two numbers would be far slower."""
    squares = torch.view_as_real(images).square()
    real, imag = (squares[0] if len(squares) == 1 else squares.sum(0)).unbind(-1)
    return real + imag


def wiener(power: Tensor, noise: Tensor) -> Tensor:
    """The share of a power that is not noise."""
    return (1 - noise / power.clamp(min=1e-30)).clamp_(min=0)


def _dots(a: Tensor, b: Tensor) -> Tensor:
    return (torch.view_as_real(a) * torch.view_as_real(b)).sum((1, 2, 3, 4)).view(-1, 1, 1, 1)
