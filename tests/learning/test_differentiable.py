import gc

import pytest
import torch

from recon.learning import Differentiable
from recon.solvers import ADMM, VPAL, Learnable, Measurements, Regularizer, solve
from tests.dense import random_complex, random_trajectory, relative_error

MATRIX, FRAMES = (3, 2, 2), (2, 2)
SOLVERS = pytest.mark.parametrize("kind", [VPAL, ADMM])
OBJECTIVES = pytest.mark.parametrize("temporal", ["l1", "l2"])


def measurements(samples, maps):
    data = Measurements(MATRIX, FRAMES, maps, tolerance=1e-6)
    for frame, values in enumerate(samples):
        data.set_frame(frame, random_trajectory(values.shape[1], MATRIX, seed=frame), values)
    return data


def inputs(rho=0.5):
    weights = torch.tensor([0.1, 0.05, 0.08, rho], dtype=torch.float64)
    given = weights, random_complex(4, 2, 14, seed=1), 0.7 + 0.2 * random_complex(2, *MATRIX, seed=2)
    return [each.requires_grad_() for each in given]


def loss_of(kind, temporal, iterations, **options):
    def loss(weights, samples, maps):
        settings = kind.Settings(max_iterations=iterations, tolerance=0)
        solver = kind(Regularizer(temporal, *weights[:3]).terms(), settings, rho=weights[3])
        image = Differentiable(solver, **options)(measurements(samples, maps))
        return (image - random_complex(*image.shape, seed=3)).abs().square().sum()

    return loss


@pytest.mark.slow
@SOLVERS
@OBJECTIVES
def test_unrolled_gradients_match_finite_differences(kind, temporal):
    loss, given = loss_of(kind, temporal, 3), inputs()
    gradients = torch.autograd.grad(loss(*given), given)
    for index, (value, gradient) in enumerate(zip(given, gradients, strict=True)):
        change = random_complex(*value.shape, seed=4)
        changes = [change] if value.is_complex() else torch.eye(4, dtype=torch.float64)
        for change in changes:
            with torch.no_grad():  # which is also the ordinary, compiled path
                ends = [loss(*given[:index], value + h * change, *given[index + 1 :]) for h in (1e-6, -1e-6)]
            slope = (gradient.conj() * change).real.sum()
            assert slope.item() == pytest.approx((ends[0] - ends[1]).item() / 2e-6, rel=1e-4, abs=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "temporal", "iterations", "rho"), [(ADMM, "l1", 60, 0.5), (VPAL, "l2", 130, 1.5)]
)
def test_implicit_gradients_match_unrolled_ones_at_convergence(kind, temporal, iterations, rho, monkeypatch):
    monkeypatch.setattr("recon.solvers.unrolled._UNWATCHED_ITERATIONS", iterations)
    given = inputs(rho)
    unrolled = torch.autograd.grad(loss_of(kind, temporal, iterations)(*given), given)
    implicit = loss_of(kind, temporal, iterations, mode="implicit", cg_steps=10, multiplier_updates=30)
    for found, wanted in zip(torch.autograd.grad(implicit(*given), given), unrolled, strict=True):
        assert relative_error(found.resolve_conj(), wanted.resolve_conj()) < 1e-2


@pytest.mark.slow
def test_an_unrolled_gradient_that_blows_up_gives_way_to_the_minimisers(caplog):
    # Here the derivative of VPAL's 90th iterate is hundreds of times that of the minimiser.
    weights, *data = (each.detach() for each in inputs(rho=3))
    scale = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
    loss_of(VPAL, "l1", 90)(torch.cat([scale * weights[:3], weights[3:]]), *data).backward()
    assert "grows" in caplog.text
    with torch.no_grad():
        ends = [loss_of(ADMM, "l1", 40)(inputs(0.5 / each)[0] * each, *data) for each in (1.001, 0.999)]
    assert scale.grad.item() == pytest.approx((ends[0] - ends[1]).item() / 2e-3, rel=0.05)


@pytest.mark.slow
def test_what_the_implicit_mode_keeps_does_not_grow_with_the_iterations():
    def live_bytes(iterations, mode):
        before = tensor_bytes()
        loss = loss_of(VPAL, "l1", iterations, mode=mode)(*inputs())
        assert loss.requires_grad
        return tensor_bytes() - before

    live_bytes(1, "implicit")
    assert live_bytes(12, "implicit") == live_bytes(3, "implicit")
    assert live_bytes(12, "unrolled") > 2 * live_bytes(3, "unrolled")


def tensor_bytes():
    gc.collect()
    return sum(each.nbytes for each in gc.get_objects() if type(each) is torch.Tensor)


@SOLVERS
@pytest.mark.parametrize("mode", ["unrolled", "implicit"])
@pytest.mark.parametrize("level", [0, 1])
def test_gradients_are_finite_from_a_zero_image_with_identical_frames(kind, mode, level):
    samples = (level * random_complex(1, 14)).requires_grad_()
    data = Measurements(MATRIX, FRAMES)
    for frame in range(4):
        data.set_frame(frame, random_trajectory(14, MATRIX), samples)
    weights = Learnable(torch.full(MATRIX, 0.1)), Learnable(0.1, iterations=2), Learnable(0.1)
    solver = kind(Regularizer("l1", *weights).terms(), kind.Settings(max_iterations=3), rho=Learnable(0.5))
    (Differentiable(solver, mode)(data, torch.zeros(MATRIX)) - 1).abs().square().sum().backward()
    assert [tuple(each.shape) for each in solver.parameters()] == [(1, *MATRIX), (2,), (1,), (1,)]
    assert all(each.grad.isfinite().all() for each in (samples, *solver.parameters()))


@SOLVERS
def test_it_gives_the_ordinary_image(kind):
    data, solver = measurements(*inputs()[1:]), kind(Regularizer(), kind.Settings(max_iterations=4))
    assert relative_error(Differentiable(solver)(data).detach(), solve(solver, data).image) < 1e-9
