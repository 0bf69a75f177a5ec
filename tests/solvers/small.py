"""A problem small enough for dense matrices."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.linalg import block_diag

from recon.solvers import Measurements
from tests.dense import difference_matrix, fourier_matrix, random_complex, random_trajectory, spatial_matrix


@dataclass
class Small:
    data: Measurements
    encoding: np.ndarray
    samples: np.ndarray
    differences: tuple

    def objective(self, image, weights):
        x = np.asarray(image).ravel()
        spatial, cardiac, respiratory = (abs(d @ x) for d in self.differences)
        if weights.temporal == "l2":
            cardiac, respiratory = cardiac**2 / 2, respiratory**2 / 2
        misfit = np.linalg.norm(self.encoding @ x - self.samples) ** 2 / 2
        temporal = weights.cardiac * cardiac.sum() + weights.respiratory * respiratory.sum()
        return misfit + weights.spatial * spatial.sum() + temporal


def small_problem(
    matrix=(4, 3, 3), frames=(3, 2), dtype=torch.complex128, frame_set=None, empty=(), **options
):
    shape = (*frames, *matrix)
    maps = 0.7 + 0.3 * random_complex(2, *matrix, seed=5)
    truth = torch.zeros(shape, dtype=torch.complex128)
    truth[:, :, 1:3, :2] = 1
    truth[0, :, 2] = 0.5j
    tolerance = 1e-9 if dtype == torch.complex128 else 1e-4
    data = Measurements(matrix, frame_set or frames, maps.to(dtype), tolerance=tolerance, **options)
    blocks, samples = [], []
    for frame, image in enumerate(truth.flatten(0, 1)):
        count = 0 if frame in empty else 12 + frame
        k, weights = random_trajectory(count, matrix, seed=frame), torch.linspace(0.3, 1, count).double()
        plain = np.vstack([fourier_matrix(k, matrix) * coil.numpy().ravel() for coil in maps])
        b = torch.from_numpy(plain @ image.numpy().ravel()).view(2, count)
        b = b + 0.05 * random_complex(2, count, seed=frame)
        data.set_frame(frame, k, b.to(dtype), weights)
        root = np.tile(np.sqrt(weights.numpy()), 2)
        blocks.append(root[:, None] * plain)
        samples.append(root * b.numpy().ravel())
    differences = spatial_matrix(shape), difference_matrix(shape, 0, cyclic=True), difference_matrix(shape, 1)
    return Small(data, block_diag(*blocks), np.concatenate(samples), differences)


def tabulated(data):
    """The same operator, applied as the matrices that it gives. That is quicker for thousands of steps."""
    basis = torch.eye(np.prod(data.matrix), dtype=data.frame_samples.dtype_of(0)).view(-1, *data.matrix)
    tables = [torch.stack([data.forward(f, each).flatten() for each in basis], 1) for f in data.frames.owned]
    adjoints, coils = [table.mH.resolve_conj() for table in tables], len(data.coil_maps)
    data.forward = lambda frame, image: (tables[frame] @ image.flatten()).view(coils, -1)
    data.adjoint = lambda frame, samples: (adjoints[frame] @ samples.flatten()).view(data.matrix)
    return data


@torch.no_grad()
def bare_steps(solver, data):
    """The solver's steps alone, with no loop that reads values or safeguards them."""
    problem = solver.problem(data)
    state = solver.start(problem)
    for _ in range(solver.settings.max_iterations):
        solver.step(problem, state)
    return state.image.stack()
