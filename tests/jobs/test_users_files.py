"""No command changes a file of the user's, under whatever name it lies."""

import os
import shutil
from pathlib import Path

import numpy as np
import pytest

from recon.jobs.folder import owned
from recon.simulation import SimulationSettings
from tests.ball import ball_scan
from tests.dense import relative_error
from tests.migrations.test_releases import SCAN, SECOND, STORED, WORDS
from tests.workflows.test_cli import image, recon
from tests.workflows.test_commands import BRIEF, FRAMES

RUN = [*BRIEF, "output.report=false"]
EVERY_OUTPUT = [*BRIEF, "output.complex=true", "output.cfl=true", "output.dicom=true"]
TRAINING = "matrix=8 training.subjects=[1,2] training.noise=[0.1] training.epochs=1 training.iterations=2"
STUDY = "simulation.matrix=12 study.subjects=[1] study.max_iterations=2 study.equal_iterations=1"


def write_ball(path, radius=50):
    ball = ball_scan(spokes=300, radius=radius)
    path.parent.mkdir(exist_ok=True)
    np.savez(path, kspace=ball.samples, trajectory=ball.trajectory)
    return path


def files(folder):
    return {each.relative_to(folder).as_posix() for each in folder.rglob("*") if each.is_file()}


def put(folder, names, rng):
    contents = {
        name: rng.choice([b"mine\n", b'{"a": 1}\n', b"time_s\n0.5\n1.4\n", b"a: 1\n"]) for name in names
    }
    for name, content in contents.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content)
    return contents


def assert_kept(folder, contents):
    assert {name: (folder / name).read_bytes() for name in contents} == contents


@pytest.mark.slow
def test_a_users_files_under_every_name_that_the_project_writes_stay_as_they_are(
    folder, monkeypatch, composed_once, jobs_in_this_process
):
    demo = SimulationSettings(matrix=12, shots=377, coils=1)
    monkeypatch.setattr("recon.workflows.cli.commands.demo_settings", lambda: demo)
    work, rng = folder.with_name(f"{folder.name}-work"), np.random.default_rng(0)
    scan = write_ball(work / "scan.npz")
    assert recon("run", scan, "-o", work / "static", *RUN) == 0
    # Each command, with its folder last, and the run that the folder must hold already.
    commands = {
        "run": (["run", scan, *EVERY_OUTPUT, "-o"], None),
        "tune": (["tune", scan, *RUN, "tuning.trials=2", "-o"], None),
        "demo": (["demo", *RUN, "gating.cardiac_bins=3", "gating.respiratory_bins=1", "-o"], None),
        "sweep": (["run", "-m", scan, *RUN, "-o"], None),
        "train": (["train", *BRIEF, *FRAMES, *TRAINING.split(), "-o"], None),
        "study": (["study", *FRAMES, *STUDY.split(), "study.arms={a:{}}", "output.report=false", "-o"], None),
        "measure": (["measure"], folder),
        "export": (["export", "--dicom", "--views"], folder),
        "bart": (["export", "--bart", "--scan", scan], work / "static"),
        "report": (["report"], work / "static"),
    }

    def fresh(name):
        shutil.rmtree(out := work / "out", ignore_errors=True)
        shutil.copytree(commands[name][1], out) if commands[name][1] else out.mkdir()
        return out

    written, there = {}, {}
    for name, (words, _) in commands.items():
        there[name] = files(out := fresh(name))
        assert recon(*words, out) == 0
        written[name] = files(out) - there[name]
    # Before the scan is read, nobody knows that it has no heartbeat.
    for name in ("run", "tune", "demo"):
        written[name] |= {"cine.nii.gz", "preview.gif"}
    every = set().union(*written.values()) | {"unfinished/notes.txt", "dicom/12_four_chamber/1.dcm"}
    assert {"image.nii.gz", "measures.json", "0/log.txt", "weights.json", "bart/maps.cfl"} < every

    for name, (words, run) in commands.items():
        own, others = sorted(written[name]), sorted(every - written[name] - there[name])
        slices = [each for each in own if each.endswith(".dcm")]
        singly = [[each] for each in own if each not in slices[1:]]
        for names in [*singly, *(rng.choice(own + others, 12).tolist() + own[-1:] for _ in range(3))]:
            contents = put(out := fresh(name), names, rng)
            assert recon(*words, out, *["output.overwrite=true"] * (run is None)) == 1, (name, names)
            assert_kept(out, contents)
        # A report reads the measures beside it, and refuses what it cannot read.
        unread = [
            each
            for each in others
            if not each.endswith(".dcm") and (name, each) != ("report", "measures.json")
        ]
        contents = put(out := fresh(name), unread, rng)
        for _ in range(2):
            assert recon(*words, out, *["output.overwrite=true"] * (run is None)) == 0, name
            assert_kept(out, contents)


