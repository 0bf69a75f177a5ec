"""The loss curves of a training."""

from collections.abc import Sequence
from pathlib import Path

from recon.report.page import BLUE, GREY, ORANGE, new_figure


def write_loss_curves(path: Path, epochs: Sequence[dict[str, float]], paper_loss: float) -> None:
    figure = new_figure()
    axes = figure.add_subplot(xlabel="Epoch", ylabel="Loss")
    for side, colour in (("training", BLUE), ("validation", ORANGE)):
        axes.plot([row[f"{side}_loss"] for row in epochs], ".-", color=colour, label=side)
    axes.axhline(paper_loss, color=GREY, linestyle="--", label="validation, the paper's weights")
    axes.locator_params("x", integer=True)
    axes.legend(frameon=False)
    figure.savefig(path)
