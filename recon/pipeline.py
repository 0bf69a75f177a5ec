"""read -> gate -> prepare -> solve -> write."""

import logging
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from recon import releases
from recon.gating import Gating, gate
from recon.io import input_files, read_scan
from recon.io.files import existing
from recon.io.tables import read_triggers
from recon.motion.steadying import Steadying, find_steadying
from recon.preparation import memory, processes
from recon.preparation.recovery import within_device_memory
from recon.preparation.staging import stage
from recon.runs.folder import OutputFolder, digests
from recon.runs.results import Reconstruction, Stopwatch, collected_warnings, write_results
from recon.runs.weights import WeightModel, features, terms_for
from recon.runtime import machine
from recon.scan.raw import RawScan
from recon.settings import RunSettings
from recon.solvers import solve
from recon.solvers.checkpoint import Checkpoint
from recon.solvers.choice import make_solver

log = logging.getLogger(__name__)

#: From the settings, the gated scan and its checkpoints to the settings to use, and a record of the search.
Tuner = Callable[[Any, RawScan, Gating, Path], tuple[RunSettings, dict[str, Any]]]


def run(
    path: str | Path,
    out: str | Path,
    settings: RunSettings | None = None,
    trajectory_file: str | Path | None = None,
) -> Reconstruction:
    """Reconstruct the scan in a file into the folder ``out``, continuing a run that was cut short there."""
    return run_into_folder(path, out, settings or RunSettings(), trajectory_file)


def run_into_folder(
    path: str | Path,
    out: str | Path,
    settings: RunSettings,
    trajectory_file: str | Path | None,
    tune: Tuner | None = None,
) -> Reconstruction:
    folder, stopwatch, tuning = OutputFolder(out, settings.output.overwrite), Stopwatch(), None
    with collected_warnings() as warnings, processes.process_group(machine.choose_device(settings.device)):
        with stopwatch("read"):
            scan = read_scan(path, settings, trajectory_file)
            memory.refuse_if_hopeless(scan, settings)
        with stopwatch("gate"):
            gated = steadied_and_gated(scan, settings)
        with folder.working():
            with stopwatch("read"):
                content = digests(_files(path, settings, trajectory_file))
                given, (settings, checkpoints) = settings, _continued(folder, content, settings, scan)
            if settings.corrections.motion != given.corrections.motion:
                gated = steadied_and_gated(scan, settings)
            if tune:
                with stopwatch("tune"):
                    settings, tuning = tune(settings, gated.scan, gated.gating, checkpoints)
            result = _reconstruct(gated, settings, stopwatch, folder.work, checkpoints)
            if processes.leads():
                with folder.drafts() as drafts:
                    write_results(drafts, result, settings, stopwatch, Path(path).name, warnings, tuning)
    return result


def reconstruct(
    scan: RawScan, settings: RunSettings | None = None, gating: Gating | None = None
) -> Reconstruction:
    """Reconstruct a scan that is already open, and write nothing. ``gating`` replaces the scan's own."""
    settings = settings or RunSettings()
    return _reconstruct(steadied_and_gated(scan, settings, gating), settings, Stopwatch())


def gate_scan(scan: RawScan, settings: RunSettings) -> Gating:
    return gate(
        scan, settings.gating, read_triggers(settings.triggers_file) if settings.triggers_file else None
    )


class Gated(NamedTuple):
    scan: RawScan
    gating: Gating
    notes: dict[str, dict[str, Any]]


def steadied_and_gated(scan: RawScan, settings: RunSettings, gating: Gating | None = None) -> Gated:
    """Shifts and fading go first, as they would pass for breathing."""
    steadying = Steadying.none("corrections.motion is false.")
    if settings.corrections.motion:
        steadying = processes.agreed(lambda: find_steadying(scan))
    steady = steadying.applied_to(scan)
    return Gated(steady, (gating or gate_scan(steady, settings)).without(steadying.unfit), steadying.notes)


def _reconstruct(
    gated: Gated,
    settings: RunSettings,
    stopwatch: Stopwatch,
    scratch: Path | None = None,
    checkpoints: Path | None = None,
) -> Reconstruction:
    return within_device_memory(lambda each: _attempt(gated, each, stopwatch, scratch, checkpoints), settings)


def _attempt(
    gated: Gated, settings: RunSettings, stopwatch: Stopwatch, scratch: Path | None, checkpoints: Path | None
) -> Reconstruction:
    model = WeightModel.load(settings.weights_file) if settings.weights_file else None
    share = settings.output.checkpoint_share
    checkpoint = Checkpoint(checkpoints, share) if checkpoints and share else None
    with stopwatch("prepare"):
        staged = stage(gated.scan, gated.gating, settings, scratch, checkpoint)
    staged.facts["corrections"] |= gated.notes
    data = staged.prepared.data
    if model:
        settings = replace(
            settings, regularizer=model.regularizer(features(staged.prepared)), weights_file=None
        )
    with stopwatch("start"):
        first = staged.first_image(settings, checkpoint)
    with stopwatch("solve"):
        stopping = replace(settings.solver, tolerance=settings.solver.tolerance * staged.tolerance_share)
        solver = make_solver(stopping, terms_for(staged.prepared, settings.regularizer, model))
        progress = settings.output.progress and data.frames.leads
        solution = solve(solver, data, first, progress=progress, checkpoint=checkpoint)
    machine.return_freed_memory()
    return Reconstruction.of(gated.scan, staged, solution, settings)


def _continued(
    folder: OutputFolder, content: bytes, settings: RunSettings, scan: RawScan
) -> tuple[RunSettings, Path]:
    """The settings to run, and their checkpoints. What the first release began ends as it would have."""
    first = releases.first_choices(settings)
    begun = None if first is None else folder.checkpoints(content, first)
    if begun and begun.exists() and scan.revised:
        log.warning("An earlier release began this run, but read its file wrongly. Starting over.")
    elif begun and begun.exists():
        log.warning(
            "An earlier release began this run, so it ends without the corrections added since. "
            "For those, run it again with output.overwrite=true."
        )
        return releases.plain(settings), begun
    return settings, folder.checkpoints(content, settings.choices())


def _files(path: str | Path, settings: RunSettings, trajectory_file: str | Path | None) -> list[Path]:
    """The files that decide the image."""
    named = [existing(name) for name in (settings.triggers_file, settings.weights_file) if name]
    return [*input_files(path, settings, trajectory_file), *named]
