"""Many runs from one command, through Hydra's sweeper and launchers."""

import json
import logging
import os
import subprocess
import sys
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path

from recon import releases
from recon.cli.config import multirun
from recon.cli.config_file import read_config
from recon.errors import ReconError
from recon.io import input_files
from recon.io.tables import write_table
from recon.runs.writing import write_config
from recon.settings import RunSettings, deciding

log = logging.getLogger(__name__)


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
    rows = multirun(job, len(inputs), folder, overrides, config, config_dir)
    write_table(folder / "sweep.csv", rows)
    failed = [row for row in rows if row["status"] == "failed"]
    for row in failed:
        log.warning("Job %s (%s) failed: %s", row["job"], row["input"], row["message"])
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
        if _is_done(out, path, settings):
            return "done", ""
        out.mkdir(parents=True, exist_ok=True)
        wanted = out / "requested.yaml"
        write_config(wanted, asdict(settings))
        command = [sys.executable, "-m", "recon", "run", path, "-o", str(out), "--config", str(wanted)]
        command += ["--trajectory", self.trajectory] if self.trajectory else []
        with (out / "log.txt").open("ab") as file:
            status = subprocess.run(command, stderr=file, stdout=file, check=False).returncode
        wanted.unlink()
        if not status:
            return "done", ""
        last = (out / "log.txt").read_text(errors="replace").strip().rpartition("\n")[2]
        return "failed", last.removeprefix("recon: error: ") if status > 0 else f"Killed by signal {-status}."


def _is_done(out: Path, path: str, settings: RunSettings) -> bool:
    """Whether an earlier sweep finished this very job. Any other result makes the run itself refuse."""
    try:
        files = input_files(path, settings)
        same_input = json.loads((out / "run.json").read_bytes())["input"] == Path(path).name
        unchanged = all(file.stat().st_mtime <= (out / "run.json").stat().st_mtime for file in files)
        stored = deciding(read_config(out / "config.yaml"))
        wanted = releases.first_choices(settings) if stored["format_version"] == 1 else settings.choices()
        same_settings = wanted is not None and all(stored[key] == value for key, value in wanted.items())
    except (OSError, ValueError, KeyError, TypeError):
        return False
    return same_input and unchanged and same_settings and not settings.output.overwrite


def _absolute(path: str) -> str:
    return os.path.abspath(Path(path).expanduser())  # noqa: PTH100, as a link keeps its own name
