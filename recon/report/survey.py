"""All that the report takes from the image, in one pass over its file."""

import io
import json
import math
import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import PIL.Image
from nibabel.affines import apply_affine

from recon.io.nifti import Image
from recon.io.scan.geometry import Geometry
from recon.report.checks import image_doubts
from recon.report.page import data_uri
from recon.report.planes import COARSE_SIZE, beating_centre, finest_mm
from recon.report.run_folder import RecordedHeart
from recon.runtime.frames import prefetched
from recon.versions import __version__

#: For all frames together. As text they take a third more, which leaves the page under 30 MB.
BUDGET_BYTES = 19_000_000
END_EXPIRATION_SHARE = 0.65
MOST_VOXELS = 256**3
# Resolution is given up only after quality.
_LADDER = [(step, quality) for step in (1, 2, 3, 4, 6, 8, 16, 64) for quality in (92, 80, 65, 50)]
_JPEG_BLOCK = 8
# Labels lie this far apart, as some browsers add noise to what a page reads from a picture.
_LABEL_GREYS = 17

# Values are kept up to this many times the white level.
HEADROOM = 3
_SCENE, _FRAMES = '<script type="application/json">', '<div class="frames" hidden>'
_PICTURE = re.compile('<img src="(data:image/jpeg;base64,[A-Za-z0-9+/=]+)"')


@dataclass(frozen=True)
class Sheet:
    """A picture, and the ``layout`` that the viewer needs to find a voxel in it."""

    uri: str
    layout: dict[str, Any]


@dataclass(frozen=True, eq=False)
class ImageSummary:
    """What the report shows of the image, and says about it.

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


def survey(image: Image, heart: RecordedHeart) -> ImageSummary:
    geometry = image.geometry
    size = np.array(geometry.matrix)
    packer, steps = _Packer(geometry, image.shape), np.maximum(size // COARSE_SIZE, 1)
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
                coarse.append(_block_means(volume, steps))
    index = beating_centre(coarse, len(coarse)) if size.min() > 1 else None
    voxel = size // 2 if index is None else np.minimum(np.rint(steps * index + (steps - 1) / 2), size - 1)
    beating = apply_affine(geometry.affine, voxel).tolist()
    return ImageSummary(packer.sheets, max(whites), list(image_doubts(mean, geometry)), beating)


def survey_of_run(path: Path, image: Image, heart: RecordedHeart, page: Path | None) -> ImageSummary:
    """Taken from an earlier ``page`` where that shows the image at ``path``, which spares the whole pass."""
    with path.open("rb") as file:
        # A gzip file ends with its content's checksum.
        size = file.seek(-8, 2)
        stamp = f"{__version__} {size} {file.read().hex()}"
    return (page and _shown_in(page, stamp)) or replace(survey(image, heart), stamp=stamp)


def _shown_in(page: Path, stamp: str) -> ImageSummary | None:
    try:
        pictures, _, rest = page.read_text("utf-8").partition(_FRAMES)[2].partition(_SCENE)
        scene = json.loads(rest.partition("</script>")[0])
        sheets = [Sheet(*each) for each in zip(_PICTURE.findall(pictures), scene["frames"], strict=True)]
        return ImageSummary(sheets, **scene["survey"]) if scene["survey"]["stamp"] == stamp else None
    except (OSError, ValueError, KeyError, TypeError):
        return None


class _Packer:
    """Takes an image's frames in the order of its file, and keeps them within the budget."""

    def __init__(self, geometry: Geometry, shape: tuple[int, int]) -> None:
        self.sheets: list[Sheet] = []
        self._geometry, self._shape, self._spent, self._rung, self._limit = geometry, shape, 0, 0, 0.0

    def add(self, volume: np.ndarray, top: float) -> None:
        """Greys go by the square root of value / ``top``, so that a narrow window has enough of them."""
        state, cardiac = divmod(len(self.sheets), self._shape[0])
        if cardiac == 0:
            states_left = self._shape[1] - state
            share = END_EXPIRATION_SHARE if state == 0 and states_left > 1 else 1 / states_left
            self._limit = share * (BUDGET_BYTES - self._spent) / self._shape[0]
            self._rung = self._rung if state > 1 else 0
        # The first frame leaves room, so that the others of its heartbeat can look the same.
        limit, greys = self._limit * (1 if cardiac else 0.92), {}
        for rung in range(self._rung, len(_LADDER)):
            step, quality = _LADDER[rung]
            steps = self._steps(step)
            if volume.size / steps.prod() > MOST_VOXELS:
                continue
            if step not in greys:
                scaled = np.sqrt(np.minimum(_block_means(volume, steps) / np.float32(top), 1))
                greys[step] = _tiled((255 * scaled + 0.5).astype(np.uint8))
            picture, layout = greys[step]
            content = _encoded(picture, "JPEG", quality=quality, optimize=quality < _LADDER[0][1])
            if len(content) <= limit:
                break
        self._rung, self._spent = rung, self._spent + len(content)
        placing = {"step": steps.tolist(), "origin": ((steps - 1) / 2).tolist(), "top": top}
        self.sheets.append(Sheet(data_uri(content, "jpeg"), layout | placing))

    def _steps(self, step: int) -> np.ndarray:
        """Thick slices are the last to be merged."""
        steps = np.rint(step * finest_mm(self._geometry) / self._geometry.voxel_mm)
        return np.clip(steps.astype(int), 1, self._geometry.matrix)


