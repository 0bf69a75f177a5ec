"""Modules that a release had elsewhere can still be imported by their old paths."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType

MOVED = {
    "recon.commands": "recon.cli.commands",
    "recon.config": "recon.cli.config",
    "recon.config_file": "recon.cli.config_file",
    "recon.doctor": "recon.cli.doctor",
    "recon.folder_commands": "recon.cli.folder_commands",
    "recon.gating.alignment": "recon.gating.beats",
    "recon.gating.motion": "recon.gating.signals",
    "recon.io.cfl": "recon.io.formats.cfl",
    "recon.io.ismrmrd": "recon.io.formats.ismrmrd",
    "recon.io.twix": "recon.io.formats.twix",
    "recon.learning.implicit": "recon.solvers.implicit",
    "recon.preparation.consistency": "recon.models.consistency",
    "recon.preparation.gridding": "recon.calibration.gridding",
    "recon.preparation.grids": "recon.scan.grids",
    "recon.preparation.heart": "recon.calibration.heart",
    "recon.preparation.memory": "recon.models.memory",
    "recon.preparation.prepare": "recon.models.prepare",
    "recon.preparation.processes": "recon.runtime.processes",
    "recon.preparation.reading": "recon.calibration.reading",
    "recon.preparation.recovery": "recon.models.recovery",
    "recon.preparation.spokes": "recon.calibration.spokes",
    "recon.preparation.start": "recon.models.start",
    "recon.preparation.survey": "recon.calibration.survey",
    "recon.runs.weight_maps": "recon.learning.weight_maps",
    "recon.runs.weights": "recon.learning.weights",
    "recon.scan.centre_fit": "recon.calibration.centre_fit",
    "recon.scan.centre_samples": "recon.calibration.centre_samples",
    "recon.scan.coil_fit": "recon.calibration.coil_fit",
    "recon.scan.coils": "recon.calibration.channels",
    "recon.scan.delays": "recon.calibration.delays",
    "recon.scan.faults": "recon.screening.spikes",
    "recon.scan.sensitivities": "recon.calibration.coil_maps",
    "recon.schema": "recon.cli.schema",
    "recon.solvers.blocks": "recon.problem.blocks",
    "recon.solvers.data_fit": "recon.problem.data_fit",
    "recon.solvers.frames": "recon.runtime.frames",
    "recon.solvers.fused": "recon.problem.fused",
    "recon.solvers.kernels": "recon.runtime.kernels",
    "recon.solvers.measurements": "recon.problem.measurements",
    "recon.solvers.penalties": "recon.problem.penalties",
    "recon.solvers.problem": "recon.problem.problem",
    "recon.solvers.regularization": "recon.problem.regularization",
    "recon.solvers.shards": "recon.runtime.shards",
    "recon.solvers.state": "recon.problem.state",
    "recon.solvers.storage": "recon.runtime.storage",
    "recon.solvers.terms": "recon.problem.terms",
    "recon.solvers.vectors": "recon.runtime.vectors",
    "recon.stages.folder": "recon.runs.folder",
    "recon.stages.gridding": "recon.calibration.gridding",
    "recon.stages.ledger": "recon.runs.ledger",
    "recon.stages.machine": "recon.runtime.machine",
    "recon.stages.memory": "recon.models.memory",
    "recon.stages.prepare": "recon.models.prepare",
    "recon.stages.processes": "recon.runtime.processes",
    "recon.stages.reading": "recon.calibration.reading",
    "recon.stages.results": "recon.runs.results",
    "recon.stages.start": "recon.models.start",
    "recon.stages.weights": "recon.learning.weights",
    "recon.sweep": "recon.cli.sweep",
}
_EMPTIED_PACKAGES = ("recon.preparation", "recon.stages")


class _OldPaths:
    """An import finder and loader that hands out the module from its new place."""

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        if name in MOVED or name in _EMPTIED_PACKAGES:
            return ModuleSpec(name, self, is_package=name in _EMPTIED_PACKAGES)  # type: ignore[arg-type]
        return None

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        if module.__name__ in MOVED:
            sys.modules[module.__name__] = import_module(MOVED[module.__name__])


def keep_old_paths() -> None:
    sys.meta_path.append(_OldPaths())
