"""The picture of an artery's curved reformat."""

from typing import TYPE_CHECKING

import numpy as np

from recon.evaluation.vessel import Vessel
from recon.report.page import ORANGE, RED, new_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def vessel_figure(vessel: Vessel, reliable: bool) -> "Figure":
    """Two cuts at right angles along the artery in each phase, from the first point down."""
    phases, stillest = vessel.phases, vessel.stillest_frame
    middle, longest_mm = phases[0].sections.shape[1] // 2, max(phase.length_mm for phase in phases)
    white = 1.3 * np.median(phases[stillest].sections[:, middle, middle])
    figure = new_figure(max(0.62 * len(phases), 4) + 0.7, longest_mm / 21 + 1.2)
    grid = figure.subplots(2, len(phases), squeeze=False, sharey=True, subplot_kw={"xticks": []})
    for cardiac, (column, phase) in enumerate(zip(grid.T, phases, strict=True)):
        extent = (0, (2 * middle + 1) * vessel.pixel_mm, phase.length_mm, 0)
        for axes, cut in zip(column, (phase.sections[:, middle], phase.sections[..., middle]), strict=True):
            axes.imshow(cut, "gray", vmin=0, vmax=white, extent=extent, interpolation="bicubic")
            axes.set_ylim(longest_mm, 0)
        is_stillest = cardiac == stillest
        column[0].set_title(
            "stillest\n" * is_stillest + str(cardiac), size=9, color=ORANGE if is_stillest else "k"
        )
    figure.supylabel("mm along the artery", size=9)
    figure.suptitle(
        "Cardiac frames" if reliable else "Not reliable: see vessel.json", color="k" if reliable else RED
    )
    return figure
