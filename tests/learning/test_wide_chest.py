"""Weights are found on the problem that a run solves: in a box round the heart, or on a doubled grid."""

import json
from dataclasses import replace

import numpy as np
import pytest
import torch

import recon
from recon.learning import ReferenceLoss, TrainSettings, TuneSettings, tune, weights
from recon.learning.cache import CachedScan, Needs
from recon.learning.holdout import HeldOut
from recon.learning.learner import Draw, Learner
from recon.learning.subjects import find_scans
from recon.model import layout
from recon.operators import Identity
from recon.solvers import Regularizer, solve
from recon.solvers.choice import make_solver
from recon.workflows.config.composing import load_settings
from recon.workflows.train.preparing import prepare
from tests.calibration.motion.patient import patient, true_gating
from tests.dense import relative_error
from tests.model.chest import HEART, PHASES, blood, chest_scan, distance, radius, saved

QUICK = ["corrections.delays=false", "corrections.spikes=false", "corrections.shading=false"]
QUICK += ["solver.max_iterations=5", "output.progress=false", "output.report=false"]
TOO_WEAK = ["regularizer.spatial=1e-4", "regularizer.cardiac=4e-4", "regularizer.respiratory=4e-4"]


def noisy_chest(noise):
    scan = chest_scan()
    added = noise * np.random.default_rng(1).normal(size=(*scan.samples.shape, 2)).view(complex)[..., 0]
    return replace(scan, samples=(scan.samples + added).astype("c8"))


def heart_error(image):
    """Against the ball itself, with a rim of one voxel."""
    balls = (0.5 + (radius(np.arange(PHASES))[:, None, None, None] - distance(HEART)) / 16).clip(0, 1)
    near = distance(HEART) < 70
    return relative_error(np.asarray(image)[:, 0][:, near] / blood(), balls[:, near])


@pytest.mark.slow
def test_tuning_in_the_box_lowers_the_error_of_the_heart(tmp_path, monkeypatch):
    monkeypatch.setattr(layout, "_SMALL_JOB", 0)
    scan = noisy_chest(6e4)
    path, *words = saved(scan, tmp_path / "scan.npz")
    settings = load_settings(TuneSettings, [*QUICK, *words, "tuning.trials=4", *TOO_WEAK])
    tuned = tune(path, tmp_path / "out", settings)
    record = json.loads((tmp_path / "out/run.json").read_text())
    assert record["heart"]["box"]
    assert np.allclose(record["tuning"]["solved_matrix"], record["solved_matrix"], atol=2)
    assert heart_error(tuned.image.abs()) < 0.95 * heart_error(recon.reconstruct(scan, settings).image.abs())


@pytest.mark.slow
@pytest.mark.parametrize("box", ["auto", "false"])
def test_held_out_spokes_are_predicted_on_the_doubled_grid_and_in_its_box(box):
    scan = chest_scan(fat=1, spokes=800, states=1)
    settings = load_settings(TuneSettings, [*QUICK, f"heart.box={box}"])
    problem = HeldOut(*recon.hold_out(scan, settings, settings.holdout.share), settings.holdout)
    assert problem.in_region == (box == "auto")
    assert np.prod(problem.data.matrix) < 23**3 if box == "auto" else problem.data.matrix == (48, 48, 48)
    solver = make_solver(settings.solver, problem.terms(Regularizer(), Regularizer().weights()))
    solved = problem.loss(solve(solver, problem.data, problem.first).frames)
    assert solved < min(0.25, problem.loss(problem.first.expand(PHASES, -1, -1, -1)))


@pytest.mark.slow
def test_training_on_a_torso_scores_the_image_that_a_run_writes(tmp_path, monkeypatch):
    monkeypatch.setattr(layout, "_SMALL_JOB", 0)
    words = ["training.body=wide", "training.model=maps", "training.noise=[0.02]", "regularizer.spatial=1e-2"]
    words += ["matrix=20", "simulation.fov_mm=260", "simulation.breath_mm=2", "training.sampling_ratio=[1]"]
    words += ["simulation.cardiac_frames=4", "simulation.respiratory_frames=1"]
    settings = load_settings(TrainSettings, [*QUICK, *words, "training.iterations=5", "solver.tolerance=0"])
    scan, needs = find_scans(settings, None)[0], Needs(False, True, True, True)
    raw, known, truth = scan.load()
    prepare(replace(scan, load=lambda: (raw, known, truth)), settings, needs, tmp_path / "cached")
    draw = Draw(CachedScan("torso", tmp_path / "cached", settings, needs), (0,))
    model = weights.WeightModel("maps", settings.regularizer)
    torch.nn.init.normal_(model.maps.layers[-1].weight, generator=torch.Generator().manual_seed(0))
    model.save(tmp_path / "weights.json")

    class Keeping(ReferenceLoss):
        def forward(self, x, example):
            self.x = x.detach()
            return super().forward(x, example)

    assert Learner(model, loss := Keeping(), settings).add_gradient(draw, 1) < 0.3
    assert all(each.grad.any() for each in model.parameters())
    words = [*QUICK, f"weights_file={tmp_path / 'weights.json'}", "start.image=gridded", "solver.tolerance=0"]
    run = recon.build_model(raw, load_settings(recon.RunSettings, words), gating=known["gating"])
    assert run.roi
    assert relative_error(loss.x, run.solve().image) < 1e-3


@pytest.mark.slow
def test_held_out_frames_are_deformed_as_the_runs_own():
    scan, settings = patient(stretch=0.2), load_settings(TuneSettings, [*QUICK, "corrections.outside=false"])
    settings.holdout.respiratory_frames = 4
    problem = HeldOut(
        *recon.hold_out(scan, settings, settings.holdout.share, gating=true_gating(scan)), settings.holdout
    )
    assert all("Warp" in str(data.frame_operator(3)) for data in (problem.data, problem._held))
    solver = make_solver(settings.solver, problem.terms(Regularizer(), Regularizer().weights()))
    frames = solve(solver, problem.data, problem.first).frames
    deformed = problem.loss(frames)
    problem._held.motion = lambda *_: Identity(problem.data.matrix)
    assert problem.loss(frames) > 1.2 * deformed
