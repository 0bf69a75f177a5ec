"""A first look at the beat, written while the run goes on."""

import logging
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from nibabel.affines import apply_affine

from recon.calibration.survey import CoarseLook
from recon.io.nifti import Image
from recon.io.scan.geometry import Geometry
from recon.jobs.folder import OutputFolder
from recon.report.animation import heart_gif

log = logging.getLogger(__name__)

PREVIEW = "preview.gif"
_HEIGHT = 192


class Preview:
    """Watches a job's steps, and shows the first coarse look that has a cine."""

    def __init__(self, folder: OutputFolder, geometry: Geometry) -> None:
        self._folder, self._geometry, self._bin_s, self._gif = folder, geometry, 0.0, b""

    def __call__(self, step: str, result: Any) -> None:
        if step == "gating":
            self._bin_s = result.cardiac_bin_s
        elif step == "coarse_look":
            self._show(result)

    def _show(self, survey: CoarseLook) -> None:
        if self._gif or survey.cine is None or survey.grid is None:
            return
        geometry, frames = self._geometry, survey.cine.numpy()
        voxel_mm = geometry.voxel_mm * np.divide(survey.grid.extent, survey.grid.matrix)
        x, y, z = (voxel_mm * frames.shape[1:]).tolist()
        coarse = replace(geometry, matrix=frames.shape[1:], fov_mm=(x, y, z))
        image = Image(coarse, (len(frames), 1), self._bin_s, lambda phase, _: frames[phase].clip(0))
        aim = None
        if survey.heart is not None:
            aim = apply_affine(geometry.affine, survey.heart.centre + np.array(geometry.matrix) // 2)
        try:
            self._gif = heart_gif(image, aim, _HEIGHT)
            # Beside a finished run, it would pass for that run's.
            if not self._folder.listed("run.json"):
                with self._folder.publishing() as new:
                    self.write(new)
                log.info("A first, coarse look at the beat is in %s.", self._folder.path / PREVIEW)
        except Exception as error:
            log.warning("The run goes on without its preview (%r).", error)

    def write(self, folder: Path) -> None:
        if self._gif:
            (folder / PREVIEW).write_bytes(self._gif)
