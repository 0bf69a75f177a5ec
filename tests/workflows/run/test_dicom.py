import errno
import shutil
import subprocess
from dataclasses import replace
from pathlib import Path

import nibabel as nib
import numpy as np
import pydicom
import pytest
from pydicom.data import get_charset_files, get_testdata_file
from scipy import ndimage
from scipy.spatial.transform import Rotation

import recon
from recon.io.nifti import write_image
from recon.io.scan.geometry import Geometry
from recon.io.scan.patient import digest_of_patient
from recon.workflows.cli import main
from tests.ball import ball_scan, quick_settings

OBLIQUE = Rotation.from_euler("zxy", [35, 20, -15], degrees=True).as_matrix()
SAGITTAL_LEFT_HANDED = np.array([[0.0, 0, 1], [0, -1, 0], [-1, 0, 0]])
POSITION = np.array([31.0, -47.0, 112.0])
SCANNERS_OWN = get_testdata_file("MR_small.dcm", download=False)


@pytest.fixture
def marked(make_run):
    """A run that is dark but for one voxel, of value 1e-7 (1 + c + 10 r); and that voxel's RAS position."""

    def make(matrix=(10, 8, 6), voxel_mm=(2, 2.2, 2.1), axes=OBLIQUE, shape=(3, 2), bin_s=0.05, **record):
        folder = make_run(shape=shape, **record)
        geometry = Geometry(matrix, tuple(np.multiply(matrix, voxel_mm)), POSITION, axes)
        index, volume = (7, 2, min(1, matrix[2] - 1)), np.zeros(matrix)
        volume[index] = 1e-7
        write_image(folder / "image.nii.gz", lambda c, r: volume * (1 + c + 10 * r), shape, geometry, bin_s)
        return folder, nib.affines.apply_affine(nib.load(folder / "image.nii.gz").affine, index)

    return make


def export(*words):
    return main(["export", *map(str, words)])


def tool(name, *words):
    if not shutil.which(name):
        pytest.skip(f"{name} is not on PATH")
    done = subprocess.run([name, *words], capture_output=True, text=True, errors="replace")
    return done.stdout + done.stderr


def assert_valid(path):
    verdict = tool("dciodvfy", path)
    assert "MRImage" in verdict
    assert "Error" not in verdict, verdict


def files(folder, series="*"):
    return sorted(folder.glob(f"dicom/{series}/*.dcm"))


