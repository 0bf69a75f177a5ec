"""Any operator as the forward model or in a term, against dense solves."""

import logging

import numpy as np
import pytest
import torch

import recon
from recon import ReconError
from recon.operators import (
    NUFFT,
    CardiacDifference,
    CoilSensing,
    DensityWeighting,
    Framewise,
    Identity,
    SpatialDifference,
)
from recon.solvers import ADMM, VPAL, Measurements, PaperVPAL, Penalty, Regularizer, Term, solve
from recon.solvers.problem.footprint import footprint
from tests.ball import ball_scan
from tests.dense import difference_matrix, random_complex, random_trajectory, relative_error, spatial_matrix
from tests.solvers.problem.toy import SHAPE, SIZE, Dense, least_squares, run, shrink, toy

CARDIAC = difference_matrix(SHAPE, 0, cyclic=True)


@pytest.mark.parametrize("gradient", ["analytic", "autograd"])
@pytest.mark.parametrize("kind", [VPAL, PaperVPAL, ADMM])
def test_a_model_that_couples_frames_and_second_differences_match_a_dense_solve(kind, gradient):
    (data, a, b), dc = toy(), CardiacDifference(SHAPE)
    terms = [Term(dc @ dc, "l2", 0.1), Term(SpatialDifference, "l2", 0.05)]
    second, ds = CARDIAC @ CARDIAC, spatial_matrix(SHAPE)
    wanted = least_squares(a, b, 0.1 * second.T @ second + 0.05 * ds.T @ ds)
    assert relative_error(run(kind, terms, data, 60, gradient=gradient), wanted) < 1e-5


def test_a_subclass_that_changes_the_map_is_not_taken_for_its_parent():
    class Tripled:
        def _forward(self, x):
            return 3 * super()._forward(x)

        def _adjoint(self, y):
            return 3 * super()._adjoint(y)

    class InTime(Tripled, CardiacDifference): ...

    class InSpace(Tripled, SpatialDifference): ...

    class Renamed(CardiacDifference): ...

    (data, a, b), ds = toy(), spatial_matrix(SHAPE)
    wanted = least_squares(a, b, 0.9 * CARDIAC.T @ CARDIAC + 0.09 * ds.T @ ds)
    assert (
        relative_error(run(VPAL, [Term(InTime, "l2", 0.1), Term(InSpace, "l2", 0.01)], data, 60), wanted)
        < 1e-5
    )
    assert Renamed(SHAPE).as_stencil() == CardiacDifference(SHAPE).as_stencil()


@pytest.mark.parametrize("toeplitz", [False, True])
def test_a_composed_model_gives_the_built_in_image_and_data_operator_is_that_model(toeplitz):
    matrix, frames, maps = (5, 4, 3), (2, 2), 0.7 + 0.3 * random_complex(2, 5, 4, 3)
    built_in, parts, weighted = Measurements(matrix, frames, maps, tolerance=1e-9), [], []
    for frame, count in enumerate((30, 0, 41, 25)):
        k, b = random_trajectory(count, matrix, frame), random_complex(2, count, seed=frame)
        weights = torch.linspace(0.3, 1, count).double()
        built_in.set_frame(frame, k, b, weights)
        parts.append(DensityWeighting(weights) @ NUFFT(k, matrix, tolerance=1e-9) @ CoilSensing(maps))
        weighted.append(b * weights.sqrt())
    solver = VPAL(Regularizer("l1", 0.01, 0.02, 0.03), VPAL.Settings(max_iterations=4))
    wanted = solve(solver, built_in).image
    joined = built_in.samples
    for model, samples in ((Framewise(parts, frames), torch.cat(weighted, -1)), (built_in.operator, joined)):
        data = Measurements.from_operator(model, samples, toeplitz)
        assert data.operator is model
        assert relative_error(solver(data), wanted) < 1e-6


