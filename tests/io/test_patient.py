"""The digest of a header's patient ID, the images that it admits to an export, and the body's size."""

import json
from dataclasses import fields, replace

import mrd
import numpy as np
import pytest
from pydicom import Dataset

import recon
from recon.errors import ReconError
from recon.io import read_scan
from recon.io.dicom.study import study_like
from recon.io.formats.twix import open_twix
from recon.io.scan.patient import body_of_run, plausible_body
from recon.jobs.digests import digest_of
from tests.ball import ball_scan, quick_settings
from tests.io import builders as build
from tests.io import test_mrd, test_mrd2

LINES = build.scan_lines(5, 6)


def scan_of(folder, patient_id, form="ISMRMRD", lines=LINES):
    subject = "<patientWeight_kg>23.5</patientWeight_kg><patientHeight_m>1.21</patientHeight_m>"
    subject = f"<subjectInformation>{subject}<patientID>{patient_id}</patientID></subjectInformation>"
    path, xml = folder / ("a.dat" if form == "twix" else "a.mrd"), build.xml_header(extra=subject)
    path.unlink(missing_ok=True)
    if form == "twix":
        build.write_twix(path, (build.twix_protocol(patient_id=patient_id), lines))
    elif form == "stream":
        path.write_bytes(test_mrd.stream(test_mrd.acquisitions(lines), xml))
    elif form == "ISMRMRD":
        build.write_ismrmrd(path, lines, xml)
    else:
        writer = mrd.BinaryMrdWriter if form == "MRD 2" else mrd.NDJsonMrdWriter
        test_mrd2.write(str(path), lines, writer, patient_id, (1.21, 23.5))
    return read_scan(path)


def image_of(folder, patient_id):
    image = Dataset()
    image.SpecificCharacterSet, image.PatientID = "ISO_IR 100", patient_id
    image.StudyInstanceUID, image.FrameOfReferenceUID, image.Rows = "1.2.3", "1.2.4", 1
    image.save_as(folder / "a.dcm", implicit_vr=True)
    return folder / "a.dcm"


@pytest.mark.parametrize("form", ["ISMRMRD", "stream", "MRD 2", "MRD 2 as JSON", "twix"])
def test_only_an_image_of_the_scans_patient_is_taken(tmp_path, form):
    digest = scan_of(tmp_path, "Zü-70123 ", form).patient_digest
    assert "70123" not in digest
    assert study_like(image_of(tmp_path, " ZÜ-70123"), digest).StudyInstanceUID == "1.2.3"
    with pytest.raises(ReconError, match="is not the one in the scan's raw data"):
        study_like(image_of(tmp_path, "Zü-70124"), digest)


def test_a_digest_is_the_same_for_one_scan_and_does_not_link_two(tmp_path):
    first, again, other = (scan_of(tmp_path, "70123", lines=each) for each in (LINES, LINES, LINES[6:]))
    assert first.patient_digest == again.patient_digest
    assert first.patient_digest[-32:] != other.patient_digest[-32:]
    for patient_id, digest in (("", first.patient_digest), ("70123", first.patient_digest[3:])):
        with pytest.raises(ReconError, match="is not the one"):
            study_like(image_of(tmp_path, patient_id), digest)


@pytest.mark.parametrize("patient_id", ["", " ", "x" * 48, "XXXX", "Anonymous"])
def test_an_anonymised_header_has_no_id(tmp_path, patient_id):
    assert scan_of(tmp_path, patient_id).patient_digest is None


@pytest.mark.parametrize("form", ["ISMRMRD", "stream", "MRD 2", "MRD 2 as JSON"])
def test_a_header_gives_height_and_weight(tmp_path, form):
    assert scan_of(tmp_path, "", form).body == (121, 23.5)


@pytest.mark.parametrize(
    ("name", "body"),
    [
        ("bottle_2d_radial_twix", (175, 77)),
        ("xenon_xa30_twix", (175.3, 83.01)),
        ("cartesian_ve11_twix", (200, 100)),
    ],
)
def test_siemens_files_give_height_and_weight(shared, name, body):
    file = open_twix(next((shared / "data" / name).glob("*.dat")))
    assert file.measurements[-1].protocol(0).body == body


def test_a_height_is_in_any_unit_and_a_placeholder_is_none():
    assert {plausible_body(height, 3.4) for height in (0.5, 50, 500)} == {(50, 3.4)}
    assert {plausible_body(height, 70) for height in (0, None, -1, 17, np.nan, 1e4)} == {(None, 70)}
    assert {plausible_body(1.7, weight) for weight in (0, None, 70e3, np.nan)} == {(170, None)}
    assert plausible_body(67, 70) == plausible_body(1.8, 1) == body_of_run({}) == (None, None)


def test_a_run_records_the_body_which_is_no_part_of_its_job(tmp_path):
    scan = replace(ball_scan(spokes=200), body=(121.0, None))
    assert digest_of(scan) == digest_of([getattr(scan, e.name) for e in fields(scan) if e.name != "body"])
    recon.run(scan, tmp_path, quick_settings(1))
    assert body_of_run(json.loads((tmp_path / "run.json").read_text())) == (121, None)
