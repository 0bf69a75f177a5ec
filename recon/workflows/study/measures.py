"""What is measured on a subject's images at end-expiration."""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from nibabel.affines import apply_affine

from recon import evaluation
from recon.errors import ReconError
from recon.evaluation.findings import Findings, from_masks, outlined, read_masks
from recon.evaluation.grids import USUAL_APEX
from recon.evaluation.sharpness import sharpness_round
from recon.evaluation.views import VIEWS, HeartAxes
from recon.io.nifti import Image
from recon.io.scan.geometry import Geometry
from recon.report.planes import beating_centre
from recon.workflows.run.measure_record import function_figures
from recon.workflows.study.subjects import LabelMap

log = logging.getLogger(__name__)

Value = TypeVar("Value")

_OF_FUNCTION = ("ejection_fraction", "end_diastolic_ml", "end_systolic_ml")


@dataclass(frozen=True, eq=False)
class Cine:
    """One image's (cardiac, x, y, z) heartbeat, with its left ventricle if that could be outlined.

    Attributes
    ----------
    doubts
        Of the image itself, or why it has no outlines.
    """

    frames: np.ndarray
    geometry: Geometry
    cardiac_bin_s: float
    findings: Findings | None
    doubts: list[str]

    @staticmethod
    def of(image: Image, point: np.ndarray | None, labels: LabelMap | None, doubts: list[str]) -> "Cine":
        """As ``recon measure`` outlines it. A label map that does not fit is refused."""
        frames, geometry, findings = evaluation.heartbeat(image), image.geometry, None
        if labels is not None:
            masks = read_masks(*labels, geometry)
            try:
                findings = from_masks(frames, [], geometry.affine, masks)
            except ReconError as error:
                raise ReconError(f"{labels.path}: {error}") from error
        else:
            try:
                findings = outlined(frames, [], geometry.affine, point)
            except ReconError as error:
                doubts = [*doubts, str(error)]
        return Cine(frames, geometry, image.cardiac_bin_s, findings, doubts)

    @property
    def function(self) -> dict[str, Any]:
        """The verdict, and after it the figures."""
        if self.findings is None:
            return {"reliable": False, "reasons": " ".join(self.doubts)} | dict.fromkeys(
                [*_OF_FUNCTION, "outline"]
            )
        figures = function_figures(self.findings.states[0], self.doubts)
        verdict = {"reliable": figures["reliable"], "reasons": " ".join(figures["reasons"])}
        return verdict | {key: figures[key] for key in _OF_FUNCTION} | {"outline": self.findings.source}

    def views(self, axes: HeartAxes, frames: slice = slice(None)) -> list[np.ndarray]:
        """The three cardiac views, each as (cardiac, up, right)."""
        cut = (
            evaluation.reformat(self.frames[frames], self.geometry.affine, axes, view)[0] for view in VIEWS
        )
        return [each[..., 0].mT for each in cut]


class CineScorer:
    """Measures cines against a reference, which also fixes the resting phase.

    A measure that the image does not allow is left out, and never guessed. ``failures`` says why.
    """

    def __init__(self, reference: Cine, axes: HeartAxes) -> None:
        self._reference, self._axes = reference, axes
        self.failures: dict[str, str] = {}
        phases = self._attempt("the resting phase", lambda: evaluation.find_phases(reference.frames))
        self._rest = phases.rest if phases else 0

    def of(self, cine: Cine) -> dict[str, Any]:
        reference = self._reference.frames
        similarity = self._attempt("SSIM", lambda: evaluation.ssim_at_phases(cine.frames, reference))
        return {
            "ssim_rest": similarity.rest if similarity else None,
            "ssim_systole": similarity.systole if similarity else None,
            "sharpness_per_mm": self._attempt("the sharpness", lambda: self._sharpness(cine)),
        } | cine.function

    def views_at_rest(self, cine: Cine) -> list[np.ndarray]:
        rest = self._rest_in(cine)
        return [each[0] for each in cine.views(self._axes, slice(rest, rest + 1))]

    def _attempt(self, what: str, measure: Callable[[], Value]) -> Value | None:
        try:
            return measure()
        except ReconError as error:
            self.failures.setdefault(what, str(error))
            return None

    def _rest_in(self, cine: Cine) -> int:
        return self._rest * len(cine.frames) // len(self._reference.frames)

    def _sharpness(self, cine: Cine) -> float | None:
        if cine.findings is None:
            return None
        beat, rest = cine.findings.states[0], self._rest_in(cine)
        # A reader may have outlined only two frames.
        frame = rest if beat.cavities[rest] else beat.phases[0]
        cavity = beat.cavities[frame] or beat.fullest
        return sharpness_round(cavity, cine.frames[frame], cine.geometry.affine, self._axes.apical).per_mm


def axes_of(name: str, cines: list[Cine], point: np.ndarray | None) -> HeartAxes:
    """One set of views for all of a subject's cines: by the first reliable outline, or else by any."""
    for cine in sorted(cines, key=lambda cine: not cine.function["reliable"]):
        if cine.findings is not None:
            return cine.findings.axes
    log.warning("%s: no left ventricle was outlined, so the views follow a heart's usual axis.", name)
    if point is None:
        geometry, frames = cines[0].geometry, cines[0].frames
        index = beating_centre(list(frames), len(frames)) if min(geometry.matrix) > 1 else None
        point = apply_affine(geometry.affine, np.array(geometry.matrix) // 2 if index is None else index)
    return HeartAxes.along(point, USUAL_APEX)
