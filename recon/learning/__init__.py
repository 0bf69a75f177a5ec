"""Gradients through the solvers, and weights that choose themselves."""

from recon.learning.differentiable import Differentiable

__all__ = ["Differentiable"]
