"""An unknown of several components, in several contrasts, against dense matrices."""

import subprocess
import sys
from functools import cache
from pathlib import Path

import cvxpy
import numpy as np
import pytest
import torch
import torch.distributed as dist
from torch import nn

import recon
from recon.learning import Differentiable
from recon.operators import NUFFT, Framewise, Identity, Resample, Signal, SpatialDifference
from recon.runtime import processes
from recon.runtime.frames import FrameSet
from recon.runtime.storage import Storage
from recon.solvers import ADMM, VPAL, Component, Denoiser, Learnable, Measurements, PaperVPAL, Term, solve
from recon.solvers.checkpoint import Checkpoint
from tests.dense import random_complex, relative_error
from tests.solvers.problem.mixed import FRAMES, MATRIX, SHAPES, flat, mixed_problem, water_terms

SOLVERS = [VPAL, PaperVPAL, ADMM]
mixed = cache(mixed_problem)


def solver(kind, penalty, iterations, **settings):
    return kind(water_terms(penalty), kind.Settings(max_iterations=iterations, tolerance=0, **settings))


def some_x():
    return {name: random_complex(*shape, seed=len(name)) for name, shape in SHAPES.items()}


@cache
def briefly(kind, dtype=torch.complex128):
    return flat(solve(solver(kind, "l1", 3), mixed("l1", dtype=dtype).data).x)


def test_autograd_gives_the_analytic_gradient_and_the_dense_one():
    problem, x = mixed(), {name: each.requires_grad_() for name, each in some_x().items()}
    A, b = problem.data.operator, problem.data.samples
    ((A(x) - b).abs().square().sum() / 2).backward()
    normal = problem.encoding.conj().T @ problem.encoding @ flat(x)
    dense = normal - problem.encoding.conj().T @ problem.samples
    assert relative_error(flat({name: each.grad for name, each in x.items()}), dense) < 1e-7
    assert relative_error(flat(A.H(A(x) - b)), dense) < 1e-7
    assert relative_error(flat(A.gram(x)), normal) < 1e-7
    assert relative_error(sum(A[name](x[name]) for name in x).detach(), A(x).detach()) < 1e-12


@pytest.mark.parametrize("kind", SOLVERS)
def test_each_solver_takes_the_same_steps_by_autograd(kind):
    by_autograd = solve(solver(kind, "l1", 3, gradient="autograd"), mixed("l1").data)
    assert by_autograd.gradient == "autograd"
    assert relative_error(flat(by_autograd.x), briefly(kind)) < 1e-8


@pytest.mark.parametrize(("kind", "iterations"), [(VPAL, 45), (PaperVPAL, 80), (ADMM, 8)])
def test_each_solver_finds_the_dense_solution(kind, iterations):
    problem = mixed(toeplitz=True)
    steps = {"cg_steps": 20} if kind is ADMM else {}
    solution = solve(solver(kind, "l2", iterations, **steps), problem.data)
    wanted = problem.minimiser()
    assert relative_error(flat(solution.x), wanted) < 2e-3
    misfit = np.linalg.norm(problem.encoding @ wanted - problem.samples) ** 2
    penalties = sum(weight * np.linalg.norm(rows @ wanted) ** 2 for weight, rows in problem.rows)
    assert solution.history[-1].objective == pytest.approx((misfit + penalties) / 2, rel=1e-5)
    assert torch.allclose(solution.image, problem.data.to_image(solution.x))
    assert [term["component"] for term in solution.terms] == ["water"] * 3 + ["fat"] + ["drift"] * 2


@pytest.mark.slow
@pytest.mark.parametrize("kind", [VPAL, ADMM])
def test_the_solvers_for_strong_l1_terms_reach_their_optimum(kind):
    problem, x = mixed("l1", toeplitz=True), cvxpy.Variable(92, complex=True)
    objective = cvxpy.sum_squares(problem.encoding @ x - problem.samples) / 2
    objective += sum(weight * cvxpy.norm1(rows[rows.any(1)] @ x) for weight, rows in problem.rows)
    best = cvxpy.Problem(cvxpy.Minimize(objective)).solve(cvxpy.CLARABEL)
    solving = solver(kind, "l1", 300, threshold=0.3)
    x.value = flat(
        solve(solving, problem.data, should_stop=lambda _, steps: steps[-1].objective < 1.001 * best).x
    )
    assert best * (1 - 1e-6) < objective.value < 1.001 * best