def test_a_run_in_the_scans_own_folder_keeps_the_users_series(tmp_path):
    scan = write_ball(tmp_path / "scan.npz")
    contents = put(tmp_path, ["dicom/12_four_chamber/1.dcm"], np.random.default_rng(0))
    for _ in range(2):
        assert recon("run", scan, "-o", tmp_path, *RUN, "output.overwrite=true") == 0
        assert recon("export", tmp_path, "--dicom") == 0
    assert_kept(tmp_path, contents)


def test_its_own_config_in_the_way_is_refused_before_the_scan_is_read(tmp_path, capsys, monkeypatch):
    monkeypatch.delattr("recon.workflows.run.job.read_scan")
    (config := tmp_path / "config.yaml").write_text("matrix: 8\n")
    words = "--config", config, "output.overwrite=true"
    assert recon("run", write_ball(tmp_path / "scan.npz"), "-o", tmp_path, *words) == 1
    assert "config.yaml would be replaced" in capsys.readouterr().err
    assert config.read_text() == "matrix: 8\n" and files(tmp_path) == {"scan.npz", "config.yaml"}


def test_a_second_run_in_a_folder_is_refused(tmp_path, capsys):
    with owned(tmp_path / "out", "run"):
        assert recon("run", write_ball(tmp_path / "scan.npz"), "-o", tmp_path / "out", *RUN) == 1
    assert "Another recon command is writing" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize("changed", ["scan", "weights"])
def test_a_sweep_knows_its_inputs_by_their_content(tmp_path, changed, jobs_in_this_process):
    first, out = write_ball(tmp_path / "A/scan.npz"), tmp_path / "sweep"
    second = write_ball(tmp_path / "B/scan.npz", 30 if changed == "scan" else 50)
    np.save(weights := tmp_path / "density.npy", np.ones((300, 32), "f4"))
    words = "-o", out, *RUN, f"density_file={weights}"
    assert recon("run", "-m", first, *words) == 0
    before = image(out / "0")
    if changed == "weights":
        np.save(weights, np.tile(abs(np.arange(32, dtype="f4") - 15.5), (300, 1)))
    for path in (second, weights):
        os.utime(path, (0, 0))
    assert recon("run", "-m", second, *words) == 1
    assert ",done," not in (out / "sweep.csv").read_text() and np.array_equal(image(out / "0"), before)
    assert recon("run", "-m", second, *words, "output.overwrite=true") == 0
    assert relative_error(image(out / "0"), before) > 0.01


@pytest.mark.parametrize("stored", [STORED / "run", SECOND / "plain/run"], ids=["first", "second"])
def test_a_folder_of_an_earlier_release_is_replaced_when_asked_and_the_users_files_stay(stored, tmp_path):
    shutil.copytree(stored, out := tmp_path / "out", copy_function=shutil.copyfile)
    contents = put(out, ["heart.gif", "cavity.nii.gz", "dicom/9001_mine/1.dcm"], np.random.default_rng(0))
    words = "run", SCAN, "-o", out, *WORDS, *RUN
    assert recon(*words) == 1
    assert recon(*words, "output.overwrite=true") == 0
    assert (out / "run.json").read_bytes() != Path(stored, "run.json").read_bytes()
    assert_kept(out, contents)


@pytest.mark.slow
def test_what_an_earlier_release_measures_in_a_recorded_folder_is_the_projects_too(folder):
    shutil.copytree(folder, other := folder.with_name(f"{folder.name}-measured"))
    assert recon("report", folder) == recon("measure", other) == 0
    shutil.copy(other / "report.html", folder)
    assert recon("report", folder) == 1
    shutil.copy(other / "measures.json", folder)
    assert recon("report", folder) == recon("measure", folder) == 0
