"""Runs, trainings and served scans of releases up to 0.3.0, whose folders say less about their jobs."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from recon.gating.projections import project
from recon.io.scan.navigators import find_navigators
from recon.io.scan.raw import RawScan
from recon.io.yaml_files import read_config
from recon.jobs.folder import of_another_job
from recon.jobs.identity import Input, JobIdentity, defaults_of, fingerprint, inputs_of, without_paths
from recon.learning.settings import TrainSettings
from recon.migrations.settings import UNSTATED, as_hashed, former_defaults, migrate_config, plain
from recon.plain_data import merged
from recon.report.diagnostics import read_diagnostics
from recon.report.run_folder import read_record
from recon.settings import RunSettings

# The correlation of the changes in two sets of projections, of which one was rounded to a byte.
_SAME_SCAN = 0.8
_UNHASHED = ("epochs", "patience", "keep", "cache_folder")
_UNVERIFIED = (
    "An earlier release made this result, and kept no digest of its input, which is known only by its name "
    "and date. Add output.overwrite=true to be sure."
)


def begun_training(
    out: Path, stored: dict[str, Any], settings: TrainSettings, inputs: list[Input]
) -> TrainSettings | None:
    """The settings with which a ``stored`` training goes on; None if no such release began it.

    Its fingerprint moves into its record, which each further epoch keeps.
    """
    if not (stamp := stored.get("fingerprint") or stored["record"].get("fingerprint")):
        return None
    stored["record"]["fingerprint"] = stamp
    for candidate, first_release in ((settings, False), (plain(settings), True)):
        choices = candidate.choices()
        choices["training"] = {key: each for key, each in choices["training"].items() if key not in _UNHASHED}
        if stamp == fingerprint(inputs, as_hashed(choices, defaults_of(settings), first_release)):
            return candidate
    raise of_another_job(out)


def with_cause(status: dict[str, Any]) -> dict[str, Any]:
    """Only the message of a served scan said whether the disk or the memory had run out."""
    signs = "the same command", "killed by signal", "ran out of memory", "No space left", "quota exceeded"
    return {"ran_short": any(words in str(status.get("message")) for words in signs)} | status


def doubt_about_run(
    out: Path, settings: RunSettings, files: list[Path], read: Callable[[], RawScan]
) -> str | None:
    """None if the run in ``out`` is not of these settings and files; or else any doubt about it, or ""."""
    record, stored = read_record(out), read_config(out / "config.yaml")
    version = stored.pop("format_version")
    job = JobIdentity.of(plain(settings) if version == 1 else settings, [])
    chosen = {key: each for key, each in migrate_config(stored, version).items() if key in job.settings}
    earlier = replace(job, settings=merged(UNSTATED, without_paths(chosen)))
    then = replace(job, settings=merged(job.settings, former_defaults(job.settings, job.defaults)))
    if (job.differences(earlier) and then.differences(earlier)) or "tuning" in record:
        return None
    if "input_digest" in record:
        return "" if record["input_digest"] == fingerprint(inputs_of(files)) else None
    written = (out / "run.json").stat().st_mtime
    is_named = Path(record["input"]).stem == files[0].stem
    if not is_named or any(file.stat().st_mtime > written for file in files):
        return None
    if (signals := read_diagnostics(out / "diagnostics.npz").signals) is None:
        return _UNVERIFIED
    return "" if _moved_alike(read(), signals.projections) else None


def _moved_alike(scan: RawScan, stored: np.ndarray) -> bool:
    """Whether a run's stored SI projections are this scan's. No two scans breathe and beat alike."""
    if (navigators := find_navigators(scan)) is None or len(navigators.rows) < len(stored):
        return False
    own = np.linalg.norm(project(scan, navigators), axis=1)[-len(stored) :]
    if own.shape != stored.shape:
        return False
    shapes = (each / each.sum(1, keepdims=True).clip(1e-30) for each in (own, stored.astype(float)))
    unclipped = (stored < 255).all(0)
    return bool(
        np.corrcoef([(each - each.mean(0))[:, unclipped].ravel() for each in shapes])[0, 1] > _SAME_SCAN
    )
