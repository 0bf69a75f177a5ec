"""A faulty scan still gives its heartbeat and its image, and the run says what it left out."""

import json
from dataclasses import replace

import numpy as np
import pytest

import recon
from recon.io.formats.mrd.hdf5 import write_scan
from tests.ball import ball_scan, quick_settings
from tests.dense import relative_error
from tests.gating.screening.faults import in_memory, white
from tests.gating.screening.test_judging import damaged
from tests.workflows.test_cli import image, record
from tests.workflows.test_cli import recon as command


@pytest.fixture(scope="module")
def clean_gating(clean):
    return recon.gate(clean)


@pytest.mark.parametrize(
    "name",
    ["a dropout", "half the gain", "a noisy channel", "zeros within", "a pause", "bursts in SI readouts"],
)
def test_the_gating_is_that_of_the_clean_scan(clean, clean_gating, name):
    scan, expected = damaged(clean, name)
    gating = recon.gate(scan)
    assert (gating.method, gating.shape) == ("self", clean_gating.shape)
    assert (gating.cardiac_bin[expected.readouts] == -1).all()
    used, before = gating.cardiac_bin >= 0, clean_gating.cardiac_bin >= 0
    assert used.sum() > 0.9 * before.sum() - len(expected.readouts)
    both, phases = used & before, gating.shape[0]
    # Systole is put into the middle of a bin, which may be the next one.
    apart = np.exp(2j * np.pi * (gating.cardiac_bin - clean_gating.cardiac_bin)[both] / phases).mean()
    assert abs(apart) > 0.98 and abs(np.angle(apart)) < 1.2 * 2 * np.pi / phases
    assert np.corrcoef(gating.respiratory_bin[both], clean_gating.respiratory_bin[both])[0, 1] > 0.9


def plain_settings():
    settings = quick_settings(4)
    settings.heart.find = settings.corrections.outside = settings.corrections.delays = False
    return settings


@pytest.fixture
def ball():
    scan = ball_scan(spokes=1200, gains=(1, 0.8j, -0.6, 0.9), time_s=np.arange(1200) * 0.01)
    hiss = 1e-3 * abs(scan.samples).max() * white(np.random.default_rng(0), scan.samples.shape)
    return in_memory(replace(scan, samples=scan.samples + hiss))


def test_the_terminal_the_record_and_the_report_say_what_when_and_why(ball, tmp_path, capsys):
    ball.samples[900:] = 0
    ball.samples[300:, 2] = 0
    write_scan(path := tmp_path / "scan.h5", ball)
    notes = [
        "Channel 2 (counted from 0) holds only zeros from 3.0 s to 9.0 s. The channel is left out.",
        "300 readouts hold only zeros from 9.0 s to 12.0 s. They are left out.",
    ]
    assert command("info", "--screen", path) == 0
    shown = [" ".join(capsys.readouterr().out.split())]
    words = ["solver.max_iterations=3", "heart.find=false", "corrections.outside=false"]
    assert command("run", path, "-o", tmp_path / "out", *words) == 0
    run, page = record(tmp_path / "out"), (tmp_path / "out/report.html").read_text("utf-8")
    for text in (*shown, capsys.readouterr().err, " ".join(run["warnings"]), page):
        assert all(note in text for note in notes)
    assert "Where the screening found each fault" in page
    assert (run["screening"]["readouts_left_out"], run["screening"]["channels_left_out"]) == (300, [2])
    assert [each["spans"] for each in run["screening"]["findings"]] == [[[3.0, 8.99]], [[9.0, 11.99]]]
    assert run["screening"]["spikes"] and run["tolerance"] == pytest.approx(0.003)
    assert not run["alarms"] and "grew" not in json.dumps(run)


@pytest.mark.parametrize("height", [1 / 3, 1000])
def test_bursts_leave_the_image_of_the_other_readouts(ball, height, tmp_path):
    rows = [100, 450, 451, 1000]
    wanted = recon.build_model(ball, plain_settings(), screening=recon.Screening(rows))
    recon.save_run(tmp_path / "wanted", wanted, wanted.solve())
    burst = white(np.random.default_rng(1), ball.samples[rows].shape)
    ball.samples[rows] += height * abs(ball.samples).max() * burst
    recon.run(ball, tmp_path / "out", plain_settings())
    assert relative_error(image(tmp_path / "out"), image(tmp_path / "wanted")) < 1e-4


def test_an_alarm_blames_the_faults_that_were_left_in_and_not_the_trajectory(ball, tmp_path):
    ball.samples[::3, :3] = 0
    settings = plain_settings()
    settings.corrections.screening = False
    recon.run(ball, tmp_path, settings)
    (alarm,) = record(tmp_path)["alarms"]
    assert "only zeros" in alarm and "trajectory" not in alarm


def test_a_models_screening_is_stored_with_it_and_can_be_passed_back(ball, tmp_path):
    ball.samples[600:, 1] *= 0.5
    ball.samples[20] = 0
    model = recon.build_model(ball, plain_settings())
    model.save(tmp_path / "model")
    screening = recon.load_model(tmp_path / "model").screening
    assert screening.readouts.tolist() == [20]
    assert screening.gains[-1] == pytest.approx([1, 2, 1, 1], abs=0.01)
    again = recon.build_model(ball, plain_settings(), screening=screening)
    assert relative_error(again.x0, model.x0) < 1e-5
