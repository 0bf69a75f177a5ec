"""What ``recon measure`` left in a folder."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from recon.evaluation.views import VIEWS, HeartAxes
from recon.io.nifti import Image, read_image

RECORD, REFORMATS = "measures.json", "reformats"
#: The outlines at end-expiration, of a run and of a cine; and those of all respiratory states.
CAVITY, LABELS, BREATHS = "cavity.nii.gz", "labels.nii.gz", "cavity_breaths.nii.gz"
_UNJUDGED = "An earlier release drew these outlines, and did not judge them. Run recon measure again."


@dataclass(frozen=True, eq=False)
class Measures:
    """The content of ``measures.json``, with those of its images that are still there."""

    record: dict[str, Any]
    axes: HeartAxes
    cavity: Image | None
    breaths: Image | None
    views: dict[str, Image]

    @property
    def phases(self) -> dict[str, int]:
        """The frames in which the ventricle is fullest and emptiest."""
        return phases_of(self.record)

    def marked(self, labels: np.ndarray) -> np.ndarray:
        """The cavity in a frame of the outlines, to which a user may have added other structures."""
        own = labels == (self.record.get("label") or 1)
        return own if own.any() else labels > 0

    @classmethod
    def beside(cls, folder: Path, record: dict[str, Any], image: Image, outlines: str = CAVITY) -> "Measures":
        record = _migrated(record)
        axes = HeartAxes(*(np.array(record["axes"][name], float) for name in ("centre", "apical", "septal")))
        paths = {name: folder / name for name in (outlines, BREATHS)}
        paths |= {view: folder / REFORMATS / f"{view}.nii.gz" for view in VIEWS}
        files = {name: read_image(path) for name, path in paths.items() if path.exists()}
        cavity, breaths = files.pop(outlines, None), files.pop(BREATHS, None)
        if cavity and (cavity.geometry.matrix, cavity.shape[0]) != (image.geometry.matrix, image.shape[0]):
            cavity = None
        if breaths and breaths.shape != (image.shape[0], len(record["respiratory_states"])):
            breaths = None
        return cls(record, axes, cavity, breaths, files)


def phases_of(state: dict[str, Any]) -> dict[str, int]:
    return {"end-diastole": state["end_diastolic_frame"], "end-systole": state["end_systolic_frame"]}


def _migrated(record: dict[str, Any]) -> dict[str, Any]:
    if record["format_version"] > 1:
        return record
    reasons = [] if record["source"] == "mask" else [_UNJUDGED]
    record = record | {"reliable": not reasons, "reasons": reasons}
    unknown = dict.fromkeys(("blood_ejection_fraction", "heart_rate_bpm", "cardiac_output_l_min"))
    return record | unknown | {"respiratory_states": [record], "warnings": [*reasons, *record["warnings"]]}
