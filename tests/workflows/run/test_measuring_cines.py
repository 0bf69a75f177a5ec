"""``recon measure`` on a cine of any origin."""

import json
import re
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from recon.errors import ReconError
from recon.workflows.cli import main
from recon.workflows.run.measuring import Request, measure_cine
from tests.evaluation.shapes import CENTRE, depth, grid, ventricle
from tests.io import test_cines
from tests.workflows.run.test_dicom import content
from tests.workflows.run.test_measuring import SIZES, VOLUMES_ML, save

AFFINE, OFFSETS = grid((3, 3, 3), 114)
FRAMES = [ventricle(OFFSETS, *size) for size in SIZES[::2]]
CAVITIES = [depth(OFFSETS, *size) > 0 for size in SIZES[::2]]


def measure(cine, *words, out="out"):
    assert main(["measure", str(cine), "-o", str(cine.with_name(out)), *map(str, words)]) == 0
    return json.loads((cine.with_name(out) / "measures.json").read_text())


@pytest.fixture
def cine(tmp_path):
    return save(tmp_path / "<cine>.nii.gz", FRAMES, AFFINE)


@pytest.mark.slow
def test_its_own_labels_give_the_same_volumes_and_a_readers_correction_counts(cine):
    record = measure(cine, "--heart-rate", 80)
    np.testing.assert_allclose(record["volumes_ml"], VOLUMES_ML[::2], rtol=0.05)
    assert (record["reliable"], record["reasons"]) == (True, [])
    assert record["cardiac_output_l_min"] == pytest.approx(0.08 * (VOLUMES_ML[0] - VOLUMES_ML[2]), rel=0.05)
    labels = nib.load(path := cine.with_name("out") / "labels.nii.gz")
    drawn = np.asarray(labels.dataobj).copy()
    assert (drawn.shape, drawn.dtype) == ((*FRAMES[0].shape, 2), np.uint8)
    np.testing.assert_allclose(labels.affine, AFFINE, atol=1e-4)
    np.testing.assert_allclose(0.027 * drawn.sum(axis=(0, 1, 2)), record["volumes_ml"], atol=0.06)
    assert (
        "&lt;cine&gt;" in (page := path.with_name("report.html").read_text("utf-8")) and "<cine>" not in page
    )

    drawn[..., 1] = depth(OFFSETS, 19, 36) > 0
    nib.save(nib.Nifti1Image(drawn, labels.affine), path)
    corrected = path.read_bytes()
    assert main(["measure", str(cine), "-o", str(path.parent)]) == 1
    record = measure(cine, "--labels", path)
    assert record["volumes_ml"] == pytest.approx(0.027 * drawn.sum(axis=(0, 1, 2)))
    assert (record["reliable"], record["cardiac_output_l_min"], path.read_bytes()) == (True, None, corrected)


@pytest.mark.slow
@pytest.mark.parametrize(("cavity", "wall", "other"), [(3, 2, 1), (1, 2, 3)])
def test_the_cavity_of_another_tools_labels_is_the_one_in_a_wall(cine, cavity, wall, other):
    beside = np.linalg.norm(OFFSETS - [28, 28, 0], axis=-1) < 16
    maps = [
        np.select([depth(OFFSETS, *size) > 0, depth(OFFSETS, *size) > -7, beside], [cavity, wall, other])
        for size in SIZES[::2]
    ]
    record = measure(cine, "--labels", path := save(cine.with_name("theirs.nii"), maps, AFFINE))
    assert (record["label"], record["reliable"]) == (cavity, True)
    assert record["volumes_ml"] == pytest.approx(VOLUMES_ML[::2], rel=0.02)
    assert record["blood_ejection_fraction"] == pytest.approx(record["ejection_fraction"], abs=0.04)
    if cavity == 3:
        wrong = measure(cine, "--labels", path, "--label", other)
        assert "does not match" in wrong["reasons"][0] and wrong["blood_ejection_fraction"] is None


def in_metres(values):
    image = nib.Nifti1Image(values, np.diag([1e-3] * 3 + [1]) @ AFFINE)
    image.header.set_xyzt_units("meter")
    return image


SPELLINGS = {
    "metres": in_metres,
    "time on the fifth axis": lambda values: nib.Nifti2Image(values[..., None, :], AFFINE),
    "other axes": lambda values: nib.Nifti1Image((900 * values).astype(">i2"), AFFINE).as_reoriented(
        np.array([[2, -1], [0, 1], [1, 1]])
    ),
}


@pytest.mark.slow
def test_other_spellings_of_a_cine_give_the_same(cine):
    plain = measure(cine)
    for name, spell in SPELLINGS.items():
        nib.save(spell(np.stack(FRAMES, -1)), path := cine.with_name(f"{name}.nii"))
        record = measure(path, out=name)
        assert record["volumes_ml"] == pytest.approx(plain["volumes_ml"], rel=0.015)
        assert record["reliable"] and record["point_ras_mm"] == pytest.approx(CENTRE, abs=1)