@pytest.mark.parametrize("toeplitz", [False, True])
@pytest.mark.parametrize("kind", SOLVERS)
def test_a_budget_of_nothing_and_two_workers_change_no_step(kind, toeplitz, tmp_path):
    frames = FrameSet(FRAMES, Storage(host_bytes=0, folder=tmp_path), workers=2)
    solution = solve(solver(kind, "l1", 3), mixed_problem("l1", frames, toeplitz=toeplitz).data)
    assert relative_error(flat(solution.x), briefly(kind)) < 1e-6
    assert not any(frames.storage._claimed.values())


@pytest.mark.parametrize(("kind", "room"), [(VPAL, 1e9), (VPAL, 2000), (PaperVPAL, 1e9), (ADMM, 2000)])
def test_a_device_takes_the_steps_of_the_cpu_also_when_frames_spill_from_it(kind, room, device):
    frames = FrameSet(FRAMES, Storage(torch.empty(0, device=device).device, device_bytes=room))
    data = mixed_problem("l1", frames, torch.complex64).data
    solution = solve(solver(kind, "l1", 3), data)
    assert solution.x["fat"].device.type == device
    assert relative_error(flat(solution.x), briefly(kind)) < 2e-3


def test_gradients_pass_whatever_the_budget(tmp_path):
    found = []
    for frames in FRAMES, FrameSet(FRAMES, Storage(host_bytes=0, folder=tmp_path)):
        data = mixed_problem("l2", frames).data
        maps = data.coil_maps.requires_grad_()
        solver(VPAL, "l2", 1)(data)["fat"].abs().sum().backward()
        found.append(maps.grad)
    assert found[0].any() and torch.allclose(*found)


def test_a_solve_goes_on_from_its_checkpoint(tmp_path):
    solve(solver(VPAL, "l1", 2), mixed("l1").data, checkpoint=Checkpoint(tmp_path, 1e9))
    continued = solve(solver(VPAL, "l1", 3), mixed("l1").data, some_x(), checkpoint=Checkpoint(tmp_path))
    assert relative_error(flat(continued.x), briefly(VPAL)) < 1e-10


def test_mixed_precision_stays_near_and_is_recorded():
    data = mixed_problem("l1", dtype=torch.complex64).data
    data.mixed_precision = True
    solution = solve(solver(VPAL, "l1", 3), data)
    assert 1e-4 < relative_error(flat(solution.x), briefly(VPAL)) < 2e-2
    assert solution.precision["rest_of_state"] == "bfloat16"


class Halving(nn.Module):
    def forward(self, x):
        return x / 2


def with_a_denoiser(data):
    fat = Component(
        SHAPES["fat"], data.components["fat"].operator, [Term(Identity, Denoiser(Halving()), 0.5)]
    )
    return data.with_components(dict(data.components) | {"fat": fat})


def as_a_rank(rank, folder):
    """Of three, so that some have no frame of a component."""
    dist.init_process_group("gloo", f"file://{folder}/rendezvous", rank=rank, world_size=3)
    with recon.across_ranks("cpu"):
        data = mixed_problem("l1", processes.frame_set(FRAMES, Storage(), 1)).data
        for index, (kind, each) in enumerate(
            [*((kind, data) for kind in SOLVERS), (VPAL, with_a_denoiser(data))]
        ):
            solve(solver(kind, "l1", 2), each, checkpoint=Checkpoint(folder / str(index), 1e9))
            solution = solve(solver(kind, "l1", 3), each, checkpoint=Checkpoint(folder / str(index)))
            data.frames.gather(solution.frames)
            if rank == 0:
                torch.save([solution.image, solution.history[-1].objective], folder / f"{index}.pt")
    dist.barrier()


