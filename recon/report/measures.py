"""What ``recon measure`` left in a run's folder."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from recon.evaluation.views import VIEWS, HeartAxes
from recon.io.nifti import Image, read_image

RECORD, CAVITY, REFORMATS = "measures.json", "cavity.nii.gz", "reformats"


@dataclass(frozen=True, eq=False)
class Measures:
    """The content of ``measures.json``, with those of its images that are still there."""

    record: dict[str, Any]
    axes: HeartAxes
    cavity: Image | None
    views: dict[str, Image]

    @property
    def phases(self) -> dict[str, int]:
        """The frames in which the ventricle is fullest and emptiest."""
        record = self.record
        return {"end-diastole": record["end_diastolic_frame"], "end-systole": record["end_systolic_frame"]}

    @classmethod
    def beside(cls, folder: Path, record: dict[str, Any], image: Image) -> "Measures":
        axes = HeartAxes(*(np.array(record["axes"][name], float) for name in ("centre", "apical", "septal")))
        cavity = read_image(folder / CAVITY) if (folder / CAVITY).exists() else None
        if cavity and (cavity.geometry.matrix, cavity.shape[0]) != (image.geometry.matrix, image.shape[0]):
            cavity = None
        paths = {view: folder / REFORMATS / f"{view}.nii.gz" for view in VIEWS}
        return cls(
            record, axes, cavity, {view: read_image(path) for view, path in paths.items() if path.exists()}
        )
