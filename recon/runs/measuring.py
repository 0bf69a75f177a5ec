"""``recon measure``: the left ventricle's volumes, ejection fraction and sharpness, kept beside the run."""

import json
import logging
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from nibabel.affines import apply_affine
from numpy.typing import ArrayLike

from recon.errors import ReconError
from recon.evaluation.cavity import USUAL_APEX
from recon.evaluation.locating import find_left_ventricle
from recon.evaluation.masks import on_grid, read_masks
from recon.evaluation.sampling import heartbeat, vector
from recon.evaluation.sharpness import border_sharpness
from recon.evaluation.ventricle import function_from_masks, function_from_point
from recon.evaluation.views import VIEWS, HeartAxes, standard_views
from recon.export.cine import write_cine
from recon.folders.owner import OutputFolder
from recon.io.nifti import Image
from recon.report.checks import alarms
from recon.report.measures import CAVITY, RECORD, REFORMATS
from recon.report.run_folder import read_run_folder
from recon.report.run_report import REPORT, renew_report
from recon.runs.folder import finished_run
from recon.scan.geometry import Geometry
from recon.versions import VERSIONS

log = logging.getLogger(__name__)

# A real ventricle's volume does not leap by this share of its stroke, and back, from frame to frame.
_JAGGED = 0.35
# Beyond this the wall is hardly a voxel thick.
_COARSEST_MM = 6.0


@dataclass(frozen=True, eq=False)
class _Outlined:
    """The cavity in each frame: its volume, NaN where it has no outline, and its mask on the image."""

    source: str
    point: np.ndarray
    volumes_ml: np.ndarray
    axes: HeartAxes
    mask: Callable[[int], np.ndarray]
    warnings: list[str] = field(default_factory=list)


def measure_run(
    folder: Path, point: ArrayLike | None = None, mask: str | Path | None = None, label: int | None = None
) -> dict[str, Any]:
    """Measure at end-expiration, write the results and the report, and return ``measures.json``'s content.

    Parameters
    ----------
    point
        In the left ventricle, in RAS mm. With neither a point nor a mask, the ventricle is looked for.
    mask, label
        A NIfTI file that outlines the cavity, and its value there if it has several.
    """
    with finished_run(folder) as out:
        return measure_in(out, point, mask, label)


def measure_in(
    out: OutputFolder,
    point: ArrayLike | None = None,
    mask: str | Path | None = None,
    label: int | None = None,
) -> dict[str, Any]:
    """``measure_run`` in a folder that is locked already."""
    folder = out.path
    # An outline that was corrected in place is the user's now.
    writes_cavity = mask is None or Path(mask).expanduser().resolve() != (folder / CAVITY).resolve()
    views = [f"{REFORMATS}/{name}.nii.gz" for name in (*VIEWS, "short_axis_stack")]
    out.claim([RECORD, REPORT, *views, *[CAVITY] * writes_cavity])
    run = read_run_folder(folder, with_measures=False)
    image = run.image
    _require_heartbeat(image, folder)
    cine = heartbeat(image)
    if mask is None:
        outlined = _from_point(cine, point, image.geometry)
    else:
        outlined = _from_masks(cine, *read_masks(mask, label, image.geometry), image.geometry)
    record = _record(outlined, cine, image.geometry.affine)
    beat = replace(image, shape=(len(cine), 1), frame=lambda cardiac, _: cine[cardiac])
    with out.drafts() as drafts:
        (drafts / REFORMATS).mkdir()
        for name, view in standard_views(beat, outlined.axes).items():
            write_cine(drafts / REFORMATS / f"{name}.nii.gz", view)
        if writes_cavity:
            write_cine(
                drafts / CAVITY, replace(beat, frame=lambda cardiac, _: outlined.mask(cardiac)), np.uint8
            )
        (drafts / RECORD).write_text(json.dumps(record, indent=1) + "\n")
    for warning in (*alarms(run), *record["warnings"]):
        log.warning("%s", warning)
    renew_report(out)
    return record


def _require_heartbeat(image: Image, folder: Path) -> None:
    if image.shape[0] < 2:
        raise ReconError(
            f"{folder} has one cardiac phase, so no heartbeat to measure. Give a gated run of a heart."
        )
    if min(image.geometry.matrix) < 4:
        raise ReconError(f"The image in {folder} is a slice, which has no volumes. Give a 3D run.")


