import numpy as np
import pytest

from recon import ReconError
from recon.workflows.study.settings import Design, StudySettings
from recon.workflows.study.subjects import find_subjects
from tests.workflows.study.small import TINY, study


def subjects_with(rows, folder):
    (scans := folder / "scans").mkdir()
    for name in ("mu\N{COMBINING DIAERESIS}ller", "p02"):
        np.savez(scans / f"{name}.npz", kspace=np.zeros(1))
    (folder / "points.csv").write_text(f"subject;x;y;z\n{rows}", "cp1252")
    return find_subjects(
        StudySettings(study=Design(scans_folder=str(scans), points_file=str(folder / "points.csv")))
    )


def test_a_point_finds_its_scan_however_the_accents_are_stored(tmp_path):
    first, second = subjects_with("müller;12,5;-3;40", tmp_path)
    assert (first.name, list(first.point)) == ("müller", [12.5, -3, 40])
    assert second.point is None


@pytest.mark.parametrize(
    ("rows", "named"),
    [("p02;1;2;3\np02;4;5;6", "several points for 'p02'"), ("p03;1;2;3", "not in the study")],
)
def test_points_that_leave_a_doubt_are_refused(rows, named, tmp_path):
    with pytest.raises(ReconError, match=named):
        subjects_with(rows, tmp_path)


def test_a_matrix_for_each_axis_must_be_a_cube_to_be_simulated():
    scan = find_subjects(cube := StudySettings(matrix=[8, 8, 8]))[0].load(cube)
    assert scan.geometry.matrix == (8, 8, 8)
    with pytest.raises(ReconError, match="Give one number"):
        find_subjects(StudySettings(matrix=[8, 8, 12]))


def test_an_arms_damaged_weights_are_refused_before_the_first_solve(tmp_path, capsys):
    (weights := tmp_path / "weights.json").write_text("[]")
    arms = f"study.arms={{first: {{}}, second: {{weights_file: '{weights}'}}}}"
    assert study(tmp_path / "out", *TINY, arms) == 1
    assert "no learned weights" in capsys.readouterr().err and not (tmp_path / "out").exists()
