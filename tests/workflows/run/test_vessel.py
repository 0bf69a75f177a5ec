import json

import nibabel as nib
import numpy as np
import pytest
from scipy.spatial import KDTree
from scipy.special import expit

from recon.evaluation.vessel import follow_vessel
from recon.workflows.cli import main
from tests.evaluation.shapes import CENTRE, artery, grid
from tests.workflows.run.test_dicom import content
from tests.workflows.run.test_measuring import save

SQUEEZES = [0.2, 0.7, 1.0, 0.5, 0.05, 0.0, 0.02]
LENGTH_MM = 1.8 * np.hypot(30, 14)
AFFINE, OFFSETS = grid((2, 2, 2), 80)


def frame(squeeze, slope_per_mm=0.7, gap=False):
    """The artery bends round a chamber as bright as itself, which the straight way would cross."""
    line = np.delete(artery(squeeze), np.s_[125:165], 0) if gap else artery(squeeze)
    away = KDTree(line).query(OFFSETS, distance_upper_bound=12)[0]
    chamber = np.linalg.norm(OFFSETS - artery(squeeze)[100] + [24, 0, 0], axis=-1)
    noise = 0.02 * np.random.default_rng(0).normal(size=away.shape)
    return 0.35 + 0.65 * expit(np.log(10) * slope_per_mm * np.maximum(2.5 - away, 17 - chamber)) + noise


@pytest.fixture(scope="module")
def cine():
    return np.stack([frame(squeeze) for squeeze in SQUEEZES]).astype("f4")


@pytest.fixture
def folder(make_run, cine):
    save((folder := make_run(shape=(len(cine), 1))) / "image.nii.gz", cine, AFFINE)
    return folder


def test_an_artery_is_followed_through_the_beat_from_its_two_ends_in_any_frame(folder):
    ends = CENTRE + artery(1.0)[[0, -1]] + [[1, -1, 0.5], [0, 1, 1]]
    pasted = [" ".join(f"{mm:.1f}" for mm in point) for point in ends]
    assert main(["export", str(folder), "--vessel", pasted[0], *pasted[1].split(), "--name", "RCA"]) == 0
    record = json.loads((folder / "vessels/RCA/vessel.json").read_text())
    assert (record["reliable"], record["traced_frame"], record["stillest_frame"]) == (True, 2, 5)
    for squeeze, phase in zip(SQUEEZES, record["phases"], strict=True):
        misses = KDTree(CENTRE + artery(squeeze)).query(phase["centre_line_ras_mm"])[0]
        assert np.median(misses) < 0.4 and misses.max() < 2
        assert phase["visible_length_mm"] == pytest.approx(LENGTH_MM, rel=0.1)
    reformat = nib.load(folder / "vessels/RCA/reformat.nii.gz")
    assert reformat.header.get_zooms()[:3] == (1, 1, 1) and reformat.header["sform_code"] == 0
    assert reformat.get_fdata()[2:50, 12, 12].min() > 0.85
    assert (folder / "vessels/RCA/reformat.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("slope_per_mm", [0.35, 0.6])
def test_the_sharpness_is_the_slope_of_the_wall(slope_per_mm):
    vessel = follow_vessel(frame(0, slope_per_mm)[None], AFFINE, CENTRE + artery(0)[[0, 100, -1]])
    assert vessel.phases[0].sharpness_per_mm == pytest.approx(slope_per_mm, rel=0.2)


def test_a_gap_ends_the_visible_length_and_is_a_doubt():
    vessel = follow_vessel(frame(0, gap=True)[None], AFFINE, CENTRE + artery(0)[[0, 100, -1]])
    assert vessel.phases[0].visible_mm == pytest.approx(LENGTH_MM * 125 / 200 + 2, abs=4)
    assert "no evidence of a stenosis" in vessel.doubts[0]


def test_bad_requests_get_one_message_and_change_nothing(folder, capsys):
    first, last = CENTRE + artery(0)[[0, -1]]
    requests = {
        "two or more points": ["--vessel", *first],
        "7 numbers": ["--vessel", *first, *last, 1],
        "outside the image": ["--vessel", *first, 0, 0, 0],
        "0 mm from the one before": ["--vessel", *first, *first],
        "cannot be a folder": ["--vessel", *first, *last, "--name", "../x"],
        "--vessel too": ["--name", "RCA"],
        "No bright artery": ["--vessel", *CENTRE + np.array([0, -12, 30]), *CENTRE + np.array([-20, 5, 30])],
    }
    before = content(folder)
    for message, words in requests.items():
        assert main(["export", str(folder), *map(str, words)]) == 1
        (line,) = capsys.readouterr().err.splitlines()
        assert message in line
    assert content(folder) == before
