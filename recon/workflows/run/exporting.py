"""``recon export``: a finished run as a cine, as DICOM series, or as an artery's curved reformat."""

import json
import logging
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from numpy.typing import ArrayLike

from recon.errors import ReconError
from recon.evaluation.sampling import heartbeat
from recon.evaluation.vessel import Vessel, follow_vessel
from recon.io.dicom.study import study_like
from recon.io.nifti import write_cine
from recon.report.checks import alarms
from recon.report.measure_figures import vessel_figure
from recon.report.run_folder import read_run_folder
from recon.versions import VERSIONS
from recon.workflows.run.dicom import series_folders, write_dicom
from recon.workflows.run.folder import finished_run
from recon.workflows.run.measuring import Request, measure_run

log = logging.getLogger(__name__)


_CINE = "cine.nii.gz"

_REFORMAT, _PICTURE, _RECORD = _FILES = "reformat.nii.gz", "reformat.png", "vessel.json"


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


def export_vessel(folder: Path, points: ArrayLike, name: str | None = None) -> list[Path]:
    """Follow an artery through RAS ``points`` at end-expiration, and write it to ``vessels/name``."""
    if not re.fullmatch(r"\w[\w-]{0,63}", name := "artery" if name is None else name):
        raise ReconError(f"The name {name!r} cannot be a folder's. Use letters, digits, - and _, as in RCA.")
    with finished_run(folder) as out:
        out.claim(names := [f"vessels/{name}/{each}" for each in _FILES])
        run = read_run_folder(folder, with_measures=False)
        vessel = follow_vessel(heartbeat(run.image), run.image.geometry.affine, points)
        record = _record(vessel, np.reshape(points, (-1, 3)), [*alarms(run), *vessel.doubts])
        with out.publishing() as root:
            (new := root / "vessels" / name).mkdir(parents=True)
            nib.save(_reformat(vessel, run.image.cardiac_bin_s), new / _REFORMAT)
            vessel_figure(vessel, record["reliable"]).savefig(new / _PICTURE, metadata={"Software": None})
            (new / _RECORD).write_text(json.dumps(record) + "\n")
    for reason in record["reasons"]:
        log.warning("%s", reason)
    figures = (record[key] for key in ("stillest_frame", "visible_length_mm", "length_mm"))
    log.info("The artery is stillest in cardiac frame %d, where %.0f mm of %.0f show.", *figures)
    return [folder / each for each in names]


def _record(vessel: Vessel, points: np.ndarray, reasons: list[str]) -> dict[str, Any]:
    phases = [
        {
            "length_mm": phase.length_mm,
            "visible_length_mm": phase.visible_mm,
            "sharpness_per_mm": phase.sharpness_per_mm,
            "motion_mm": motion_mm,
            "centre_line_ras_mm": phase.line.round(2).tolist(),
        }
        for phase, motion_mm in zip(vessel.phases, vessel.motion_mm.tolist(), strict=True)
    ]
    return {
        "format_version": VERSIONS["vessel"],
        "reliable": not reasons,
        "reasons": reasons,
        "points_ras_mm": points.tolist(),
        "traced_frame": vessel.traced_frame,
        "stillest_frame": vessel.stillest_frame,
        **phases[vessel.stillest_frame],
        "phases": phases,
    }


def _reformat(vessel: Vessel, cardiac_bin_s: float) -> nib.Nifti1Image:
    """Straightened, it lies nowhere in the patient, and its header claims no place."""
    sections = [phase.sections for phase in vessel.phases]
    longest = max(map(len, sections))
    padded = [np.pad(each, [(0, longest - len(each)), (0, 0), (0, 0)]) for each in sections]
    image = nib.Nifti1Image(np.stack(padded, axis=-1), None)
    image.header.set_zooms([vessel.pixel_mm] * 3 + [cardiac_bin_s])
    image.header.set_xyzt_units("mm", "sec")
    image.header["descrip"] = b"recon vessel 1: along, across, across, cardiac"
    return image
