"""Faults that users of other toolboxes have met."""

import os
import subprocess
import sys

import pytest
import torch

from recon.errors import ReconError
from recon.operators import NUFFT, CoilSensing, Toeplitz
from tests.dense import fourier_matrix, random_complex, random_trajectory, relative_error


@pytest.mark.parametrize("tolerance", [1e-3, 1e-6])  # upsampling 1.25 and 2
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("shape", [(12, 10, 8), (9, 8, 7)])
def test_toeplitz_is_adjoint_after_forward_with_no_fitted_scale(shape, weighted, tolerance):
    nufft, x = NUFFT(random_trajectory(400, shape), shape, tolerance=tolerance), random_complex(*shape)
    weights = torch.linspace(0.1, 1, 400).double() if weighted else None
    wanted = nufft.adjoint(nufft(x) * (weights if weighted else 1))
    assert relative_error(Toeplitz(Toeplitz.kernel_of(nufft, weights))(x), wanted) < 5 * tolerance


@pytest.mark.parametrize("shape", [(16, 16, 16), (32, 32, 32), (192, 24, 24), (512, 512, 1)])
def test_single_precision_at_the_default_tolerance(shape):
    k, x = random_trajectory(20, shape).float(), random_complex(*shape, dtype=torch.complex64)
    assert relative_error(NUFFT(k, shape)(x), fourier_matrix(k.double(), shape) @ x.numpy().ravel()) < 2e-3


def test_a_tolerance_that_single_precision_cannot_meet_is_named():
    nufft = NUFFT(random_trajectory(5, (64, 64, 64)), (64, 64, 64), tolerance=1e-9)
    with pytest.raises(ReconError, match="Raise the tolerance"):
        nufft(torch.ones(64, 64, 64))


def test_a_strided_trajectory_of_another_precision():
    shape = (8, 6, 5)
    k, x = random_trajectory(60, shape)[::2], random_complex(*shape, dtype=torch.complex64)
    assert relative_error(NUFFT(k, shape)(x), fourier_matrix(k, shape) @ x.numpy().ravel()) < 2e-3


def test_points_may_overshoot_a_little_but_never_wrap_silently():
    assert NUFFT(torch.tensor([[4.3, 0, 0]]), (8, 8, 8)).output_shape == (1,)
    with pytest.raises(ReconError, match="wrap round"):
        NUFFT(torch.tensor([[8.0, 0, 0]]), (8, 8, 8))
    with pytest.raises(ReconError, match="NaN"):
        NUFFT(torch.tensor([[torch.nan, 0, 0]]), (8, 8, 8))


@pytest.mark.parametrize("shape", [(5, 4, 3), (6, 1, 5)])
@pytest.mark.parametrize("adjoint", [False, True])
def test_the_trajectory_gradient_matches_finite_differences(shape, adjoint):
    k = (0.9 * random_trajectory(7, shape)).requires_grad_()
    values = random_complex(2, *((7,) if adjoint else shape)).requires_grad_()

    def transform(k, values):
        nufft = NUFFT(k, shape, tolerance=1e-12)
        return nufft.adjoint(values) if adjoint else nufft(values)

    assert torch.autograd.gradcheck(transform, (k, values), fast_mode=True)
    assert torch.autograd.gradgradcheck(transform, (k, values), fast_mode=True)


def test_a_trajectory_that_is_a_parameter_is_trained():
    shape = (6, 6, 6)
    true, x = 0.8 * random_trajectory(20, shape), random_complex(*shape)
    wanted = torch.from_numpy(fourier_matrix(true, shape) @ x.numpy().ravel())
    k = torch.nn.Parameter(true + 0.05)
    nufft = NUFFT(k, shape)
    optimiser = torch.optim.Adam(nufft.parameters(), 0.01)
    for _ in range(60):
        optimiser.zero_grad()
        (nufft(x) - wanted).abs().square().sum().backward()
        optimiser.step()
    before = relative_error(NUFFT(true + 0.05, shape)(x), wanted)
    assert relative_error(nufft(x).detach(), wanted) < 0.1 * before
    with pytest.raises(ReconError, match="weights or trajectory"):
        Toeplitz.kernel_of(nufft)


def test_coil_maps_get_their_gradient():
    nufft, x = NUFFT(random_trajectory(9, (3, 3, 2)), (3, 3, 2)), random_complex(3, 3, 2)
    maps = random_complex(2, 3, 3, 2).requires_grad_()
    assert torch.autograd.gradcheck(lambda maps: (nufft @ CoilSensing(maps))(x), maps)


def python(code, **environment):
    done = subprocess.run(
        [sys.executable, "-c", code], env=os.environ | environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.slow
@pytest.mark.parametrize("first", ["torch, finufft", "finufft, torch"])
def test_both_openmp_runtimes_load_in_either_order(first):
    code = f"""
import {first}
from recon.operators import NUFFT
print(abs(NUFFT(torch.zeros(9000, 3), (16, 16, 16)).H(torch.ones(9000)).mean()).item())"""
    assert float(python(code, OMP_NUM_THREADS="2")) == pytest.approx(9000 / 64, rel=2e-3)


@pytest.mark.slow
def test_many_frames_keep_to_a_limit_of_one_thread():
    code = """
import psutil, torch
from recon.solvers import VPAL, Measurements, VPALSettings, solve
for backend in ("finufft", "torchkbnufft"):
    data = Measurements((6, 6, 6), (5, 4), backend=backend)
    for frame in range(20):
        data.set_frame(frame, torch.rand(30, 3), torch.randn(1, 30, dtype=torch.complex64))
    solve(VPAL(settings=VPALSettings(max_iterations=1)), data)
    print(torch.get_num_threads(), psutil.Process().num_threads())"""
    counts = list(map(int, python(code, OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1").split()))
    assert counts[::2] == [1, 1]
    assert (
        max(counts[1::2]) <= 4
    )  # with tqdm's monitor, and torch's own for the tasks that torchkbnufft forks


def test_a_solvers_timed_plan_leaves_the_rounding_of_other_transforms_as_it_was():
    generator, shape = torch.Generator().manual_seed(0), (48, 48, 48)
    plain = NUFFT(40 * torch.rand(100, 3, generator=generator) - 20, shape)
    image = torch.randn(shape, dtype=torch.complex64, generator=generator)
    before = plain(image)
    timed = NUFFT._from_points(plain.points, shape, "auto", 1e-3)(image.expand(12, *shape))
    assert torch.allclose(timed[0], before, atol=1e-4)
    for size in range(8, 16, 2):  # so that the plan is made again
        NUFFT(torch.zeros(1, 3), (size,) * 3)(torch.ones(size, size, size))
    assert torch.equal(plain(image), before)
