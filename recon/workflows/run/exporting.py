"""``recon export``: a finished run, in the formats that other programs read."""

from collections.abc import Sequence
from pathlib import Path

from recon.io.dicom.study import study_like
from recon.io.nifti import write_cine
from recon.report.run_folder import read_run_folder
from recon.workflows.run.dicom import series_folders, write_dicom
from recon.workflows.run.folder import finished_run
from recon.workflows.run.measuring import Request, measure_run

_CINE = "cine.nii.gz"


def export_run(
    folder: Path,
    dicom: bool = False,
    like: str | Path | None = None,
    states: Sequence[int] | None = (),
    views: bool = False,
) -> list[Path]:
    """Write ``cine.nii.gz`` and, if asked, the series in ``dicom``; return their paths.

    The series of an earlier export go, so that none with a patient's name stays among anonymous ones.

    Parameters
    ----------
    like
        One of the scanner's own images, whose patient, study and frame of reference the series take.
    states
        The respiratory states to write after end-expiration; None for all.
    views
        Also write the short-axis stack and the long-axis views, about the axes in ``measures.json``.
        A run that has none is measured first.
    """
    with finished_run(folder) as out:
        run = read_run_folder(folder, with_measures=views)
        study = None if like is None else study_like(like, run.record.get("patient_digest"))
        states = range(run.image.shape[1]) if states is None else states
        series = [f"dicom/{name}" for name in series_folders(states, views)] if dicom else []
        outdated = out.listed("dicom/") if dicom else []
        out.claim([_CINE, *series, *outdated])
        if views and not run.measures:
            measure_run(out, Request())
            run = read_run_folder(folder)
        with out.publishing(outdated) as new:
            if dicom:
                write_dicom(new / "dicom", run, study, states, run.measures.axes if run.measures else None)
            if study is not None:  # they name the patient
                for path in new.glob("dicom/*/*"):
                    path.chmod(0o600)
                for path in new.glob("dicom/*"):
                    path.chmod(0o700)
            write_cine(new / _CINE, run.image)
    return [folder / name for name in (_CINE, *series)]
