"""The report of a study."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from recon.evaluation.ratings import Rating
from recon.report import study_figures as figures
from recon.report.page import write_page

_MEASURES = {
    "iterations": "Iterations",
    "seconds": "Seconds",
    "relative_error": "Relative error",
    "ssim_rest": "SSIM to ADMM at rest",
    "ssim_systole": "SSIM to ADMM at peak systole",
    "sharpness_per_mm": "Sharpness, 1/mm",
    "ejection_fraction": "Ejection fraction",
}
_CONVERGED, _EQUAL = "convergence", "equal_iterations"


def write_study_report(
    path: Path,
    rows: figures.Rows,
    views: dict[str, dict[str, list[np.ndarray]]],
    ratings: Sequence[Rating],
    warnings: list[str],
) -> Path:
    """``views`` holds the cardiac views of each subject and method."""
    simulated = [subject for subject, methods in views.items() if "truth" in methods]
    solved = {
        name: {key: each for key, each in views[name].items() if key != "truth"} for name in list(views)[:3]
    }
    no_truth, no_point = (
        "Scans have no truth.",
        "Too few subjects have a left ventricle that could be outlined.",
    )
    wanted: list[tuple] = [
        (
            "Reconstructions beside the truth",
            no_truth,
            figures.views,
            {key: views[key] for key in simulated[:1]},
        ),
        ("Time to convergence", "", figures.times, rows, _CONVERGED),
        ("Error at convergence", no_truth, figures.regression, rows, _CONVERGED, "relative_error", "error"),
        ("Example subjects", no_point, figures.views, solved),
        ("Time for equal iteration counts", "", figures.times, rows, _EQUAL),
        (
            "Blood-myocardium sharpness",
            no_point,
            figures.regression,
            rows,
            _EQUAL,
            "sharpness_per_mm",
            "1/mm",
        ),
        ("Agreement of the ejection fraction", no_point, figures.agreement, rows, _EQUAL),
        ("Readers' ratings", "None were supplied; --ratings takes them.", figures.scores, ratings),
    ]
    pictures, absent = [], []
    for number, (subject, reason, draw, *arguments) in enumerate(wanted, 1):
        title = f"Figure {number}. {subject}"
        if picture := draw(title, *arguments):
            pictures.append(picture)
        else:
            absent.append(f"{title}: not shown. {reason}")
    unsettled = [
        f"{row['subject']}, {row['solver']}, {row['protocol']}: the solve ended with {row['stop_reason']}."
        for row in rows
        if row["stop_reason"] == "diverged"
        or (row["protocol"], row["stop_reason"]) == (_CONVERGED, "max_iterations")
    ]
    tables = {
        "Until convergence": _summary(rows, _CONVERGED),
        "Equal iteration counts": _summary(rows, _EQUAL),
    }
    return write_page(
        path,
        "study.html",
        subjects=list(views),
        solvers=list(figures.COLOURS),
        tables=tables,
        pictures=pictures,
        absent=absent,
        warnings=unsettled + warnings,
    )


def _summary(rows: figures.Rows, protocol: str) -> dict[str, list[str]]:
    def cell(solver: str, measure: str) -> str:
        values = list(figures.column(rows, protocol, solver, measure).values())
        if len(values) < 2:
            return f"{values[0]:.3g}" if values else "not measured"
        text = f"{np.mean(values):.3g} ± {np.std(values, ddof=1):.2g}"
        if solver == figures.BASELINE or measure.startswith("ssim"):
            return text
        return f"{text} ({figures.p_value(*figures.pairs(rows, protocol, solver, measure))})"

    return {
        label: [cell(solver, measure) for solver in figures.COLOURS] for measure, label in _MEASURES.items()
    }