def _from_point(cine: np.ndarray, given: ArrayLike | None, geometry: Geometry) -> _Outlined:
    affine = geometry.affine
    point = find_left_ventricle(cine, affine).centre if given is None else vector(given, "point")
    function = function_from_point(cine, affine, point)
    fullest, warnings = function.cavities[function.volumes_ml.argmax()], []
    if (voxel_mm := geometry.voxel_mm.prod() ** (1 / 3)) > _COARSEST_MM:
        warnings.append(f"Voxels of {voxel_mm:.1f} mm are too coarse for a reliable ejection fraction.")
    if given is not None:
        with suppress(ReconError):
            if fullest.radius_of(found := find_left_ventricle(cine, affine).centre) > 1:
                warnings.append(
                    "The measured cavity may not be the left ventricle: the one at "
                    f"{' '.join(f'{mm:.0f}' for mm in found)} looks more like it."
                )
    return _Outlined(
        "found" if given is None else "point",
        point,
        function.volumes_ml,
        HeartAxes.along(fullest.centre, fullest.long_axis),
        lambda cardiac: function.cavities[cardiac].mask(geometry.matrix, affine),
        warnings,
    )


def _from_masks(cine: np.ndarray, masks: np.ndarray, affine: np.ndarray, geometry: Geometry) -> _Outlined:
    counts = masks.sum(axis=(1, 2, 3))
    fullest = masks[counts.argmax()]
    centre = apply_affine(affine, np.argwhere(fullest).mean(axis=0))
    if len(masks) == 1:
        outlined = _from_point(cine, centre, geometry)
        note = "The mask has one frame, so it only says where the ventricle is. The outlines are recon's."
        return replace(outlined, warnings=[note, *outlined.warnings])
    if len(masks) != len(cine) or np.count_nonzero(counts) < 2:
        raise ReconError(
            f"The mask has {len(masks)} frames, {np.count_nonzero(counts)} of them outlined. "
            f"Give it the image's {len(cine)}, and outline at least end-diastole and end-systole."
        )
    volumes_ml, warnings = np.full(len(cine), np.nan), []
    volumes_ml[counts > 0] = function_from_masks(masks[counts > 0], affine).volumes_ml
    try:
        axes = HeartAxes.from_mask(fullest, affine)
    except ReconError:
        axes = HeartAxes.along(centre, USUAL_APEX)
        warnings.append("The mask shows no long axis, so the views are cut along that of a usual heart.")
    return _Outlined(
        "mask", centre, volumes_ml, axes, lambda c: on_grid(masks[c], affine, geometry), warnings
    )


def _record(outlined: _Outlined, cine: np.ndarray, affine: np.ndarray) -> dict[str, Any]:
    volumes, axes, warnings = outlined.volumes_ml, outlined.axes, list(outlined.warnings)
    diastole, systole = int(np.nanargmax(volumes)), int(np.nanargmin(volumes))
    full, empty = float(volumes[diastole]), float(volumes[systole])
    leaps = np.abs(volumes - (np.roll(volumes, 1) + np.roll(volumes, -1)) / 2)
    if full - empty < 0.05 * full:
        warnings.append(
            "The measured cavity hardly changes over the heartbeat. Check the gating and the outlines."
        )
    elif len(volumes) >= 10 and (leaps > _JAGGED * (full - empty)).any():
        warnings.append(
            f"The volume curve leaps at cardiac frame {np.nanargmax(leaps)}. Check the outline there."
        )
    try:
        border = border_sharpness(cine[diastole], affine, axes.centre, axes.apical)
        sharpness = border._asdict() | {"rise_mm": border.rise_mm}
    except ReconError:
        sharpness = None
        warnings.append("Too little of the ventricle's border shows to measure its sharpness.")
    return {
        "format_version": VERSIONS["measures"],
        "source": outlined.source,
        "point_ras_mm": outlined.point.tolist(),
        "end_diastolic_ml": full,
        "end_systolic_ml": empty,
        "stroke_volume_ml": full - empty,
        "ejection_fraction": 1 - empty / full,
        "volumes_ml": [None if np.isnan(ml) else ml for ml in volumes.tolist()],
        "end_diastolic_frame": diastole,
        "end_systolic_frame": systole,
        "sharpness": sharpness,
        "axes": {name: value.tolist() for name, value in vars(axes).items()},
        "warnings": warnings,
    }
