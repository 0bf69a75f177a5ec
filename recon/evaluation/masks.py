"""A reader's label map, and which part of the heart each of its values is."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from nibabel.affines import apply_affine
from scipy import ndimage

from recon.errors import ReconError
from recon.evaluation.cavity import block_round
from recon.io.label_maps import read_label_map
from recon.io.parts import CHAMBERS, PARTS
from recon.io.scan.geometry import Geometry

# A wall lies against more than this share of its cavity's border. No other structure is so wrapped.
_WRAPPED = 0.6


@dataclass(frozen=True, eq=False)
class Masks:
    """(frame, x, y, z) ``labels`` at end-expiration, on a grid of their own.

    Attributes
    ----------
    values
        The label of each part, by the keys of ``PARTS``.
    is_named
        False where the file does not say which chamber it outlines, and the left ventricle is assumed.
    frame
        The cardiac frame to carry the outlines from, if there is just one.
    doubts
        Of the file's header.
    """

    labels: np.ndarray
    affine: np.ndarray
    values: dict[str, int]
    is_named: bool
    frame: int | None
    doubts: list[str]


def read_masks(path: str | Path, label: int | None, geometry: Geometry, frame: int | None = None) -> Masks:
    """They must lie within the image of this ``geometry``. ``label`` picks one structure among several."""
    file = read_label_map(path)
    labels, filled = file.labels, np.flatnonzero(file.labels.any(axis=(1, 2, 3)))
    if frame is None:
        frame = int(filled[0]) if len(filled) == 1 < len(labels) else file.frame
    if frame is not None and len(labels) > 1:
        if frame not in filled:
            raise ReconError(
                f"{path} has no outlines in frame {frame}. Give the frame that you drew, counted from 0."
            )
        labels = labels[frame : frame + 1]
    present = np.unique(labels[labels != 0]).tolist()
    values = {
        name: value
        for value, name in file.names.items()
        if name in PARTS and label in (None, value) and value in present
    }
    is_named = True
    if not values.keys() & set(CHAMBERS):
        values, is_named = _meaning(labels, present, label, frame is not None)
    if not values:
        raise ReconError(
            f"{path} holds the labels {', '.join(map(str, present[:12]))}, and does not say what they are. "
            "Name that of the left ventricle's cavity with --label, or number them 1 to 6 for "
            f"{', '.join(CHAMBERS)} and give --frame."
        )
    marked = np.argwhere(np.isin(labels, list(values.values())).any(axis=0))
    index = apply_affine(np.linalg.solve(geometry.affine, file.affine), marked)
    if np.mean(((index < -1) | (index > geometry.matrix)).any(axis=1)) > 0.05:
        raise ReconError(
            f"What {path} marks lies outside the image. Draw it on this cine, and keep its coordinates."
        )
    return Masks(labels, file.affine, values, is_named, frame, file.doubts)


def _meaning(
    labels: np.ndarray, present: list[int], label: int | None, has_frame: bool
) -> tuple[dict[str, int], bool]:
    """The parts of a map without names, and whether those are recon's own numbers."""
    cavity, wall = _wrapped(max(labels, key=np.count_nonzero), present)
    numbered = {name: PARTS[name].label for name in CHAMBERS if PARTS[name].label in present}
    if label is not None:
        return ({"lv": label} if label in present else {}), False
    if (cavity, wall) == (PARTS["lv"].label, PARTS["lv_wall"].label):
        return numbered | {"lv_wall": wall}, True
    if cavity:
        return {"lv": cavity, "lv_wall": wall}, False
    if numbered and (has_frame or len(numbered) > 3):
        return numbered, True
    return ({"lv": present[0]} if len(present) == 1 else {}), False


def _wrapped(frame: np.ndarray, present: list[int]) -> tuple[int, int]:
    """The label that another one wraps, and that other. Both are 0 unless there is just one such pair."""
    frame, pairs = frame[block_round(frame != 0, 1)], []
    for label in present if len(present) <= 12 else []:
        own = frame == label
        beside = frame[ndimage.binary_dilation(own) & ~own]
        others, counts = np.unique(beside[beside != 0], return_counts=True)
        # A papillary muscle is wrapped too, by the blood.
        if counts.max(initial=0) > _WRAPPED * len(beside) and own.sum() > 0.03 * np.count_nonzero(frame):
            pairs.append((label, int(others[counts.argmax()])))
    return pairs[0] if len(pairs) == 1 else (0, 0)
