"""Whose images these are: the patient, study and frame of reference that every file names."""

import logging
import secrets
import warnings
from datetime import datetime
from pathlib import Path

from pydicom import DataElement, Dataset, dcmread
from pydicom.uid import UID, generate_uid

from recon.errors import ReconError
from recon.io.files import existing
from recon.io.scan.patient import is_same_patient

log = logging.getLogger(__name__)

# The standard wants these in every file, if only empty.
_REQUIRED = (
    *("PatientName", "PatientID", "PatientBirthDate", "PatientSex", "PatientPosition"),
    *("StudyInstanceUID", "StudyDate", "StudyTime", "StudyID", "AccessionNumber", "ReferringPhysicianName"),
    *("FrameOfReferenceUID", "PositionReferenceIndicator"),
)
# Workstations index volumes by height and weight.
_OPTIONAL = ("IssuerOfPatientID", "PatientAge", "PatientSize", "PatientWeight", "StudyDescription")


def new_uid() -> UID:
    return generate_uid(prefix=None)


def anonymous_study() -> Dataset:
    """A study of its own. Its patient has a random ID, since archives merge all patients who have none."""
    study, now = _blank_study(), datetime.now()
    study.PatientName, study.PatientID = "Anonymous^", f"RECON-{secrets.token_hex(6).upper()}"
    study.StudyInstanceUID, study.FrameOfReferenceUID, study.StudyID = new_uid(), new_uid(), "1"
    study.StudyDate, study.StudyTime = f"{now:%Y%m%d}", f"{now:%H%M%S}"
    study.StudyDescription = "recon, for research"
    return study


def study_like(path: str | Path, patient_digest: str | None = None) -> Dataset:
    """The study of one of the scanner's own images. Given a scan's digest, it must be that patient's."""
    file, study = existing(path), _blank_study()
    with file.open("rb") as stream, warnings.catch_warnings(record=True) as complaints:
        warnings.simplefilter("always")
        try:
            # Forced, because some archives store files without the preamble.
            source = dcmread(stream, stop_before_pixels=True, force=True)
            _declare_alphabet(source)
            for keyword in (*_REQUIRED, *_OPTIONAL):
                if source.get(keyword):
                    setattr(study, keyword, _as_written_today(source[keyword]))
        except Exception as error:
            raise _no_dicom(file) from error
    # Every image has its size, which comes after all that is copied: a file cut off before it has none.
    if "Rows" not in source:
        raise _no_dicom(file)
    if not study.StudyInstanceUID:
        raise ReconError(f"{file} names no study. Give --like one of the scanner's own images.")
    if any(word in str(each.message) for each in complaints for word in ("decode", "encoding")):
        raise ReconError(
            f"The names in {file} cannot be read in the character set that it states. "
            "Give --like another image of the study."
        )
    if patient_digest and not is_same_patient(str(study.PatientID), patient_digest):
        raise ReconError(
            f"The patient ID in {file} is not the one in the scan's raw data. Give --like an image of this "
            "patient, or leave it out to export without a patient."
        )
    if not study.FrameOfReferenceUID:
        log.warning("%s has no frame of reference, so viewers will not link positions with it.", file.name)
        study.FrameOfReferenceUID = new_uid()
    return study


def _blank_study() -> Dataset:
    study = Dataset()
    study.SpecificCharacterSet = "ISO_IR 192"  # UTF-8
    for keyword in _REQUIRED:
        setattr(study, keyword, "")
    return study


def _as_written_today(element: DataElement) -> object:
    if element.VR in ("DA", "TM"):
        # Old archives write 1997.04.24 and 14:04:38, which the standard no longer allows.
        return str(element.value).replace("." if element.VR == "DA" else ":", "")
    # A name would bring along its bytes, which are in the other file's character set.
    return str(element.value) if element.VR == "PN" else element.value


def _declare_alphabet(source: Dataset) -> None:
    """Text beyond ASCII in a file that states no character set is UTF-8 if it can be, and else Latin-1."""
    if source.get("SpecificCharacterSet"):
        return
    values = (source.get_item(keyword).value for keyword in (*_REQUIRED, *_OPTIONAL) if keyword in source)
    try:
        b" ".join(value for value in values if isinstance(value, bytes)).decode("utf-8")
    except UnicodeDecodeError:
        return
    source.set_original_encoding(source.original_encoding[0], source.original_encoding[1], "utf-8")


def _no_dicom(file: Path) -> ReconError:
    return ReconError(
        f"{file} is not a DICOM image, or is cut off. Give --like one of the scanner's own images."
    )
