import csv
import json
import shutil

import nibabel
import numpy as np
import pytest

from recon import ReconError
from recon.cli.config import load_settings
from recon.io.formats.ismrmrd import write_scan
from recon.simulation import FrameSettings, SimulationSettings, simulate_frames, simulate_scan
from recon.study import runner
from recon.study.settings import StudySettings

QUICK = ["study.equal_iterations=2", "study.tolerance=0.01", "output.progress=false"]
SMALL = [
    *QUICK,
    "matrix=32",
    "study.subjects=[1,3]",
    "simulation.cardiac_frames=4",
    "simulation.respiratory_frames=2",
]


def results(out):
    with (out / "results.csv").open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_the_papers_size_and_weights_compose():
    settings = load_settings(StudySettings, ["size=paper"])
    assert (settings.simulation.matrix, settings.regularizer.cardiac, settings.solver.rho) == (192, 0.5, 0.06)


@pytest.mark.slow
def test_a_study_continues_and_shows_all_figures(tmp_path, monkeypatch):
    settings, solved, real = load_settings(StudySettings, SMALL), [], runner.run_protocols

    def interrupted_once(name, *arguments):
        solved.append(name)
        if len(solved) == 2:
            raise KeyboardInterrupt
        return real(name, *arguments)

    monkeypatch.setattr(runner, "run_protocols", interrupted_once)
    with pytest.raises(KeyboardInterrupt):
        runner.run_study(tmp_path, settings)
    ratings = tmp_path / "ratings.csv"
    ratings.write_text("subject;method;view;rating\nsubject1;ADMM;SA;3\nsubject1;VPAL;SA;4\n")
    page = runner.run_study(tmp_path, settings, ratings_file=ratings).read_text()
    rows = results(tmp_path)
    assert len(rows) == 2 * 2 * 3
    assert {row["iterations"] for row in rows if row["protocol"] == "equal_iterations"} == {"2"}

    truth = simulate_frames(FrameSettings(subject=3, matrix=32, cardiac_frames=4, respiratory_frames=2)).truth
    image = nibabel.load(tmp_path / "subjects/subject3/vpal-convergence.nii.gz").get_fdata()
    error = np.linalg.norm(image.transpose(3, 4, 0, 1, 2) - truth.image()) / np.linalg.norm(truth.image())
    assert float(rows[8]["relative_error"]) == pytest.approx(error, rel=1e-3)
    assert error < 0.25

    assert solved == ["admm", "vpal_paper", "vpal_paper", "vpal", "admm", "vpal_paper", "vpal"]
    assert page.count("<figure>") == 8
    with pytest.raises(ReconError, match="other settings"):
        runner.run_study(tmp_path, load_settings(StudySettings, [*SMALL, "regularizer.spatial=1e-3"]))
    ratings.write_text("subject,method,view,rating\nsubject9,admm,SA,3\n")
    with pytest.raises(ReconError, match="subject9"):
        runner.run_study(tmp_path, settings, ratings_file=ratings)


@pytest.mark.slow
def test_a_folder_of_scans_keeps_their_names_as_text(tmp_path):
    (tmp_path / "scans").mkdir()
    write_scan(
        tmp_path / "scans/=1+1.h5", simulate_scan(SimulationSettings(matrix=16, shots=377, coils=1)).scan
    )
    shutil.copy(tmp_path / "scans/=1+1.h5", tmp_path / "scans/<b>.H5")
    settings = load_settings(StudySettings, [*QUICK, "gating.cardiac_bins=4", "study.max_iterations=3"])
    page = runner.run_study(tmp_path / "out", settings, tmp_path / "scans").read_text()
    assert "&lt;b&gt;" in page
    assert "<b>" not in page
    assert "None were supplied" in page
    rows = results(tmp_path / "out")
    assert {row["subject"] for row in rows} == {"'=1+1", "<b>"}
    assert {row["relative_error"] + row["ejection_fraction"] for row in rows} == {""}


@pytest.mark.parametrize("words", [[], ["heart.find=auto"]])
def test_a_study_that_the_first_release_began_goes_on_with_its_problem(words, tmp_path, monkeypatch, caplog):
    # The stamp that commit 666ea1e gives `recon study matrix=8`.
    begun = {"format_version": 1, "fingerprint": "c792edfbfa0b24de7bcf30d2a6f09c9e", "solves": {"admm": {}}}
    (tmp_path / "subjects/subject1").mkdir(parents=True)
    (tmp_path / "subjects/subject1/solves.json").write_text(json.dumps(begun))

    def first_solve(name, prepared, first, error_of, settings, *_):
        assert (name, settings.heart.find, settings.trajectory.conjugate) == ("vpal_paper", False, False)
        raise KeyboardInterrupt

    monkeypatch.setattr(runner, "run_protocols", first_solve)
    with pytest.raises(KeyboardInterrupt):
        runner.run_study(tmp_path, load_settings(StudySettings, ["matrix=8", *words]))
    assert ("earlier release" in caplog.text) == bool(words)
