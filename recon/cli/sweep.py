"""Many runs from one command, through Hydra's sweeper and launchers."""

import logging
import os
import subprocess
import sys
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

from recon.cli.config import multirun
from recon.cli.finished import finished_before
from recon.errors import ReconError
from recon.folders.owner import owned
from recon.io.tables import write_table
from recon.runs.writing import write_config
from recon.settings import RunSettings

log = logging.getLogger(__name__)

_HYDRAS, _LOG = "multirun.yaml", "log.txt"


def run_sweep(
    inputs: Sequence[str],
    out: str,
    overrides: Sequence[str],
    trajectory: str | None,
    config: str | None,
    config_dir: str | None = None,
) -> None:
    """Run every input with every combination of the overrides, job n in the folder ``out/n``."""
    folder = Path(out).expanduser().resolve()
    job = _Job([_absolute(path) for path in inputs], trajectory and _absolute(trajectory), folder)
    with owned(folder, "sweep") as own:
        own.claim(["sweep.csv", _HYDRAS])
        rows = multirun(job, len(inputs), folder, overrides, config, config_dir, lambda: own.reserve(_HYDRAS))
        with own.drafts() as drafts:
            write_table(drafts / "sweep.csv", rows)
    failed = [row for row in rows if row["status"] == "failed"]
    for row in filter(lambda row: row["message"], rows):
        log.warning("Job %s (%s) %s: %s", row["job"], row["input"], row["status"], row["message"])
    if failed:
        raise ReconError(f"{len(failed)} of {len(rows)} jobs failed. {folder / 'sweep.csv'} lists them.")


@dataclass(frozen=True)
class _Job:
    """Each job is a process of its own, so that even one that is killed for its memory leaves the others."""

    inputs: list[str]
    trajectory: str | None
    folder: Path

    def __call__(self, number: int, scan: int, settings: RunSettings, overrides: str) -> dict[str, object]:
        status, message = self._run(self.folder / str(number), self.inputs[scan], settings)
        labels = {"job": number, "input": Path(self.inputs[scan]).name, "overrides": overrides}
        return labels | {"status": status, "message": message}

    def _run(self, out: Path, path: str, settings: RunSettings) -> tuple[str, str]:
        if (doubt := finished_before(out, path, settings, self.trajectory)) is not None:
            return "done", doubt
        try:
            with owned(out, "sweep") as folder:
                folder.reserve(_LOG)
        except ReconError as error:
            return "failed", str(error)
        with TemporaryDirectory() as scratch, (out / _LOG).open("ab") as file:
            write_config(wanted := Path(scratch) / "requested.yaml", asdict(settings))
            command = [sys.executable, "-m", "recon", "run", path, "-o", str(out), "--config", str(wanted)]
            command += ["--trajectory", self.trajectory] if self.trajectory else []
            status = subprocess.run(command, stderr=file, stdout=file, check=False).returncode
        if not status:
            return "done", ""
        last = (out / _LOG).read_text(errors="replace").strip().rpartition("\n")[2]
        return "failed", last.removeprefix("recon: error: ") if status > 0 else f"Killed by signal {-status}."


def _absolute(path: str) -> str:
    return os.path.abspath(Path(path).expanduser())  # noqa: PTH100, as a link keeps its own name
