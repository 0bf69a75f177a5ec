"""What each subcommand does."""

import logging
from argparse import Namespace
from dataclasses import asdict
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import yaml

from recon import learning
from recon.errors import ReconError
from recon.idle import Rule, warn_of_idle_keys
from recon.io.formats.mrd.hdf5 import write_scan
from recon.report.animation import write_heart_gif
from recon.runtime import machine
from recon.settings import RunSettings
from recon.simulation import SimulationSettings, simulate_scan
from recon.simulation.settings import demo_settings
from recon.workflows import pipeline
from recon.workflows.cli.doctor import examine
from recon.workflows.cli.info import info as info
from recon.workflows.config.composing import load_settings
from recon.workflows.run.folder import finished_run, new_run
from recon.workflows.run.preview import PREVIEW
from recon.workflows.study.earlier import require_scans
from recon.workflows.study.runner import run_study
from recon.workflows.study.settings import StudySettings
from recon.workflows.sweep.running import is_cohort, run_cohort, run_sweep

log = logging.getLogger(__name__)

_GIF = "heart.gif"
_SETTINGS: dict[str, type] = {
    "simulate": SimulationSettings,
    "study": StudySettings,
    "tune": learning.TuneSettings,
    "train": learning.TrainSettings,
}


def _settings(options: Namespace, overrides: list[str]) -> Any:
    words = ["experiment=demo", *overrides] if options.command == "demo" else overrides
    kind = _SETTINGS.get(options.command, RunSettings)
    return load_settings(kind, words, getattr(options, "config", None), options.config_dir)


def show_config(options: Namespace, overrides: list[str]) -> None:
    """``--cfg job``. It needs no INPUT, so the first override may stand in its place."""
    if "=" in (first := getattr(options, "input", None) or "") and not Path(first).exists():
        overrides = [first, *overrides]
    print(yaml.safe_dump(asdict(_settings(options, overrides)), sort_keys=False, allow_unicode=True), end="")


def run(options: Namespace, overrides: list[str]) -> None:
    if options.multirun:
        more_inputs = [word for word in overrides if "=" not in word or Path(word).exists()]
        overrides = [word for word in overrides if word not in more_inputs]
        run_sweep(
            [options.input, *more_inputs],
            options.out,
            overrides,
            options.trajectory,
            options.config,
            options.config_dir,
        )
    elif is_cohort(options.input):
        measured = ["output.measure=true"] * (options.config is None)
        run_cohort(options.input, options.out, _settings(options, measured + overrides), options.trajectory)
    else:
        settings = _settings(options, overrides)
        machine.reuse_freed_memory()
        pipeline.run(options.input, options.out, settings, options.trajectory)
    log.info("The results are in %s.", options.out)


def demo(options: Namespace, overrides: list[str]) -> None:
    settings = _settings(options, overrides)
    with new_run(options.out, settings.output, [_GIF, PREVIEW]) as folder:
        out = folder.path
    machine.reuse_freed_memory()
    with TemporaryDirectory() as scratch:
        path = Path(scratch) / "demo.h5"
        write_scan(path, simulate_scan(demo_settings()).scan)
        pipeline.run(path, out, settings)
    with finished_run(out) as folder, folder.drafts() as drafts:
        write_heart_gif(drafts / _GIF, out / "image.nii.gz")
    log.info("Open %s to see the heart beat.", out / _GIF)


def doctor(options: Namespace, overrides: list[str]) -> None:
    if others := [word for word in overrides if not word.startswith("device=")]:
        raise ReconError(f"recon doctor takes only device=NAME, but was given {others[0]}.")
    examine(overrides[-1].removeprefix("device=") if overrides else "auto")


def simulate(options: Namespace, overrides: list[str]) -> None:
    settings, path = _settings(options, overrides), Path(options.out).expanduser()
    if path.exists():
        raise ReconError(f"{path} exists already. Choose another name, or remove it.")
    still = Rule(settings.breath_mm == 0, "breath_rate", "breath_mm is 0")
    warn_of_idle_keys(settings, SimulationSettings(), [still])
    path.parent.mkdir(parents=True, exist_ok=True)
    with TemporaryDirectory(dir=path.parent) as scratch:
        draft = Path(scratch) / path.name
        write_scan(draft, simulate_scan(settings).scan)
        draft.replace(path)
    log.info("Wrote %s.", path)


def study(options: Namespace, overrides: list[str]) -> None:
    settings = _settings(options, overrides + [f"study.label={options.label}"] * (options.label is not None))
    machine.reuse_freed_memory()
    out = Path(options.out).expanduser()
    if options.config and not options.scans:
        require_scans(Path(options.config).expanduser(), settings)
    paths = options.scans, options.points, options.ratings, options.labels
    log.info("Wrote %s.", run_study(out, settings, *paths, load_settings(StudySettings)))


def tune(options: Namespace, overrides: list[str]) -> None:
    settings = _settings(options, overrides)
    machine.reuse_freed_memory()
    learning.tune(options.input, options.out, settings, options.trajectory)
    log.info("The results are in %s.", options.out)


def train(options: Namespace, overrides: list[str]) -> None:
    if options.multirun:
        scans = options.scans and str(options.scans)
        run_sweep([scans], options.out, overrides, None, options.config, options.config_dir, "train")
        log.info("The results are in %s.", options.out)
        return
    settings = _settings(options, overrides)
    machine.reuse_freed_memory()
    log.info("Use the result with weights_file=%s.", learning.train(options.out, settings, options.scans))
