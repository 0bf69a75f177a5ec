"""Proximal penalties and weight maps, against CVXPY."""

from functools import cache

import cvxpy
import numpy as np
import pytest
import torch

from recon import ReconError
from recon.operators import CardiacDifference, Identity, SpatialDifference
from recon.solvers import (
    ADMM,
    VPAL,
    LocallyLowRank,
    Measurements,
    PaperVPAL,
    Penalty,
    Regularizer,
    Term,
    solve,
)
from recon.solvers.checkpoint import Checkpoint
from tests.dense import difference_matrix, random_complex, relative_error, spatial_matrix
from tests.solvers.problem.toy import SHAPE, SIZE, least_squares, run, shrink, toy

SPATIAL, CARDIAC = spatial_matrix(SHAPE), difference_matrix(SHAPE, 0, cyclic=True)
MAP = torch.linspace(-0.03, 0.06, SIZE).double().clamp(min=0).view(SHAPE)


def parts(z):
    return cvxpy.vstack([cvxpy.real(z), cvxpy.imag(z)])


def isotropic(x):
    return cvxpy.norm(cvxpy.reshape(parts(SPATIAL @ x), (6, SIZE), "C"), axis=0)


def huber(z, delta):
    return cvxpy.sum(cvxpy.huber(cvxpy.norm(parts(z), axis=0), delta)) / (2 * delta)


def low_rank(x):
    """Blocks of 2 x 2 x 2 voxels, and the rest of 1 x 2 x 2. The real form has each singular value twice."""
    frames, total = cvxpy.reshape(x, (3, 12), "C"), 0
    for block in (frames[:, :8], frames[:, 8:]):
        real, imag = cvxpy.real(block), cvxpy.imag(block)
        total += cvxpy.normNuc(cvxpy.bmat([[real, -imag], [imag, real]])) / 2
    return (8**0.5 + 3**0.5) * total


def mapped(rows, copies=1):
    return np.tile(MAP.numpy().ravel(), copies) @ cvxpy.abs(rows)


CASES = {
    "isotropic": (
        Regularizer("l1", 0.03, 0, 0, spatial_penalty="isotropic"),
        lambda x: 0.03 * cvxpy.sum(isotropic(x)),
    ),
    "huber": (
        Regularizer("huber", 0.02, 0.03, 0, spatial_penalty="huber", huber_delta=0.1),
        lambda x: 0.02 * huber(SPATIAL @ x, 0.1) + 0.03 * huber(CARDIAC @ x, 0.1),
    ),
    "low_rank": (Regularizer("l1", 0, 0, 0, low_rank=0.02, low_rank_block=2), lambda x: 0.02 * low_rank(x)),
    "l1 with zeros in its map": (
        [Term(SpatialDifference, "l1", MAP), Term(CardiacDifference, "l1", MAP)],
        lambda x: mapped(SPATIAL @ x, 3) + mapped(CARDIAC @ x),
    ),
    "own, with a map, on a product": (
        [Term(SpatialDifference(SHAPE[2:]) @ CardiacDifference(SHAPE), Penalty(torch.abs, shrink), MAP)],
        lambda x: mapped(SPATIAL @ CARDIAC @ x, 3),
    ),
    "own, across the frames of a difference": (
        [Term(CardiacDifference, Penalty(torch.norm, lambda v, t: v * (1 - t / v.norm()).clamp(min=0)), 0.2)],
        lambda x: 0.2 * cvxpy.norm(CARDIAC @ x),
    ),
}


@cache
def optimum(case, gain):
    _, a, b = toy(gain=gain)
    x = cvxpy.Variable(SIZE, complex=True)
    problem = cvxpy.Problem(cvxpy.Minimize(cvxpy.sum_squares(a @ x - b) / 2 + CASES[case][1](x)))
    return problem.solve(cvxpy.CLARABEL), x.value


@pytest.mark.parametrize("kind", [VPAL, ADMM, PaperVPAL])
@pytest.mark.parametrize("case", CASES)
def test_each_penalty_reaches_cvxpys_optimum(case, kind):
    # Algorithm 1 as printed converges only where the weights are weak beside the data, as with plain l1.
    gain = 30 if kind is PaperVPAL else 1
    best, wanted = optimum(case, gain)
    settings = kind.Settings(max_iterations=400, tolerance=0, rho=2 if kind is VPAL else 0.3)
    solution = solve(
        kind(CASES[case][0], settings),
        toy(gain=gain)[0],
        should_stop=lambda _, seen: seen[-1].objective < 1.0001 * best,
    )
    assert solution.history[-1].objective == pytest.approx(best, rel=1e-4)
    assert relative_error(solution.image, wanted) < 1e-2


