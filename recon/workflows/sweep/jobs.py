"""The jobs of a cohort or a sweep. Each is a process of its own, so one that is killed leaves the others."""

import json
import unicodedata
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory

from recon.atomic import replace_text
from recon.errors import ReconError
from recon.io import read_scan
from recon.io.files import absolute
from recon.io.formats import scans_in
from recon.jobs.child import Child
from recon.jobs.folder import OutputFolder, owned, wait_until_free
from recon.learning import TrainSettings
from recon.migrations.jobs import doubt_about_run
from recon.report.run_folder import RECORD
from recon.settings import RunSettings
from recon.workflows.config.composing import multirun
from recon.workflows.run.job import files_of, identity_of
from recon.workflows.run.writing import write_config
from recon.workflows.sweep.table import TABLE, SweepTable

_LOG = "log.txt"

_HYDRAS = "multirun.yaml"


def is_cohort(path: str | Path) -> bool:
    """BART's files go by a name without an ending, which a folder beside them may share."""
    return Path(path).expanduser().is_dir() and not Path(f"{path}.cfl").expanduser().exists()


@dataclass(frozen=True)
class Jobs:
    """A launcher calls it for each job, perhaps on another machine.

    Attributes
    ----------
    command
        ``run`` or ``train``.
    inputs
        A run's scans, or a training's one folder of them, or None.
    notes
        The folder in which each job says how it stands.
    """

    command: str
    inputs: list[str | None]
    folder: Path
    trajectory: str | None
    config_dir: str | None
    notes: Path | None = None

    @staticmethod
    def of(
        command: str,
        inputs: Sequence[str | Path | None],
        out: str | Path,
        trajectory: str | None = None,
        config_dir: str | None = None,
    ) -> "Jobs":
        """With absolute paths. Among a run's inputs, a folder stands for its scans."""
        paths: list[str | None] = []
        for each in inputs:
            scans = scans_in(Path(each)) if command == "run" and each and is_cohort(each) else [each]
            paths += [absolute(scan) if scan else None for scan in scans]
        others = (each and absolute(each) for each in (trajectory, config_dir))
        return Jobs(command, paths, Path(out).expanduser().resolve(), *others)  # type: ignore[arg-type]

    def __call__(self, number: int, scan: int, settings: RunSettings, overrides: str, name: str = "") -> None:
        """Its folder is ``name``, or else its number."""
        path, name = self.inputs[scan], name or str(number)
        labels = {"job": name, "input": Path(path or "").name, "overrides": overrides}
        self._note(number, labels | {"status": "running", "message": ""})
        try:
            status, message = self._do(self.folder / name, path, settings)
        except (ReconError, OSError) as error:
            status, message = "failed", str(error)
        self._note(number, labels | {"status": status, "message": message})

    def _note(self, number: int, note: dict[str, str]) -> None:
        # A cluster's job may outlive the command that submitted it.
        if self.notes and self.notes.exists():
            with suppress(OSError):
                replace_text(self.notes / f"{number}.json", json.dumps(note))

    def _do(self, out: Path, path: str | None, settings: RunSettings) -> tuple[str, str]:
        # An earlier command's job may still be at it.
        wait_until_free(out)
        options = {"-o": out, "--config-dir": self.config_dir, "--trajectory": self.trajectory}
        if self.command == "train":
            words, options["--scans"] = ["train"], path
        elif (doubt := self._doubt_if_finished(out, str(path), settings)) is None:
            words = ["run", str(path)]
        elif settings.output.measure and not (out / RECORD).exists():
            return "done", f"{doubt} {_call(out, ['measure', str(out)])}".strip()
        else:
            return "done", doubt
        with TemporaryDirectory() as scratch:
            options["--config"] = Path(scratch, "requested.yaml")
            write_config(Path(scratch, "requested.yaml"), asdict(settings))
            failure = _call(out, words + [str(word) for pair in options.items() if pair[1] for word in pair])
        return "failed" if failure else "done", failure

    def _doubt_if_finished(self, out: Path, path: str, settings: RunSettings) -> str | None:
        """None unless that very job was finished there. Any other result makes the run itself refuse."""
        with owned(out, "run") as folder, suppress(OSError, ValueError, KeyError, TypeError):
            if settings.output.overwrite or not folder.listed("run.json"):
                return None
            if earlier := folder.job:
                return None if identity_of(path, settings, self.trajectory).differences(earlier) else ""
            files = files_of(path, settings, self.trajectory)
            return doubt_about_run(out, settings, files, lambda: read_scan(path, settings, self.trajectory))
        return None


def _call(out: Path, words: list[str]) -> str:
    """Run a command with its log in ``out``, and return why it failed, if it did."""
    with owned(out, "sweep") as folder:
        folder.reserve(_LOG)
    return Child(words, out / _LOG).wait()


def run_cohort(jobs: Jobs, settings: RunSettings) -> None:
    """Run each scan in a folder of its own name, so that more scans can be added later."""
    names = [Path(str(path)).stem for path in jobs.inputs]
    counts = Counter(unicodedata.normalize("NFC", name).casefold() for name in names)
    if twice := [name for name, count in counts.items() if count > 1]:
        raise ReconError(f"Several scans are called {twice[0]}, and would share a folder. Rename one.")
    with _tabled(jobs) as (jobs, table, _):
        table.total = len(names)
        for number, name in enumerate(names):
            jobs(number, number, settings, "", name)


def run_sweep(jobs: Jobs, overrides: Sequence[str], config: str | None = None) -> None:
    """Run every input with every combination of the overrides, job n in the subfolder n."""
    with _tabled(jobs) as (jobs, table, folder):

        def begin(count: int) -> None:
            folder.reserve(_HYDRAS)
            table.total = count

        folder.claim([_HYDRAS])
        kind = RunSettings if jobs.command == "run" else TrainSettings
        multirun(jobs, kind, len(jobs.inputs), folder.path, overrides, config, jobs.config_dir, begin)


@contextmanager
def _tabled(jobs: Jobs) -> Iterator[tuple[Jobs, SweepTable, OutputFolder]]:
    with owned(jobs.folder, "sweep") as folder, folder.temporary() as notes:
        folder.claim([TABLE])
        with (table := SweepTable(folder, notes, jobs.command)).following():
            yield replace(jobs, notes=notes), table, folder
    if failed := table.total - table.done:
        raise ReconError(f"{failed} of {table.total} jobs failed. {jobs.folder / TABLE} lists them.")
