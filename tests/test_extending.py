"""The examples of docs/extending.md, as they are printed."""

import json
import re
import runpy
import shlex
from pathlib import Path

import nibabel
import numpy as np
import pytest

from recon.io import ReadSettings, formats, read_scan
from recon.io.formats.mrd.hdf5 import write_scan
from recon.solvers import Regularizer
from recon.workflows import cli
from tests.ball import ball_scan
from tests.dense import relative_error

PAGE = (Path(__file__).parents[1] / "docs/extending.md").read_text()
FILES = re.findall(r"`([\w/]+\.(?:py|yaml))`[^`]*?:\n\n```\w+\n(.*?)```", PAGE, re.DOTALL)
COMMANDS = [shlex.split(line) for line in re.findall(r"^recon (.+)", PAGE, re.MULTILINE)]


@pytest.fixture
def folder(tmp_path, monkeypatch):
    for name, text in FILES:
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(cli, "_log_to_terminal", lambda: None)
    monkeypatch.setattr("recon.runtime.machine.reuse_freed_memory", lambda: None)
    return tmp_path


def test_a_solver_and_a_penalty_of_ones_own_run_from_the_command_line(folder):
    write_scan("scan.h5", ball_scan())
    for words in COMMANDS:
        assert cli.main([*words, "output.report=false", "solver.max_iterations=3"]) == 0
    descended, sparse = (
        json.loads((folder / out / "run.json").read_text()) for out in ("descended", "sparse")
    )
    assert "descent" in descended["solver"]
    assert descended["history"][2]["objective"] < descended["history"][0]["objective"]
    assert sparse["regularizer"]["acceleration"] == 2e-3
    images = [nibabel.load(folder / out / "image.nii.gz").get_fdata() for out in ("descended", "sparse")]
    assert 0 < relative_error(*images) < 0.1
    own = __import__("smooth_beat").Sparse().terms()
    assert len(own) == len(Regularizer().terms()) + 1
    assert own[-1].fitted((3, 2, 4, 4, 4), "cpu")[0].shape == (3, 2, 4, 4, 4)


def test_the_operator_shrinks_the_harmonics(folder):
    found = runpy.run_path("beat.py")
    before, after = (np.fft.fft(found[name], axis=0, norm="ortho") for name in ("noisy", "image"))
    assert np.median(abs(before) - abs(after)) == pytest.approx(0.02, rel=0.1)


def test_the_file_format_is_read(folder, monkeypatch):
    monkeypatch.setattr(formats, "__path__", [*formats.__path__, str(folder / "recon/io/formats")])
    monkeypatch.setattr(formats, "MODULES", [*formats.MODULES, "lab"])
    scan = ball_scan()
    header = "LAB {} {} {}\n".format(*scan.samples.shape).encode()
    Path("scan.lab").write_bytes(header + scan.samples.astype("<c8").tobytes())
    np.save("k.npy", scan.trajectory)
    read = read_scan("scan.lab", ReadSettings(matrix=scan.geometry.matrix[0]), "k.npy")
    np.testing.assert_array_equal(read.samples[np.arange(5)], scan.samples[:5])
