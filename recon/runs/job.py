"""A run into a folder: its scan, its checkpoints, and what it writes."""

import logging
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from recon import releases
from recon.errors import ReconError
from recon.gating import Gating
from recon.io import input_files, read_scan
from recon.io.files import existing
from recon.models import memory
from recon.models.gated import GatedScan, gated_scan
from recon.models.given import checked
from recon.models.identity import checkpoint_folder, digest_of, digests, fingerprint
from recon.models.model import Model
from recon.models.recovery import within_device_memory
from recon.plain_data import plain_settings
from recon.runs.folder import OutputFolder
from recon.runs.results import Reconstruction
from recon.runs.writing import IN_MEMORY, write_results
from recon.runtime import processes
from recon.runtime.watching import Stopwatch, collected_warnings
from recon.scan.raw import RawScan
from recon.settings import RunSettings
from recon.solvers.checkpoint import Checkpoint

log = logging.getLogger(__name__)

#: From a gated scan, the settings, a folder for what spills and a checkpoint to the model.
Builder = Callable[[GatedScan, RunSettings, Path | None, Checkpoint | None], Model]


@dataclass(frozen=True, eq=False)
class Job:
    """A scan that is read and gated, and a folder that is ready for its results."""

    gated: GatedScan
    settings: RunSettings
    folder: OutputFolder
    checkpoints: Path
    stopwatch: Stopwatch
    warnings: list[str]
    name: str
    digest: str | None

    def finish(
        self, build: Builder, settings: RunSettings, tuning: dict[str, Any] | None = None
    ) -> Reconstruction:
        """Solve, and write the results."""
        result = solved(build, self.gated, settings, self.stopwatch, self.folder.work, self.checkpoints)
        if processes.leads():
            with self.folder.drafts() as drafts:
                write_results(
                    drafts, result, settings, self.stopwatch, self.name, self.warnings, tuning, self.digest
                )
        return result


@contextmanager
def open_job(
    source: str | Path | RawScan,
    out: str | Path,
    settings: RunSettings,
    trajectory_file: str | Path | None,
    gating: Gating | None = None,
) -> Iterator[Job]:
    """The job's settings are those given, unless the first release began it."""
    folder, stopwatch = OutputFolder(out, settings.output.overwrite), Stopwatch()
    if isinstance(source, RawScan) and trajectory_file is not None:
        raise ReconError(
            "A scan in memory has its trajectory already. Give trajectory_file to recon.read_scan."
        )
    with collected_warnings() as warnings, processes.across_ranks(settings.device), ExitStack() as stack:
        if not processes.all_have(str(out)):
            # Ranks with folders of their own are no one job, but a trainer's, say.
            stack.enter_context(processes.alone())
        with stopwatch("read"):
            scan = source if isinstance(source, RawScan) else read_scan(source, settings, trajectory_file)
            given = checked(scan, settings, gating)
            memory.refuse_if_hopeless(scan, settings)
        with stopwatch("gate"):
            gated = gated_scan(scan, settings, given)
        with folder.working():
            with stopwatch("read"):
                inputs = content_of(source, settings, trajectory_file)
                content = inputs + b"".join(digest_of(each).encode() for each in _in_memory(gating, settings))
                continued, checkpoints = _continued(folder, content, settings, scan)
            if continued.corrections.motion != settings.corrections.motion:
                gated = gated_scan(scan, continued, given)
            named = (
                (IN_MEMORY, None)
                if isinstance(source, RawScan)
                else (Path(source).name, fingerprint(inputs, {}))
            )
            yield Job(gated, continued, folder, checkpoints, stopwatch, warnings, *named)


def solved(
    build: Builder,
    gated: GatedScan,
    settings: RunSettings,
    stopwatch: Stopwatch,
    scratch: Path | None = None,
    checkpoints: Path | None = None,
) -> Reconstruction:
    """Build the model and solve it, again with less memory if the device runs out."""

    def attempt(settings: RunSettings) -> Reconstruction:
        share = settings.output.checkpoint_share
        checkpoint = Checkpoint(checkpoints, share) if checkpoints and share else None
        with stopwatch("prepare"):
            model = build(gated, settings, scratch, checkpoint)
        with stopwatch("start"):
            first = model._start(checkpoint)
        with stopwatch("solve"):
            solution = model._solve(model.terms(), first, checkpoint)
        return Reconstruction.of(model, solution)

    return within_device_memory(attempt, settings)


def content_of(
    source: str | Path | RawScan, settings: RunSettings, trajectory_file: str | Path | None
) -> bytes:
    """Digests of the scan, and of the other files that decide the image."""
    names = (
        settings.triggers_file,
        settings.weights_file,
        settings.respiratory_file,
        settings.start.image_file,
    )
    others = [existing(name) for name in names if name]
    if isinstance(source, RawScan):
        return digest_of(source).encode() + digests(others)
    return digests([*input_files(source, settings, trajectory_file), *others])


def _in_memory(gating: Gating | None, settings: RunSettings) -> list[Any]:
    """What decides the image, and is neither in a file nor a plain setting."""
    return [gating] * (gating is not None) + [settings.regularizer.terms()] * bool(
        plain_settings(settings)[1]
    )


def _continued(
    folder: OutputFolder, content: bytes, settings: RunSettings, scan: RawScan
) -> tuple[RunSettings, Path]:
    """The settings to run, and their checkpoints. What the first release began ends as it would have."""
    first = releases.first_choices(settings)
    begun = None if first is None else checkpoint_folder(folder.path, content, first)
    if begun and begun.exists() and scan.revised:
        log.warning("An earlier release began this run, but read its file wrongly. Starting over.")
    elif begun and begun.exists():
        log.warning(
            "An earlier release began this run, so it ends without the corrections added since. "
            "For those, run it again with output.overwrite=true."
        )
        return releases.plain(settings), begun
    return settings, checkpoint_folder(folder.path, content, settings.choices())
