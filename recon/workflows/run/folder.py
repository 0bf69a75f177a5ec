"""A run's folder: nothing finished is replaced unasked, and nothing half-written looks finished."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from recon.errors import ReconError
from recon.jobs.folder import START_AGAIN, OutputFolder, owned, settle
from recon.jobs.identity import JobIdentity
from recon.report.methods import METHODS_FILES
from recon.report.run_folder import read_record, read_run_folder
from recon.report.run_report import REPORT, draw_report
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
    optional = {
        REPORT: output.report,
        "image_complex.nii.gz": output.complex,
        "image.cfl": output.cfl,
        "image.hdr": output.cfl,
        f"dicom/{series_folders()[0]}": output.dicom,
    }
    with owned(out, "run") as folder:
        if "run.json" in (earlier := folder.listed()) and not output.overwrite:
            raise ReconError(f"{folder.path} already holds a result (run.json). {START_AGAIN}")
        folder.claim([*_OF_EVERY_RUN, *more, *filter(optional.get, optional), *earlier])
        yield folder


@contextmanager
def replacing_the_run(folder: OutputFolder, job: JobIdentity | None = None) -> Iterator[Path]:
    """Where to write what takes the place of the earlier run, and of all that was made from it."""
    with folder.publishing(folder.listed(), job) as new:
        yield new
    folder.remove_workspaces()


@contextmanager
def finished_run(path: Path) -> Iterator[OutputFolder]:
    """The folder of a run, to add files to."""
    settle(path)
    read_record(path)
    with owned(path, "run") as folder:
        yield folder


def write_report(path: str | Path) -> Path:
    """Draw a run's ``report.html`` again from the files in its folder, and return its path."""
    with finished_run(Path(path).expanduser()) as folder:
        folder.claim([REPORT])
        with folder.publishing() as new:
            draw_report(folder.path, read_run_folder(folder.path), new / REPORT)
    return folder.path / REPORT
