import csv
import json
import shutil
from pathlib import Path

import pytest
from hydra import compose, initialize_config_module

from recon import ReconError, RunSettings
from recon.cli.config import load_settings, register_schemas
from recon.cli.finished import finished_before
from recon.cli.sweep import run_sweep
from recon.io.formats.ismrmrd import write_scan
from tests.ball import ball_scan

QUICK = ["solver.max_iterations=1", "output.report=false"]


@pytest.fixture
def scan(tmp_path):
    write_scan(tmp_path / "a,b (1).h5", ball_scan())
    return str(tmp_path / "a,b (1).h5")


@pytest.mark.slow
def test_a_failed_scan_leaves_the_rest_and_finished_jobs_are_not_repeated(scan, tmp_path):
    out, words = tmp_path / "out [1]", [*QUICK, "solver=admm"]
    (tmp_path / "broken.h5").write_text("not a scan")
    with pytest.raises(ReconError, match="1 of 2 jobs failed"):
        run_sweep([str(tmp_path / "broken.h5"), scan], str(out), words, None, None)
    with (out / "sweep.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert [row["status"] for row in rows] == ["failed", "done"]
    assert "broken.h5" in rows[0]["message"]
    assert json.loads((out / "1/run.json").read_text())["solver"] == "admm"

    before = (out / "1/run.json").read_text()
    write_scan(tmp_path / "mended.h5", ball_scan())
    run_sweep([str(tmp_path / "mended.h5"), scan], str(out), words, None, None)
    assert (out / "0/image.nii.gz").exists()
    assert (out / "1/run.json").read_text() == before


@pytest.mark.slow
def test_submitit_runs_the_jobs_and_the_slurm_launcher_composes(scan, tmp_path):
    words = [*QUICK, "regularizer.spatial=1e-3,2e-3", "hydra/launcher=submitit_local"]
    run_sweep([scan], str(tmp_path / "out"), words, None, None)
    assert "spatial: 0.002" in (tmp_path / "out/1/config.yaml").read_text()
    register_schemas()
    with initialize_config_module("recon.conf", version_base="1.3"):
        launcher = compose("sweep", ["hydra/launcher=slurm"], return_hydra_config=True).hydra.launcher
    assert launcher._target_.endswith("SlurmLauncher")
    assert launcher.mem_gb == 40


def test_a_mistyped_key_stops_the_sweep_before_any_job(scan, tmp_path):
    with pytest.raises(ReconError, match="spacial"):
        run_sweep([scan], str(tmp_path / "out"), ["regularizer.spacial=1,2"], None, None)
    assert not (tmp_path / "out/0").exists()


def test_a_job_that_the_first_release_finished_is_not_repeated(tmp_path):
    stored, job = Path(__file__).parent / "fixtures/release_1", tmp_path / "0"
    shutil.copytree(stored / "run", job, copy_function=shutil.copyfile)
    words = ["arrays.bins=bins", "fov_mm=384", "matrix=8", "solver.max_iterations=12", "solver.tolerance=0"]
    run_sweep([str(stored / "scan.npz")], str(tmp_path), words, None, None)
    assert not (job / "log.txt").exists()
    with (tmp_path / "sweep.csv").open() as file:
        (row,) = csv.DictReader(file)
    assert (row["status"], sorted(row["overrides"].split())) == ("done", sorted(words))
    for other in ("heart.box=false", "regularizer=huber", "solver=admm"):
        settings = load_settings(RunSettings, [*words, other])
        assert finished_before(job, str(stored / "scan.npz"), settings, None) is None
