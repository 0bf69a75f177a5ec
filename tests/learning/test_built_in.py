"""The denoiser that comes with recon."""

from dataclasses import asdict, replace

import numpy as np
import pytest
import torch

import recon
from recon.learning import TrainSettings
from recon.learning.weights import WeightModel, with_weights
from recon.model.terms import Weighting
from recon.settings import WeightingSettings
from recon.workflows.config.composing import load_settings
from tests.ball import ball_scan, quick_settings
from tests.dense import relative_error

RADIUS = torch.from_numpy(np.linalg.norm(np.indices((20, 20, 20)) - 9.5, axis=0)).float()


@pytest.fixture(scope="module")
def shipped():
    return WeightModel.load("recon:denoiser")


def test_it_is_what_its_experiment_trains(shipped):
    settings = load_settings(TrainSettings, ["experiment=built_in_denoiser"])
    assert (shipped.start, shipped.weighting) == (settings.regularizer, asdict(settings.weighting))
    assert (shipped.kind, shipped.calls) == (settings.training.model, settings.training.calls)
    with pytest.raises(recon.ReconError, match="The weights that come with recon are recon:denoiser"):
        WeightModel.load("recon:other")


def ball(steepness):
    """One that stands still, in 8 x 4 frames."""
    return (0.35 + 0.65 * torch.sigmoid(steepness * (6 - RADIUS))).expand(8, 4, -1, -1, -1) + 0j


def error(image):
    return relative_error(image.abs()[..., RADIUS < 8], ball(3).real[..., RADIUS < 8])


@torch.no_grad()
def test_it_lessens_the_flicker_of_noise_in_any_phase_and_leaves_the_brightness(shipped):
    noisy = ball(3) + 0.05 * torch.randn(ball(3).shape, dtype=torch.complex64, generator=torch.manual_seed(0))
    found = shipped.network(noisy)
    before, after = (each.abs().mean(1).std(0)[RADIUS < 8].mean() for each in (noisy, found))
    assert after < 0.89 * before
    assert error(found) < 0.96 * error(noisy)
    assert found.abs()[..., RADIUS < 4].mean() == pytest.approx(1, abs=0.02)
    assert relative_error(shipped.network(1j * noisy), 1j * found) < 1e-4


@torch.no_grad()
def test_the_calls_of_a_solve_sharpen_a_blurred_edge(shipped):
    image = ball(2)
    for _ in range(shipped.calls):
        image = shipped.network(image)
    assert error(image) < 0.88 * error(ball(2))


def test_a_run_takes_its_weighting_except_for_a_key_of_the_runs_own(caplog):
    model = recon.build_model(ball_scan(), quick_settings())
    own = replace(model, _weighting=Weighting(WeightingSettings(cardiac_l2=0.5), 0.03, 4, 16))
    weights = [term.weight for term in with_weights(own, "recon:denoiser").terms()]
    assert weights[-3:] == pytest.approx([0.05, 0.5, 0.3])
    assert "lies outside what the network of weights_file was trained on" in caplog.text
