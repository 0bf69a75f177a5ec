"""The files that a study is written as, beside its subjects."""

from itertools import count
from typing import Any

from recon.evaluation.statistics import EQUAL_ITERATIONS, Comparison
from recon.io.tables import write_table
from recon.jobs.folder import OutputFolder
from recon.report import reading
from recon.report.methods import METHODS_FILES
from recon.report.study_figures import FIGURES, Shown
from recon.report.study_methods import write_study_methods
from recon.report.study_report import write_study_report
from recon.workflows.run.writing import write_config
from recon.workflows.study.blinding import Key
from recon.workflows.study.results import Results

REPORT = "report.html"
_TABLES = ("results.csv", "statistics.csv", "histories.csv", "reading_key.csv")
_READING = "reading"

#: By subject and arm, as ``solves.json`` has them.
Solves = dict[str, dict[str, dict[str, Any]]]


def claim(folder: OutputFolder, key: Key) -> None:
    figures = [f"figures/{name}.pdf" for name in FIGURES]
    cines = [f"{_READING}/{name}" for name in [*reading.files_of(list(key)), _blank_sheet(folder)]]
    folder.claim(["config.yaml", REPORT, *_TABLES, *METHODS_FILES, *figures, *cines, *_renewed(folder)])


def write_study(
    folder: OutputFolder,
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
    with folder.drafts(_renewed(folder)) as drafts:
        write_config(drafts / "config.yaml", config)
        for name, rows in zip(_TABLES, tables, strict=True):
            if rows:
                write_table(drafts / name, rows)
        cases = {code: results[subject].cases[arm] for code, (subject, arm) in key.items()}
        reading.write_reading(drafts / _READING, cases, _blank_sheet(folder))
        runs = {
            (subject, *image): run for subject, each in results.items() for image, run in each.runs.items()
        }
        write_study_methods(drafts, config, comparison, solves, runs)
        views = {name: Shown(each.truth, each.views) for name, each in results.items()}
        said = {
            each for arms in solves.values() for solve in arms.values() for each in solve.get("warnings", [])
        }
        doubts = [each for each in warnings if each not in said] + _of_solves(solves)
        write_study_report(drafts / REPORT, drafts / "figures", comparison, views, histories, shown, doubts)


def _renewed(folder: OutputFolder) -> list[str]:
    """Files of an earlier pass that this one may not write again."""
    earlier = [*folder.listed("figures/"), *folder.listed(f"{_READING}/"), *folder.listed("histories.csv")]
    return [name for name in earlier if not (name.startswith(f"{_READING}/sheet") and folder.is_edited(name))]


def _blank_sheet(folder: OutputFolder) -> str:
    """A sheet that was filled in where it lay is the reader's, and stays."""
    names = (f"sheet{number if number > 1 else ''}.csv" for number in count(1))
    return next(name for name in names if not folder.is_edited(f"{_READING}/{name}"))


def _of_solves(solves: Solves) -> list[str]:
    """Each with its subject, and with its arms unless all gave it."""
    found = []
    for subject, arms in solves.items():
        for warning in dict.fromkeys(each for solve in arms.values() for each in solve.get("warnings", [])):
            which = [arm for arm, solve in arms.items() if warning in solve.get("warnings", [])]
            found.append(f"{', '.join([subject, *which * (len(which) < len(arms))])}: {warning}")
    return found
