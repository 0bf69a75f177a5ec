"""Every way of computing a step gives the same iterates, at the same number of transforms."""

import pytest
import torch

from recon.errors import ReconError
from recon.operators.backends.flatiron import Finufft
from recon.runtime.frames import FrameSet
from recon.runtime.storage import Storage
from recon.solvers import ADMM, VPAL, Measurements, PaperVPAL, Regularizer, solve
from recon.solvers.problem.kernels import cpu, sweeps
from tests.dense import random_complex, random_trajectory, relative_error
from tests.solvers.small import bare_steps, small_problem

SOLVERS = pytest.mark.parametrize("kind", [VPAL, PaperVPAL, ADMM])
OBJECTIVES = pytest.mark.parametrize("temporal", ["l1", "l2"])


def solver_of(kind, temporal="l1", iterations=5, **settings):
    settings = kind.Settings(max_iterations=iterations, tolerance=0, rho=0.1, **settings)
    return kind(Regularizer(temporal, 0.01, 0.02, 0.03), settings)


def image_of(kind, temporal="l1", gradient="analytic", **options):
    return solve(solver_of(kind, temporal, gradient=gradient), small_problem(**options).data).image


@SOLVERS
@OBJECTIVES
@pytest.mark.parametrize("toeplitz", [False, True])
def test_autograd_gives_the_analytic_iterates(kind, temporal, toeplitz):
    found = image_of(kind, temporal, "autograd", toeplitz=toeplitz)
    assert relative_error(found, image_of(kind, temporal)) < 1e-7


@SOLVERS
@OBJECTIVES
@pytest.mark.parametrize(
    ("matrix", "frames"), [((5, 3, 4), (3, 2)), ((5, 4, 1), (2, 1)), ((3, 1, 5), (1, 1))]
)
def test_compiled_loops_give_the_iterates_of_torch(kind, temporal, matrix, frames, monkeypatch):
    monkeypatch.setattr(cpu, "_SLAB_VOXELS", 24)
    cpu._masks.cache_clear()
    compiled = image_of(kind, temporal, matrix=matrix, frames=frames)
    monkeypatch.setattr(sweeps, "can_fuse", lambda term: False)
    assert relative_error(compiled, image_of(kind, temporal, matrix=matrix, frames=frames)) < 1e-9


@SOLVERS
@pytest.mark.parametrize("gradient", ["autograd", "analytic"])
def test_single_precision_and_16_bit_multipliers_stay_close(kind, gradient):
    assert relative_error(image_of(kind, gradient=gradient, dtype=torch.complex64), image_of(kind)) < 1e-3


@SOLVERS
@pytest.mark.parametrize(("host_bytes", "workers"), [(0, 1), (9000, 2), (1e9, 3)])
def test_the_disk_and_the_threads_change_nothing(kind, host_bytes, workers, tmp_path):
    frames = FrameSet((3, 2), Storage(host_bytes=host_bytes, folder=tmp_path), workers)
    assert relative_error(image_of(kind, frame_set=frames, empty=(2,)), image_of(kind, empty=(2,))) < 1e-12
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("gradient", ["autograd", "analytic"])
@pytest.mark.parametrize(("kind", "pairs"), [(VPAL, 1), (PaperVPAL, 1), (ADMM, 4)])
def test_transforms_per_iteration(kind, pairs, gradient, monkeypatch):
    calls = []
    for name in ("forward", "adjoint"):
        real = getattr(Finufft, name)
        monkeypatch.setattr(Finufft, name, lambda *given, real=real: calls.append(real) or real(*given))
    counts = []
    solver = solver_of(kind, iterations=3, gradient=gradient)
    solve(solver, small_problem().data, should_stop=lambda *_: counts.append(len(calls)))
    assert counts[2] - counts[1] == counts[1] - counts[0] == 2 * pairs * 6


@SOLVERS
@pytest.mark.parametrize("gradient", ["autograd", "analytic"])
def test_zero_data_give_a_zero_image(kind, gradient):
    data = Measurements((4, 4, 4), (2, 2))
    for frame, count in enumerate((5, 0, 3, 9)):
        data.set_frame(
            frame, random_trajectory(count, (4, 4, 4)), torch.zeros(1, count, dtype=torch.complex64)
        )
    solution = solve(solver_of(kind, gradient=gradient), data)
    assert not solution.image.any()
    assert [each.objective for each in solution.history] == [0] * 5


@pytest.mark.slow
@SOLVERS
@pytest.mark.parametrize("gradient", ["autograd", "analytic"])
@pytest.mark.parametrize("toeplitz", [False, True])
def test_a_step_stays_on_the_device(kind, gradient, toeplitz, device):
    data = small_problem(dtype=torch.complex64, device=device, toeplitz=toeplitz).data
    image = bare_steps(solver_of(kind, gradient=gradient), data)
    assert image.device.type == device
    assert relative_error(image.cpu(), image_of(kind)) < 1e-2


def test_frames_stream_through_a_device_that_is_too_small(device):
    frames = FrameSet((3, 2), Storage(torch.empty(0, device=device).device, device_bytes=600))
    store, values = frames.new_store(), random_complex(6, 18)
    for frame, value in enumerate(values):
        store[frame] = value
    assert [store._frames[frame].device.type for frame in store] == [device] * 2 + ["cpu"] * 4
    assert {store[frame].device.type for frame in store} == {device}
    frames = FrameSet((3, 2), Storage(frames.storage.device, device_bytes=6000))
    assert relative_error(image_of(VPAL, frame_set=frames).cpu(), image_of(VPAL)) < 1e-2


def test_the_first_image_is_left_as_it_was():
    data = small_problem().data
    first = random_complex(*data.shape)
    solve(solver_of(VPAL), data, first)
    assert torch.equal(first, random_complex(*data.shape))


def test_mistakes_are_named():
    data = small_problem().data
    with pytest.raises(ReconError, match="first image must have the shape"):
        solve(VPAL(), data, torch.zeros(2, 2, 2))
    with pytest.raises(ReconError, match="not finite"):
        solve(VPAL(), data, torch.full(data.matrix, torch.nan))
    data.coil_maps = data.coil_maps[:1]
    with pytest.raises(ReconError, match="need coil maps of shape"):
        solve(VPAL(), data)
    with pytest.raises(ReconError, match="Frame 0 has no measurements"):
        solve(VPAL(), Measurements((4, 4, 4), (1, 1)))
