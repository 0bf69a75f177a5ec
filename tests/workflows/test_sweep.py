import csv
import json
import shutil
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import nibabel
import numpy as np
import pytest
from hydra import compose, initialize_config_module
from submitit.core.utils import UncompletedJobError

from recon import ReconError, RunSettings, reconstruct
from recon.io.formats.mrd.hdf5 import write_scan
from recon.jobs.folder import owned
from recon.migrations.jobs import doubt_about_run
from recon.workflows.config.composing import load_settings, register_schemas
from recon.workflows.sweep import jobs
from tests.ball import ball_scan, quick_settings
from tests.dense import relative_error
from tests.jobs.test_users_files import TRAINING
from tests.waiting import wait_for
from tests.workflows.test_cli import recon, record
from tests.workflows.test_commands import BRIEF, FRAMES

QUICK = ["solver.max_iterations=1", "output.report=false"]
UNJUDGED = ["output.measure=false", "output.held_out_loss=false"]


def run_sweep(inputs, out, words):
    jobs.run_sweep(jobs.Jobs.of("run", inputs, out), words)


@pytest.fixture
def scan(tmp_path):
    write_scan(tmp_path / "a,b (1).h5", ball_scan())
    return str(tmp_path / "a,b (1).h5")


@pytest.mark.slow
def test_a_failed_scan_leaves_the_rest_and_finished_jobs_are_not_repeated(scan, tmp_path):
    out, words = tmp_path / "out [1]", [*QUICK, *UNJUDGED, "solver=admm"]
    (tmp_path / "broken.h5").write_text("not a scan")
    with pytest.raises(ReconError, match="1 of 2 jobs failed"):
        run_sweep([str(tmp_path / "broken.h5"), scan], str(out), words)
    with (out / "sweep.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert [row["status"] for row in rows] == ["failed", "done"]
    assert "broken.h5" in rows[0]["message"]
    assert json.loads((out / "1/run.json").read_text())["solver"] == "admm"

    before = (out / "1/run.json").read_text()
    write_scan(tmp_path / "mended.h5", ball_scan())
    run_sweep([str(tmp_path / "mended.h5"), scan], str(out), words)
    assert (out / "0/image.nii.gz").exists()
    assert (out / "1/run.json").read_text() == before


@pytest.mark.slow
def test_submitit_runs_the_jobs_and_the_slurm_launcher_composes(scan, tmp_path):
    words = [*QUICK, *UNJUDGED, "regularizer.spatial=1e-3,2e-3", "hydra/launcher=submitit_local"]
    run_sweep([scan], str(tmp_path / "out"), words)
    assert "spatial: 0.002" in (tmp_path / "out/1/config.yaml").read_text()
    register_schemas()
    with initialize_config_module("recon.conf", version_base="1.3"):
        launcher = compose("sweep", ["hydra/launcher=slurm"], return_hydra_config=True).hydra.launcher
    assert launcher._target_.endswith("SlurmLauncher")
    assert launcher.mem_gb == 40


def table(out):
    with (out / "sweep.csv").open() as file:
        return list(csv.DictReader(file))


def test_a_folder_of_scans_goes_on_past_a_failed_one_and_its_table_grows(
    tmp_path, jobs_in_this_process, monkeypatch, capsys
):
    seen, call = [], jobs._call

    def once_it_is_listed(out, words):
        def rows():
            # While it is exchanged, the table is away for a moment.
            with suppress(FileNotFoundError):
                found = [(row["job"], row["status"]) for row in table(out.parent)]
                return found[-1][0] == out.name and found

        seen.append(wait_for(rows))
        return call(out, words)

    monkeypatch.setattr(jobs, "_call", once_it_is_listed)
    (scans := tmp_path / "scans").mkdir()
    (scans / "a.h5").write_text("not a scan")
    write_scan(scans / "b.h5", ball_scan(spokes=300))
    assert recon("run", scans, "-o", tmp_path / "out", *QUICK) == 1
    assert seen == [[("a", "running")], [("a", "failed"), ("b", "running")]]
    assert "[2/2] Job b (b.h5): done" in capsys.readouterr().err
    row, run = table(tmp_path / "out")[1], record(tmp_path / "out/b")
    assert (row["status"], row["iterations"], row["ejection_fraction"]) == ("done", "1", "")
    assert float(row["objective"]) == pytest.approx(run["history"][0]["objective"], 1e-5)
    assert "has not converged" in row["warnings"]


def test_a_sweeps_held_out_loss_chooses_the_weight_that_the_truth_does(tmp_path, jobs_in_this_process):
    clean = ball_scan()
    noise = 2e3 * np.random.default_rng(0).normal(size=(*clean.samples.shape, 2)).view(complex)[..., 0]
    write_scan(tmp_path / "noisy.h5", replace(clean, samples=(clean.samples + noise).astype("c8")))
    words = ["solver.max_iterations=10", "output.report=false", "regularizer.spatial=1e-6,0.02,5"]
    assert recon("run", "-m", tmp_path / "noisy.h5", "-o", tmp_path / "out", *words) == 0
    wanted = reconstruct(clean, quick_settings()).image.abs().squeeze()
    images = [nibabel.load(tmp_path / f"out/{job}/image.nii.gz").get_fdata().squeeze() for job in range(3)]
    losses = [float(row["held_out_loss"]) for row in table(tmp_path / "out")]
    assert np.argmin(losses) == np.argmin([relative_error(each, wanted) for each in images]) == 1


def test_a_job_that_slurm_ends_costs_no_other_jobs_row(scan, tmp_path, monkeypatch):
    def multirun(self, name, call, *_, **__):
        for number, status in enumerate(["failed", "running"]):
            call.args[0]._note(
                number, {"job": str(number), "input": "", "overrides": "", "status": status, "message": ""}
            )
        raise UncompletedJobError("Job 7 has not produced any output (state: TIMEOUT)")

    monkeypatch.setattr("hydra._internal.hydra.Hydra.multirun", multirun)
    with pytest.raises(ReconError, match="TIMEOUT"):
        run_sweep([scan], str(tmp_path / "out"), ["solver=vpal,admm"])
    assert [row["status"] for row in table(tmp_path / "out")] == ["failed", "unfinished"]


@pytest.mark.slow
def test_a_training_takes_the_multirun_that_it_advises(tmp_path, jobs_in_this_process, capsys):
    words = "train", "-o", tmp_path, *TRAINING.split(), *FRAMES, *BRIEF, "training.learning_rate=0.1,0.3"
    assert recon(*words) == 1
    assert "add --multirun" in capsys.readouterr().err
    assert recon(*words, "--multirun") == 0
    rows = table(tmp_path)
    assert [row["training.learning_rate"] for row in rows] == ["0.1", "0.3"]
    assert [row["validation_loss"] for row in rows] == [
        (tmp_path / f"{job}/losses.csv").read_text().split(",")[-1].strip() for job in "01"
    ]
    assert rows[0]["validation_loss"] != rows[1]["validation_loss"]


def test_a_mistyped_key_stops_the_sweep_before_any_job(scan, tmp_path):
    with pytest.raises(ReconError, match="spacial"):
        run_sweep([scan], str(tmp_path / "out"), ["regularizer.spacial=1,2"])
    assert not (tmp_path / "out/0").exists()


def test_a_job_that_the_first_release_finished_is_not_repeated(tmp_path):
    stored, job = Path(__file__).parents[1] / "fixtures/release_1", tmp_path / "0"
    shutil.copytree(stored / "run", job, copy_function=shutil.copyfile)
    words = ["arrays.bins=bins", "fov_mm=384", "matrix=8", "solver.max_iterations=12", "solver.tolerance=0"]
    words += UNJUDGED
    run_sweep([str(stored / "scan.npz")], str(tmp_path), words)
    assert not (job / "log.txt").exists()
    with (tmp_path / "sweep.csv").open() as file:
        (row,) = csv.DictReader(file)
    assert (row["status"], sorted(row["overrides"].lower().split())) == ("done", sorted(words))
    for other in ("heart.box=false", "regularizer=huber", "solver=admm"):
        settings = load_settings(RunSettings, [*words, other])
        assert doubt_about_run(job, settings, [stored / "scan.npz"], None) is None


def test_a_cohorts_table_keeps_the_rows_of_scans_that_were_moved_away(tmp_path, jobs_in_this_process):
    (scans := tmp_path / "scans").mkdir()
    words = "run", scans, "-o", tmp_path / "out", *QUICK, *BRIEF, *UNJUDGED
    write_scan(scans / "=a.h5", ball_scan(spokes=200))
    assert recon(*words) == 0
    (first,) = table(tmp_path / "out")
    (scans / "=a.h5").rename(scans / "b.h5")
    assert recon(*words) == 0
    rows = table(tmp_path / "out")
    assert rows[0] == first and [(row["job"], row["status"]) for row in rows[1:]] == [("b", "done")]


def test_a_job_waits_for_one_that_an_earlier_command_left_running(
    scan, tmp_path, monkeypatch, jobs_in_this_process
):
    with ExitStack() as earlier:
        earlier.enter_context(owned(tmp_path / "out/0", "run"))
        monkeypatch.setattr("recon.jobs.folder.time", SimpleNamespace(sleep=lambda _: earlier.close()))
        run_sweep([scan], tmp_path / "out", [*QUICK, *BRIEF, *UNJUDGED])
    assert [row["status"] for row in table(tmp_path / "out")] == ["done"]
