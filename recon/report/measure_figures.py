"""The left ventricle's part of a run's report."""

from typing import Any

import numpy as np
from nibabel.affines import apply_affine
from scipy import ndimage

from recon.io.nifti import Image
from recon.report.measures import Measures
from recon.report.page import BLUE, ORANGE, RED, Picture, embed, new_figure

SOURCES = {"found": "Found by recon", "point": "Your point", "mask": "Your mask"}


def ventricle_section(measures: Measures, cardiac_bin_s: float) -> dict[str, Any]:
    record = measures.record
    facts = {
        "Ejection fraction": f"{100 * record['ejection_fraction']:.0f} %",
        "End-diastolic volume": f"{record['end_diastolic_ml']:.0f} ml",
        "End-systolic volume": f"{record['end_systolic_ml']:.0f} ml",
        "Stroke volume": f"{record['stroke_volume_ml']:.0f} ml",
        f"{SOURCES[record['source']]}, RAS mm": " ".join(f"{mm:.1f}" for mm in record["point_ras_mm"]),
    }
    if sharpness := record["sharpness"]:
        facts["Border, 10-90 % rise"] = f"{sharpness['rise_mm']:.1f} mm"
    phases = measures.phases
    pictures = [_volume_figure(np.array(record["volumes_ml"], float), phases, cardiac_bin_s)]
    if measures.cavity and measures.views:
        pictures.append(_outline_figure(measures.views, measures.cavity, phases))
    return {"facts": facts, "pictures": pictures}


def _volume_figure(volumes_ml: np.ndarray, phases: dict[str, int], cardiac_bin_s: float) -> Picture:
    figure = new_figure(5.4, 3.7)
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


def _outline_figure(views: dict[str, Image], cavity: Image, phases: dict[str, int]) -> Picture:
    figure = new_figure(5.4, 3.7)
    grid = figure.subplots(len(phases), len(views), squeeze=False)
    for row, (phase, cardiac) in zip(grid, phases.items(), strict=True):
        mask = (cavity.frame(cardiac, 0) > 0).astype(np.float32)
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
        axes.set_title(name.replace("_", " ").capitalize(), fontsize=9)
    return embed(figure, "Outlines", "Check that they follow the left ventricle before you quote a number.")
