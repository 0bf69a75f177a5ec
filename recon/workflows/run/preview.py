"""A coarse beating heart, written long before the image is."""

import logging
from dataclasses import replace

import numpy as np
from nibabel.affines import apply_affine

from recon.calibration.survey import Survey
from recon.io.nifti import Image
from recon.jobs.folder import OutputFolder
from recon.model.gated import GatedScan
from recon.report.animation import heart_gif

log = logging.getLogger(__name__)

PREVIEW = "preview.gif"
_HEIGHT = 192


class Preview:
    """Is given each survey of a job's scan, and writes the first that has a cine."""

    def __init__(self, folder: OutputFolder, gated: GatedScan) -> None:
        self._folder, self._geometry, self._bin_s = folder, gated.scan.geometry, gated.gating.cardiac_bin_s
        self.is_written = False

    def __call__(self, survey: Survey) -> None:
        if self.is_written or survey.cine is None or survey.grid is None:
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
            with self._folder.drafts() as drafts:
                (drafts / PREVIEW).write_bytes(heart_gif(image, aim, _HEIGHT))
        except Exception as error:
            log.warning("The run goes on without its preview (%r).", error)
            return
        self.is_written = True
        log.info("A first, coarse look at the beat is in %s.", self._folder.path / PREVIEW)
