"""The prior image, against cines whose truth is a formula."""

import copy
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import torch

import recon
from recon.calibration.gridding import mean_sampling
from recon.io.scan.density import density_weights
from recon.io.scan.grids import low_pass
from recon.model.prior import estimate_priors
from recon.model.shrinkage import principal_courses
from recon.operators import NUFFT
from recon.operators.resample import fourier_resize
from recon.runtime.frames import FrameSet
from recon.runtime.storage import Storage
from recon.solvers import VPAL, Measurements, solve
from tests.ball import full_spokes
from tests.calibration.motion.test_cardiac import SQUEEZES, solved, ventricle
from tests.dense import random_complex, relative_error

SIZE, PHASES, STATES = 20, 12, 2
PLACES = np.stack(np.indices((SIZE,) * 3), -1) - SIZE // 2
SQUEEZE = np.sin(np.pi * np.arange(PHASES) / PHASES) ** 2


def ball(radius, centre=(0, 0, 0)):
    return (1 - np.tanh((np.linalg.norm(PLACES - centre, axis=-1) - radius) / 0.9)) / 2


def cine(beat=1.0, filling=0.0):
    """Blood within muscle. In the second state it is wider by ``filling`` voxels at end-diastole alone."""
    radii = 5 - beat * SQUEEZE[:, None] + filling * np.outer(1 - SQUEEZE, [0, 1])
    return np.array([[0.35 * ball(7.5) + 0.65 * ball(radius) for radius in row] for row in radii])


def prior_of(truth, spokes=80, noise=0.05, storage=None, mixed_precision=None, of_states=False):
    random, data = np.random.default_rng(0), Measurements((SIZE,) * 3, FrameSet(truth.shape[:2], storage))
    for frame, image in enumerate(torch.tensor(truth).cfloat().flatten(0, 1)):
        directions = random.normal(size=(spokes, 3))
        trajectory = full_spokes(directions / np.linalg.norm(directions, axis=1, keepdims=True), data.matrix)
        weights = torch.from_numpy(density_weights(trajectory, data.matrix)).flatten()
        points = torch.from_numpy(trajectory).flatten(0, 1)
        samples = NUFFT(points, data.matrix)(image) + noise * random_complex(len(points), seed=frame).cfloat()
        data.set_frame(frame, points, samples[None], weights)
    data._sampling, data.mixed_precision = mean_sampling(data, data.device), mixed_precision
    statics = torch.tensor(truth.mean(0 if of_states else (0, 1), keepdims=True)).cfloat()
    [prior] = estimate_priors(data, statics, None)
    return torch.stack([prior(frame) for frame in range(data.frames.count)]).view(truth.shape).real.numpy()


@cache
def beating():
    return prior_of(cine())


def stroke_volumes(images):
    return np.ptp(images.sum((2, 3, 4)), axis=0)


def change(images):
    return torch.tensor(images - images.mean((0, 1)))


def test_the_beat_keeps_its_size_and_its_shape():
    assert stroke_volumes(beating()) == pytest.approx(stroke_volumes(cine()), rel=0.04)
    assert relative_error(change(beating()), change(cine())) < 0.3


def test_it_is_the_same_with_every_frame_on_disk(tmp_path):
    assert relative_error(prior_of(cine(), storage=Storage(host_bytes=0, folder=tmp_path)), beating()) < 1e-4


def test_it_is_nearly_the_same_in_mixed_precision():
    assert 0 < relative_error(prior_of(cine(), mixed_precision=True), beating()) < 5e-3


def test_no_motion_is_invented_in_a_body_that_stands_still():
    assert change(prior_of(cine(beat=0))).square().mean().sqrt() < 0.05 / 10


def test_a_filling_that_changes_with_the_breath_keeps_its_size():
    truth = cine(filling=0.1)
    found, true = (np.divide(*stroke_volumes(each)[::-1]) - 1 for each in (prior_of(truth), truth))
    assert found == pytest.approx(true, rel=0.2)


def test_a_lesion_and_what_shows_in_one_phase_alone_keep_their_contrast():
    lesion, valve = np.zeros((2, *cine().shape))
    lesion[:], valve[3] = 0.65 * ball(1.2, (6, 0, 0)), -0.65 * ball(1.5, (0, 1, 0))
    added = prior_of(cine() + lesion + valve) - beating()
    assert (added * lesion).sum() / (lesion**2).sum() > 0.9
    assert (added * valve).sum() / (valve**2).sum() > 0.7


def test_steps_do_not_overshoot_where_frames_have_few_spokes():
    assert relative_error(change(prior_of(cine(), spokes=6)), change(cine())) < 1


