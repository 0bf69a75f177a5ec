"""A run's folder: nothing finished is replaced unasked, and nothing half-written looks finished."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from recon.errors import ReconError
from recon.jobs.folder import OutputFolder, owned
from recon.report.methods import METHODS_FILES
from recon.report.run_folder import read_record
from recon.settings import OutputSettings
from recon.workflows.run.dicom import series_folders

_OF_EVERY_RUN = (
    *("run.json", "image.nii.gz", "cine.nii.gz", "config.yaml"),
    *("readouts.csv", "triggers.csv", "diagnostics.npz"),
    *METHODS_FILES,
)


@contextmanager
def new_run(out: str | Path, output: OutputSettings, more: Sequence[str] = ()) -> Iterator[OutputFolder]:
    """The folder, once it is certain that a run's files and ``more`` can go there."""
    names = [*_OF_EVERY_RUN, *more, *["report.html"] * output.report]
    names += ["image_complex.nii.gz"] * output.complex + ["image.cfl", "image.hdr"] * output.cfl
    names += [f"dicom/{name}" for name in series_folders()] * output.dicom
    with owned(out, "run") as folder:
        if "run.json" in (earlier := folder.listed()) and not output.overwrite:
            raise ReconError(
                f"{folder.path} already holds a result (run.json). "
                "Choose another folder, or add output.overwrite=true to replace it."
            )
        folder.claim([*names, *earlier])
        with folder.working():
            yield folder


@contextmanager
def replacing_the_run(folder: OutputFolder, kept: Sequence[str] = ()) -> Iterator[Path]:
    """Drafts that take the place of the earlier run, and of all that was made from it but ``kept``."""
    with folder.drafts(outdated=[name for name in folder.listed() if name not in kept]) as drafts:
        yield drafts
    folder.remove_checkpoints()


@contextmanager
def finished_run(path: Path) -> Iterator[OutputFolder]:
    """The folder of a run, to add files to."""
    read_record(path)
    with owned(path, "run") as folder:
        yield folder
