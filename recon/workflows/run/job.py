"""A run into a folder: its scan, its checkpoints, and what it writes."""

import logging
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from recon.errors import ReconError
from recon.gating import Gating
from recon.io import input_files, read_scan
from recon.io.scan.raw import RawScan
from recon.jobs.folder import OutputFolder
from recon.jobs.identity import checkpoint_folder, digest_of, digests, fingerprint, named_digests
from recon.migrations import settings as releases
from recon.model import memory
from recon.model.assembly import assemble
from recon.model.gated import GatedScan, gated_scan, screened_scan
from recon.model.given import Given, checked
from recon.model.model import Model
from recon.model.recovery import within_device_memory
from recon.plain_data import plain_settings
from recon.runtime import processes
from recon.runtime.machine import Stopwatch, collected_warnings
from recon.settings import RunSettings, named_files
from recon.solvers.checkpoint import Checkpoint
from recon.workflows.run.folder import new_run, replacing_the_run
from recon.workflows.run.measuring import measure_if_possible
from recon.workflows.run.preview import PREVIEW, Preview
from recon.workflows.run.results import Reconstruction
from recon.workflows.run.writing import IN_MEMORY, write_results

log = logging.getLogger(__name__)


#: From a gated scan, the settings, a folder for what spills and a checkpoint to the model.
Builder = Callable[[GatedScan, RunSettings, Path | None, Checkpoint | None], Model]


def reference_estimates(
    path: str | Path, scan: RawScan, settings: RunSettings, trajectory_file: str | Path | None, scratch: Path
) -> Given:
    """The gating, the motion, the region and the coil maps of the echo ``reference_contrast``."""
    log.info("Estimating the gating, the motion and the coil maps from echo %d.", settings.reference_contrast)
    own = replace(settings, select=replace(settings.select, contrast=settings.reference_contrast))
    try:
        reference = read_scan(path, own, trajectory_file)
    except ReconError as error:
        raise ReconError(
            f"The echo reference_contrast={settings.reference_contrast} cannot be read. {error}"
        ) from error
    if reference.readouts != scan.readouts:
        raise ReconError(
            f"Echo {settings.reference_contrast} has {reference.readouts:,} readouts, and the chosen one "
            f"{scan.readouts:,}, so they cannot share a gating. Leave reference_contrast out."
        )
    gated = gated_scan(reference, own)
    model = within_device_memory(lambda each: assemble(gated, each, scratch)[0], own)
    maps = model.coil_maps if scan.coil_maps is None else None
    return replace(checked(scan, settings, model.gating, maps, model.roi, model.motion), of_reference=True)


@dataclass(frozen=True, eq=False)
class Job:
    """A scan that is read and gated, and a folder that is ready for its results."""

    gated: GatedScan
    settings: RunSettings
    # Only the leading process has these two.
    folder: OutputFolder | None
    preview: Preview | None
    checkpoints: Path
    stopwatch: Stopwatch
    warnings: list[str]
    name: str
    digest: str | None

    def finish(
        self,
        build: Builder,
        settings: RunSettings,
        tuning: dict[str, Any] | None = None,
        facts: dict[str, Any] | None = None,
    ) -> Reconstruction:
        """Solve, and write the results, with further ``facts`` in their record."""
        result = solved(
            build, self.gated, settings, self.stopwatch, self.checkpoints.parent, self.checkpoints
        )
        result = replace(result, facts=result.facts | (facts or {}))
        if self.folder is not None:
            kept = [PREVIEW] * (self.preview is not None and self.preview.is_written)
            with replacing_the_run(self.folder, kept) as drafts:
                write_results(
                    drafts, result, settings, self.stopwatch, self.name, self.warnings, tuning, self.digest
                )
            if settings.output.measure:
                measure_if_possible(self.folder)
        return result


