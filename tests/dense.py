"""Dense matrices written from the definitions, sharing nothing with the operators."""

import numpy as np
import torch


def random_complex(*shape, seed=0, dtype=torch.complex128):
    return torch.randn(*shape, dtype=dtype, generator=torch.Generator().manual_seed(seed))


def random_trajectory(samples, shape, seed=0):
    k = (np.random.default_rng(seed).random((samples, 3)) - 0.5) * shape
    return torch.from_numpy(k * (np.array(shape) > 1))


def fourier_matrix(trajectory, shape):
    positions = (np.indices(shape).reshape(3, -1).T - np.array(shape) // 2) / shape
    return np.exp(-2j * np.pi * np.asarray(trajectory) @ positions.T) / np.sqrt(np.prod(shape))


def difference_matrix(shape, axis, cyclic=False):
    size = shape[axis]
    along = np.roll(np.eye(size), 1, axis=1) - np.eye(size)
    if not cyclic:
        along[-1] = 0
    before, after = int(np.prod(shape[:axis])), int(np.prod(shape[axis + 1 :]))
    return np.kron(np.kron(np.eye(before), along), np.eye(after))


def spatial_matrix(shape):
    return np.vstack([difference_matrix(shape, axis) for axis in range(len(shape) - 3, len(shape))])


def relative_error(found, wanted):
    found, wanted = np.asarray(found).ravel(), np.asarray(wanted).ravel()
    return np.linalg.norm(found - wanted) / np.linalg.norm(wanted)
