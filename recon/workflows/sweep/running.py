"""Many jobs from one command: a cohort's scans, or a sweep through Hydra's sweeper and launchers."""

import unicodedata
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from recon.errors import ReconError
from recon.jobs.folder import OutputFolder, owned
from recon.learning import TrainSettings
from recon.settings import RunSettings
from recon.workflows.config.composing import multirun
from recon.workflows.sweep.jobs import Jobs
from recon.workflows.sweep.table import TABLE, SweepTable

_HYDRAS = "multirun.yaml"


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