@contextmanager
def open_job(
    source: str | Path | RawScan,
    out: str | Path,
    settings: RunSettings,
    trajectory_file: str | Path | None,
    gating: Gating | None = None,
    more: Sequence[str] = (),
) -> Iterator[Job]:
    """The job's settings are those given, unless the first release began it. It may write ``more`` files."""
    stopwatch = Stopwatch()
    if isinstance(source, RawScan) and trajectory_file is not None:
        raise ReconError(
            "A scan in memory has its trajectory already. Give trajectory_file to recon.read_scan."
        )
    with collected_warnings() as warnings, processes.across_ranks(settings.device), ExitStack() as stack:
        if not processes.all_have(str(out)):
            # Ranks with folders of their own are no one job, but a trainer's, say.
            stack.enter_context(processes.alone())
        folder = processes.by_the_leader(
            lambda: stack.enter_context(new_run(out, settings.output, [PREVIEW, *more]))
        )
        with stopwatch("read"):
            scan = source if isinstance(source, RawScan) else read_scan(source, settings, trajectory_file)
            given, files = checked(scan, settings, gating), files_of(source, settings, trajectory_file)
            memory.refuse_if_hopeless(scan, settings)
        # Both stream the whole file, which so comes from the disk only once.
        with ThreadPoolExecutor(1) as pool:
            of_files = pool.submit(digests, files)
            with stopwatch("screen"):
                scan = screened_scan(scan, settings)
            with stopwatch("read"):
                inputs = _of_scan_in_memory(source) + of_files.result()
        content = inputs + b"".join(digest_of(each).encode() for each in _in_memory(gating, settings))
        continued, checkpoints = _continued(Path(out).expanduser(), content, settings, scan)
        if settings.reference_contrast is not None and not isinstance(source, RawScan) and gating is None:
            with stopwatch("prepare"):
                given = reference_estimates(source, scan, continued, trajectory_file, checkpoints.parent)
        with stopwatch("gate"):
            gated = gated_scan(scan, continued, given)
        preview = None
        if folder is not None:
            folder.note_inputs(named_digests(files, of_files.result()))
            gated = replace(gated, on_survey=(preview := Preview(folder, gated)))
        named = (
            (IN_MEMORY, None) if isinstance(source, RawScan) else (Path(source).name, fingerprint(inputs, {}))
        )
        yield Job(gated, continued, folder, preview, checkpoints, stopwatch, warnings, *named)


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


def input_digest(source: str | Path, settings: RunSettings, trajectory_file: str | Path | None) -> str:
    """``run.json["input_digest"]``: of the scan, and of the other files that decide the image."""
    return fingerprint(digests(files_of(source, settings, trajectory_file)), {})


def files_of(
    source: str | Path | RawScan, settings: RunSettings, trajectory_file: str | Path | None
) -> list[Path]:
    own = [] if isinstance(source, RawScan) else input_files(source, settings, trajectory_file)
    return own + named_files(settings)


def _of_scan_in_memory(source: str | Path | RawScan) -> bytes:
    return digest_of(source).encode() if isinstance(source, RawScan) else b""


def _in_memory(gating: Gating | None, settings: RunSettings) -> list[Any]:
    """What decides the image, and is neither in a file nor a plain setting."""
    return [gating] * (gating is not None) + [settings.regularizer.terms()] * bool(
        plain_settings(settings)[1]
    )


def _continued(
    folder: Path, content: bytes, settings: RunSettings, scan: RawScan
) -> tuple[RunSettings, Path]:
    """The settings to run, and their checkpoints. What the first release began ends as it would have."""
    first = releases.first_choices(settings)
    begun = None if first is None else checkpoint_folder(folder, content, first)
    if begun and begun.exists():
        log.warning(
            "An earlier release began this run, so it ends without the corrections added since. "
            "For those, run it again with output.overwrite=true."
        )
        return releases.plain(settings), begun
    return settings, checkpoint_folder(folder, content, settings.choices())
