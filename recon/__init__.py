"""Differentiable reconstruction of 5D free-running cardiac MRI.

The names here, and those that ``recon.operators``, ``recon.solvers``, ``recon.learning``, ``recon.gating``,
``recon.io``, ``recon.simulation`` and ``recon.evaluation`` export, are the public interface.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from recon.moved import keep_old_paths
from recon.versions import __version__ as __version__

if TYPE_CHECKING:
    from recon.calibration.coil_maps import CoilMaps
    from recon.calibration.roi import RegionOfInterest
    from recon.errors import ReconError
    from recon.gating import gate
    from recon.io import read_scan
    from recon.models.estimators import (
        estimate_coil_maps,
        estimate_motion,
        estimate_readout_weights,
        estimate_roi,
    )
    from recon.models.model import Model as Model
    from recon.models.model import load_model
    from recon.models.prepare import prepare
    from recon.motion.bulk import BulkMotion
    from recon.motion.cardiac import CardiacMotion
    from recon.motion.respiratory import RespiratoryMotion
    from recon.motion.result import Motion
    from recon.pipeline import build_model, reconstruct, run
    from recon.runs.bart import export_bart
    from recon.runs.opening import open_run
    from recon.runs.saving import save_run
    from recon.runtime.processes import across_ranks
    from recon.scan.geometry import Geometry
    from recon.scan.raw import RawScan
    from recon.scan.screening import Screening
    from recon.screening.judging import screen
    from recon.settings import RunSettings

__all__ = [
    "BulkMotion",
    "CardiacMotion",
    "CoilMaps",
    "Geometry",
    "Motion",
    "RawScan",
    "ReconError",
    "RegionOfInterest",
    "RespiratoryMotion",
    "RunSettings",
    "Screening",
    "across_ranks",
    "build_model",
    "estimate_coil_maps",
    "estimate_motion",
    "estimate_readout_weights",
    "estimate_roi",
    "export_bart",
    "gate",
    "load_model",
    "open_run",
    "prepare",
    "read_scan",
    "reconstruct",
    "run",
    "save_run",
    "screen",
]

# Loaded on first use, so that `recon --help` and the readers do not wait for torch. `Model` is here for
# annotations: only `build_model` and `load_model` make one.
_HOMES = {
    "BulkMotion": "motion.bulk",
    "CardiacMotion": "motion.cardiac",
    "CoilMaps": "calibration.coil_maps",
    "Geometry": "scan.geometry",
    "Model": "models.model",
    "Motion": "motion.result",
    "RawScan": "scan.raw",
    "ReconError": "errors",
    "RegionOfInterest": "calibration.roi",
    "RespiratoryMotion": "motion.respiratory",
    "RunSettings": "settings",
    "Screening": "scan.screening",
    "across_ranks": "runtime.processes",
    "build_model": "pipeline",
    "estimate_coil_maps": "models.estimators",
    "estimate_motion": "models.estimators",
    "estimate_readout_weights": "models.estimators",
    "estimate_roi": "models.estimators",
    "export_bart": "runs.bart",
    "gate": "gating",
    "load_model": "models.model",
    "open_run": "runs.opening",
    "prepare": "models.prepare",
    "read_scan": "io",
    "reconstruct": "pipeline",
    "run": "pipeline",
    "save_run": "runs.saving",
    "screen": "screening.judging",
}
_MODULES = ("evaluation", "gating", "io", "learning", "operators", "simulation", "solvers")

keep_old_paths()


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f"recon.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'recon' has no attribute {name!r}")
    return getattr(import_module(f"recon.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted([*__all__, *_MODULES, "__version__"])