def test_a_network_that_weighs_ones_own_penalty_gets_a_gradient_through_a_composed_model():
    matrix, frames, maps = (5, 4, 3), (3, 1), random_complex(2, 5, 4, 3, dtype=torch.complex64)
    trajectories = [random_trajectory(40, matrix, frame).float() for frame in range(3)]
    model = Framewise([NUFFT(k, matrix) @ CoilSensing(maps) for k in trajectories], frames)
    data = Measurements.from_operator(model, random_complex(*model.output_shape, dtype=torch.complex64))

    class Network(torch.nn.Linear):
        def forward(self, first):
            return 0.01 * super().forward(first.abs()).sigmoid()

    dc, network = CardiacDifference(data.shape), Network(3, 3)
    terms = [Term(dc @ dc, "l2", 0.1), Term(Identity(data.shape), Penalty(torch.abs, shrink), network)]
    solver = VPAL(terms, VPAL.Settings(max_iterations=3))
    (image := solver(data)).abs().sum().backward()
    assert network.weight.grad.isfinite().all() and network.weight.grad.any()
    assert relative_error(image.detach(), solve(solver, data).image) < 1e-4


def test_the_operator_of_a_prepared_scan_predicts_its_samples():
    scan = ball_scan(gains=(1, 0.5j))
    prepared = recon.prepare(scan, recon.gate(scan))
    model, samples = prepared.data.operator, prepared.data.frame_samples[0]
    assert (model.input_shape, model.output_shape) == (prepared.data.shape, samples.shape)
    image = VPAL([], VPAL.Settings(max_iterations=5))(Measurements.from_operator(model, samples))
    assert relative_error(model(image), samples) < 0.1


def test_a_model_that_returns_its_input_leaves_the_samples_alone():
    samples = random_complex(*SHAPE)
    image = run(
        ADMM, [Term(CardiacDifference, "l2", 1.0)], Measurements.from_operator(Identity(SHAPE), samples), 9
    )
    wanted = least_squares(np.eye(SIZE), random_complex(*SHAPE).numpy().ravel(), CARDIAC.T @ CARDIAC)
    assert relative_error(image, wanted) < 1e-6
    assert torch.equal(samples, random_complex(*SHAPE))


def test_a_wrong_adjoint_is_reported(caplog):
    class Unconjugated(Dense):
        def _adjoint(self, y):
            return (y @ self.matrix).unflatten(-1, self.input_shape)

    with caplog.at_level(logging.WARNING):
        toy()
        assert not caplog.text
        Measurements.from_operator(Unconjugated(random_complex(50, SIZE), SHAPE), random_complex(50))
    assert "adjoint of Unconjugated" in caplog.text


def test_mistakes_are_named():
    with pytest.raises(ReconError, match="Framewise"):
        Measurements.from_operator(Identity((2, 2, 2)), random_complex(2, 2, 2))
    with pytest.raises(ReconError, match="samples have"):
        Measurements.from_operator(Identity(SHAPE), random_complex(SIZE))
    with pytest.raises(ReconError, match="must take one frame"):
        VPAL([Term(Identity((9, 9, 9)), "l2", 1)])(toy()[0])


def test_a_notebook_reaches_the_modules_and_sees_short_descriptions():
    assert recon.__getattr__("operators").NUFFT is NUFFT
    data = toy()[0]
    assert repr(data) == "Measurements(3 x 1 frames of 3 x 2 x 2, 72 samples, on cpu)"
    text = repr(solve(VPAL(settings=VPAL.Settings(max_iterations=2)), data))
    assert text.startswith("Solution(3 x 1 frames of 3 x 2 x 2, max_iterations after 2 iterations, objective")


def test_the_footprint_counts_what_a_solve_keeps():
    data = Measurements.from_operator(Identity((2, 2, 4, 4, 4)), torch.ones(2, 2, 4, 4, 4))
    regularizer = Regularizer(respiratory=0, spatial_penalty="isotropic", low_rank=0.1)
    with torch.no_grad():
        state = VPAL(regularizer).problem(data).start(None)
    kept = sum(store.nbytes for store in state.multipliers.values()) / state.image.nbytes
    assert footprint(regularizer.terms(), (2, 2, 8, 8, 8), torch.device("cpu")).multipliers == kept == 4.5
    assert footprint(Regularizer().terms(), (2, 2, 8, 8, 8), torch.device("cpu")) == (2.5, 0, True, 0, 0)
