"""A subject's rows of ``results.csv``, and its pictures."""

import logging
from dataclasses import dataclass
from typing import Any

import numpy as np

from recon.evaluation.statistics import CONVERGENCE, EQUAL_ITERATIONS, PROTOCOLS
from recon.evaluation.views import HeartAxes
from recon.io.nifti import Image, read_image
from recon.report.reading import Case
from recon.report.run_folder import read_record
from recon.simulation.frames import FrameTruth
from recon.workflows.study.measures import Cine, CineScorer, axes_of
from recon.workflows.study.record import SubjectRecord
from recon.workflows.study.subjects import Labels

log = logging.getLogger(__name__)

# New columns go to the end, as programs may read these by their place.
_COLUMNS = (
    *("subject", "protocol", "solver", "iterations", "seconds", "stop_reason", "objective", "relative_error"),
    *("ssim_rest", "ssim_systole", "reliable", "reasons", "sharpness_per_mm"),
    *("ejection_fraction", "true_ejection_fraction", "outlined_truth_ejection_fraction"),
    *("end_diastolic_ml", "end_systolic_ml", "outline", "transforms", "processor_seconds"),
)


@dataclass(frozen=True, eq=False)
class Results:
    """What a subject gave.

    Attributes
    ----------
    truth, views
        The three views at rest, of the truth and of each arm: at convergence beside a truth, and otherwise
        after equal iterations.
    cases
        Each arm's cines for the reading.
    runs
        Each arm's ``run.json`` under each protocol, where there is one.
    """

    rows: list[dict[str, Any]]
    truth: list[np.ndarray] | None
    views: dict[str, list[np.ndarray]]
    cases: dict[str, Case]
    runs: dict[tuple[str, str], dict[str, Any]]


def results_of(
    record: SubjectRecord, arms: list[str], labels: Labels, truth: FrameTruth | None, true_image: Image | None
) -> Results:
    name, point = record.subject.name, record.subject.point
    # Only a built-in subject has a ventricle that is known, and not estimated.
    exact = truth if truth and truth.ejection_fraction is not None else None
    if exact and point is None:
        point = exact.cavity_point
    true = Cine.of(true_image, point, None, []) if true_image else None
    of_truth = {
        "true_ejection_fraction": exact and exact.ejection_fraction,
        "outlined_truth_ejection_fraction": true.function["ejection_fraction"]
        if true and true.function["reliable"]
        else None,
    }
    folders = {(arm, protocol): record.run(arm, protocol) for arm in arms for protocol in PROTOCOLS}
    runs = {
        key: read_record(folder)
        for key, folder in folders.items()
        if (folder / "run.json").exists() and "history" in record.solves[key[0]]
    }

    def cine_of(arm: str, protocol: str) -> Cine:
        doubts = [*runs.get((arm, protocol), {}).get("alarms", [])]
        if record.solves[arm][protocol]["stop_reason"] == "diverged":
            doubts.append("The solver diverged.")
        image = read_image(record.image(arm, protocol))
        return Cine.of(image, point, labels.get((name, arm, protocol)), doubts)

    rows, shown, views, cases = [], None, {}, {}
    failures = dict[str, str]()
    for protocol in PROTOCOLS:
        cines = {arm: cine_of(arm, protocol) for arm in arms}
        if exact and point is not None and exact.long_axis is not None:
            axes = HeartAxes.along(point, exact.long_axis)
        else:
            axes = axes_of(name, [*filter(None, [true]), *cines.values()], point)
        measures = CineScorer(cines[arms[0]], axes)
        for arm, cine in cines.items():
            row = {"subject": name, "protocol": protocol, "solver": arm} | record.solves[arm][protocol]
            row |= measures.of(cine) | of_truth
            rows.append({column: _as_written(row.get(column)) for column in _COLUMNS})
        failures |= measures.failures
        if protocol == (CONVERGENCE if true else EQUAL_ITERATIONS):
            shown = measures.views_at_rest(true) if true else None
            views = {arm: measures.views_at_rest(cine) for arm, cine in cines.items()}
        if protocol == EQUAL_ITERATIONS:
            cases = {
                arm: Case.of(cine.views(axes), cines[arms[0]].cardiac_bin_s) for arm, cine in cines.items()
            }
    for what, why in failures.items():
        log.warning("%s: %s could not be measured. %s", name, what, why)
    _warn_of_unreliable(name, rows)
    return Results(rows, shown, views, cases, runs)


def _as_written(value: Any) -> Any:
    """Statistics are taken of the very numbers that the table has."""
    return float(f"{value:.6g}") if isinstance(value, float | np.floating) else value


def _warn_of_unreliable(name: str, rows: list[dict[str, Any]]) -> None:
    for reasons in dict.fromkeys(row["reasons"] for row in rows if not row["reliable"]):
        which = [f"{row['solver']} ({row['protocol']})" for row in rows if row["reasons"] == reasons]
        log.warning(
            "%s, %s: the ventricle's measures are NOT RELIABLE, and are left out of statistics and "
            "figures. %s",
            *(name, "every image" if len(which) == len(rows) else ", ".join(which), reasons),
        )
