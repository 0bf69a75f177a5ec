"""Whether a folder holds the result of a sweep's job."""

from pathlib import Path

import numpy as np

from recon.gating.projections import project
from recon.io import read_scan
from recon.io.scan.navigators import find_navigators
from recon.io.scan.raw import RawScan
from recon.migrations import settings as releases
from recon.report.diagnostics import read_diagnostics
from recon.report.run_folder import read_record
from recon.settings import RunSettings
from recon.workflows.config.file import read_config
from recon.workflows.run.job import files_of, input_digest

# The correlation of the changes in two sets of projections, of which one was rounded to a byte.
_SAME_SCAN = 0.8
_UNVERIFIED = (
    "An earlier release made this result, and kept no digest of its input, which is known only by its name "
    "and date. Add output.overwrite=true to be sure."
)


def finished_before(out: Path, path: str, settings: RunSettings, trajectory: str | None) -> str | None:
    """None unless that very job was finished there; otherwise any doubt about it, or an empty text.

    Any other result in the folder makes the run itself refuse.
    """
    try:
        record, stored = read_record(out), read_config(out / "config.yaml")
        wanted = releases.first_choices(settings) if stored["format_version"] == 1 else settings.choices()
        if settings.output.overwrite or wanted is None or any(stored[key] != wanted[key] for key in wanted):
            return None
        if "input_digest" in record:
            return "" if record["input_digest"] == input_digest(path, settings, trajectory) else None
        written, files = (out / "run.json").stat().st_mtime, files_of(path, settings, trajectory)
        if record["input"] != Path(path).name or any(file.stat().st_mtime > written for file in files):
            return None
        if (signals := read_diagnostics(out / "diagnostics.npz").signals) is None:
            return _UNVERIFIED
        return "" if _moved_alike(read_scan(path, settings, trajectory), signals.projections) else None
    except (OSError, ValueError, KeyError, TypeError):
        return None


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
