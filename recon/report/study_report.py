"""The report of a study, and its figures as files."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from recon.evaluation.statistics import (
    CONVERGENCE,
    EQUAL_ITERATIONS,
    LEAST_SUBJECTS,
    MEASURES,
    Comparison,
    is_unsettled,
)
from recon.evaluation.views import title_of
from recon.report import study_figures as figures
from recon.report.page import embed, write_page, write_pdf


def write_study_report(
    path: Path,
    folder: Path,
    comparison: Comparison,
    views: dict[str, figures.Shown],
    histories: Sequence[dict[str, Any]],
    shown: list[str],
    warnings: list[str],
) -> None:
    """The figures also go into ``folder``. They show the ``shown`` subjects, or else the first three."""
    examples = {name: views[name] for name in shown or comparison.subjects[:3]}
    first = next(iter(examples))
    alone = "" if comparison.rivals else "There is one arm."
    no_truth, no_outline = "Scans have no truth.", alone or "No subject has reliable outlines in two arms."
    wanted = [
        ("Reconstructions beside the truth", no_truth, figures.views({first: views[first]}, True)),
        ("Time to convergence", "", figures.times(comparison, CONVERGENCE)),
        (
            "Error at convergence",
            alone or no_truth,
            figures.regression(comparison, CONVERGENCE, "relative_error"),
        ),
        ("Example subjects", "", figures.views(examples, False)),
        ("Time for equal iteration counts", "", figures.times(comparison, EQUAL_ITERATIONS)),
        (
            "Blood-myocardium sharpness",
            no_outline,
            figures.regression(comparison, EQUAL_ITERATIONS, "sharpness_per_mm"),
        ),
        ("Agreement of the ejection fraction", no_outline, figures.agreement(comparison, EQUAL_ITERATIONS)),
        ("Readers' ratings", "None were supplied; --ratings takes them.", figures.scores(comparison)),
        (
            "How the solves went",
            "The stored solves have no history of their iterations.",
            figures.histories(histories, comparison.arms, first),
        ),
    ]
    folder.mkdir()
    pictures, absent = [], []
    for number, (name, (subject, reason, drawn)) in enumerate(zip(figures.FIGURES, wanted, strict=True), 1):
        title = f"Figure {number}. {subject}"
        if drawn is None:
            absent.append(f"{title}: not shown. {reason}")
            continue
        pictures.append(embed(drawn.figure, title, drawn.caption))
        write_pdf(folder / f"{name}.pdf", drawn.figure, title, drawn.caption)
    unsettled = [
        f"{row['subject']}, {row['solver']}, {row['protocol']}: the solve ended with {row['stop_reason']}."
        for row in comparison.rows
        if is_unsettled(row)
    ]
    rated = {f"rating_{view}": f"Rating, {title_of(view).lower()}" for view in comparison.views}
    tables = {
        "Until convergence": _summary(comparison, CONVERGENCE, MEASURES),
        "Equal iteration counts": _summary(comparison, EQUAL_ITERATIONS, MEASURES | rated),
    }
    write_page(
        path,
        "study.html",
        subjects=comparison.subjects,
        arms=comparison.arms,
        least=LEAST_SUBJECTS,
        tables=tables,
        pictures=pictures,
        absent=absent,
        warnings=list(dict.fromkeys(warnings + unsettled)),
    )


def _summary(comparison: Comparison, protocol: str, measures: dict[str, str]) -> dict[str, list[str]]:
    def cell(arm: str, measure: str) -> str:
        if not (found := comparison.find(protocol, arm, measure)):
            return ""
        mean, spread, test = found["mean"], found["sd"].value, found.get("p")
        if mean.value is None:
            return "not measured reliably"
        text = f"{mean.value:.4g}{'' if spread is None else f' ± {spread:.2g}'} ({figures.counted(mean)})"
        if test is None or test.value is None:
            return text
        text += f"; {figures.spelt_p(test)}"
        return text if test.n == mean.n else f"{text} ({figures.counted(test)})"

    table = {title: [cell(arm, measure) for arm in comparison.arms] for measure, title in measures.items()}
    return {title: cells for title, cells in table.items() if any(cells)}
