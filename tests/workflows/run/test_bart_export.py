"""The exported problem, as BART itself solves it."""

import json
import shutil
import subprocess

import numpy as np
import pytest

import recon
from tests.ball import ball_scan
from tests.dense import relative_error
from tests.model.chest import chest_scan, saved
from tests.workflows.test_cli import recon as command

QUIET = ["output.report=false", "output.progress=false", "corrections.delays=false"]


def array(folder, name):
    sizes = [int(size) for size in (folder / f"{name}.hdr").read_text().splitlines()[1].split()]
    return np.fromfile(folder / f"{name}.cfl", "c8").reshape(sizes, order="F")


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("bart"), reason="BART is not installed")
def test_bart_finds_the_runs_solution_from_the_exported_files(tmp_path):
    scan = chest_scan(fat=0, spokes=1210)
    path, *words = saved(scan, tmp_path / "scan.npz")
    assert (
        command(
            "run",
            path,
            "-o",
            tmp_path / "out",
            *words,
            *QUIET,
            "coils.energy=1",
            "solver.max_iterations=1",
            "corrections.cardiac_motion=false",
        )
        == 0
    )
    assert command("export", tmp_path / "out", "--bart") == 0
    folder = tmp_path / "out/bart"
    record = json.loads((folder / "model.json").read_text())
    assert record["terms"] == json.loads((tmp_path / "out/run.json").read_text())["model"]["terms"]
    assert record["roi"] and not record["command_leaves_out"]
    subprocess.run(
        record["command"].replace("pics", "pics -i 60 -u 0.1").split(),
        cwd=folder,
        check=True,
        capture_output=True,
    )

    settings = recon.workflows.config.composing.load_settings(
        recon.RunSettings, ["solver.max_iterations=60"], tmp_path / "out/config.yaml"
    )
    model = recon.build_model(recon.read_scan(path, settings), settings)
    ours, theirs = model.solve().image, np.moveaxis(array(folder, "x").squeeze(), (3, 4), (0, 1))
    assert relative_error(theirs, ours) < min(0.05, 0.5 * relative_error(model.x0, ours))


def test_the_export_takes_only_the_runs_own_scan(tmp_path, capsys):
    (tmp_path / "raw").mkdir()
    out = tmp_path / "out"
    for name, radius in (("scan", 50), ("other", 40)):
        ball = ball_scan(radius=radius)
        np.savez(tmp_path / f"raw/{name}.npz", kspace=ball.samples, trajectory=ball.trajectory)
    assert command("run", tmp_path / "raw/scan.npz", "-o", out, "matrix=16", *QUIET) == 0
    assert (
        command("export", out, "--bart")
        == command("export", out, "--bart", "--scan", tmp_path / "raw/other.npz")
        == 1
    )
    told = capsys.readouterr().err
    assert "Give it with --scan FILE" in told and "is not what this run was made from" in told
    assert command("export", out, "--bart", "--scan", tmp_path / "raw/scan.npz") == 0
    k, samples = (array(out / "bart", name).squeeze() for name in ("trajectory", "kspace"))
    # A ball at the centre has a real spectrum, so the phase is that of its shift.
    assert (
        abs((samples * np.exp(2j * np.pi * np.array([12, -20, 8]) / 200 @ k.real)).imag).max()
        < 1e-3 * abs(samples).max()
    )
