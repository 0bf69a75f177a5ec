"""The distance from a fixed image, against a dense solve."""

import numpy as np
import pytest
import torch

from recon.learning import Differentiable
from recon.operators import Identity
from recon.solvers import ADMM, VPAL, Learnable, Regularizer, Term, solve
from recon.solvers.problem.penalties import Distance
from tests.dense import random_complex, relative_error
from tests.solvers.small import small_problem

WEIGHT = 0.7


def posed(weight=WEIGHT):
    small = small_problem()
    centre = random_complex(*small.data.shape, seed=9)
    return small, centre, Term(Identity, Distance(centre.flatten(0, 1).__getitem__, centre.shape), weight)


def dense_solution(small, centre, weight=WEIGHT):
    matrix = small.encoding.conj().T @ small.encoding + weight * np.eye(centre.numel())
    return np.linalg.solve(matrix, small.encoding.conj().T @ small.samples + weight * centre.numpy().ravel())


@pytest.mark.parametrize(("kind", "gradient"), [(VPAL, "analytic"), (VPAL, "autograd"), (ADMM, "analytic")])
def test_a_solver_reaches_the_optimum_and_knows_its_objective(kind, gradient):
    small, centre, term = posed()
    solution = solve(
        kind([term], kind.Settings(max_iterations=20, tolerance=0, gradient=gradient)), small.data
    )
    x = dense_solution(small, centre)
    misfit, away = (
        np.linalg.norm(each) ** 2 for each in (small.encoding @ x - small.samples, x - centre.numpy().ravel())
    )
    assert relative_error(solution.image.flatten(), x) < 1e-5
    assert solution.history[-1].objective == pytest.approx((misfit + WEIGHT * away) / 2, rel=1e-6)


def test_the_implicit_gradient_reaches_its_weight():
    small, centre, term = posed(weight := Learnable(WEIGHT))
    solver = Differentiable(VPAL([term], VPAL.Settings(max_iterations=20, tolerance=0)), "implicit", 30)
    solver(small.data, torch.zeros_like(centre)).real.sum().backward()
    above, below = (dense_solution(small, centre, WEIGHT * np.exp(step)).real.sum() for step in (1e-4, -1e-4))
    assert weight.logarithm.grad.item() == pytest.approx((above - below) / 2e-4, rel=1e-3)


def test_the_multipliers_that_wait_for_a_second_step_still_reach_admms_optimum():
    small, _, term = posed(30.0)
    terms = [*Regularizer(spatial=1.0, cardiac=2.0, respiratory=2.0).terms(), term]
    options = {"max_iterations": 60, "tolerance": 0, "rho": 4.0}
    ours, admm = VPAL(terms, VPAL.Settings(damping=0.5, **options)), ADMM(terms, ADMM.Settings(**options))
    with torch.no_grad():
        assert ours.problem(small.data).is_well_conditioned
    assert relative_error(solve(ours, small.data).image, solve(admm, small.data).image) < 2e-3


class Whole(VPAL):
    """With a step of its own, it gets a complete state from the start."""

    def step(self, problem, state):
        super().step(problem, state)


@pytest.mark.parametrize("mixed", [False, True])
@pytest.mark.parametrize("iterations", [1, 4])
def test_a_state_for_one_step_is_smaller_and_takes_the_same_steps(iterations, mixed):
    data = small_problem(dtype=torch.complex64).data
    data.mixed_precision, centre = mixed, random_complex(*data.shape, seed=9).cfloat()
    distance = Term(Identity, Distance(centre.flatten(0, 1).__getitem__, centre.shape), 30.0)
    terms = [*Regularizer(spatial=1.0, cardiac=2.0, respiratory=2.0).terms(), distance]
    settings = VPAL.Settings(max_iterations=iterations, tolerance=0, rho=4.0, damping=0.5)
    lean, whole = (solve(kind(terms, settings), data, centre) for kind in (VPAL, Whole))
    assert relative_error(lean.image - centre, whole.image - centre) < (0.02 if mixed else 1e-4)
    assert lean.history[-1].objective == pytest.approx(whole.history[-1].objective, rel=2e-3)
    assert (lean.state_bytes < whole.state_bytes) == (iterations == 1)


@pytest.mark.parametrize(
    "others",
    [Regularizer(spatial=0.01).terms(), [Term(Identity, lambda x: x.abs() ** 4, 1e-3)]],
    ids=["a strong regulariser", "a function of unknown curvature"],
)
def test_the_usual_stopping_rule_holds_where_the_distance_may_not_dominate(others):
    small, _, term = posed(1.5)
    solution = solve(VPAL([*others, term], VPAL.Settings(max_iterations=100)), small.data)
    assert solution.stop_reason == "converged"
    assert max(each.change for each in solution.history[-2:]) < VPAL.Settings.tolerance