def test_a_header_that_contradicts_itself_is_said_before_any_number(cine, capsys):
    image = nib.Nifti1Image(np.stack([FRAMES[0]] * 3 + [FRAMES[1]] * 3, -1), AFFINE)
    image.header["pixdim"][1:5] = 3, 3, 8, 125
    image.header.set_xyzt_units("mm", "msec")
    nib.save(image, cine)
    record = measure(cine)
    assert (
        not record["reliable"] and "3 x 3 x 8 mm, and those of its affine 3 x 3 x 3" in record["reasons"][0]
    )
    assert record["end_diastolic_ml"] == pytest.approx(VOLUMES_ML[0], rel=0.05)
    assert record["heart_rate_bpm"] == pytest.approx(80)
    said, page = capsys.readouterr().err, (cine.with_name("out") / "report.html").read_text("utf-8")
    assert said.index("NOT RELIABLE") < said.index("contradicts") < said.index("Ejection fraction")
    assert page.index("are not reliable") < page.index("contradicts") < page.index("<canvas")
    assert list(record)[:3] == ["format_version", "reliable", "reasons"]


def test_bad_requests_get_one_message_and_leave_nothing(cine, make_run, capsys):
    run, out = make_run(), cine.with_name("out")
    cine.with_name("text.nii").write_text("no image")
    requests = {
        "with -o": [cine],
        "does not exist": [cine.with_name("none.nii"), "-o", out],
        "damaged": [cine.with_name("text.nii"), "-o", out],
        "no heartbeat": [save(cine.with_name("one.nii"), FRAMES[:1], AFFINE), "-o", out],
        "NaN": [
            save(cine.with_name("nan.nii"), [np.where(c, np.nan, 1) for c in CAVITIES], AFFINE),
            "-o",
            out,
        ],
        "too coarse": [save(cine.with_name("coarse.nii"), FRAMES, AFFINE * [1e3, 1e3, 1e3, 1]), "-o", out],
        "mm wide": [save(cine.with_name("wide.nii"), FRAMES, AFFINE * [1, 1, 1e3, 1]), "-o", out],
        "beats a minute": [cine, "-o", out, "--heart-rate", 0.8],
        "holds a run": [cine, "-o", run],
        "stay in its folder": [run, "-o", out],
    }
    before = content(run)
    for message, words in requests.items():
        assert main(["measure", *map(str, words)]) == 1
        (line,) = capsys.readouterr().err.splitlines()
        assert message in line
    assert not out.exists() and content(run) == before


def test_a_folder_names_its_cine_and_takes_no_others_measures(cine, capsys):
    labels = save(cine.with_name("reader.nii"), CAVITIES, AFFINE)
    record = measure(cine, "--labels", labels)
    assert (record["input"], record["labels"]) == (cine.name, "reader.nii")
    other = save(cine.with_name("other.nii"), FRAMES[::-1], AFFINE)
    words = ["measure", str(other), "-o", str(cine.with_name("out")), "--labels", str(labels)]
    assert main(words) == 1 and f"{cine.name} was an input" in capsys.readouterr().err
    # Without its job, as an earlier release left it.
    cine.with_name("out").joinpath(".recon/measurement-job.json").unlink()
    assert main(words) == 1 and "of which cine" in capsys.readouterr().err
    assert measure(other, "--labels", labels, "output.overwrite=true")["input"] == "other.nii"


def test_a_dicom_folder_is_known_by_its_images_and_its_patient_stays_out(tmp_path):
    values, lps = 900 * np.stack(FRAMES, -1), np.diag([-1, -1, 1, 1]) @ AFFINE
    folder = test_cines.saved(tmp_path / "Roe_Janet", test_cines.stack(values=values, lps=lps))
    request, out = Request(mask=save(tmp_path / "reader.nii", CAVITIES, AFFINE)), folder / "measured"
    record = measure_cine(folder, out, request)
    assert (record["input"], record["heart_rate_bpm"], record["reliable"]) == ("DICOM series 7", 80, True)
    assert record["volumes_ml"] == pytest.approx(VOLUMES_ML[::2], rel=0.02)
    for path in filter(Path.is_file, out.rglob("*")):
        assert not re.search(rb"Roe[_^]Janet|ID-70123", path.read_bytes())
    out = folder.rename(tmp_path / "moved") / "measured"
    assert measure_cine(out.parent, out, request)["input_digest"] == record["input_digest"]
    other = test_cines.saved(tmp_path / "other", test_cines.stack())
    with pytest.raises(ReconError, match="DICOM series 7 has changed"):
        measure_cine(other, out, request)


def test_a_headers_doubt_is_told_where_nothing_is_found(tmp_path):
    path = save(tmp_path / "a.nii", [np.ones((40, 40, 40))] * 2, np.eye(4))
    with pytest.raises(ReconError, match="is the identity"):
        measure_cine(path, tmp_path / "out", Request())
