"""Fused and batched steps give the iterates of plain torch on the CPU, with little traffic."""

import logging
import math
import shutil

import pytest
import torch

from recon.operators import CardiacDifference, RespiratoryDifference, SpatialDifference
from recon.runtime import fusion
from recon.runtime.frames import FrameSet
from recon.runtime.storage import Storage
from recon.solvers import ADMM, VPAL, PaperVPAL, Regularizer, Term, VPALSettings, solve
from recon.solvers.problem.kernels import sweeps
from tests.dense import relative_error
from tests.device.fake import DEVICE, as_one_kernel, hardware
from tests.device.plugging import plugged_in
from tests.device.traffic import one_iteration, random_problem
from tests.solvers.small import small_problem
from tests.solvers.test_steps import solver_of

PLACES = {
    "batched": {},
    "in_fours": {"spare_bytes": 4 * 16 * 16 * 60},
    "one_by_one": {"spare_bytes": 0},
    "partly_spilled": {"device_bytes": 20_000},
    "on_disk": {"device_bytes": 0, "host_bytes": 20_000},
}


def on_device(solver, place, matrix=(5, 3, 4), frames=(3, 3), **options):
    frame_set = FrameSet(frames, Storage(DEVICE, **PLACES[place]))
    return solve(solver, small_problem(matrix, frames, frame_set=frame_set, **options).data).image.cpu()


@pytest.fixture
def plain(monkeypatch):
    def image(solver, matrix=(5, 3, 4), frames=(3, 3), **options):
        with monkeypatch.context() as patched:
            patched.setattr(sweeps, "can_fuse", lambda term: False)
            return solve(solver, small_problem(matrix, frames, **options).data).image

    return image


@pytest.mark.slow
@pytest.mark.parametrize("kind", [VPAL, PaperVPAL, ADMM])
@pytest.mark.parametrize(
    ("temporal", "place"),
    [("l1", "in_fours"), ("l2", "batched"), ("l2", "partly_spilled"), ("l1", "on_disk")],
)
def test_every_solver_gives_the_iterates_of_plain_torch(kind, temporal, place, fake, plain):
    solver = solver_of(kind, temporal, iterations=2)
    assert relative_error(on_device(solver, place), plain(solver)) < 1e-7
    assert hardware.counts["kernels"]


@pytest.mark.parametrize(
    ("matrix", "frames"), [((5, 4, 1), (2, 1)), ((3, 1, 5), (1, 1)), ((3, 2, 2), (1, 3))]
)
def test_slices_and_few_frames(matrix, frames, fake, plain):
    solver = solver_of(VPAL, iterations=3)
    assert relative_error(on_device(solver, "batched", matrix, frames), plain(solver, matrix, frames)) < 1e-7


@pytest.mark.parametrize(
    "terms",
    [
        Regularizer("huber", 0.01, 0.02, 0.03, spatial_penalty="isotropic", low_rank=0.01, low_rank_block=2),
        [Term(SpatialDifference, "l1", torch.linspace(0, 0.02, 4)), Term(CardiacDifference, "l1", 0.02)],
        [
            Term(RespiratoryDifference, lambda v: v.abs().square().sum(), 0.1),
            Term(SpatialDifference, "l2", 0.1),
        ],
    ],
)
def test_terms_without_a_kernel_run_beside_those_with_one(terms, fake, plain):
    solver = VPAL(terms, VPALSettings(max_iterations=2))
    wanted = plain(solver)
    assert relative_error(on_device(solver, "partly_spilled"), wanted) < 1e-6


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("g++"), reason="torch.compile needs a C++ compiler")
def test_the_compiled_kernels_give_the_iterates_of_plain_torch(plain, monkeypatch):
    # Probing the processor's vector units, and their headers, would take most of the time.
    monkeypatch.setattr("torch._inductor.config.cpp.vec_isa_ok", False)
    monkeypatch.setattr("torch._inductor.config.compile_threads", 1)
    solver, single = solver_of(VPAL, iterations=3), {"dtype": torch.complex64}
    wanted = plain(solver, **single)
    with plugged_in(lambda function: as_one_kernel(fusion.with_inductor(function))):
        assert relative_error(on_device(solver, "one_by_one", **single), wanted) < 2e-4
        assert fusion.has_compiler(DEVICE)


def test_a_compiler_that_fails_gives_one_warning_and_the_same_image(plain, caplog):
    def broken(function):
        raise RuntimeError("Failed to find C compiler.\nAnd much more.")

    solver = solver_of(VPAL, iterations=2)
    with plugged_in(broken), caplog.at_level(logging.WARNING, "recon"):
        assert relative_error(on_device(solver, "batched"), plain(solver)) < 1e-7
    (message,) = caplog.messages
    assert "(Failed to find C compiler.)" in message


def test_an_iteration_moves_little_and_waits_twice(fake):
    counts = one_iteration(random_problem((16, 16, 16), (6, 4), spare_bytes=0))
    assert counts["passes"] < 150
    assert counts["synchronisations"] == 2
    assert counts["copied_bytes"] < 100
    assert counts["sorts"] <= 2 * 24


@pytest.mark.slow
def test_small_frames_are_batched(fake):
    alone, batched = (one_iteration(random_problem((8, 8, 8), (6, 4), spare_bytes=n)) for n in (0, math.inf))
    # The regulariser takes about 13 launches for a frame alone.
    assert batched["operations"] < alone["operations"] - 10 * 24


@pytest.mark.slow
@pytest.mark.parametrize("states", [1, 4])
def test_spilled_frames_are_fetched_a_few_times_from_pinned_memory_and_ahead(states, fake):
    counts = one_iteration(random_problem((8, 8, 8), (7, states), device_bytes=0))
    assert 2 <= counts["most_fetches"] <= 8
    assert counts["synchronisations"] == 2
    assert counts["pageable_bytes"] < 100
    assert counts["bytes_ahead"] > 0.5 * counts["copied_bytes"]
