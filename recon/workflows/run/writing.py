"""The files that a reconstruction is written as."""

import json
import logging
import platform
import shutil
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from recon.errors import ReconError
from recon.gating import Gating
from recon.io.formats.cfl import write_cfl
from recon.io.nifti import Image, read_image, write_cine, write_image
from recon.io.scan.raw import RawScan
from recon.io.tables import write_triggers
from recon.operators.backends import package_of
from recon.plain_data import plain_settings
from recon.report.diagnostics import write_diagnostics
from recon.report.methods import write_methods
from recon.report.run_folder import FORMAT_VERSION, read_run_folder
from recon.report.run_report import REPORT, draw_report
from recon.runtime import machine
from recon.runtime.machine import Stopwatch
from recon.settings import RunSettings
from recon.versions import VERSIONS
from recon.workflows.run.dicom import write_dicom
from recon.workflows.run.results import Reconstruction

log = logging.getLogger(__name__)

IN_MEMORY = "a scan in memory"


def write_results(
    folder: Path,
    result: Reconstruction,
    settings: RunSettings,
    stopwatch: Stopwatch,
    name: str,
    warnings: list[str],
    tuning: dict[str, Any] | None = None,
    digest: str | None = None,
) -> None:
    """``name`` and ``digest`` are those of the input."""
    target = plain_settings(settings.regularizer)[0].get("_target_") or ""
    if target.startswith("__main__.") or "<locals>" in target:
        log.warning(
            "config.yaml cannot repeat this run until the class %s lies in a module of its own.", target
        )
    not_in_config = [*plain_settings(settings)[1], *result.facts["not_in_config"]]
    facts: dict[str, Any] = {
        "input": name,
        "input_digest": digest,
        "warnings": list(dict.fromkeys([*result.gating.warnings, *warnings])),
    }
    result = replace(result, facts=result.facts | {"not_in_config": not_in_config})
    if tuning:
        facts["tuning"] = tuning
        chosen = settings.choices()
        write_config(
            folder / "weights.yaml",
            {key: chosen[key] for key in ("regularizer", "background") if key in chosen},
        )
    gating, geometry = result.gating, result.scan.geometry
    layout = result.frame, gating.shape, geometry
    with stopwatch("write"):
        magnitudes, path = result._magnitudes(), folder / "image.nii.gz"
        write_image(path, lambda *_: next(magnitudes), gating.shape, geometry, gating.cardiac_bin_s)
        if gating.shape != (1, 1):
            written = Image(geometry, gating.shape, gating.cardiac_bin_s, read_image(path).frame)
            write_cine(folder / "cine.nii.gz", written)
        if settings.output.complex:
            write_image(folder / "image_complex.nii.gz", *layout, gating.cardiac_bin_s, complex_valued=True)
        if settings.output.cfl:
            write_cfl(folder / "image.cfl", *layout)
        write_readouts(folder / "readouts.csv", result.scan, gating)
        write_triggers(folder / "triggers.csv", gating.triggers_s)
        maps = None if result.coil_maps is None else result.coil_maps.cpu().numpy()
        write_diagnostics(folder / "diagnostics.npz", gating, maps)
        write_config(
            folder / "config.yaml",
            settings.for_repeating() | ({"not_in_config": not_in_config} if not_in_config else {}),
        )
    record = _write_record(folder, result, stopwatch, facts)

    def added(what: str, remedy: str, write: Callable[[], object]) -> None:
        """The image has taken the whole solve, and no failure after it may cost it."""
        before = set(folder.iterdir())
        try:
            write()
        except Exception as error:
            for path in set(folder.iterdir()) - before:
                shutil.rmtree(path) if path.is_dir() else path.unlink()
            cause = error if isinstance(error, ReconError) else f"{type(error).__name__}: {error}"
            log.warning("%s", said := f"The image is written, but not {what} ({cause}). {remedy}".strip())
            facts["warnings"].append(said)
            _write_record(folder, result, stopwatch, facts)

    added("methods.md", "", lambda: write_methods(folder, record))
    if settings.output.dicom:
        with stopwatch("dicom"):
            added(
                "its DICOM series",
                "`recon export --dicom` tries again.",
                lambda: write_dicom(folder / "dicom", read_run_folder(folder)),
            )
        _write_record(folder, result, stopwatch, facts)
    if settings.output.report:
        with stopwatch("report"):
            added("its report", "`recon report` tries again.", lambda: draw_report(folder, folder / REPORT))
        _write_record(folder, result, stopwatch, facts)


def write_config(path: Path, values: dict[str, Any]) -> None:
    text = yaml.safe_dump(
        {"format_version": VERSIONS["config"]} | values, sort_keys=False, allow_unicode=True
    )
    path.write_text(text, "utf-8")


def _write_record(
    folder: Path, result: Reconstruction, stopwatch: Stopwatch, facts: dict[str, Any]
) -> dict[str, Any]:
    gating, solution = result.gating, result.solution
    packages = ("recon", "torch", "numpy", "scipy", "numba", package_of(result.facts["nufft_backend"]))
    record = {
        "format_version": FORMAT_VERSION,
        **facts,
        **result.facts,
        "gradient": solution.gradient,
        "stop_reason": solution.stop_reason,
        "peak_memory_bytes": machine.peak_bytes(),
        "solver_state_bytes": solution.state_bytes,
        "bytes_sent_per_iteration": solution.bytes_sent,
        "seconds": stopwatch.seconds,
        "versions": {"python": platform.python_version()}
        | {name: machine.version_of(name) for name in packages},
        "machine": machine.description(result.facts["device"]),
        "gating": {
            "method": gating.method,
            "cardiac_bins": gating.shape[0],
            "respiratory_bins": gating.shape[1],
            "cardiac_bin_s": gating.cardiac_bin_s,
            "beats": len(gating.triggers_s),
            "rejected_beats": gating.rejected_beats,
        },
        "history": [each._asdict() for each in solution.history],
    }
    (folder / "run.json").write_text(json.dumps(record, indent=1, default=float) + "\n")
    return record


def write_readouts(path: str | Path, scan: RawScan, gating: Gating) -> None:
    """Write the time and the bins of each readout. A scan without a clock has the time 0 throughout."""
    time_s = np.zeros(scan.readouts) if scan.time_s is None else scan.time_s
    rows = np.column_stack([scan.acquisition, time_s, gating.cardiac_bin, gating.respiratory_bin])
    with Path(path).open("w", newline="") as file:
        file.write("acquisition,time_s,cardiac_bin,respiratory_bin\n")
        np.savetxt(file, rows, "%d,%.6f,%d,%d")
