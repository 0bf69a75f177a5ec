"""Every command at its smallest size, so that the quick tests reach them all."""

import json
import re
import subprocess
import sys

import numpy as np
import pytest

from recon.simulation import SimulationSettings
from recon.workflows.cli.arguments import make_parser
from tests.ball import ball_scan
from tests.workflows.test_cli import PLAIN, recon, record

BRIEF = [*PLAIN, "solver.max_iterations=2", "output.progress=false", "corrections.delays=false"]
FRAMES = ["simulation.cardiac_frames=3", "simulation.respiratory_frames=1"]


@pytest.fixture
def scan(tmp_path):
    ball = ball_scan(spokes=300)
    np.savez(tmp_path / "scan.npz", kspace=ball.samples, trajectory=ball.trajectory)
    return tmp_path / "scan.npz"


def test_no_command_is_forgotten():
    here = {"demo", "tune", "train", "doctor"}
    in_quick_tests_of_their_own = {"study", "run", "info", "simulate", "report", "export", "measure", "serve"}
    assert (
        set(re.search("{(.*?)}", make_parser().format_usage())[1].split(","))
        == here | in_quick_tests_of_their_own
    )


def test_demo(tmp_path, monkeypatch):
    monkeypatch.setattr(
        "recon.workflows.cli.commands.demo_settings",
        lambda: SimulationSettings(matrix=12, shots=377, coils=1),
    )
    assert recon("demo", "-o", tmp_path, *BRIEF, "gating.cardiac_bins=3", "gating.respiratory_bins=1") == 0
    assert record(tmp_path)["gating"]["method"] == "self"
    assert (tmp_path / "heart.gif").read_bytes().startswith(b"GIF") and (tmp_path / "report.html").exists()


def test_tune(scan, tmp_path):
    assert recon("tune", scan, "-o", tmp_path / "out", *BRIEF, "tuning.trials=2", "output.report=false") == 0
    tuned = record(tmp_path / "out")
    assert tuned["model"]["terms"][0]["weight"] == tuned["tuning"]["weights"]["spatial"]


def test_train(tmp_path):
    words = [
        "matrix=8",
        "training.subjects=[1,2]",
        "training.noise=[0.1]",
        "training.epochs=1",
        "training.iterations=2",
    ]
    assert recon("train", "-o", tmp_path, *BRIEF, *FRAMES, *words) == 0
    assert json.loads((tmp_path / "weights.json").read_text())["parameters"]["logarithms"][0] != np.log(5e-4)


@pytest.mark.slow
def test_doctor(capsys):
    assert recon("doctor", "device=nowhere") == 1
    assert "nowhere" in capsys.readouterr().out


@pytest.mark.slow
def test_a_sweep(scan, tmp_path):
    assert recon("run", "-m", scan, "-o", tmp_path / "sweep", *BRIEF, "output.report=false") == 0
    assert ",done," in (tmp_path / "sweep/sweep.csv").read_text()


@pytest.mark.parametrize("command", ["--help", "info"])
def test_help_and_a_description_come_before_torch_loads(command, scan):
    program = (
        "import sys; sys.modules['torch'] = None; from recon.workflows.cli import main; main(sys.argv[1:])"
    )
    words = [command, *([scan] if command == "info" else [])]
    shown = subprocess.run([sys.executable, "-c", program, *words], capture_output=True, text=True).stdout
    assert ("readouts" if command == "info" else "usage") in shown
