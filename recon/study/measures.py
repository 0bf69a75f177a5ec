"""What is measured on a subject's images at end-expiration."""

import logging
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from recon import evaluation
from recon.errors import ReconError
from recon.evaluation.sharpness import sharpness_round
from recon.evaluation.ventricle import VentricularFunction
from recon.evaluation.views import VIEWS

log = logging.getLogger(__name__)

Value = TypeVar("Value")


class Measures:
    """Measures cines against a reference, which also fixes the resting phase and the views.

    A measure that the image does not allow is left out with a warning, and never guessed.
    """

    def __init__(
        self,
        name: str,
        reference: np.ndarray,
        affine: np.ndarray,
        point: np.ndarray | None,
        axis: np.ndarray | None,
    ) -> None:
        self._name, self._reference, self._affine, self._point = name, reference, affine, point
        phases = self._attempt("the phases", lambda: evaluation.find_phases(reference))
        self._rest = phases.rest if phases else 0
        self._axes = None
        if point is not None and axis is not None:
            self._axes = evaluation.HeartAxes.along(point, axis)
        elif function := self._function(reference):
            cavity = function.cavities[self._rest]
            self._axes = evaluation.HeartAxes.along(cavity.centre, cavity.long_axis)

    def of(self, cine: np.ndarray) -> dict[str, Any]:
        similarity = self._attempt("SSIM", lambda: evaluation.ssim_at_phases(cine, self._reference))
        axes, function = self._axes, self._function(cine)
        rest, affine = self._rest, self._affine
        sharpness = (
            axes
            and function
            and self._attempt(
                "the sharpness",
                lambda: sharpness_round(function.cavities[rest], cine[rest], affine, axes.apical),
            )
        )
        if function and not function.reliable:
            log.warning(
                "%s: an ejection fraction is not reliable, and is left out of the report. %s",
                self._name,
                " ".join(function.doubts),
            )
        return {
            "ssim_rest": similarity.rest if similarity else None,
            "ssim_systole": similarity.systole if similarity else None,
            "sharpness_per_mm": sharpness.per_mm if sharpness else None,
            "reliable": function.reliable if function else None,
            "reasons": " ".join(function.doubts) if function else None,
            "ejection_fraction": function.ejection_fraction if function else None,
        }

    def views(self, cine: np.ndarray) -> list[np.ndarray]:
        """The three cardiac views at rest as (up, right) pictures; none without a point in the ventricle."""
        if self._axes is None:
            return []
        return [
            evaluation.reformat(cine[self._rest], self._affine, self._axes, view)[0][..., 0].T
            for view in VIEWS
        ]

    def _function(self, cine: np.ndarray) -> VentricularFunction | None:
        if (point := self._point) is None:
            return None
        return self._attempt(
            "the ejection fraction", lambda: evaluation.function_from_point(cine, self._affine, point)
        )

    def _attempt(self, what: str, measure: Callable[[], Value]) -> Value | None:
        try:
            return measure()
        except ReconError as error:
            log.warning("%s: %s could not be measured. %s", self._name, what, error)
            return None
