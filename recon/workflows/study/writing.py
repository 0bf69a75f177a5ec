"""The files that a study is written as, beside its subjects."""

from itertools import count
from pathlib import Path
from typing import Any

from recon.evaluation.statistics import EQUAL_ITERATIONS, Comparison
from recon.io.tables import write_table
from recon.jobs.folder import OutputFolder
from recon.jobs.record import RECORD
from recon.report import reading
from recon.report.methods import METHODS_FILES
from recon.report.study_figures import FIGURES, Shown
from recon.report.study_methods import write_study_methods
from recon.report.study_report import write_study_report
from recon.workflows.run.writing import write_config
from recon.workflows.study.reading import RATINGS, Key
from recon.workflows.study.results import Results

REPORT = "report.html"
_TABLES = ("results.csv", "statistics.csv", "histories.csv", "reading_key.csv")
_READING = "reading"

#: By subject and arm, as ``solves.json`` has them.
Solves = dict[str, dict[str, dict[str, Any]]]


def claim(folder: OutputFolder, key: Key) -> None:
    figures = [f"figures/{name}.pdf" for name in FIGURES]
    cines = [f"{_READING}/{name}" for name in [*reading.files_of(list(key)), blank_sheet(folder)]]
    folder.claim(
        ["config.yaml", REPORT, RATINGS, *_TABLES, *METHODS_FILES, *figures, *cines, *renewed(folder)]
    )


def of_subjects(folder: OutputFolder) -> list[str]:
    """Their files, and their runs."""
    runs = (path.relative_to(folder.path).as_posix() for path in folder.path.glob(f"subjects/*/*/{RECORD}"))
    return [*folder.listed("subjects/"), *runs]


def write_study(
    folder: Path,
    sheet: str,
    config: dict[str, Any],
    comparison: Comparison,
    results: dict[str, Results],
    solves: Solves,
    key: Key,
    shown: list[str],
    warnings: list[str],
) -> None:
    histories = [
        {"subject": subject, "solver": arm, "iteration": number} | step
        for subject, arms in solves.items()
        for arm, solve in arms.items()
        for number, step in enumerate(solve.get("history", []), 1)
    ]
    decoded = [
        {"code": code, "subject": subject, "protocol": EQUAL_ITERATIONS, "solver": arm}
        for code, (subject, arm) in key.items()
    ]
    tables = comparison.rows, [each._asdict() for each in comparison.statistics], histories, decoded
    write_config(folder / "config.yaml", config)
    for name, rows in zip(_TABLES, tables, strict=True):
        if rows:
            write_table(folder / name, rows)
    cases = {code: results[subject].cases[arm] for code, (subject, arm) in key.items()}
    reading.write_reading(folder / _READING, cases, sheet)
    runs = {(subject, *image): run for subject, each in results.items() for image, run in each.runs.items()}
    write_study_methods(folder, config, comparison, solves, runs)
    views = {name: Shown(each.truth, each.views) for name, each in results.items()}
    said = {each for arms in solves.values() for solve in arms.values() for each in solve.get("warnings", [])}
    doubts = [each for each in warnings if each not in said] + _of_solves(solves)
    write_study_report(folder / REPORT, folder / "figures", comparison, views, histories, shown, doubts)


def renewed(folder: OutputFolder) -> list[str]:
    """Files of an earlier pass that this one may not write again."""
    earlier = [*folder.listed("figures/"), *folder.listed(f"{_READING}/"), *folder.listed("histories.csv")]
    return [name for name in earlier if not (name.startswith(f"{_READING}/sheet") and folder.is_edited(name))]


def blank_sheet(folder: OutputFolder) -> str:
    """A sheet that was filled in where it lay is the reader's, and stays."""
    names = (f"sheet{number if number > 1 else ''}.csv" for number in count(1))
    return next(name for name in names if not folder.is_edited(f"{_READING}/{name}"))


def _of_solves(solves: Solves) -> list[str]:
    """Each with its subject, and with its arms unless all gave it."""
    found = []
    for subject, arms in solves.items():
        for warning in dict.fromkeys(each for solve in arms.values() for each in solve.get("warnings", [])):
            which = [arm for arm, solve in arms.items() if warning in solve.get("warnings", [])]
            names = [subject, *which] if len(which) < len(arms) else [subject]
            found.append(f"{', '.join(names)}: {warning}")
    return found
