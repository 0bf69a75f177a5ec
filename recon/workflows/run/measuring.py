"""``recon measure``: the left ventricle of a run, or of any cine, with its outlines and a report."""

import json
import logging
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from nibabel.affines import from_matvec
from numpy.typing import ArrayLike

from recon.errors import ReconError
from recon.evaluation.findings import Findings, Heartbeat, from_masks, outlined, read_masks
from recon.evaluation.sampling import heartbeat
from recon.evaluation.sharpness import sharpness_round
from recon.evaluation.views import VIEWS, standard_views
from recon.io.nifti import Image, read_cine, write_cine, write_image
from recon.io.scan.geometry import geometry_of
from recon.jobs.folder import OutputFolder, owned
from recon.report.checks import PLAUSIBLE_BPM, alarms
from recon.report.cine_report import draw_cine_report
from recon.report.run_folder import BREATHS, CAVITY, LABELS, RECORD, REFORMATS, read_run_folder
from recon.report.run_report import REPORT, renew_report
from recon.runtime.frames import ahead
from recon.versions import VERSIONS
from recon.workflows.run.folder import finished_run

log = logging.getLogger(__name__)


# Fewer frames are some phases of a beat, and not all of it.
_WHOLE_BEAT = 6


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
    return {
        "format_version": VERSIONS["measures"],
        **states[0],
        "blood_ejection_fraction": 1 - empty / full if full and empty is not None else None,
        "blood_volumes_ml": blood,
        "heart_rate_bpm": heart_rate_bpm,
        "cardiac_output_l_min": heart_rate_bpm and heart_rate_bpm * states[0]["stroke_volume_ml"] / 1e3,
        "respiratory_states": states,
        "source": findings.source,
        "point_ras_mm": findings.point.tolist(),
        "sharpness": sharpness,
        "axes": {name: value.tolist() for name, value in vars(axes).items()},
        "warnings": [*states[0]["reasons"], *notes],
    }


def function_figures(beat: Heartbeat, doubts: list[str]) -> dict[str, Any]:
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


@dataclass(frozen=True, eq=False)
class _Request:
    point: ArrayLike | None
    mask: str | Path | None
    label: int | None
    heart_rate_bpm: float | None

    def __post_init__(self) -> None:
        if self.heart_rate_bpm is not None and not 15 <= self.heart_rate_bpm <= 700:
            raise ReconError(f"The heart rate is {self.heart_rate_bpm:g}. Give it in beats a minute.")

    def is_read_from(self, path: Path) -> bool:
        return self.mask is not None and Path(self.mask).expanduser().resolve() == path.resolve()


def measure_run(
    folder: Path,
    point: ArrayLike | None = None,
    mask: str | Path | None = None,
    label: int | None = None,
    heart_rate_bpm: float | None = None,
) -> dict[str, Any]:
    """Measure a run, write the results and the report beside it, and return ``measures.json``'s content.

    Parameters
    ----------
    point
        In the left ventricle, in RAS mm. With neither a point nor a mask, the ventricle is looked for.
    mask, label
        A NIfTI file that outlines the cavity, and its value there if it has several.
    heart_rate_bpm
        For the cardiac output, in place of the run's own.
    """
    with finished_run(folder) as out:
        return measure_in(out, point, mask, label, heart_rate_bpm)


def measure_in(
    out: OutputFolder,
    point: ArrayLike | None = None,
    mask: str | Path | None = None,
    label: int | None = None,
    heart_rate_bpm: float | None = None,
) -> dict[str, Any]:
    """``measure_run`` in a folder that is locked already."""
    run = read_run_folder(out.path, with_measures=False)
    if (
        heart_rate_bpm is None
        and len(run.rr_s)
        and PLAUSIBLE_BPM[0] < (rate := 60 / (run.rr_s.mean() + 1e-9)) < 700
    ):
        heart_rate_bpm = float(rate)
    record = _measure(
        out, run.image, out.path, CAVITY, _Request(point, mask, label, heart_rate_bpm), alarms(run)
    )
    renew_report(out, keep_pictures=True)
    return record


def measure_if_possible(out: OutputFolder) -> None:
    """For ``output.measure``. The image is written already, and no failure here makes its run one."""
    try:
        measure_in(out)
    except ReconError as error:
        log.warning("output.measure has no effect, as the ventricle could not be measured. %s", error)
    except Exception as error:
        log.warning("The image is written, but not its measures (%r). `recon measure` tries again.", error)


