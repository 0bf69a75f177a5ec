"""The counterparts of the paper's figures, and the solves' histories. None where there is nothing to show."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from recon.evaluation.ratings import method_name
from recon.evaluation.statistics import EQUAL_ITERATIONS, MEASURES, Comparison, Statistic
from recon.evaluation.views import VIEWS, title_of
from recon.report.page import BLUE, GREY, ORANGE, RED, new_figure

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: Their files' names, in the paper's order.
FIGURES = (
    *("beside_truth", "time_to_convergence", "error", "examples"),
    *("time_at_equal_iterations", "sharpness", "ejection_fraction", "ratings", "histories"),
)
_COLOURS = (GREY, ORANGE, BLUE, RED, "#2f8a46", "#8458b3", "#8a5a2b", "#17a2b8")
_MARKERS = "os^Dv<>"


class Drawn(NamedTuple):
    figure: "Figure"
    caption: str


class Shown(NamedTuple):
    """A subject's three views, each as (up, right): of its truth, if it has one, and of each arm."""

    truth: list[np.ndarray] | None
    arms: dict[str, list[np.ndarray]]


def counted(statistic: Statistic) -> str:
    return f"n = {statistic.n}" + (f", without {statistic.left_out}" if statistic.left_out else "")


def spelt_p(test: Statistic) -> str:
    if test.value is None:
        return f"no test: {test.note}"
    return "p < 0.0001" if test.value < 1e-4 else f"p = {test.value:.2g}"


def views(subjects: dict[str, Shown], with_truth: bool) -> Drawn | None:
    lines = {
        name: [("truth", shown.truth), *shown.arms.items()] if with_truth else list(shown.arms.items())
        for name, shown in subjects.items()
        if shown.truth or not with_truth
    }
    if not lines:
        return None
    count = sum(map(len, lines.values()))
    figure = new_figure(5.4, 1.75 * count)
    grid = figure.subplots(count, len(VIEWS), squeeze=False, subplot_kw={"xticks": [], "yticks": []})
    rows = iter(grid)
    for subject, images in lines.items():
        white = np.percentile(np.asarray(images[0][1]), 99.5)
        for (arm, pictures), panels in zip(images, rows, strict=False):
            for axes, picture in zip(panels, pictures or [], strict=True):
                axes.imshow(picture, cmap="gray", vmin=0, vmax=white, origin="lower", interpolation="bicubic")
            panels[0].set_ylabel(f"{subject}\n{arm}")
    for axes, view in zip(grid[0], VIEWS, strict=True):
        axes.set_title(title_of(view))
    return Drawn(figure, "At rest and end-expiration, on one grey scale for each subject.")


def times(comparison: Comparison, protocol: str) -> Drawn:
    figure, arms = new_figure(), comparison.arms
    axes = figure.add_subplot(ylabel="Seconds")
    seconds = [list(comparison.values(protocol, arm, "seconds").values()) for arm in arms]
    axes.boxplot(seconds, showfliers=False, medianprops={"color": "black"})
    slanted: dict[str, Any] = {"rotation": 25, "ha": "right"} if sum(map(len, arms)) > 45 else {}
    axes.set_xticks(range(1, len(arms) + 1), arms, **slanted)
    for position, values in enumerate(seconds):
        axes.plot([position + 1] * len(values), values, **_points(position))
    axes.set_ylim(bottom=0)
    notes = [] if comparison.rivals else [f"n = {len(seconds[0])}."]
    for arm, own in zip(comparison.rivals, seconds[1:], strict=True):
        test, share = comparison.find(protocol, arm, "seconds")["p"], np.mean(own) / np.mean(seconds[0])
        notes.append(f"{arm} takes {share:.0%} of the time of {arms[0]} ({counted(test)}; {spelt_p(test)}).")
    return Drawn(figure, " ".join(notes))


def regression(comparison: Comparison, protocol: str, measure: str) -> Drawn | None:
    if not (paired := _paired(comparison, protocol, measure)):
        return None
    figure, notes, title = new_figure(), [], MEASURES[measure]
    axes = figure.add_subplot(xlabel=f"{title} of {comparison.reference}", ylabel=title)
    for arm, (x, y) in paired.items():
        found, style = comparison.find(protocol, arm, measure), _points(comparison.arms.index(arm))
        axes.plot(x, y, **style)
        slope, intercept, r_squared = (found[key].value for key in ("slope", "intercept", "r_squared"))
        if slope is None or intercept is None:
            notes.append(f"{arm}: no line, {found['slope'].note} ({counted(found['slope'])}).")
            continue
        axes.plot(ends := np.array([x.min(), x.max()]), slope * ends + intercept, color=style["color"])
        notes.append(
            f"{arm}: slope {slope:.3g}, intercept {intercept:.2g}, R² {r_squared:.4f} "
            f"({counted(found['slope'])})."
        )
    axes.axline((x[0], x[0]), slope=1, color=GREY, linestyle=":")
    _legend(axes, list(paired))
    return Drawn(figure, " ".join([*notes, "The dotted line is equality."]))


