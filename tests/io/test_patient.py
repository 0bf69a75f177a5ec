"""The digest of a header's patient ID, and the images that it admits to an export."""

import mrd
import pytest
from pydicom import Dataset

from recon.errors import ReconError
from recon.io import read_scan
from recon.io.dicom.study import study_like
from tests.io import builders as build
from tests.io import test_mrd, test_mrd2

LINES = build.scan_lines(5, 6)


def scan_of(folder, patient_id, form="ISMRMRD", lines=LINES):
    subject = f"<subjectInformation><patientID>{patient_id}</patientID></subjectInformation>"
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
        test_mrd2.write(str(path), lines, writer, patient_id)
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
