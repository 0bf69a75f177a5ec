"""Every arm is charged for all of its work."""

import numpy as np
import pytest

from recon.learning.weights import WeightModel
from recon.solvers.problem.terms import PAPER_WEIGHTS
from tests.workflows.study.small import QUIET, results, study, table

SMALL = [
    *QUIET,
    "matrix=8",
    "study.subjects=[1]",
    "simulation.cardiac_frames=2",
    "simulation.respiratory_frames=2",
]


@pytest.fixture
def arms(tmp_path):
    """A denoiser that has not been trained returns its input."""
    network = {"static_channels": 1, "static_layers": 1, "channels": 1, "layers": 1}
    WeightModel("denoiser", PAPER_WEIGHTS, network).save(weights := tmp_path / "identity.json")
    return f"study.arms={{plain: {{}}, identity: {{weights_file: '{weights}'}}, admm: {{solver: admm}}}}"


def column(rows, name, **wanted):
    return np.array([float(row[name]) for row in rows if wanted.items() <= row.items()])


def test_a_network_that_does_nothing_ties_with_its_baseline(tmp_path, arms, no_figures, capsys):
    out = tmp_path / "out"
    assert study(out, *SMALL, arms, "study.equal_transforms=70") == 0
    rows, steps = results(out), table(out / "histories.csv")
    assert [row["stop_reason"] for row in rows] == 3 * ["converged"] + 3 * ["max_transforms"]
    plain, identity, _, plain_at_budget, identity_at_budget, _ = column(rows, "relative_error")
    # Its two more iterations each change the error by less than the tolerance.
    assert identity == pytest.approx(plain, abs=2e-3)
    # Its term then holds it there, while the baseline spends the same budget on the last per cent.
    assert plain_at_budget <= identity_at_budget <= plain
    # Until the baseline has converged they are one solve. The second solve then starts with a residual.
    count, more, _ = column(rows, "iterations", protocol="convergence").astype(int)
    for name in ("relative_error", "transforms"):
        own, other = (column(steps, name, solver=arm)[:count] for arm in ("identity", "plain"))
        np.testing.assert_array_equal(own, other)
    # Before the first iteration come the gridded image, A^H b and the residual.
    assert more > count and column(rows, "setup_transforms").tolist() == 6 * [3]
    assert column(rows, "transforms", protocol="convergence")[:2].tolist() == [3 + 2 * count, 4 + 2 * more]
    assert column(rows, "transforms", protocol="equal_transforms").tolist() == [
        3 + 2 * 33,
        4 + 2 * 33,
        3 + 8 * 8,
    ]
    said = capsys.readouterr().err
    assert said.count("converged in 1 of 1") == 3 and "Raise" not in said
    methods = (out / "methods.md").read_text()
    assert "first solved without the learned term" in methods and "describe that training here" in methods


def test_equal_iterations_include_those_before_the_network(tmp_path, arms, no_figures):
    out = tmp_path / "out"
    assert study(out, *SMALL, arms, "study.equal_iterations=3", "study.max_iterations=4") == 0
    for plain, identity, _ in np.reshape(results(out), (2, 3)):
        assert identity == plain | {"solver": "identity", "stop_reason": "before_network"}


def test_the_summary_says_which_solves_fell_short_and_where_they_are(tmp_path, arms, no_figures, capsys):
    out = tmp_path / "out"
    assert study(out, *SMALL, arms, "study.equal_transforms=10", "study.max_iterations=4") == 0
    said = capsys.readouterr().err.partition("Finished three arms in one subject.")[2].splitlines()[1:]
    assert said[0].split(", ")[:2] == ["  plain     converged in 0 of 1", "11 transforms"]
    wanted = {
        "plain-convergence": "plain did not converge within four iterations in subject1. Raise "
        "study.max_iter",
        "identity-convergence": "identity used up its four iterations before its network acted in subject1",
        "admm-convergence": "admm did not converge within four iterations",
        "identity-equal_transforms": "identity used up its 10 transforms before its network acted",
        "admm-equal_transforms": "admm needs more than 10 transforms for its first iteration in subject1, "
        "and took up to 11",
    }
    for line, (run, sentence) in zip(said[3:-1], wanted.items(), strict=True):
        folder = out / "subjects/subject1" / run
        assert sentence in line and line.endswith(f"See {folder}.") and (folder / "run.json").exists()
    assert str(out / "report.html") in said[-1]


@pytest.mark.slow
def test_the_calibration_and_the_prior_image_count_for_each_arm_that_needs_them(tmp_path, no_figures):
    found = "heart.find: auto, corrections.motion: auto, start.image: coarse"
    arms = (
        f"study.arms={{paper: {{}}, convolving: {{nufft.toeplitz: always}}, "
        f"without: {{{found}, weighting.prior: 0}}, prior: {{{found}}}, sharing: "
        f"{{{found}, solver.damping: 0.5}}}}"
    )
    sizes = [
        "matrix=16",
        "simulation.cardiac_frames=6",
        "simulation.respiratory_frames=2",
        "study.subjects=[1]",
    ]
    assert study(tmp_path, *QUIET, *sizes, arms, "study.max_iterations=2", "study.equal_iterations=2") == 0
    rows = results(tmp_path)[:5]
    paper, convolving, without, prior, sharing = setup = column(rows, "setup_transforms")
    # A convolution needs its kernel, and the adjoint of the residual.
    assert (paper, convolving) == (3, 5) and without > paper
    # The prior image takes a residual, three rounds of an adjoint and a forward, and one more forward.
    assert prior - without == pytest.approx(8) and sharing == prior
    # Undoing the breathing takes NUFFTs too, which are part of A.
    assert column(rows, "transforms") - setup == pytest.approx(4)
    assert '"applied": true' in (tmp_path / "subjects/subject1/prior-convergence/run.json").read_text()
