"""``measures.json``."""

from typing import Any

import numpy as np

from recon.errors import ReconError
from recon.evaluation.findings import Findings, OutlinedBeat
from recon.evaluation.sharpness import sharpness_round
from recon.versions import VERSIONS


def measure_record(
    findings: Findings, cine: np.ndarray, affine: np.ndarray, heart_rate_bpm: float | None, doubts: list[str]
) -> dict[str, Any]:
    """``cine`` is end-expiration, and ``doubts`` are those of the image itself."""
    beat, axes, notes = findings.states[0], findings.axes, list(findings.notes)
    states = [function_figures(each, doubts) for each in findings.states]
    diastole, systole = beat.phases
    try:
        border = sharpness_round(beat.fullest, cine[diastole], affine)
        sharpness = border._asdict() | {"rise_mm": border.rise_mm}
    except ReconError:
        sharpness = None
        notes.append("Too little of the ventricle's border shows to measure its sharpness.")
    blood = [each.blood_ml if each and findings.knows_blood else None for each in beat.cavities]
    full, empty = blood[diastole], blood[systole]
    lv = {
        **states[0],
        "blood_ejection_fraction": 1 - empty / full if full and empty is not None else None,
        "blood_volumes_ml": blood,
        "heart_rate_bpm": heart_rate_bpm,
        "cardiac_output_l_min": heart_rate_bpm and heart_rate_bpm * states[0]["stroke_volume_ml"] / 1e3,
        "respiratory_states": states,
        "source": findings.source,
        "point_ras_mm": findings.point.tolist(),
        "per_m2": None,
        "mass_g": None,
    }
    return {
        "format_version": VERSIONS["measures"],
        **lv,
        "chambers": {"lv": lv},
        "sections": {},
        "body": None,
        "stroke_volume_ratio": None,
        "sharpness": sharpness,
        "axes": {name: value.tolist() for name, value in vars(axes).items()},
        "warnings": [*states[0]["reasons"], *notes],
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