@pytest.mark.slow
def test_ranks_take_the_steps_of_one_process(tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
    command = [sys.executable, "-m", __name__, tmp_path]
    ranks = [subprocess.Popen([*command, rank], cwd=Path(__file__).parents[3]) for rank in "012"]
    assert [each.wait(600) for each in ranks] == [0, 0, 0]
    data = mixed("l1").data
    for index, (kind, each) in enumerate(
        [*((kind, data) for kind in SOLVERS), (VPAL, with_a_denoiser(data))]
    ):
        wanted, (image, objective) = solve(solver(kind, "l1", 3), each), torch.load(tmp_path / f"{index}.pt")
        assert relative_error(image, wanted.image) < 1e-8
        assert objective == pytest.approx(wanted.history[-1].objective, rel=1e-9)


def two_parts(weight, factors, basis, coupled):
    """Plain images of two contrasts: a static component, and one in a subspace."""
    parts = {
        "static": Component((1, 1, 2, 1, 1), Signal((2, 1, 1), factors), [Term(Identity, "l2", weight)]),
        "moving": Component(
            (2, 1, 2, 1, 1), Signal((2, 1, 1), [1.0, 1.0]), [Term(Identity, "l2", 0.1)], basis
        ),
    }
    b = random_complex(3, 1, 2, 2, 1, 1)
    if coupled:
        return Measurements.from_operator(Identity(b.shape), b).with_components(parts), b
    A = Framewise([Identity(b.shape[2:])] * 3, (3, 1))
    return Measurements.from_operator(A, A(b)).with_components(parts), b


@pytest.mark.parametrize("coupled", [False, True])
@pytest.mark.parametrize("mode", ["unrolled", "implicit"])
def test_gradients_reach_a_components_weight_signal_and_basis(mode, coupled):
    weight, factors, basis = Learnable(0.3), random_complex(2, seed=1), random_complex(3, 2, seed=2)
    parameters = [weight.logarithm, factors.requires_grad_(), basis.requires_grad_()]
    data, b = two_parts(weight, factors, basis, coupled)
    x = Differentiable(VPAL([], VPAL.Settings(max_iterations=3, tolerance=0)), mode)(data)
    found = torch.autograd.grad(x["static"].abs().sum() + x["moving"].real.sum(), parameters)

    ones = torch.ones(2, 1)
    A = torch.cat([factors.repeat(3)[:, None], torch.kron(basis, ones.cdouble())], 1)
    hessian = A.mH @ A + torch.diag(torch.cat([weight()[None], 0.1 * ones[:, 0].double()]))
    exact = torch.linalg.solve(hessian, A.mH @ b.view(6, 2))
    wanted = torch.autograd.grad(exact[0].abs().sum() + exact[1:].real.sum(), parameters)
    for own, other in zip(found, wanted, strict=True):
        assert relative_error(own.resolve_conj(), other.resolve_conj()) < 1e-5


def test_one_component_on_the_images_grid_is_the_plain_problem():
    A = Framewise(
        [NUFFT(4 * torch.rand(40, 3).double() - 2, (4, 4, 4), tolerance=1e-9) for _ in range(2)], (2, 1)
    )
    data = Measurements.from_operator(A, random_complex(*A.output_shape))
    solving = solver(VPAL, "l1", 4)
    assert torch.allclose(solving(data.with_components({"all": Component(data.shape)}))["all"], solving(data))


def test_a_component_that_the_first_x_lacks_starts_at_zero():
    x = solve(solver(VPAL, "l1", 0), mixed().data, {"fat": torch.ones(MATRIX)}).x
    assert x["fat"].eq(1).all() and not x["water"].any() and not x["drift"].any()


SIGNAL = Signal(MATRIX, [1, 1])


@pytest.mark.parametrize(
    ("component", "said"),
    [
        (
            Component((3, 2, *MATRIX)),
            r"'odd' must map \(3, 2, 2\) to \(2, 3, 2, 2\).*Identity maps \(3, 2, 2\) to \(3",
        ),
        (Component((3, 2, 4, 4, 4), SIGNAL), r"'odd' must map \(4, 4, 4\) to .*Signal maps \(3, 2, 2\) to"),
        (Component((2, 2, *MATRIX), SIGNAL), r"'odd' has \(2, 2\) frames, and the image \(3, 2\)"),
        (
            Component((2, 1, *MATRIX), SIGNAL, None, torch.ones(2, 3)),
            r"'odd'.*needs the shape \(3, 2\).*not \(2, 3\)",
        ),
        (
            Component((3, 2, *MATRIX), lambda c, _: SIGNAL if c < 2 else None),
            "'odd' must give a LinearOperator",
        ),
        (
            Component((1, 1, *MATRIX), SIGNAL, [Term(SpatialDifference((4, 4, 4)), "l1", 1)]),
            r"'odd'.*SpatialDifference takes \(4, 4, 4\).*\(3, 2, 2\)",
        ),
        (
            Component((1, 1, *MATRIX), SIGNAL, [Term(SpatialDifference, "l1", torch.ones(5))]),
            r"'odd'.*shape \(5,\).*\(1, 1, 3, 2, 2\)",
        ),
        (SIGNAL, "'odd' must be a Component, not a Signal"),
    ],
)
def test_a_component_that_does_not_fit_is_refused_with_its_name_and_both_shapes(component, said):
    with pytest.raises(recon.ReconError, match=said):
        solve(VPAL(), mixed().data.with_components({"odd": component}))


def test_other_things_that_do_not_fit_are_refused():
    data, k, b = mixed_problem().data, torch.zeros(3, 3), torch.ones(1, 3, dtype=torch.complex64)
    refusals = {
        "2 contrasts. Say how": lambda: VPAL()(data.with_components({})),
        "a dict with some of .'water'.*not a Tensor": lambda: VPAL()(data, torch.zeros(MATRIX)),
        r"not a dict with \['oil'\]": lambda: VPAL()(data, {"oil": torch.zeros(MATRIX)}),
        r"'fat' must have the shape \(1, 1, 3, 2, 2\).*not \(2,\)": lambda: VPAL()(
            data, {"fat": torch.zeros(2)}
        ),
        r"dict of \['water', 'fat', 'drift'\], not one of \['fat'\]": lambda: data.operator({"fat": b}),
        r"motion must map \(3, 2, 2\).*Resample maps \(3, 2, 2\) to \(4, 4, 4\)": lambda: setattr(
            data, "motion", lambda *_: Resample(MATRIX, (4, 4, 4))
        ),
        r"function of \(cardiac, respiratory\), not of \(frame\)": lambda: setattr(
            data, "motion", lambda frame: 0
        ),
        "takes one tensor, not a dict": lambda: data.encoding(some_x()),
        "function of the cardiac phase": lambda: setattr(data, "motion", Identity(MATRIX)),
        r"Resample gives \(4, 4, 4\), and Signal takes \(3, 2, 2\)": lambda: (
            SIGNAL @ Resample(MATRIX, (4, 4, 4))
        ),
        r"grid \(3, 2, 2\).*not \(2, 4\)": lambda: Signal(MATRIX, torch.ones(2, 4)),
        "3 labels from 0 to 1": lambda: Measurements(MATRIX, (1, 1), contrasts=2).set_frame(
            0, k, b, None, [0, 1, 2]
        ),
        "no contrasts": lambda: Measurements(MATRIX, (1, 1)).set_frame(0, k, b, None, [0, 0, 0]),
    }
    for said, call in refusals.items():
        with pytest.raises(recon.ReconError, match=said):
            call()
    assert (
        relative_error(flat(data.operator.H(data.samples)), mixed().encoding.conj().T @ mixed().samples)
        < 1e-7
    )


if __name__ == "__main__":
    as_a_rank(int(sys.argv[2]), Path(sys.argv[1]))
