"""The first look, of a ball whose brightness follows a known beat."""

from dataclasses import replace

import numpy as np
import pytest
from PIL import Image, ImageSequence

import recon
from recon.workflows.steps import take_steps
from tests.ball import ball_scan, quick_settings

TURNS = np.arange(6) / 6
BRIGHTNESS = 1 + 0.3 * np.sin(2 * np.pi * TURNS) + 0.1 * np.cos(4 * np.pi * TURNS)


@pytest.fixture(scope="module")
def scan():
    ball, phase = ball_scan(spokes=3000, gains=(1, 0.5j)), np.random.default_rng(0).integers(6, size=3000)
    samples = ball.samples * BRIGHTNESS[phase, None, None].astype("f4")
    return replace(ball, samples=samples, bins=np.stack([phase, 0 * phase], 1))


@pytest.fixture
def settings():
    settings = quick_settings(1)
    settings.heart.box = settings.corrections.delays = False
    return settings


def test_the_coarse_cine_has_both_harmonics_of_the_beat(scan, settings):
    centre = take_steps("coarse_look", scan, settings).cine[:, 9, 6, 9].numpy()
    assert centre / centre.mean() == pytest.approx(BRIGHTNESS, abs=0.04)


@pytest.mark.slow
def test_it_is_there_before_the_solve_and_stays_with_its_own_run(scan, settings, tmp_path, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(AttributeError, match="solve"):
        patch.delattr(recon.Model, "solve")
        recon.run(scan, tmp_path, settings)
    with Image.open(tmp_path / "preview.gif") as gif:
        means = [np.mean(frame.convert("L")) for frame in ImageSequence.Iterator(gif)]
    assert np.corrcoef(means, BRIGHTNESS)[0, 1] > 0.98
    recon.run(scan, tmp_path, settings)
    assert (tmp_path / "preview.gif").exists()
    settings.output.overwrite, settings.heart.find = True, False
    recon.run(scan, tmp_path, settings)
    assert not (tmp_path / "preview.gif").exists()
