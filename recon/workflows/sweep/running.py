"""Many jobs from one command: a cohort's scans, or a sweep through Hydra's sweeper and launchers."""

import unicodedata
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from recon.errors import ReconError
from recon.io.files import absolute
from recon.io.formats import scans_in
from recon.jobs.folder import OutputFolder, owned
from recon.learning import TrainSettings
from recon.settings import RunSettings
from recon.workflows.config.composing import multirun
from recon.workflows.sweep.jobs import Jobs
from recon.workflows.sweep.table import TABLE, SweepTable

_HYDRAS = "multirun.yaml"


def is_cohort(path: str) -> bool:
    """BART's files go by a name without an ending, which a folder beside them may share."""
    return Path(path).expanduser().is_dir() and not Path(f"{path}.cfl").expanduser().exists()


def run_cohort(scans: str, out: str, settings: RunSettings, trajectory: str | None) -> None:
    """Run each scan of a folder in a folder of its own name, so that more scans can be added later."""
    paths = scans_in(Path(scans))
    stems = Counter(unicodedata.normalize("NFC", path.stem).casefold() for path in paths)
    if twice := [stem for stem, count in stems.items() if count > 1]:
        raise ReconError(
            f"Several scans in {scans} are called {twice[0]}, and would share a folder. Rename one."
        )
    with _tabled("run", out, [*map(str, paths)], trajectory) as (jobs, table, _):
        table.total = len(paths)
        for number, path in enumerate(paths):
            jobs(number, number, settings, "", path.stem)


def run_sweep(
    inputs: Sequence[str | None],
    out: str,
    overrides: Sequence[str],
    trajectory: str | None,
    config: str | None,
    config_dir: str | None = None,
    command: str = "run",
) -> None:
    """Run every input with every combination of the overrides, job n in the folder ``out/n``."""
    if command == "run":
        inputs = [
            str(scan)
            for each in inputs
            for scan in (scans_in(Path(each)) if each and is_cohort(each) else [each])
        ]
    with _tabled(command, out, inputs, trajectory) as (jobs, table, folder):

        def begin(count: int) -> None:
            folder.reserve(_HYDRAS)
            table.total = count

        folder.claim([_HYDRAS])
        kind = RunSettings if command == "run" else TrainSettings
        multirun(jobs, kind, len(inputs), folder.path, overrides, config, config_dir, begin)


@contextmanager
def _tabled(
    command: str, out: str, inputs: Sequence[str | None], trajectory: str | None
) -> Iterator[tuple[Jobs, SweepTable, OutputFolder]]:
    path = Path(out).expanduser().resolve()
    with owned(path, "sweep") as folder, folder.scratch() as notes:
        folder.claim([TABLE])
        paths = [each and absolute(each) for each in inputs]
        with (table := SweepTable(folder, notes, command)).following():
            yield Jobs(command, paths, trajectory and absolute(trajectory), path, notes), table, folder
    if failed := table.total - sum(row["status"] == "done" for row in table.rows):
        raise ReconError(f"{failed} of {table.total} jobs failed. {path / TABLE} lists them.")
