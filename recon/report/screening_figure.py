"""The faults of a scan over time and channel."""

from typing import Any

from recon.report.page import BLUE, GREY, ORANGE, RED, Picture, embed, new_figure

_READOUTS, _CHANNEL = ("readouts left out", RED), ("fault of a channel that is left out", ORANGE)
_KINDS = {"gain": ("gain undone", BLUE), "pause": ("pause", GREY)}
# A single readout is drawn with at least this share of the width.
_THINNEST = 0.003


def screening_figure(screening: dict[str, Any]) -> Picture | None:
    """From ``run.json["screening"]``; None where no fault has a time."""
    if not (findings := [each for each in screening.get("findings", []) if each["spans"]]):
        return None
    count, (start, end), lost = screening["channels"], screening["span"], screening["channels_left_out"]
    figure, thinnest = new_figure(11, 1.9 + 0.05 * min(count, 32)), _THINNEST * (end - start)
    axes, shown = figure.subplots(), {}
    for channel in lost:
        axes.axhspan(channel - 0.5, channel + 0.5, color=ORANGE, alpha=0.2, linewidth=0)
    for finding in findings:
        of_lost = finding["channels"] and finding["channels"][0] in lost
        label, colour = _KINDS.get(finding["cause"], _CHANNEL if of_lost else _READOUTS)
        spans = [(first, max(last - first, thinnest)) for first, last in finding["spans"]]
        for rows in [(channel - 0.5, 1) for channel in finding["channels"]] or [(-0.5, count)]:
            shown[label] = axes.broken_barh(spans, rows, color=colour, linewidth=0)
    unit = "Time (s)" if screening["unit"] == "s" else "Readout"
    axes.set(xlim=(start, end + thinnest or 1), ylim=(count - 0.5, -0.5), xlabel=unit, ylabel="Channel")
    axes.locator_params(axis="y", integer=True, min_n_ticks=1)
    figure.legend(shown.values(), shown, loc="outside upper right", ncols=4, frameon=False)
    return embed(
        figure, "Faults", "Where the screening found each fault. A shaded channel is left out whole."
    )
