"""The counterparts of the paper's figures. Each is None where the study lacks what it shows."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from recon.evaluation import bland_altman, linear_regression, paired_ratings, paired_t_test
from recon.evaluation.ratings import Rating
from recon.evaluation.views import VIEWS
from recon.report.page import BLUE, GREY, ORANGE, Picture, embed, new_figure

BASELINE = "admm"
COLOURS = {BASELINE: GREY, "vpal_paper": ORANGE, "vpal": BLUE}
RIVALS = ("vpal_paper", "vpal")

Rows = Sequence[dict[str, Any]]


def column(rows: Rows, protocol: str, solver: str, measure: str) -> dict[str, float]:
    """One measure, by subject, where it was measured, and reliably."""
    chosen = [row for row in rows if (row["protocol"], row["solver"]) == (protocol, solver)]
    chosen = [row for row in chosen if measure != "ejection_fraction" or row["reliable"]]
    return {row["subject"]: row[measure] for row in chosen if row[measure] is not None}


def pairs(rows: Rows, protocol: str, solver: str, measure: str) -> tuple[np.ndarray, np.ndarray]:
    """ADMM's values and another solver's, for the subjects that have both."""
    first, second = (column(rows, protocol, name, measure) for name in (BASELINE, solver))
    subjects = [subject for subject in first if subject in second]
    return np.array([first[each] for each in subjects]), np.array([second[each] for each in subjects])


def p_value(first: np.ndarray, second: np.ndarray) -> str:
    return f"p = {paired_t_test(first, second).p:.2g}" if len(first) > 1 else "too few subjects for a test"


def views(title: str, subjects: dict[str, dict[str, list[np.ndarray]]]) -> Picture | None:
    lines = [(subject, *each) for subject, found in subjects.items() for each in found.items() if each[1]]
    if not lines:
        return None
    figure = new_figure(5.4, 1.75 * len(lines))
    grid = figure.subplots(len(lines), len(VIEWS), squeeze=False, subplot_kw={"xticks": [], "yticks": []})
    for panels, (subject, method, pictures) in zip(grid, lines, strict=True):
        white = np.percentile(next(iter(subjects[subject].values())), 99.5)
        for axes, picture in zip(panels, pictures, strict=True):
            axes.imshow(picture, cmap="gray", vmin=0, vmax=white, origin="lower", interpolation="bicubic")
        panels[0].set_ylabel(f"{subject}\n{method}")
    for axes, view in zip(grid[0], VIEWS, strict=True):
        axes.set_title(view.replace("_", " "))
    return embed(figure, title, "At rest and end-expiration, on one grey scale for each subject.")


def times(title: str, rows: Rows, protocol: str) -> Picture:
    figure = new_figure()
    axes = figure.add_subplot(ylabel="seconds")
    seconds = [list(column(rows, protocol, name, "seconds").values()) for name in COLOURS]
    axes.boxplot(seconds, showfliers=False)
    axes.set_xticks(range(1, len(COLOURS) + 1), list(COLOURS))
    for position, (values, colour) in enumerate(zip(seconds, COLOURS.values(), strict=True), 1):
        axes.plot([position] * len(values), values, "o", color=colour)
    axes.set_ylim(bottom=0)
    notes = []
    for name in RIVALS:
        baseline, own = pairs(rows, protocol, name, "seconds")
        notes.append(
            f"{name} takes {own.mean() / baseline.mean():.0%} of ADMM's time ({p_value(baseline, own)})."
        )
    return embed(figure, title, " ".join(notes))


def regression(title: str, rows: Rows, protocol: str, measure: str, label: str) -> Picture | None:
    figure, notes = new_figure(), []
    axes = figure.add_subplot(xlabel=f"{label}, ADMM", ylabel=f"{label}, VPAL")
    for name in RIVALS:
        x, y = pairs(rows, protocol, name, measure)
        if not len(x):
            return None
        axes.plot(x, y, "o", color=COLOURS[name], label=name)
        if np.ptp(x):
            fit, ends = linear_regression(x, y), np.array([x.min(), x.max()])
            axes.plot(ends, fit.slope * ends + fit.intercept, color=COLOURS[name])
            notes.append(
                f"{name}: slope {fit.slope:.2f}, intercept {fit.intercept:.3f}, R² {fit.r_squared:.3f}."
            )
    axes.axline((x[0], x[0]), slope=1, color=GREY, linestyle=":", label="equal")
    axes.legend(frameon=False)
    return embed(figure, title, " ".join(notes))


def agreement(title: str, rows: Rows, protocol: str) -> Picture | None:
    figure, notes = new_figure(), []
    axes = figure.add_subplot(xlabel="mean ejection fraction", ylabel="VPAL minus ADMM")
    for name in RIVALS:
        baseline, own = pairs(rows, protocol, name, "ejection_fraction")
        if len(own) < 2:
            return None
        limits = bland_altman(own, baseline)
        axes.plot((own + baseline) / 2, own - baseline, "o", color=COLOURS[name], label=name)
        for level, style in zip(limits, ("-", "--", "--"), strict=True):
            axes.axhline(level, color=COLOURS[name], linestyle=style, linewidth=1)
        notes.append(f"{name}: bias {limits.bias:.3f}, limits {limits.lower:.3f} to {limits.upper:.3f}.")
    axes.legend(frameon=False)
    return embed(figure, title, " ".join(notes))


def scores(title: str, ratings: Sequence[Rating]) -> Picture | None:
    if not (rated := sorted({rating.view for rating in ratings})):
        return None
    figure, notes = new_figure(), []
    solvers = [name for name in COLOURS if any(rating.method == name for rating in ratings)]
    for axes, view in zip(figure.subplots(1, len(rated), sharey=True, squeeze=False)[0], rated, strict=True):
        given = [
            [each.score for each in ratings if (each.method, each.view) == (name, view)] for name in solvers
        ]
        axes.hist(given, np.arange(-0.5, 5), color=[COLOURS[name] for name in solvers], label=solvers)
        axes.set(title=view.replace("_", " "), xlabel="rating", xticks=range(5))
        for name in (name for name in RIVALS if name in solvers):
            notes.append(
                f"{name} against ADMM, {view}: {p_value(*paired_ratings(ratings, BASELINE, name, view))}."
            )
    axes.legend(frameon=False)
    return embed(figure, title, " ".join(notes))
