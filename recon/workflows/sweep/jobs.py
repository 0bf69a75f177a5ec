"""One job of a sweep or a cohort. It is a process of its own, so one that is killed leaves the others."""

import json
import subprocess
import sys
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

from recon.errors import ReconError
from recon.jobs.atomic import replace_text
from recon.jobs.folder import owned
from recon.report.run_folder import RECORD
from recon.settings import RunSettings
from recon.workflows.run.writing import write_config
from recon.workflows.sweep.finished import finished_before

_LOG = "log.txt"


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
    trajectory: str | None
    folder: Path
    notes: Path

    def __call__(self, number: int, scan: int, settings: RunSettings, overrides: str, name: str = "") -> None:
        """Its folder is ``name``, or else its number."""
        path, name = self.inputs[scan], name or str(number)
        labels = {"job": name, "input": Path(path or "").name, "overrides": overrides}
        self._note(number, labels | {"status": "running", "message": ""})
        status, message = self._do(self.folder / name, path, settings)
        self._note(number, labels | {"status": status, "message": message})

    def _note(self, number: int, note: dict[str, str]) -> None:
        # A cluster's job may outlive the command that submitted it.
        with suppress(OSError):
            replace_text(self.notes / f"{number}.json", json.dumps(note))

    def _do(self, out: Path, path: str | None, settings: RunSettings) -> tuple[str, str]:
        if self.command == "train":
            words = ["train", *(["--scans", path] if path else [])]
        else:
            assert path is not None
            if (doubt := finished_before(out, path, settings, self.trajectory)) is not None:
                if settings.output.measure and not (out / RECORD).exists():
                    doubt = " ".join(filter(None, [doubt, _call(out, ["measure", str(out)])]))
                return "done", doubt
            words = ["run", path, *(["--trajectory", self.trajectory] if self.trajectory else [])]
        with TemporaryDirectory() as scratch:
            write_config(wanted := Path(scratch) / "requested.yaml", asdict(settings))
            failure = _call(out, [*words, "-o", str(out), "--config", str(wanted)])
        return "failed" if failure else "done", failure


def _call(out: Path, words: list[str]) -> str:
    """Run a command with its log in ``out``, and return why it failed, if it did."""
    try:
        with owned(out, "sweep") as folder:
            folder.reserve(_LOG)
    except ReconError as error:
        return str(error)
    with (out / _LOG).open("ab") as file:
        status = subprocess.run(
            [sys.executable, "-m", "recon", *words], stderr=file, stdout=file, check=False
        ).returncode
    if status <= 0:
        return f"Killed by signal {-status}." if status else ""
    last = (out / _LOG).read_text(errors="replace").strip().rpartition("\n")[2]
    return last.removeprefix("recon: error: ") or f"Ended with status {status}."
