"""Volumes as pictures that a browser unpacks by itself: each is one sheet of its slices, side by side."""

import io
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from PIL import Image

from recon.report.page import data_uri
from recon.scan.geometry import Geometry

#: For all frames together. As text they take a third more, which leaves the page under 30 MB.
BUDGET_BYTES = 19_000_000
END_EXPIRATION_SHARE = 0.65
MOST_VOXELS = 256**3
# Resolution is given up only after quality.
_LADDER = [(step, quality) for step in (1, 2, 3, 4, 6, 8, 16, 64) for quality in (92, 80, 65, 50)]
_JPEG_BLOCK = 8


@dataclass(frozen=True)
class Sheet:
    """A picture, and the ``layout`` that the viewer needs to find a voxel in it."""

    uri: str
    layout: dict[str, Any]


class Packer:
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
                scaled = np.sqrt(np.minimum(block_means(volume, steps) / np.float32(top), 1))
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
        size, voxel_mm = np.array(self._geometry.matrix), self._geometry.voxel_mm
        finest = voxel_mm[np.argmin(np.where(size > 1, voxel_mm, np.inf))]
        return np.clip(np.rint(step * finest / voxel_mm).astype(int), 1, size)


def mask_sheet(mask: np.ndarray, corner: np.ndarray) -> Sheet:
    """Without loss, and cropped to what is marked and an empty border. ``corner`` is where it starts."""
    spans = [np.flatnonzero(mask.any(axis=others)) for others in ((1, 2), (0, 2), (0, 1))]
    part = tuple(slice(span[0], span[-1] + 1) if len(span) else slice(0, 1) for span in spans)
    picture, layout = _tiled(np.pad(mask[part], 1).astype(np.uint8) * np.uint8(255))
    placing = {"step": [1, 1, 1], "origin": (corner + [span.start for span in part] - 1).tolist(), "top": 1}
    return Sheet(data_uri(_encoded(picture, "PNG"), "png"), layout | placing)


def block_means(volume: np.ndarray, steps: np.ndarray) -> np.ndarray:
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
    Image.fromarray(picture).save(buffer, kind, **options)
    return buffer.getvalue()
