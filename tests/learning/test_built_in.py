"""The denoiser that comes with recon."""

from dataclasses import asdict, replace

import numpy as np
import pytest
import torch

import recon
from recon.learning import TrainSettings
from recon.learning.weights import WeightModel, weighted_by
from recon.model.terms import Weighting
from recon.settings import WeightingSettings
from recon.workflows.config.composing import load_settings
from tests.ball import ball_scan, quick_settings
from tests.dense import relative_error


@pytest.fixture(scope="module")
def shipped():
    return WeightModel.load("recon:denoiser")


def test_it_is_what_its_experiment_trains(shipped):
    settings = load_settings(TrainSettings, ["experiment=built_in_denoiser"])
    assert (shipped.start, shipped.weighting) == (settings.regularizer, asdict(settings.weighting))
    assert (shipped.kind, shipped.calls) == (settings.training.model, settings.training.calls)
    with pytest.raises(recon.ReconError, match="The weights that come with recon are recon:denoiser"):
        WeightModel.load("recon:other")


@torch.no_grad()
def test_it_lessens_a_balls_noise_and_blur_in_any_phase_and_leaves_its_brightness(shipped):
    radius = torch.from_numpy(np.linalg.norm(np.indices((20, 20, 20)) - 9.5, axis=0)).float()
    clean = (0.35 + 0.65 * torch.sigmoid(3 * (6 - radius))).expand(8, 4, -1, -1, -1)
    noisy = clean + 0.05 * torch.randn(clean.shape, dtype=torch.complex64, generator=torch.manual_seed(0))
    found, inner = shipped.network(noisy), radius < 8
    errors = [relative_error(each.abs()[..., inner], clean[..., inner]) for each in (noisy, found)]
    assert errors[1] < 0.97 * errors[0]
    blurred = (0.35 + 0.65 * torch.sigmoid(2 * (6 - radius))).expand_as(clean) + 0j
    errors = [
        relative_error(each.abs()[..., inner], clean[..., inner])
        for each in (blurred, shipped.network(blurred))
    ]
    assert errors[1] < 0.97 * errors[0]
    assert found.abs()[..., radius < 4].mean() == pytest.approx(1, abs=0.02)
    assert relative_error(shipped.network(1j * noisy), 1j * found) < 1e-4


def test_a_run_takes_its_weighting_except_for_a_key_of_the_runs_own(shipped, caplog):
    model = recon.build_model(ball_scan(), quick_settings())
    own = replace(model, _weighting=Weighting(WeightingSettings(cardiac_l2=0.5), 0.03, 4, 16))
    weights = [term.weight for term in weighted_by(shipped, own).terms()]
    assert weights[-3:] == pytest.approx([0.05, 0.5, 0.3])
    assert "lies outside what the network of weights_file was trained on" in caplog.text
