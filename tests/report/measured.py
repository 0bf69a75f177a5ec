"""The files of ``recon measure``, written from label maps that a test has drawn."""

import json

import nibabel as nib
import numpy as np

from recon.io.parts import CHAMBERS, PARTS

SURFACE_M2 = 0.5


def beat(volumes_ml, reasons=()):
    full, empty = max(volumes_ml), min(volumes_ml)
    return {
        "reliable": not reasons,
        "reasons": list(reasons),
        "end_diastolic_ml": full,
        "end_systolic_ml": empty,
        "stroke_volume_ml": full - empty,
        "ejection_fraction": 1 - empty / full,
        "volumes_ml": volumes_ml,
        "end_diastolic_frame": volumes_ml.index(full),
        "end_systolic_frame": volumes_ml.index(empty),
    }


def chamber(mask, affine, reasons=(), mass_g=None):
    """``mask`` is (x, y, z, cardiac, respiratory)."""
    volumes_ml = mask.sum(axis=(0, 1, 2)).T * abs(np.linalg.det(affine)) / 1e3
    states = [beat(each.tolist(), reasons) for each in volumes_ml]
    figures = states[0] | {"cardiac_output_l_min": 0.08 * states[0]["stroke_volume_ml"], "mass_g": mass_g}
    indexed = "end_diastolic_ml", "end_systolic_ml", "stroke_volume_ml", "cardiac_output_l_min", "mass_g"
    return figures | {
        "blood_volumes_ml": [None] * mask.shape[3],
        "blood_ejection_fraction": None,
        "respiratory_states": states,
        "source": "found",
        "point_ras_mm": nib.affines.apply_affine(affine, np.argwhere(mask[..., 0, 0]).mean(axis=0)).tolist(),
        "per_m2": {key: figures[key] and figures[key] / SURFACE_M2 for key in indexed},
    }


def section(centre, normal, diameters_mm, frame=0, reasons=()):
    mm, areas = diameters_mm[frame], [np.pi * each**2 / 4 for each in diameters_mm]
    return {
        "reliable": not reasons,
        "reasons": list(reasons),
        "frame": frame,
        "diameter_mm": mm,
        "area_mm2": areas[frame],
        "diameters_mm": diameters_mm,
        "areas_mm2": areas,
        "centres_ras_mm": [list(centre)] * len(areas),
        "normals": [list(normal)] * len(areas),
        "shortest_mm": mm - 0.5,
        "longest_mm": mm + 0.5,
        "point_ras_mm": list(centre),
    }


def store(folder, labels, affine, reasons=None, sections=None):
    """``labels`` is (x, y, z, cardiac, respiratory), and ``reasons`` are by chamber. Returns the record."""
    labels, reasons = labels.astype("u1"), reasons or {}
    nib.save(nib.Nifti1Image(labels[..., 0], affine), folder / "chambers.nii.gz")
    if labels.shape[4] > 1:
        block = nib.Nifti1Image(labels, affine).slicer[1:, 2:, 1:]
        nib.save(block, folder / "chambers_breaths.nii.gz")
    chambers = {
        name: chamber(mask, affine, reasons.get(name, ()), 21.0 if name == "lv" else None)
        for name in CHAMBERS
        if (mask := labels == PARTS[name].label).any()
    }
    first = next(iter(chambers.values()))
    no_lv = dict.fromkeys(first) | {"reliable": False, "reasons": [], "respiratory_states": []}
    strokes = [chambers[name]["stroke_volume_ml"] for name in {"lv", "rv"} & set(chambers) - set(reasons)]
    record = chambers.get("lv", no_lv) | {
        "format_version": 3,
        "chambers": chambers,
        "sections": sections or {},
        "body": {"height_cm": 85, "weight_kg": 11, "surface_m2": SURFACE_M2, "formula": "Haycock"},
        "stroke_volume_ratio": None,
        "heart_rate_bpm": 80.0,
        "sharpness": None,
        "axes": {"centre": first["point_ras_mm"], "apical": [-0.6, 0.8, 0], "septal": [0.8, 0.6, 0]},
        "warnings": [reason for each in reasons.values() for reason in each],
    }
    if len(strokes) == 2 and all(strokes):
        record["stroke_volume_ratio"] = (
            chambers["rv"]["stroke_volume_ml"] / chambers["lv"]["stroke_volume_ml"]
        )
    rewrite(folder, record)
    return record


def rewrite(folder, record):
    (folder / "measures.json").write_text(json.dumps(record))