@pytest.mark.parametrize("gradient", ["analytic", "autograd"])
@pytest.mark.parametrize("kind", [VPAL, PaperVPAL, ADMM])
def test_soft_thresholding_as_a_penalty_gives_the_iterates_of_l1(kind, gradient):
    own, built_in = (
        run(kind, [Term(SpatialDifference, penalty, 0.02)], toy()[0], 4, gradient=gradient)
        for penalty in (Penalty(torch.abs, shrink), "l1")
    )
    assert relative_error(own, built_in) < 1e-9


@pytest.mark.parametrize("kind", [VPAL, PaperVPAL, ADMM])
def test_a_denoiser_that_works_in_place_reaches_its_fixed_point_with_no_alarm(kind, caplog):
    data, a, b = toy()
    term = Term(Identity, Penalty(None, lambda v, t: v.div_(1 + t)), 0.5)
    first = torch.from_numpy(least_squares(a, b, 0)).view(SHAPE)
    settings = kind.Settings(max_iterations=100, tolerance=1e-5, rho=5)
    if kind is VPAL:
        settings.damping = 0.5
    solution = solve(kind([term], settings), data, first)
    assert relative_error(solution.image, least_squares(a, b, 0.5 * np.eye(SIZE))) < 1e-3
    assert (solution.stop_reason, caplog.text) == ("converged", "")


def test_a_module_is_called_once_with_the_first_image_also_on_resuming(tmp_path):
    seen = []

    class Edges(torch.nn.Module):
        def forward(self, image):
            seen.append(image.clone())
            return 0.02 * image.abs().mean(0)

    data, first, edges = toy()[0], random_complex(*SHAPE), Edges()

    def solver(weight):
        terms = [Term(SpatialDifference, "l1", weight), Term(Identity(SHAPE), LocallyLowRank(2), 0.01)]
        return VPAL(terms, VPAL.Settings(max_iterations=4, tolerance=0))

    wanted = solver(0.02 * first.abs().mean(0))(data, first)
    assert torch.equal(solver(edges)(data, first), wanted)
    assert len(seen) == 1
    solve(solver(edges), data, first, checkpoint=Checkpoint(tmp_path, 1e9), should_stop=lambda *_: True)
    assert torch.equal(solve(solver(edges), data, first, checkpoint=Checkpoint(tmp_path)).image, wanted)
    assert all(torch.equal(each, first) for each in seen)


@pytest.mark.parametrize("zero", [torch.zeros(()), torch.zeros(SHAPE), lambda image: torch.zeros(())])
@pytest.mark.parametrize("penalty", ["l1", Penalty(torch.abs, shrink)])
def test_a_weight_of_zero_is_no_term(zero, penalty):
    data = toy()[0]
    assert (
        relative_error(run(VPAL, [Term(SpatialDifference, penalty, zero)], data, 3), run(VPAL, [], data, 3))
        < 1e-9
    )


@pytest.mark.parametrize(
    ("penalty", "weight", "named"),
    [
        ("l1", MAP - 0.01, "not negative"),
        ("l1", MAP * torch.nan, "finite"),
        ("l1", lambda image: -image.abs(), "module returns"),
        ("l1", lambda image: image, "real"),
        ("l1", torch.ones(7), "broadcast to the image"),
        (Penalty(None, lambda v, t: v[0]), 1, "like v"),
        (LocallyLowRank(), 1, "whole image"),
        (lambda v: v.abs().square().sum(), MAP, "without their sum"),
    ],
)
def test_mistakes_are_named(penalty, weight, named):
    with pytest.raises(ReconError, match=named):
        VPAL([Term(Identity, penalty, weight)])(toy()[0])


@pytest.mark.parametrize("still", [False, True])
def test_low_rank_shrinkage_has_a_gradient_also_where_nothing_moves(still):
    image = random_complex(*SHAPE)
    image = (image[:1].expand(SHAPE) if still else image).clone().requires_grad_()
    t = torch.tensor(0.4, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(LocallyLowRank(2).prox, (image, t), fast_mode=True)


@pytest.mark.parametrize(("kind", "calls"), [(VPAL, 5), (ADMM, 5), (PaperVPAL, 6)])
@pytest.mark.parametrize("gradient", ["analytic", "autograd"])
def test_a_denoiser_is_called_once_in_an_iteration(kind, calls, gradient):
    b, seen = random_complex(2, 1, 4, 3, 2), []
    data = Measurements.from_operator(Identity(b.shape), b)
    denoiser = Penalty(None, lambda v, t: seen.append(1) or v / (1 + t))
    terms = [Term(Identity(b.shape), denoiser, 0.5)]
    solve(kind(terms, kind.Settings(max_iterations=5, tolerance=0, rho=1, gradient=gradient)), data)
    assert len(seen) == calls  # Algorithm 1 takes one gradient before its loop
    # That denoiser is the proximal map of half the squared norm.
    found = solve(
        kind(terms, kind.Settings(max_iterations=250, tolerance=0, rho=1, gradient=gradient)), data
    ).image
    assert relative_error(found, b / 1.5) < 1e-3
