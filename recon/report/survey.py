"""All that the report takes from the image, in one pass over its file."""

import json
import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from nibabel.affines import apply_affine

from recon.io.nifti import Image
from recon.report.heart import RecordedHeart
from recon.report.image_checks import image_doubts
from recon.report.planes import COARSE_SIZE, beating_centre
from recon.report.sheets import Packer, Sheet, block_means
from recon.runtime.ahead import prefetched
from recon.versions import __version__

# Values are kept up to this many times the white level.
HEADROOM = 3
_SCENE, _FRAMES = '<script type="application/json">', '<div class="frames" hidden>'
_PICTURE = re.compile('<img src="(data:image/jpeg;base64,[A-Za-z0-9+/=]+)"')


@dataclass(frozen=True, eq=False)
class Survey:
    """What one pass saw.

    Attributes
    ----------
    sheets
        Of each frame, with the cardiac bin running fastest.
    white
        The value to show as white; 0 for a black image.
    doubts
        Of the mean over the heartbeat at end-expiration.
    beating
        The RAS point where that heartbeat changes the image most.
    stamp
        Tells the image's file, and this release, from any other.
    """

    sheets: list[Sheet]
    white: float
    doubts: list[str]
    beating: list[float]
    stamp: str = ""


def survey(image: Image, heart: RecordedHeart) -> Survey:
    geometry = image.geometry
    size = np.array(geometry.matrix)
    packer, steps = Packer(geometry, image.shape), np.maximum(size // COARSE_SIZE, 1)
    mean, coarse, whites = np.zeros(geometry.matrix, np.float32, "F"), [], []
    places = list(np.ndindex(image.shape[::-1]))
    frames = prefetched(lambda place: image.frame(*place[::-1]), places)
    for (respiratory, _), volume in zip(places, map(np.abs, frames), strict=True):
        if not np.isfinite(largest := volume.max()):
            largest = np.nan_to_num(volume, copy=False, posinf=0).max()
        whites.append(heart.white(volume) or float(largest))
        packer.add(volume, min(HEADROOM * whites[-1], float(largest)) or 1.0)
        if respiratory == 0:
            mean += volume / image.shape[0]
            if heart.centre is None:
                coarse.append(block_means(volume, steps))
    index = beating_centre(coarse, len(coarse)) if size.min() > 1 else None
    voxel = size // 2 if index is None else np.minimum(np.rint(steps * index + (steps - 1) / 2), size - 1)
    beating = apply_affine(geometry.affine, voxel).tolist()
    return Survey(packer.sheets, max(whites), list(image_doubts(mean, geometry)), beating)


def survey_of_run(path: Path, image: Image, heart: RecordedHeart, page: Path | None) -> Survey:
    """Taken from an earlier ``page`` where that shows the image at ``path``, which spares the whole pass."""
    with path.open("rb") as file:
        # A gzip file ends with its content's checksum.
        size = file.seek(-8, 2)
        stamp = f"{__version__} {size} {file.read().hex()}"
    return (page and _shown_in(page, stamp)) or replace(survey(image, heart), stamp=stamp)


def _shown_in(page: Path, stamp: str) -> Survey | None:
    try:
        pictures, _, rest = page.read_text("utf-8").partition(_FRAMES)[2].partition(_SCENE)
        scene = json.loads(rest.partition("</script>")[0])
        sheets = [Sheet(*each) for each in zip(_PICTURE.findall(pictures), scene["frames"], strict=True)]
        return Survey(sheets, **scene["survey"]) if scene["survey"]["stamp"] == stamp else None
    except (OSError, ValueError, KeyError, TypeError):
        return None