def label_sheet(labels: np.ndarray, corner: np.ndarray, step: int = 1) -> Sheet:
    """Every ``step``-th voxel, cropped to what is marked and an empty border. They start at ``corner``."""
    labels = labels[::step, ::step, ::step]
    spans = [np.flatnonzero(labels.any(axis=others)) for others in ((1, 2), (0, 2), (0, 1))]
    part = tuple(slice(span[0], span[-1] + 1) if len(span) else slice(0, 1) for span in spans)
    picture, layout = _tiled(np.pad(labels[part], 1) * np.uint8(_LABEL_GREYS))
    origin = corner + [step * (span.start - 1) for span in part]
    placing = {"step": [step] * 3, "origin": origin.tolist(), "top": 255 / _LABEL_GREYS}
    return Sheet(data_uri(_encoded(picture, "PNG"), "png"), layout | placing)


def _block_means(volume: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Average over blocks of voxels. The last block along an axis is filled up with its edge."""
    for axis in np.flatnonzero(steps > 1)[::-1]:
        step, along = int(steps[axis]), np.moveaxis(volume, axis, 0)
        total = along[::step].copy("K")
        for offset in range(1, step):
            part = along[offset::step]
            total[: len(part)] += part
            total[len(part) :] += along[-1]
        volume = np.moveaxis(total / step, 0, axis)
    return volume


def _tiled(greys: np.ndarray) -> tuple[np.ndarray, dict[str, Any]]:
    """Tiles are whole JPEG blocks, so that no slice bleeds into its neighbour."""
    x, y, z = greys.shape
    columns = math.ceil(math.sqrt(z))
    tiles = np.pad(greys.T, [(0, 0), (0, -y % _JPEG_BLOCK), (0, -x % _JPEG_BLOCK)], "edge")
    height, width = tiles.shape[1:]
    tiles = np.pad(tiles, [(0, -z % columns), (0, 0), (0, 0)]).reshape(-1, columns, height, width)
    layout = {"size": [x, y, z], "tile": [width, height], "columns": columns}
    return tiles.swapaxes(1, 2).reshape(-1, columns * width), layout


def _encoded(picture: np.ndarray, kind: str, **options: Any) -> bytes:
    buffer = io.BytesIO()
    PIL.Image.fromarray(picture).save(buffer, kind, **options)
    return buffer.getvalue()
