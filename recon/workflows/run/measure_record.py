"""``measures.json``."""

from typing import Any

import numpy as np

from recon.errors import ReconError
from recon.evaluation.findings import Findings, OutlinedBeat, OutlinedPart
from recon.evaluation.sharpness import sharpness_round
from recon.io.parts import CHAMBERS, VENTRICLES
from recon.io.scan.patient import Body
from recon.versions import VERSIONS

MUSCLE_G_PER_ML = 1.05
_INDEXED = ("end_diastolic_ml", "end_systolic_ml", "stroke_volume_ml", "cardiac_output_l_min", "mass_g")


def measure_record(
    findings: Findings,
    cine: np.ndarray,
    affine: np.ndarray,
    rate_bpm: float | None,
    body: Body,
    doubts: list[str],
) -> dict[str, Any]:
    """``cine`` is end-expiration, and ``doubts`` are those of the image itself."""
    parts, notes, surface_m2 = findings.parts, list(findings.notes), body.surface_m2
    chambers = {
        name: _chamber(parts[name], rate_bpm if name in VENTRICLES else None, doubts)
        for name in CHAMBERS
        if name in parts
    }
    sharpness = ratio = None
    if "lv" in parts:
        beat = parts["lv"].beat
        if wall := "lv_wall" in parts and parts["lv_wall"].beat.cavities[beat.phases[0]]:
            chambers["lv"]["mass_g"] = MUSCLE_G_PER_ML * wall.volume_ml
        try:
            border = sharpness_round(beat.fullest, cine[beat.phases[0]], affine)
            sharpness = border._asdict() | {"rise_mm": border.rise_mm}
        except ReconError:
            notes.append("Too little of the ventricle's border shows to measure its sharpness.")
    if all(name in chambers and chambers[name]["reliable"] for name in VENTRICLES):
        ratio = chambers["rv"]["stroke_volume_ml"] / chambers["lv"]["stroke_volume_ml"]
    for each in chambers.values():
        each["per_m2"] = surface_m2 and {key: each[key] and each[key] / surface_m2 for key in _INDEXED}
    lv: dict[str, Any] = chambers.get("lv") or dict.fromkeys(next(iter(chambers.values()))) | {
        "reliable": False,
        "reasons": [
            *doubts,
            "No left ventricle was outlined. If there is one, name it with --seed lv X Y Z.",
        ],
        "respiratory_states": [],
    }
    return {
        "format_version": VERSIONS["measures"],
        **lv,
        "heart_rate_bpm": rate_bpm,
        "chambers": chambers,
        "stroke_volume_ratio": ratio,
        "body": surface_m2 and body._asdict() | {"surface_m2": surface_m2, "formula": "Mosteller"},
        "sharpness": sharpness,
        "axes": {name: value.tolist() for name, value in vars(findings.axes).items()},
        "warnings": [*lv["reasons"], *notes],
    }


def _chamber(part: OutlinedPart, rate_bpm: float | None, doubts: list[str]) -> dict[str, Any]:
    states = [function_figures(each, doubts) for each in part.states]
    blood = [each.blood_ml if each and not np.isnan(each.blood_ml) else None for each in part.beat.cavities]
    full, empty = (blood[frame] for frame in part.beat.phases)
    return {
        **states[0],
        "blood_ejection_fraction": 1 - empty / full if full and empty is not None else None,
        "blood_volumes_ml": blood,
        "cardiac_output_l_min": rate_bpm * states[0]["stroke_volume_ml"] / 1e3 if rate_bpm else None,
        "mass_g": None,
        "respiratory_states": states,
        "source": part.source,
        "point_ras_mm": part.point.tolist(),
    }


def function_figures(beat: OutlinedBeat, doubts: list[str]) -> dict[str, Any]:
    volumes, (diastole, systole), reasons = beat.volumes_ml, beat.phases, [*doubts, *beat.doubts]
    full, empty = float(volumes[diastole]), float(volumes[systole])
    return {
        "reliable": not reasons,
        "reasons": reasons,
        "end_diastolic_ml": full,
        "end_systolic_ml": empty,
        "stroke_volume_ml": full - empty,
        "ejection_fraction": 1 - empty / full if full else 0.0,
        "volumes_ml": [None if np.isnan(ml) else ml for ml in volumes.tolist()],
        "end_diastolic_frame": diastole,
        "end_systolic_frame": systole,
    }