def measure_cine(
    path: Path,
    folder: Path,
    point: ArrayLike | None = None,
    mask: str | Path | None = None,
    label: int | None = None,
    heart_rate_bpm: float | None = None,
) -> dict[str, Any]:
    """``measure_run`` for any NIfTI cine, with the results in ``folder``."""
    image, doubts = read_cine(path)
    if (folder / "run.json").exists():
        raise ReconError(f"{folder} holds a run. Choose another folder, or measure that run without -o.")
    with owned(folder, "measurement") as out:
        record = _measure(out, image, path, LABELS, _Request(point, mask, label, heart_rate_bpm), doubts)
        with out.drafts() as drafts:
            draw_cine_report(path.name, image, record, folder, drafts / REPORT)
    return record


def _measure(
    out: OutputFolder, image: Image, source: Path, outlines: str, request: _Request, doubts: list[str]
) -> dict[str, Any]:
    # An outline that was corrected in place is the user's now.
    maps = [name for name in (outlines, BREATHS) if not request.is_read_from(out.path / name)]
    views = [f"{REFORMATS}/{name}.nii.gz" for name in (*VIEWS, "short_axis_stack")]
    out.claim([RECORD, REPORT, *views, *maps])
    _require_heartbeat(image, source)
    geometry = image.geometry
    masks = None if request.mask is None else read_masks(request.mask, request.label, geometry)
    with ThreadPoolExecutor(1, "reading") as pool:
        states = ahead(lambda state: heartbeat(image, state), range(image.shape[1]), pool, 1)
        cine = next(states)
        if masks is None:
            findings = outlined(cine, states, geometry.affine, request.point)
        else:
            findings = from_masks(cine, states, geometry.affine, masks)
    record = measure_record(findings, cine, geometry.affine, request.heart_rate_bpm or _rate(image), doubts)
    record["label"] = masks and masks.label
    beat = replace(image, shape=(len(cine), 1), frame=lambda cardiac, _: cine[cardiac])
    with out.drafts([name for name in maps if name in out.listed()]) as drafts, ThreadPoolExecutor(1) as pool:
        written = pool.submit(_write_maps, findings, image, drafts, maps)
        (drafts / REFORMATS).mkdir()
        # At such a resolution cubic splines change little, and would take longer than all the rest.
        for name, view in standard_views(beat, findings.axes, geometry.voxel_mm.max() > 1.5).items():
            write_cine(drafts / REFORMATS / f"{name}.nii.gz", view)
        written.result()
        (drafts / RECORD).write_text(json.dumps(record, indent=1) + "\n")
    _warn(record)
    return record


def _require_heartbeat(image: Image, source: Path) -> None:
    if image.shape[0] < 2:
        raise ReconError(
            f"{source} has one cardiac phase, so no heartbeat to measure. Give a gated cine of a heart."
        )
    if min(image.geometry.matrix) < 4:
        raise ReconError(
            f"The image of {source} is a slice or a few, and has no volumes. Give one of the whole heart."
        )


def _rate(image: Image) -> float | None:
    """Beats a minute, if the frames' times make one whole beat."""
    if image.shape[0] < _WHOLE_BEAT or not image.cardiac_bin_s:
        return None
    rate = 60 / (image.shape[0] * image.cardiac_bin_s)
    return rate if PLAUSIBLE_BPM[0] <= rate <= PLAUSIBLE_BPM[1] else None


def _write_maps(findings: Findings, image: Image, folder: Path, names: list[str]) -> None:
    for name in names:
        if name != BREATHS:
            write_cine(folder / name, _label_maps(findings, image), np.uint8)
        elif len(findings.states) > 1:
            near = _label_maps(findings, _near_the_ventricle(findings, image))
            write_image(folder / name, near.frame, near.shape, near.geometry, near.cardiac_bin_s)


def _label_maps(findings: Findings, like: Image) -> Image:
    matrix, affine = like.geometry.matrix, like.geometry.affine

    def frame(cardiac: int, respiratory: int) -> np.ndarray:
        cavity = findings.states[respiratory].cavities[cardiac]
        return cavity.mask(matrix, affine) if cavity else np.zeros(matrix, bool)

    return replace(like, frame=frame)


def _near_the_ventricle(findings: Findings, image: Image) -> Image:
    """The image's grid, cut to the block that the ventricle never leaves."""
    matrix, affine = image.geometry.matrix, image.geometry.affine
    boxes = [cavity.box(matrix, affine) for state in findings.states for cavity in state.cavities if cavity]
    spans = np.array([[(span.start, span.stop) for span in box] for box in boxes])
    low, high = spans[..., 0].min(axis=0), spans[..., 1].max(axis=0)
    return replace(
        image, geometry=geometry_of(affine @ from_matvec(np.eye(3), low), tuple((high - low).tolist()))
    )


def _warn(record: dict[str, Any]) -> None:
    if not record["reliable"]:
        log.warning("These measures are NOT RELIABLE.")
    for warning in record["warnings"]:
        log.warning("%s", warning)
