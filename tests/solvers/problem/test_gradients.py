"""Gradients reach every parameter of a solver's terms and of its data."""

import pytest
import torch
from torch import nn

from recon.learning import Differentiable
from recon.operators import NUFFT, CardiacDifference, Framewise, Identity, SpatialDifference
from recon.solvers import ADMM, VPAL, Huber, LocallyLowRank, Measurements, Penalty, Term
from tests.dense import random_complex, random_trajectory
from tests.solvers.problem.toy import shrink, toy

SHAPE = (2, 1, 3, 2, 1)

# Each makes a term of one number.
TERMS = {
    "smooth": lambda p: Term(SpatialDifference, lambda v: (v.real**2 + v.imag**2 + p).sqrt().sum(), 0.1),
    "prox": lambda p: Term(Identity(SHAPE), Penalty(None, lambda v, t: v / (1 + p * t)), 0.3),
    "operator": lambda p: Term(CardiacDifference(SHAPE) * p, "l1", 0.1),
    "module": lambda p: Term(Identity(SHAPE), Penalty(torch.abs, shrink), lambda x: 0.1 * p * x.abs()),
    "huber": lambda p: Term(SpatialDifference, Huber(0.3), 0.1 * p),
    "low rank": lambda p: Term(Identity(SHAPE), LocallyLowRank(2), 0.05 * p),
}


def assert_matches_differences(image_at, tolerance, step=1e-5):
    def loss(value):
        return (image_at(value) - random_complex(*SHAPE, seed=3)).abs().square().sum()

    value = torch.tensor(0.7, dtype=torch.float64, requires_grad=True)
    (found,) = torch.autograd.grad(loss(value), value)
    with torch.no_grad():
        wanted = (loss(value + step) - loss(value - step)) / (2 * step)
    assert abs(wanted) > 1e-3
    assert found.item() == pytest.approx(wanted.item(), rel=tolerance)


@pytest.mark.parametrize(("kind", "gradient"), [(VPAL, "auto"), (VPAL, "autograd"), (ADMM, "auto")])
@pytest.mark.parametrize("term", TERMS)
def test_calling_a_solver_is_differentiable(term, kind, gradient):
    settings = kind.Settings(max_iterations=2, tolerance=0, rho=0.5, gradient=gradient)
    assert_matches_differences(lambda p: kind([TERMS[term](p)], settings)(toy(SHAPE)[0]), 1e-4)


@pytest.mark.parametrize("term", TERMS)
def test_the_implicit_gradient_is_the_minimisers(term):
    settings = ADMM.Settings(max_iterations=25, tolerance=0, rho=0.5, cg_steps=3)

    def image_at(p):
        return Differentiable(ADMM([TERMS[term](p)], settings), "implicit", 5, 20)(toy(SHAPE)[0])

    assert_matches_differences(image_at, 1e-2)


def test_a_solver_lists_its_terms_parameters():
    class Denoiser(nn.Linear):
        def forward(self, v, t):
            return v * self.weight.sigmoid()

    denoiser, weight = Denoiser(1, 1, bias=False), nn.Parameter(torch.full(SHAPE, 0.1))
    terms = [Term(Identity, Penalty(None, denoiser), 0.01), Term(SpatialDifference, "l1", weight)]
    solver = VPAL(terms, VPAL.Settings(max_iterations=2))
    solver(toy(SHAPE)[0]).abs().sum().backward()
    assert set(solver.parameters()) == {denoiser.weight, weight}
    assert all(each.grad.isfinite().all() and each.grad.any() for each in solver.parameters())


@pytest.mark.parametrize("composed", [False, True])
def test_the_trajectory_gets_a_gradient_through_a_solver(composed):
    matrix, samples = SHAPE[2:], random_complex(18)

    def image_at(scale):
        ks = [scale * random_trajectory(9, matrix, frame) for frame in range(2)]
        data = Measurements(matrix, SHAPE[:2], tolerance=1e-12)
        for frame, k in enumerate(ks):
            data.set_frame(frame, k, samples.view(2, 1, 9)[frame])
        if composed:
            model = Framewise([NUFFT(k, matrix, tolerance=1e-12) for k in ks], SHAPE[:2])
            data = Measurements.from_operator(model, samples)
        return VPAL(settings=VPAL.Settings(max_iterations=2, tolerance=0))(data)

    assert_matches_differences(image_at, 1e-4)


def weighted(weight, iterations, penalty):
    settings = VPAL.Settings(max_iterations=iterations, tolerance=0, rho=0.5)
    data = Measurements(SHAPE[2:], SHAPE[:2], tolerance=1e-9)
    for frame in range(2):
        data.set_frame(frame, random_trajectory(14, SHAPE[2:], frame), random_complex(1, 14, seed=frame))
    terms = [Term(SpatialDifference, penalty, 0.3 * weight), Term(CardiacDifference, penalty, 0.2 * weight)]
    return VPAL(terms, settings)(data)


def test_a_stable_unrolled_gradient_is_kept(caplog):
    assert_matches_differences(lambda p: weighted(p, 16, Huber(2.0)), 1e-4)
    assert not caplog.text
