"""A state in mixed precision, against one in single precision and an independent optimum."""

import numpy as np
import pytest
import torch

from recon.runtime.storage import Halved, Storage
from recon.solvers import ADMM, VPAL, Measurements, VPALSettings, solve
from recon.solvers.checkpoint import Checkpoint
from recon.solvers.loop import iterate
from recon.solvers.problem import footprint
from tests.dense import fourier_matrix, random_complex, random_trajectory, relative_error
from tests.solvers.small import small_problem
from tests.solvers.test_optimum import optimum, weights_at

WEIGHTS = weights_at("l1", 1e-2)


def small(**options):
    problem = small_problem(dtype=torch.complex64, **options)
    problem.data.tolerance = 1e-3
    return problem


def solver(iterations, **options):
    return VPAL(WEIGHTS.terms(), VPALSettings(max_iterations=iterations, tolerance=0, **options))


@pytest.fixture
def mixed_precision(monkeypatch):
    return lambda: monkeypatch.setattr(footprint, "_MIXED_FROM_BYTES", 0)


@pytest.mark.parametrize("host_bytes", [np.inf, 0], ids=["memory", "disk"])
def test_a_halved_store_keeps_three_digits_at_any_size(host_bytes):
    store, values = Halved(Storage(host_bytes=host_bytes)), random_complex(3, 5).to(torch.complex64)
    for frame, size in enumerate((1e-20, 1e20)):
        store[frame] = size * values.conj()
        assert 0 < (store[frame] / size - values.conj()).abs().div(values.abs()).max() < 2**-8
    store.write_parts([0, 1], 4, torch.tensor([[1j, 2], [3, 4j]]))
    assert store.read_part(1, 4, 6).tolist() == store[1].flatten()[4:6].tolist() == [3, 4j]
    assert (store.nbytes, store.shape_of(0)) == (values.nbytes, values.shape)


@pytest.mark.parametrize(("toeplitz", "gradient"), [(False, "analytic"), (True, "autograd")])
def test_it_is_smaller_and_gives_the_same_image(toeplitz, gradient, mixed_precision):
    full = solve(solver(8, gradient=gradient), small(toeplitz=toeplitz).data)
    mixed_precision()
    found = solve(solver(8, gradient=gradient), small(toeplitz=toeplitz).data)
    assert found.state_bytes < 0.62 * full.state_bytes
    assert relative_error(found.image, full.image) < 5e-3


@pytest.mark.slow
def test_it_reaches_the_optimum(mixed_precision):
    mixed_precision()
    problem = small()
    reached = problem.objective(solve(solver(300), problem.data).image, WEIGHTS)
    assert reached == pytest.approx(optimum("l1", 1e-2), rel=3e-3)


def test_it_runs_on_a_device(mixed_precision, fake):
    mixed_precision()
    found, wanted = (solve(solver(4), small(device=name).data).image.cpu() for name in ("fake", "cpu"))
    assert relative_error(found, wanted) < 3e-3


@torch.no_grad()
def test_other_solvers_a_finer_tolerance_and_autograd_keep_all_bits(mixed_precision):
    mixed_precision()
    problem = solver(1).problem(small().data)
    assert problem.is_mixed_precision and not ADMM().problem(small().data).is_mixed_precision
    assert not solver(1).problem(small_problem(dtype=torch.complex64).data).is_mixed_precision
    with torch.enable_grad():
        assert not problem.is_mixed_precision


def test_it_continues_a_checkpoint_that_has_all_bits(mixed_precision, tmp_path):
    begun = solve(solver(3), small().data, checkpoint=Checkpoint(tmp_path, 1e9))
    mixed_precision()
    resumed = solve(solver(6), small().data, checkpoint=Checkpoint(tmp_path, 1e9))
    assert len(resumed.history) == 6
    assert relative_error(resumed.image, solve(solver(3), small().data, begun.image).image) < 1e-4


def test_transforms_at_a_loose_tolerance_leave_the_misfit_of_a_direct_sum(mixed_precision):
    """Large enough for the transform whose kernel narrows, and from a first image that is far off."""
    matrix = 16, 14, 12
    k, truth = random_trajectory(1500, matrix), torch.zeros(matrix, dtype=torch.complex128)
    truth[1:9, 2:11, :7] = 1
    direct = torch.from_numpy(fourier_matrix(k, matrix))
    samples = direct @ truth.flatten() + 0.02 * random_complex(len(k))
    data = Measurements(matrix, (1, 1))
    data.set_frame(0, k, samples[None].to(torch.complex64))
    method, first = solver(15), torch.zeros(matrix, dtype=torch.complex64)
    full = solve(method, data, first).image
    mixed_precision()
    with torch.no_grad():
        problem = method.problem(data)
        found = iterate(method, problem, state := method.start(problem, first), []).image
    assert problem._loose_fit.data.tolerance == 1e-2 and state.change < 0.1
    misfit, wanted = (float((direct @ x.flatten().to(direct.dtype) - samples).norm()) for x in (found, full))
    assert misfit == pytest.approx(wanted, rel=5e-3)
    assert float(state.residual[0].norm()) == pytest.approx(misfit, rel=1e-2)
    assert relative_error(found, full) < 1e-2
