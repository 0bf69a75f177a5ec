"""All that the report takes from the image, in one pass over its file."""

from dataclasses import dataclass

import numpy as np
from nibabel.affines import apply_affine

from recon.report.planes import COARSE_SIZE, beating_centre
from recon.report.run_folder import RunFolder
from recon.report.sheets import Packer, Sheet, block_means
from recon.runtime.ahead import prefetched

# Values are kept up to this many times the white level.
HEADROOM = 3


@dataclass(frozen=True, eq=False)
class Survey:
    """What one pass saw.

    Attributes
    ----------
    sheets
        Of each frame, with the cardiac bin running fastest.
    white
        The value to show as white; 0 for a black image.
    mean
        (x, y, z), over the heartbeat at end-expiration.
    beating
        The RAS point where that heartbeat changes the image most.
    """

    sheets: list[Sheet]
    white: float
    mean: np.ndarray
    beating: np.ndarray


def survey(run: RunFolder) -> Survey:
    image, geometry = run.image, run.image.geometry
    size = np.array(geometry.matrix)
    packer, steps = Packer(geometry, image.shape), np.maximum(size // COARSE_SIZE, 1)
    mean, coarse, whites = np.zeros(geometry.matrix, np.float32, "F"), [], []
    places = list(np.ndindex(image.shape[::-1]))
    frames = prefetched(lambda place: image.frame(*place[::-1]), places)
    for (respiratory, _), volume in zip(places, map(np.abs, frames), strict=True):
        if not np.isfinite(largest := volume.max()):
            largest = np.nan_to_num(volume, copy=False, posinf=0).max()
        whites.append(run.heart.white(volume) or float(largest))
        packer.add(volume, min(HEADROOM * whites[-1], float(largest)) or 1.0)
        if respiratory == 0:
            mean += volume / image.shape[0]
            if run.heart.centre is None:
                coarse.append(block_means(volume, steps))
    index = beating_centre(coarse, len(coarse)) if size.min() > 1 else None
    voxel = size // 2 if index is None else np.minimum(np.rint(steps * index + (steps - 1) / 2), size - 1)
    return Survey(packer.sheets, max(whites), mean, apply_affine(geometry.affine, voxel))