@pytest.mark.parametrize("states", [3, 14])
def test_fat_that_slides_with_the_breath_leaves_fewer_streaks_from_each_states_own_image(states):
    fat = np.array([4 * ball(1.5, (7, along, 0)) for along in np.linspace(-5, 5, states)])
    truth = cine()[:, :1] + fat
    own, shared = (prior_of(truth, spokes=90 // states, of_states=each) - truth for each in (True, False))
    assert np.linalg.norm(own) < 0.5 * np.linalg.norm(shared)


def test_a_bright_wall_at_the_rim_does_not_wrap_round():
    wall = 5.0 * (PLACES[..., 1] == -SIZE // 2) * ball(7, (0, -SIZE // 2, 0))
    assert abs(prior_of(cine() + wall) - cine())[..., -1, :].max() < 0.25


def test_no_ripple_from_voxel_to_voxel_is_left():
    ripple = 0.1 * (-1.0) ** PLACES[..., 1] * ball(6)
    assert (
        abs(((prior_of(cine() + ripple) - beating()) * ripple).sum(axis=(2, 3, 4))).max()
        < 0.5 * (ripple**2).sum()
    )


def test_the_courses_are_orthonormal_and_begin_with_the_mean_and_the_strongest():
    courses = principal_courses(torch.tensor(cine()[:, 0]).cfloat())
    torch.testing.assert_close(courses.T @ courses, torch.eye(PHASES))
    torch.testing.assert_close(courses[:, 0], torch.full((PHASES,), PHASES**-0.5))
    assert abs(np.corrcoef(courses[:, 1], SQUEEZE)[0, 1]) > 0.99


@pytest.fixture
def model():
    return copy.deepcopy(solved(0.7, True)[0])


def prior_image(model):
    return model.terms()[-1].penalty.image(3)


@pytest.mark.slow
def test_a_model_starts_at_its_prior_and_describes_its_term(model):
    assert model.describe()["terms"][-1] == {"operator": "Identity", "penalty": "Distance", "weight": 1.5}
    assert model.describe()["x0"] == "prior"
    torch.testing.assert_close(model.x0.flatten(0, 1)[3], prior_image(model))


@pytest.mark.slow
def test_a_solve_from_the_prior_ends_soon_and_within_its_tolerance_of_the_solution(model):
    model = replace(model, settings=replace(model.settings, solver=VPAL.Settings()))
    early = model.solve()
    late = solve(VPAL(model.terms(), VPAL.Settings(max_iterations=8, tolerance=0)), model.data, model.x0)
    assert early.stop_reason == "converged" and len(early.history) <= 2
    assert relative_error(early.image, late.image) < VPAL.Settings.tolerance * model.data.tolerance_share


@pytest.mark.slow
def test_the_prior_follows_samples_that_are_changed(model):
    before = prior_image(model)
    model.data.samples = 2 * model.data.samples
    assert relative_error(prior_image(model), 2 * before) < 0.05


@pytest.mark.slow
def test_a_stored_model_keeps_its_prior(model, tmp_path, monkeypatch):
    wanted = prior_image(model)
    model.save(tmp_path / "model.npz")
    monkeypatch.delattr("recon.model.model.estimate_priors")
    assert torch.equal(prior_image(recon.load_model(tmp_path / "model.npz")), wanted)


@pytest.mark.slow
def test_the_prior_shows_the_beat_more_truly_than_the_regulariser_alone(model):
    fine = torch.tensor(np.stack([ventricle(64, 0.7 * each, True) for each in SQUEEZES])).cfloat()
    # As the scan's ball of k-space shows it.
    spectra = torch.fft.fftn(fourier_resize(fine, (32,) * 3), dim=(1, 2, 3)) * low_pass((32,) * 3, 0.95, 1.05)
    truth = torch.fft.ifftn(spectra, dim=(1, 2, 3)).abs().numpy()[:, None]

    def error(weight):
        weighting = replace(model.weighting, settings=replace(model.weighting.settings, prior=weight))
        image = model.to_image(replace(model, _weighting=weighting).solve()).abs().numpy()
        return relative_error(change(image), change(truth))

    assert error(1.5) < error(0)


@pytest.mark.slow
def test_the_prior_is_refused_for_an_x_of_another_shape(model):
    with pytest.raises(recon.ReconError, match="The prior image has the shape"):
        recon.solvers.VPAL(model.terms())(model.data.subset([0, 1], [0]))


@pytest.mark.slow
def test_a_runs_methods_describe_the_prior(model, tmp_path):
    recon.save_run(tmp_path, model, model.solve())
    methods = (tmp_path / "methods.md").read_text()
    assert "of x less a prior image (weight 1.5)" in methods and "The first image was the prior" in methods
