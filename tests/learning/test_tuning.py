import json
from dataclasses import replace
from types import SimpleNamespace

import nibabel
import numpy as np
import pytest
import torch

import recon
from recon.io.formats.mrd.hdf5 import write_scan
from recon.learning import TuneSettings, tune
from recon.learning.holdout import HeldOut
from recon.learning.search import Trial, best_of, search
from recon.simulation import FrameSettings, SimulationSettings, simulate_frames, simulate_scan
from recon.workflows import tune as tuning
from recon.workflows.config.composing import load_settings
from tests.ball import ball_scan
from tests.dense import relative_error

QUICK = ["tuning.trials=6", "tuning.iterations=6", "solver.max_iterations=6", "output.progress=false"]


def noisy_frames():
    frames = {"cardiac_frames": 4, "respiratory_frames": 2, "readout_oversampling": 1}
    return simulate_frames(FrameSettings(matrix=20, noise=0.15, sampling_ratio=0.4, **frames))


def held_out(scan, settings):
    return HeldOut(*recon.hold_out(scan, settings, settings.holdout.share), settings.holdout)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["bayesian", "gradient"])
def test_without_the_truth_a_noisy_scan_gets_weights_that_lower_its_true_error(method):
    (scan, truth), settings = noisy_frames(), load_settings(TuneSettings, [*QUICK, f"tuning.method={method}"])
    trials = search(held_out(scan, settings), settings.regularizer, settings)
    assert len(trials) == 6
    chosen = replace(settings.regularizer, **best_of(trials).weights)
    default, tuned = (
        relative_error(recon.reconstruct(scan, each).image.abs(), truth.image())
        for each in (settings, tuning.with_regularizer(settings, chosen, True))
    )
    assert tuned < min(0.87 * default, 0.2)


def test_the_search_finds_the_lowest_point_of_a_known_loss_even_where_gradients_are_off(monkeypatch):
    lowest, tried = np.log([2e-4, 3e-2, 5e-3]), []
    problem = SimpleNamespace(
        data=SimpleNamespace(frames=SimpleNamespace(shape=(6, 3))),
        first=None,
        terms=lambda _, weights: tried.append(weights) or [],
        loss=lambda _: torch.tensor(1 + np.square(np.log(tried[-1]) - lowest).sum()),
    )
    monkeypatch.setattr("recon.learning.search.solve", lambda *_: SimpleNamespace(frames=[]))
    settings = load_settings(TuneSettings, ["tuning.trials=27", "output.progress=false"])
    with torch.no_grad():
        trials = search(problem, settings.regularizer, settings)
    assert len(trials) == 27
    np.testing.assert_allclose(np.log(list(best_of(trials).weights.values())), lowest, atol=0.15)


def test_a_loss_from_an_earlier_round_does_not_win():
    trials = [Trial({"spatial": 1}, 0.1, 0), Trial({"spatial": 1}, 0.3, 1), Trial({"spatial": 2}, 0.2, 1)]
    assert best_of(trials).weights == {"spatial": 2}


def test_the_held_out_spokes_have_no_part_in_the_problem():
    scan, settings = ball_scan(), TuneSettings()
    settings.corrections.delays = settings.corrections.spikes = False
    spoiled = scan.samples.copy()
    spoiled[np.random.default_rng(0).choice(600, int(600 * settings.holdout.share), replace=False)] *= -1
    clean, other = held_out(scan, settings), held_out(replace(scan, samples=spoiled), settings)
    assert relative_error(other.first, clean.first) < 1e-5
    assert relative_error(other.data.frame_samples[0], clean.data.frame_samples[0]) < 1e-5
    # The image predicts the true samples, so it misses their negatives by twice their size.
    assert clean.loss(clean.first[None]) < 0.05
    assert other.loss(other.first[None]).item() == pytest.approx(4, rel=0.1)
    assert clean.loss(torch.zeros_like(clean.first[None])).item() == pytest.approx(1)


@pytest.mark.slow
def test_a_tuned_run_continues_without_a_second_search_and_its_weights_repeat_it(tmp_path, monkeypatch):
    scan, out = tmp_path / "scan.h5", tmp_path / "out"
    write_scan(scan, simulate_scan(SimulationSettings(matrix=16, shots=377, coils=1)).scan)
    binning = ["gating.cardiac_bins=3", "gating.respiratory_bins=1"]
    settings = load_settings(TuneSettings, [*QUICK, *binning, "tuning.trials=4"])

    def interrupt(*_, **__):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("recon.model.model.solve", interrupt)
        tune(scan, out, settings)
    monkeypatch.setattr(tuning, "search", interrupt)
    tune(scan, out, settings)
    record = json.loads((out / "run.json").read_text())
    assert len(record["tuning"]["trials"]) == 4
    assert set(record["tuning"]["weights"]) == {"spatial", "cardiac"}
    assert record["tuning"]["weights"].items() <= record["regularizer"].items()
    assert "<h2>Tuning</h2>" in (out / "report.html").read_text()
    assert not (out / "unfinished").exists()

    again = load_settings(recon.RunSettings, [*QUICK[2:], *binning], out / "weights.yaml")
    assert again == load_settings(recon.RunSettings, [], out / "config.yaml")
    image = recon.reconstruct(recon.read_scan(scan), again).image.abs().permute(2, 3, 4, 0, 1)
    assert relative_error(image, nibabel.load(out / "image.nii.gz").get_fdata()) < 1e-4
