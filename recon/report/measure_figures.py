"""The figures of what was measured: the left ventricle, and an artery's curved reformat."""

from typing import TYPE_CHECKING, Any

import numpy as np
from nibabel.affines import apply_affine
from scipy import ndimage

from recon.evaluation.sampling import spelt
from recon.evaluation.vessel import Vessel
from recon.evaluation.views import title_of
from recon.io.nifti import Image
from recon.report.page import BLUE, ORANGE, RED, Picture, embed, new_figure, quick_figure
from recon.report.run_folder import StoredMeasures

SOURCES = {"found": "Found by recon", "point": "Your point", "mask": "Your mask"}

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def ventricle_section(measures: StoredMeasures, cardiac_bin_s: float) -> dict[str, Any]:
    record = measures.record
    facts = _function(record)
    if (fraction := record["blood_ejection_fraction"]) is not None:
        facts["Ejection fraction of the blood alone"] = f"{100 * fraction:.0f} %"
    if output := record["cardiac_output_l_min"]:
        facts["Cardiac output"] = f"{output:.1f} l/min at {record['heart_rate_bpm']:.0f} a minute"
    facts[f"{SOURCES[record['source']]}, RAS mm"] = spelt(record["point_ras_mm"])
    if sharpness := record["sharpness"]:
        facts["Border, 10-90 % rise"] = f"{sharpness['rise_mm']:.1f} mm"
    phases = measures.phases
    pictures = [_volume_figure(np.array(record["volumes_ml"], float), phases, cardiac_bin_s)]
    if measures.cavity and measures.views:
        pictures.append(_outline_figure(measures, measures.cavity))
    states = [
        {
            "Breath": number or "0, end-expiration",
            "Reliable": " ".join(["No.", *state["reasons"]]) if state["reasons"] else "Yes",
        }
        | _function(state)
        for number, state in enumerate(record["respiratory_states"])
    ]
    verdict = {"reliable": record["reliable"], "reasons": record["reasons"]}
    return verdict | {"facts": facts, "states": states, "pictures": pictures}


def _function(state: dict[str, Any]) -> dict[str, str]:
    return {
        "Ejection fraction": f"{100 * state['ejection_fraction']:.0f} %",
        "End-diastolic volume": f"{state['end_diastolic_ml']:.0f} ml",
        "End-systolic volume": f"{state['end_systolic_ml']:.0f} ml",
        "Stroke volume": f"{state['stroke_volume_ml']:.0f} ml",
    }


def _volume_figure(volumes_ml: np.ndarray, phases: dict[str, int], cardiac_bin_s: float) -> Picture:
    figure = quick_figure(5.4, 3.7)
    axes, times = figure.subplots(), np.arange(len(volumes_ml)) * (1e3 * cardiac_bin_s or 1)
    axes.plot(times, volumes_ml, ".-", color=BLUE)
    for name, frame in phases.items():
        axes.plot(*(point := (times[frame], volumes_ml[frame])), "o", color=ORANGE)
        side = "left" if 2 * frame < len(times) else "right"
        axes.annotate(name, point, (0, -15), textcoords="offset points", ha=side, fontsize=9)
    axes.set(
        xlabel="Time after the trigger (ms)" if cardiac_bin_s else "Cardiac bin", ylabel="ml", ylim=(0, None)
    )
    caption = "At end-expiration. The curve should be smooth."
    return embed(figure, "Volume curve", caption)


def _outline_figure(measures: StoredMeasures, cavity: Image) -> Picture:
    figure, views, phases = quick_figure(5.4, 3.7, 0.3, 0.05), measures.views, measures.phases
    figure.subplots_adjust(hspace=0.04, wspace=0.04)
    grid = figure.subplots(len(phases), len(views), squeeze=False)
    for row, (phase, cardiac) in zip(grid, phases.items(), strict=True):
        mask = measures.marked(cavity.frame(cardiac, 0)).astype(np.float32)
        for axes, view in zip(row, views.values(), strict=True):
            plane = view.frame(cardiac, 0)[..., 0]
            to_mask = np.linalg.solve(cavity.geometry.affine, view.geometry.affine)
            index = apply_affine(to_mask, np.moveaxis(np.indices(view.geometry.matrix), 0, -1))[:, :, 0]
            inside = ndimage.map_coordinates(mask, np.moveaxis(index, -1, 0), order=1)
            white = 1.3 * np.median(plane[inside > 0.5]) if inside.max() > 0.5 else plane.max()
            axes.imshow(plane.T, "gray", vmin=0, vmax=white or 1, origin="lower", interpolation="bicubic")
            if inside.max() > 0.5:
                axes.contour(inside.T, [0.5], colors=RED, linewidths=0.8)
            axes.set(xticks=[], yticks=[])
        row[0].set_ylabel(phase.capitalize(), fontsize=9)
    for axes, name in zip(grid[0], views, strict=True):
        axes.set_title(title_of(name), fontsize=9)
    return embed(figure, "Outlines", "Check that they follow the left ventricle before you quote a number.")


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
        title, colour = (f"stillest\n{cardiac}", ORANGE) if cardiac == stillest else (str(cardiac), "k")
        column[0].set_title(title, size=9, color=colour)
    figure.supylabel("mm along the artery", size=9)
    figure.suptitle(
        "Cardiac frames" if reliable else "Not reliable: see vessel.json", color="k" if reliable else RED
    )
    return figure
