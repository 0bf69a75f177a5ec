"""``recon measure``: the left ventricle of a run, or of any cine, with its outlines and a report."""

import json
import logging
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from nibabel.affines import from_matvec
from numpy.typing import ArrayLike

from recon.errors import ReconError
from recon.evaluation.findings import Findings, from_masks, outlined, read_masks
from recon.evaluation.sampling import heartbeat
from recon.evaluation.views import VIEWS, standard_views
from recon.io.cines import read_cine
from recon.io.files import existing
from recon.io.nifti import Image, write_cine, write_image
from recon.io.scan.geometry import geometry_of
from recon.jobs.digests import digest_of
from recon.jobs.folder import START_AGAIN, OutputFolder, link, owned
from recon.jobs.identity import JobIdentity, fingerprint, inputs_of
from recon.report.checks import PLAUSIBLE_BPM, alarms
from recon.report.run_folder import (
    BREATHS,
    CAVITY,
    LABELS,
    RECORD,
    REFORMATS,
    RunFolder,
    StoredMeasures,
    read_run_folder,
)
from recon.report.run_report import REPORT, draw_cine_report, draw_report
from recon.runtime.frames import ahead
from recon.workflows.run.measure_record import measure_record

log = logging.getLogger(__name__)


# Fewer frames are some phases of a beat, and not all of it.
_WHOLE_BEAT = 6
_FASTEST_BPM = 700


@dataclass(frozen=True, eq=False)
class Request:
    """With neither a point nor a mask, the ventricle is looked for.

    Attributes
    ----------
    point
        In the left ventricle, in RAS mm.
    mask, label
        A NIfTI file that outlines the cavity, and its value there if it has several.
    heart_rate_bpm
        For the cardiac output, in place of the image's own.
    """

    point: ArrayLike | None = None
    mask: Path | None = None
    label: int | None = None
    heart_rate_bpm: float | None = None

    def __post_init__(self) -> None:
        if self.heart_rate_bpm is not None and not 15 <= self.heart_rate_bpm <= _FASTEST_BPM:
            raise ReconError(f"The heart rate is {self.heart_rate_bpm:g}. Give it in beats a minute.")


def measure_run(out: OutputFolder, request: Request) -> dict[str, Any]:
    """Publish a run's measures together with its report, and return the content of ``measures.json``."""
    run = read_run_folder(out.path, with_measures=False)
    with _publishing(out, CAVITY, request) as (new, maps):
        record = _measure(new, run.image, out.path, maps, _with_rate(request, run), alarms(run))
        measured = replace(run, measures=StoredMeasures.beside(new, record, run.image))
        draw_report(out.path, measured, new / REPORT, out.path / REPORT)
    return record


def measure_new_run(folder: Path) -> None:
    """For ``output.measure``, in the temporary folder of a run that is yet to be published."""
    run = read_run_folder(folder)
    _measure(folder, run.image, "The run", [CAVITY, BREATHS], _with_rate(Request(), run), alarms(run))


def measure_cine(path: Path, folder: Path, request: Request, overwrite: bool = False) -> dict[str, Any]:
    """``measure_run`` for any cine. A folder keeps to the cine that it was made for."""
    cine = read_cine(path)
    image, request = cine.image, replace(request, heart_rate_bpm=request.heart_rate_bpm or cine.rate_bpm)
    if (folder / "run.json").exists():
        raise ReconError(f"{folder} holds a run. Choose another folder, or measure that run without -o.")
    with owned(folder, "measurement") as out:
        # Where several files may hold the cine, their names and the strays among them do not count.
        content = [image.geometry.affine.round(3) + 0.0, cine.values]
        inputs = inputs_of([existing(path)]) if cine.values is None else [(cine.name, digest_of(content))]
        job = JobIdentity({}, inputs)
        if not overwrite:
            out.require_same(job)
            if out.listed(RECORD) and not out.job:
                raise ReconError(
                    f"{folder} holds measures that do not say of which cine they are. {START_AGAIN}"
                )
        source = {"input": cine.name, "input_digest": fingerprint(job.inputs)}
        with _publishing(out, LABELS, request, job) as (new, maps):
            try:
                record = _measure(new, image, path, maps, request, cine.doubts, source)
            except ReconError as error:  # of which a wrong header is the likely cause
                raise ReconError(" ".join([*cine.doubts, str(error)])) from error
            draw_cine_report(cine.name, image, record, new, new / REPORT)
    return record


@contextmanager
def _publishing(
    out: OutputFolder, outlines: str, request: Request, job: JobIdentity | None = None
) -> Iterator[tuple[Path, list[str]]]:
    """Where to write, and which label maps. One that was corrected in place is the user's now, and stays."""
    names = outlines, BREATHS
    kept = [name for name in names if request.mask and request.mask.resolve() == (out.path / name).resolve()]
    maps = [name for name in names if name not in kept]
    views = [f"{REFORMATS}/{name}.nii.gz" for name in (*VIEWS, "short_axis_stack")]
    out.claim([RECORD, REPORT, *views, *maps])
    with out.publishing([name for name in maps if out.listed(name)], job) as new:
        for name in kept:  # for the report to draw
            link(existing(out.path / name), new / name)
        yield new, maps
        for name in kept:
            (new / name).unlink()


def _with_rate(request: Request, run: RunFolder) -> Request:
    rate = 60 / (run.rr_s.mean() + 1e-9) if len(run.rr_s) else 0
    if request.heart_rate_bpm is None and PLAUSIBLE_BPM[0] < rate < _FASTEST_BPM:
        return replace(request, heart_rate_bpm=float(rate))
    return request


def _measure(
    folder: Path,
    image: Image,
    name: Path | str,
    maps: list[str],
    request: Request,
    doubts: list[str],
    facts: dict[str, str] | None = None,
) -> dict[str, Any]:
    _require_heartbeat(image, name)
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
    record |= {"label": masks and masks.label, "labels": request.mask and request.mask.name} | (facts or {})
    beat = replace(image, shape=(len(cine), 1), frame=lambda cardiac, _: cine[cardiac])
    with ThreadPoolExecutor(1) as pool:
        written = pool.submit(_write_maps, findings, image, folder, maps)
        (folder / REFORMATS).mkdir()
        # At such a resolution cubic splines change little, and would take longer than all the rest.
        for view, cut in standard_views(beat, findings.axes, geometry.voxel_mm.max() > 1.5).items():
            write_cine(folder / REFORMATS / f"{view}.nii.gz", cut)
        written.result()
    (folder / RECORD).write_text(json.dumps(record, indent=1) + "\n")
    _warn(record)
    return record


def _require_heartbeat(image: Image, source: Path | str) -> None:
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
