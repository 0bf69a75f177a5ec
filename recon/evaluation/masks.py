"""A user's own outline of the left ventricle, from a NIfTI file."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from nibabel.affines import apply_affine
from scipy import ndimage

from recon.errors import ReconError
from recon.io.foreign_nifti import read_cine
from recon.scan.geometry import Geometry

# The wall lies against more than this share of the cavity's border. No other structure is so wrapped.
_WRAPPED = 0.6


@dataclass(frozen=True, eq=False)
class Masks:
    """The (cardiac, x, y, z) cavity at end-expiration, on a grid of its own.

    Attributes
    ----------
    label
        The cavity's value in the file.
    doubts
        Of the file's header.
    """

    frames: np.ndarray
    affine: np.ndarray
    label: int
    doubts: list[str]


def read_masks(path: str | Path, label: int | None, geometry: Geometry) -> Masks:
    """They must lie within the image of this ``geometry``.

    ``label`` picks the cavity among several structures. Without it, that is the one which another wraps.
    """
    file, doubts = read_cine(path)
    maps, labels = np.zeros((file.shape[0], *file.geometry.matrix), np.int32), set()
    for cardiac in range(len(maps)):
        values = file.frame(cardiac, 0).real
        # Labels stored as scaled integers come back a little off.
        whole = np.rint(np.nan_to_num(values).clip(-(2**30), 2**30))
        if (np.abs(values - whole) > 0.01).any():
            raise ReconError(f"{path} holds fractions, so it is no mask. Threshold it to 0 and 1.")
        maps[cardiac] = whole
        labels |= set(np.unique(maps[cardiac][whole != 0]).tolist())
    if not labels:
        raise ReconError(f"{path} is empty. Give a mask of the left ventricle's cavity.")
    if label is None:
        label = min(labels) if len(labels) == 1 else _wrapped(maps, sorted(labels))
    if label is None or label not in labels:
        listed = ", ".join(map(str, sorted(labels)[:12]))
        raise ReconError(f"{path} holds the labels {listed}. Name that of the cavity with --label.")
    masks, affine = maps == label, file.geometry.affine
    index = apply_affine(np.linalg.solve(geometry.affine, affine), np.argwhere(masks.any(axis=0)))
    if np.mean(((index < -1) | (index > geometry.matrix)).any(axis=1)) > 0.05:
        raise ReconError(
            f"What {path} marks lies outside the image. Draw it on the cine, and keep its coordinates."
        )
    return Masks(masks, affine, label, doubts)


def _wrapped(maps: np.ndarray, labels: list[int]) -> int | None:
    """The label that another one wraps, if there is just one such."""
    if len(labels) > 12:
        return None
    frame, wrapped = max(maps, key=np.count_nonzero), []
    for label in labels:
        own = frame == label
        beside = frame[ndimage.binary_dilation(own) & ~own]
        counts = np.unique(beside[beside != 0], return_counts=True)[1]
        # A papillary muscle is wrapped too, by the blood.
        if counts.max(initial=0) > _WRAPPED * len(beside) and own.sum() > 0.03 * np.count_nonzero(frame):
            wrapped.append(label)
    return wrapped[0] if len(wrapped) == 1 else None