def content(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


@pytest.mark.parametrize(
    "layout",
    [
        {},
        {"axes": SAGITTAL_LEFT_HANDED},
        {"axes": OBLIQUE @ SAGITTAL_LEFT_HANDED, "voxel_mm": (1.5, 2, 6)},
        {"matrix": (10, 8, 1), "voxel_mm": (2, 3, 8)},
        {"shape": (1, 1)},
        {"bin_s": 0.0},
    ],
)
def test_independent_readers_accept_the_series_and_find_the_marker(marked, layout):
    folder, marker = marked(**layout)
    assert export(folder, "--dicom") == 0
    for path in files(folder)[:: len(files(folder)) - 1]:
        assert_valid(path)
    (folder / "back").mkdir()
    tool("dcm2niix", "-o", folder / "back", folder / "dicom")
    (back,) = map(nib.load, (folder / "back").glob("*.nii"))
    frames = back.get_fdata().reshape(*back.shape[:3], -1)
    phases = layout.get("shape", (3, 2))[0]
    np.testing.assert_allclose(frames.max(axis=(0, 1, 2)), 4095 * np.arange(1, phases + 1) / phases, atol=0.5)
    found = nib.affines.apply_affine(back.affine, ndimage.center_of_mass(frames[..., 0]))
    np.testing.assert_allclose(found, marker, atol=0.01)


def test_a_cine_is_told_and_sorted_by_every_key_that_viewers_use(marked):
    folder, _ = marked(axes=np.diag([-1.0, 1, -1]), input="Smith_John.h5")
    assert export(folder, "--states", "all") == 0
    assert [path.name for path in sorted((folder / "dicom").iterdir())] == [
        "9001_end_expiration",
        "9002_respiratory_1",
    ]
    first, second = ([*map(pydicom.dcmread, files(folder, f"{number}*"))] for number in (9001, 9002))
    assert [each.InstanceNumber for each in first] == list(range(1, 19))
    assert [each.TriggerTime for each in first] == [0, 50, 100] * 6
    assert [each.SliceLocation for each in first] == sorted(each.ImagePositionPatient[2] for each in first)
    assert (first[0].NominalInterval, first[0].CardiacNumberOfImages) == (150, 3)
    assert first[0].ImageOrientationPatient == [1, 0, 0, 0, 1, 0]
    assert [max(each.pixel_array.max() for each in series) for series in (first, second)] == [945, 4095]
    for key, count in {
        "SOPInstanceUID": 36,
        "SeriesInstanceUID": 2,
        "StudyInstanceUID": 1,
        "WindowWidth": 1,
    }.items():
        assert len({each.get(key) for each in first + second}) == count
    assert first[0].ImageType[0] == "DERIVED"
    assert "RESEARCH" in first[0].SeriesDescription
    assert b"Smith" not in files(folder)[0].read_bytes()


def test_the_cine_is_end_expiration_with_four_axes(marked):
    folder, _ = marked()
    assert export(folder) == 0
    cine, image = nib.load(folder / "cine.nii.gz"), nib.load(folder / "image.nii.gz")
    np.testing.assert_array_equal(cine.get_fdata(), image.get_fdata()[..., 0], strict=True)
    np.testing.assert_allclose(cine.affine, image.affine, atol=1e-4)
    assert cine.header.get_zooms()[3] == pytest.approx(0.05)
    assert not (folder / "dicom").exists()


def test_like_joins_the_scanners_study_and_a_later_export_leaves_no_name_behind(marked):
    folder, _ = marked()
    assert export(folder, "--like", SCANNERS_OWN, "--states", 1) == 0
    ours, theirs = pydicom.dcmread(files(folder)[0]), pydicom.dcmread(SCANNERS_OWN)
    for key in (
        "PatientName",
        "PatientID",
        "StudyInstanceUID",
        "StudyDate",
        "FrameOfReferenceUID",
        "PatientWeight",
    ):
        assert ours.get(key) == theirs.get(key)
    assert ours.SeriesInstanceUID != theirs.SeriesInstanceUID
    assert_valid(files(folder)[0])
    (folder / "dicom/notes.txt").write_text("mine")
    assert export(folder, "--dicom") == 0
    assert {str(pydicom.dcmread(path).PatientName) for path in files(folder)} == {"Anonymous^"}
    assert (folder / "dicom/notes.txt").exists()


@pytest.mark.parametrize(
    ("sample", "name"),
    [
        ("chrGerm", "Äneas^Rüdiger"),
        ("chrGreek", "Διονυσιος"),
        ("chrH31", "Yamada^Tarou=山田^太郎=やまだ^たろう"),
        ("chrI2", "Hong^Gildong=洪^吉洞=홍^길동"),
        ("chrX2", "Wang^XiaoDong=王^小东"),
    ],
)
def test_names_in_other_alphabets_survive(marked, sample, name):
    folder, _ = marked(shape=(2, 1))
    assert export(folder, "--like", *get_charset_files(f"{sample}.dcm")) == 0
    assert name.encode() in files(folder)[0].read_bytes()
    assert pydicom.dcmread(files(folder)[0]).PatientName == name
    assert_valid(files(folder)[0])


@pytest.mark.parametrize("encoding", ["utf-8", "latin-1"])
def test_a_like_file_without_preamble_or_character_set(marked, encoding):
    folder, _ = marked(shape=(1, 1))
    name = "Müller^Zoë".encode(encoding).ljust(len("CompressedSamples^MR1"))
    (folder / "like").write_bytes(
        Path(SCANNERS_OWN).read_bytes()[132:].replace(b"CompressedSamples^MR1", name)
    )
    assert export(folder, "--like", folder / "like") == 0
    assert pydicom.dcmread(files(folder)[0]).PatientName == "Müller^Zoë"


def test_a_like_file_with_dates_and_times_in_the_old_form(marked):
    folder, _ = marked(shape=(1, 1))
    assert export(folder, "--like", get_testdata_file("ExplVR_BigEnd.dcm", download=False)) == 0
    ours = pydicom.dcmread(files(folder)[0])
    assert (ours.StudyDate, ours.StudyTime) == ("19970424", "140438")
    assert_valid(files(folder)[0])


def test_bad_requests_get_one_message_and_change_nothing(marked, capsys):
    folder, _ = marked()
    whole = Path(SCANNERS_OWN).read_bytes()
    (folder / "cut.dcm").write_bytes(
        whole[: whole.index(pydicom.dcmread(SCANNERS_OWN).StudyInstanceUID.encode()) + 9]
    )
    before = content(folder)
    requests = [
        (["--like", folder / name], "not a DICOM image") for name in ("run.json", "image.nii.gz", "cut.dcm")
    ]
    requests += [(["--like", folder / "none.dcm"], "does not exist"), (["--states", 2], "from 0 to 1")]
    requests += [(["--like", get_testdata_file("JPEGLSNearLossless_08.dcm", download=False)], "no study")]
    for words, message in requests:
        assert export(folder, *words) == 1
        (line,) = capsys.readouterr().err.splitlines()
        assert message in line
    assert content(folder) == before


@pytest.mark.parametrize(("owner", "step", "call"), [(pydicom.Dataset, "save_as", 25), (Path, "rename", 5)])
def test_a_failed_export_leaves_the_earlier_one_whole(marked, monkeypatch, owner, step, call):
    folder, _ = marked()
    assert export(folder, "--dicom") == 0
    before, real, calls = content(folder), getattr(owner, step), []

    def failing(*arguments, **options):
        calls.append(step)
        if len(calls) == call:
            raise OSError(errno.ENOSPC, "No space left on device")
        return real(*arguments, **options)

    monkeypatch.setattr(owner, step, failing)
    assert export(folder, "--states", "all") == 1
    assert content(folder) == before


def test_an_alarm_goes_with_the_image(marked, capsys):
    folder, _ = marked(shape=(1, 1), input="meas.dat")
    (folder / "config.yaml").write_text("format_version: 1\n")
    assert export(folder, "--dicom") == 0
    assert "mirrored" in capsys.readouterr().err
    assert "MAY BE WRONG" in pydicom.dcmread(files(folder)[0]).ImageComments


def test_like_takes_only_the_scans_own_patient_and_only_the_owner_reads_the_series(tmp_path, capsys):
    own_id, out = str(pydicom.dcmread(SCANNERS_OWN).PatientID), tmp_path / "out"
    scan = replace(ball_scan(spokes=200), patient_digest=digest_of_patient(own_id, b"salt"))
    recon.run(scan, out, quick_settings(1))
    assert not any(own_id.encode() in path.read_bytes() for path in (out / "run.json", out / "config.yaml"))
    other = pydicom.dcmread(SCANNERS_OWN)
    other.PatientID = "another"
    other.save_as(tmp_path / "other.dcm")
    assert export(out, "--like", tmp_path / "other.dcm") == 1
    assert "patient ID" in capsys.readouterr().err and not (out / "dicom").exists()
    assert export(out, "--like", SCANNERS_OWN) == 0
    assert {path.stat().st_mode & 0o077 for path in out.glob("dicom/**/*")} == {0}
