"""The preconditioner in k-space, against a dense inverse and the optimum that it must not move."""

import numpy as np
import pytest
import torch

from recon.calibration.gridding import mean_sampling
from recon.solvers import VPAL, Measurements, Regularizer, VPALSettings, solve
from tests.dense import difference_matrix, random_complex, relative_error
from tests.solvers.small import small_problem, tabulated

SMOOTH = Regularizer("l2", 0, 0.4, 0.1)


def solver(iterations, weights=SMOOTH):
    return VPAL(weights.terms(), VPALSettings(max_iterations=iterations, tolerance=0))


def test_it_is_the_inverse_of_a_convolution_plus_the_differences_between_frames():
    data = small_problem().data
    data._sampling = 0.1 + torch.rand(data.matrix, generator=torch.Generator().manual_seed(0))
    problem = solver(1).problem(data)
    state, gradient = problem.start(None), random_complex(*data.shape)
    for frame, values in enumerate(gradient.flatten(0, 1)):
        state.gradient[frame] = values.clone()
    product = problem.precondition(state, shift=0.5)

    fourier = np.ones((1, 1))
    for size in data.matrix:
        fourier = np.kron(fourier, np.fft.fft(np.eye(size), norm="ortho"))
    convolution = fourier.conj().T @ np.diag(data._sampling.numpy().ravel() + 0.05) @ fourier
    beat, breath = difference_matrix(data.shape, 0, cyclic=True), difference_matrix(data.shape, 1)
    hessian = np.kron(np.eye(6), convolution) + 0.4 * beat.T @ beat + 0.1 * breath.T @ breath
    wanted = np.linalg.solve(hessian, gradient.numpy().ravel())
    assert relative_error(state.gradient.stack().ravel(), wanted) < 1e-6
    assert float(product) == pytest.approx(np.vdot(gradient.numpy().ravel(), wanted).real)


@pytest.mark.slow
def test_it_leaves_the_optimum_where_it_is():
    plain, sampled = small_problem(), small_problem()
    sampled.data._sampling = mean_sampling(sampled.data, torch.device("cpu"))
    weights = Regularizer("l1", 0.01, 0.02, 0.01)
    found, wanted = (solve(solver(150, weights), tabulated(each.data)).image for each in (sampled, plain))
    assert plain.objective(found, weights) == pytest.approx(plain.objective(wanted, weights), rel=3e-3)


def test_it_spares_iterations_where_the_edge_of_k_space_is_thinly_sampled():
    matrix, objectives = (12, 12, 12), []
    data, truth = Measurements(matrix, (4, 1)), random_complex(*matrix).to(torch.complex64)
    k = torch.cartesian_prod(*[torch.arange(-6.0, 6)] * 3)
    for frame in range(4):
        data.set_frame(frame, k, torch.zeros(1, len(k), dtype=truth.dtype), 1 / (1 + k.square().sum(1) / 2))
        data.frame_samples[frame] = data.forward(frame, truth)
    for sampling in (None, mean_sampling(data, torch.device("cpu"))):
        data._sampling = sampling
        objectives.append(solve(solver(4), data, torch.zeros_like(truth)).history[-1].objective)
    assert objectives[1] < objectives[0] / 5
