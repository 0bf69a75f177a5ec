"""A dense forward model that couples all frames, and the same problem in CVXPY's terms."""

import math

import numpy as np
import torch

from recon.operators import LinearOperator
from recon.solvers import Measurements
from tests.dense import random_complex

SHAPE = (3, 1, 3, 2, 2)
SIZE = math.prod(SHAPE)


class Dense(LinearOperator):
    def __init__(self, matrix, shape):
        super().__init__(shape, matrix.shape[:1])
        self.matrix = matrix

    def _forward(self, x):
        return x.flatten(-len(self.input_shape)) @ self.matrix.T

    def _adjoint(self, y):
        return (y @ self.matrix.conj()).unflatten(-1, self.input_shape)


def toy(shape=SHAPE, gain=1):
    """Measurements, and their A and b as arrays."""
    size = math.prod(shape)
    matrix = random_complex(2 * size, size) / math.sqrt(3 * size)
    truth = torch.zeros(shape, dtype=torch.complex128)
    truth[:, :, 1:] = 1
    truth[0, :, 2] = 0.5j
    samples = gain * (matrix @ truth.flatten() + 0.05 * random_complex(2 * size, seed=1))
    return Measurements.from_operator(Dense(matrix, shape), samples), matrix.numpy(), samples.numpy()


def least_squares(a, b, hessian):
    return np.linalg.solve(a.conj().T @ a + hessian, a.conj().T @ b)


def shrink(v, t):
    return torch.sgn(v) * (v.abs() - t).clamp(min=0)


def run(kind, terms, data, iterations, **settings):
    return kind(terms, kind.Settings(max_iterations=iterations, tolerance=1e-7, **settings))(data)