def agreement(comparison: Comparison, protocol: str) -> Drawn | None:
    if not (paired := _paired(comparison, protocol, "ejection_fraction")):
        return None
    figure, notes = new_figure(), []
    axes = figure.add_subplot(
        xlabel="Mean ejection fraction", ylabel=f"Difference from {comparison.reference}"
    )
    for arm, (x, y) in paired.items():
        found = comparison.find(protocol, arm, "ejection_fraction")
        style = _points(comparison.arms.index(arm))
        axes.plot((x + y) / 2, y - x, **style)
        levels = [found[key].value for key in ("mean_difference", "lower_limit", "upper_limit")]
        about = found["lower_limit"]
        if about.value is None:
            notes.append(f"{arm}: no limits, {about.note} ({counted(about)}).")
            continue
        for level, line in zip(levels, ("-", "--", "--"), strict=True):
            axes.axhline(level or 0, color=style["color"], linestyle=line, linewidth=1)
        bias, lower, upper = levels
        notes.append(f"{arm}: bias {bias:.3f}, limits {lower:.3f} to {upper:.3f} ({counted(about)}).")
    _legend(axes, list(paired))
    return Drawn(figure, " ".join(notes))


def scores(comparison: Comparison) -> Drawn | None:
    if not (rated := comparison.views):
        return None
    figure, notes, arms = new_figure(), [], comparison.arms
    colours = [_points(position)["color"] for position in range(len(arms))]
    panels = figure.subplots(1, len(rated), sharey=True, squeeze=False)[0]
    for axes, view in zip(panels, rated, strict=True):
        given = [
            [
                each.score
                for each in comparison.ratings
                if (each.method, each.view) == (method_name(arm), view)
            ]
            for arm in arms
        ]
        axes.hist(given, np.arange(-0.5, 5), color=colours)
        axes.set(title=title_of(view), xlabel="Rating", xticks=range(5))
        for arm in comparison.rivals:
            test = comparison.find(EQUAL_ITERATIONS, arm, f"rating_{view}")["p"]
            notes.append(
                f"{arm} against {arms[0]}, {title_of(view).lower()}: {spelt_p(test)} ({counted(test)})."
            )
    panels[0].set_ylabel("Ratings given")
    panels[0].legend(panels[0].containers, arms, frameon=False)
    return Drawn(figure, " ".join(notes))


def histories(steps: Sequence[dict[str, Any]], arms: list[str], subject: str) -> Drawn | None:
    """``steps`` are the rows of ``histories.csv``."""
    own = {
        arm: [step for step in steps if (step["subject"], step["solver"]) == (subject, arm)] for arm in arms
    }
    if not (own := {arm: each for arm, each in own.items() if each}):
        return None
    has_truth = next(iter(own.values()))[0]["relative_error"] is not None
    error = ("relative_error", "Relative error") if has_truth else ("change", "Relative change")
    figure = new_figure(5.4, 4.8)
    grid = figure.subplots(2, 2, sharex="col", sharey="row")
    for panels, (measure, title) in zip(grid, [error, ("objective", "Objective")], strict=True):
        for axes, cost in zip(panels, ("transforms", "seconds"), strict=True):
            for arm, each in own.items():
                style = _points(arms.index(arm)) | {"linestyle": "-", "markersize": 2.5, "linewidth": 1}
                axes.plot([step[cost] for step in each], [step[measure] for step in each], **style)
            values = [step[measure] for each in own.values() for step in each]
            axes.set_yscale("log" if 0 < 5 * min(values) < max(values) else "linear")
        panels[0].set_ylabel(title)
    for axes, cost in zip(grid[1], ("transforms", "seconds"), strict=True):
        axes.set_xlabel(MEASURES[cost])
    _legend(grid[0, 1], list(own))
    caption = (
        "A transform applies A or its adjoint to every frame. Objectives compare only between arms with "
        "the same terms and data."
    )
    return Drawn(figure, f"Each iteration, for {subject}. {caption}")


def _paired(comparison: Comparison, protocol: str, measure: str) -> dict[str, np.ndarray]:
    pairs = {arm: comparison.pairs(protocol, arm, measure) for arm in comparison.rivals}
    return {arm: np.array(list(each.values())).T for arm, each in pairs.items() if each}


def _points(position: int) -> dict[str, Any]:
    return {
        "color": _COLOURS[position % len(_COLOURS)],
        "marker": _MARKERS[position % len(_MARKERS)],
        "linestyle": "",
    }


def _legend(axes: "Axes", arms: list[str]) -> None:
    """By name, as matplotlib would hide an arm that begins with an underscore."""
    axes.legend(
        [line for line in axes.lines if line.get_marker() != "None"], arms, frameon=False, fontsize="small"
    )
