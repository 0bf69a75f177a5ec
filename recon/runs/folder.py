"""A run's output folder: nothing finished is replaced unasked, and nothing half-written looks finished."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from recon.errors import ReconError
from recon.evaluation.views import VIEWS
from recon.export.dicom import is_series
from recon.models.identity import WORK_FOLDER
from recon.runs.bart import BART_FILES

_RESULTS = (
    *("image.nii.gz", "image_complex.nii.gz", "image.cfl", "image.hdr", "readouts.csv", "triggers.csv"),
    *(f"bart/{name}" for name in BART_FILES),
    *("cine.nii.gz", "measures.json", "cavity.nii.gz"),
    *(f"reformats/{view}.nii.gz" for view in (*VIEWS, "short_axis_stack")),
    *("diagnostics.npz", "config.yaml", "report.html", "heart.gif", "weights.yaml", "run.json"),
)


class OutputFolder:
    """Checkpoints and drafts live in ``unfinished`` inside the folder, which goes when the run is done."""

    def __init__(self, path: str | Path, overwrite: bool) -> None:
        self.path = Path(path).expanduser()
        self.work = self.path / WORK_FOLDER
        if self.path.exists() and not self.path.is_dir():
            raise ReconError(f"{self.path} is a file. Give a folder for the results.")
        # Drafts are left only by a run that was stopped while it moved them into place.
        cut_short = (self.work / "drafts" / "run.json").exists() and not (self.path / "run.json").exists()
        found = [name for name in ("run.json", "image.nii.gz") if (self.path / name).exists()]
        if found and not overwrite and not cut_short:
            raise ReconError(
                f"{self.path} already holds a result ({found[0]}). "
                "Choose another folder, or add output.overwrite=true to replace it."
            )

    @contextmanager
    def working(self) -> Iterator[None]:
        """Make the folders, and leave no empty ones behind after a failure."""
        is_new = not self.path.exists()
        self.work.mkdir(parents=True, exist_ok=True)
        try:
            yield
        finally:
            with suppress(OSError):
                self.work.rmdir()
                if is_new:
                    self.path.rmdir()

    @contextmanager
    def drafts(self) -> Iterator[Path]:
        """A folder to write results in. They are moved into place together, ``run.json`` last."""
        drafts = self.work / "drafts"
        shutil.rmtree(drafts, ignore_errors=True)
        drafts.mkdir(parents=True)
        try:
            yield drafts
            for draft in filter(Path.is_file, drafts.rglob("*")):
                with draft.open("rb+") as file:
                    os.fsync(file.fileno())
        except BaseException:
            shutil.rmtree(drafts, ignore_errors=True)
            raise
        if (self.path / "run.json").exists():
            for name in reversed(_RESULTS):
                (self.path / name).unlink(missing_ok=True)
        for series in filter(is_series, self.path.glob("dicom/*")):
            shutil.rmtree(series)
        for series in drafts.glob("dicom/*"):
            (self.path / "dicom").mkdir(exist_ok=True)
            series.rename(self.path / "dicom" / series.name)
        for emptied in (drafts / "dicom", self.path / "dicom", self.path / "reformats", self.path / "bart"):
            with suppress(OSError):
                emptied.rmdir()
        for draft in sorted(drafts.iterdir(), key=lambda draft: draft.name == "run.json"):
            draft.replace(self.path / draft.name)
        drafts.rmdir()
        for checkpoint in self.work.glob("checkpoint-*"):
            shutil.rmtree(checkpoint, ignore_errors=True)
