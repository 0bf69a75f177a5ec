"""What the page's viewer is told: the frames, where they lie in the patient, and what to draw over them."""

from itertools import product
from typing import Any

import numpy as np
from nibabel.affines import apply_affine

from recon.evaluation.views import VIEWS, title_of
from recon.io.nifti import Image
from recon.report.planes import edge_letter, finest_mm, views_of
from recon.report.run_folder import RecordedHeart, StoredMeasures, phases_of
from recon.report.survey import ImageSummary, Sheet, mask_sheet

# The width of the picture in the heart's own planes.
_HEART_MM = 180


def viewer(
    image: Image, heart: RecordedHeart, measures: StoredMeasures | None, seen: ImageSummary
) -> dict[str, Any]:
    """The argument of the ``viewer`` macro."""
    geometry, affine = image.geometry, image.geometry.affine
    size, own = np.array(geometry.matrix), views_of(geometry)
    corners = _corners(affine, np.column_stack([0 * size, size]))
    whole_mm = max(float(np.ptp(corners @ view.T, axis=0).max()) for view in own.values())
    views = [{"name": "patient", "zoom": 1, "planes": [_plane(*each) for each in own.items()]}]
    ventricle = None
    if measures:
        planes = [_plane(title_of(name), measures.axes.directions(name)[:2] * [[1], [-1]]) for name in VIEWS]
        views.append({"name": "heart", "zoom": max(1, whole_mm / _HEART_MM), "planes": planes})
        ventricle = [
            {"volumesMl": state["volumes_ml"], "phases": phases_of(state), "reliable": state["reliable"]}
            for state in measures.record["respiratory_states"]
        ]
    outlines = _outlines(measures, affine) if measures else []
    boxes = {"region": heart.region, "box": heart.box}
    aims = measures and measures.axes.centre, heart.centre, seen.beating
    index = apply_affine(np.linalg.inv(affine), next(aim for aim in aims if aim is not None))
    scene = {
        "toIndex": np.linalg.inv(affine)[:3].tolist(),
        "matrix": size.tolist(),
        "corners": corners,
        "wholeMm": whole_mm,
        "stepMm": finest_mm(geometry),
        "views": views,
        "ventricle": ventricle,
        "cursor": apply_affine(affine, np.clip(index, 0, size - 1)).tolist(),
        "white": seen.white or 1.0,
        "seconds": image.cardiac_bin_s,
        "frames": [sheet.layout for sheet in seen.sheets],
        "survey": {name: value for name, value in vars(seen).items() if name != "sheets"},
        "outlines": [sheet.layout for sheet in outlines],
        "boxes": {name: _corners(affine, spans) for name, spans in boxes.items() if spans is not None},
    }
    return {
        "scene": scene,
        "shape": image.shape,
        "frames": [sheet.uri for sheet in seen.sheets],
        "outlines": [sheet.uri for sheet in outlines],
        "reduced": any(max(sheet.layout["step"]) > 1 for sheet in seen.sheets),
    }


def _outlines(measures: StoredMeasures, affine: np.ndarray) -> list[Sheet]:
    """Of each frame of the states that have them, with the cardiac bin running fastest."""
    if not (masks := measures.breaths or measures.cavity):
        return []
    corner = np.rint(np.linalg.solve(affine, masks.geometry.affine)[:3, 3]).astype(int)
    return [
        mask_sheet(measures.marked(masks.frame(*at[::-1])), corner) for at in np.ndindex(masks.shape[::-1])
    ]


def _corners(affine: np.ndarray, spans: np.ndarray) -> list[list[float]]:
    """Of a block of voxels, in RAS. Two share an edge where their numbers differ in one bit."""
    return apply_affine(affine, list(product(*(spans - 0.5)))).tolist()


def _plane(name: str, view: np.ndarray) -> dict[str, Any]:
    right, down = view
    sides = {"left": -right, "right": right, "top": -down, "bottom": down}
    labels = {"name": name} | {side: edge_letter(direction) for side, direction in sides.items()}
    return {"directions": [*view.tolist(), np.cross(right, down).tolist()], "labels": labels}
