"""The left ventricle of a whole image, in each respiratory state, by recon's outlines or by a user's."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
from nibabel.affines import apply_affine
from numpy.typing import ArrayLike
from scipy import ndimage

from recon.errors import ReconError
from recon.evaluation.cavity import BLOOD, WALL, Cavity
from recon.evaluation.sampling import spelt, vector
from recon.evaluation.ventricle import Ventricle, doubts_of_any, function_from_point
from recon.evaluation.views import HeartAxes
from recon.io.nifti import read_cine
from recon.io.scan.geometry import Geometry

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


@dataclass(frozen=True, eq=False)
class OutlinedBeat:
    """The cavity in each cardiac frame, None where it has no outline; and why these may be wrong."""

    cavities: tuple[Cavity | None, ...]
    doubts: tuple[str, ...]

    @property
    def volumes_ml(self) -> np.ndarray:
        return np.array([cavity.volume_ml if cavity else np.nan for cavity in self.cavities])

    @property
    def phases(self) -> tuple[int, int]:
        """End-diastole and end-systole."""
        return int(np.nanargmax(self.volumes_ml)), int(np.nanargmin(self.volumes_ml))

    @property
    def fullest(self) -> Cavity:
        return max(filter(None, self.cavities), key=lambda cavity: cavity.volume_ml)


@dataclass(frozen=True, eq=False)
class Findings:
    """What was outlined.

    Attributes
    ----------
    source
        ``found``, ``point`` or ``mask``.
    states
        From end-expiration on.
    knows_blood
        Whether the cavities tell blood from papillary muscles and trabeculae.
    notes
        What is worth saying, and is no doubt of the volumes.
    """

    source: str
    point: np.ndarray
    states: list[OutlinedBeat]
    knows_blood: bool = True
    notes: list[str] = field(default_factory=list)

    @property
    def axes(self) -> HeartAxes:
        fullest = self.states[0].fullest
        return HeartAxes.along(fullest.centre, fullest.long_axis)


def outlined(
    cine: np.ndarray, other_states: Iterable[np.ndarray], affine: np.ndarray, point: ArrayLike | None
) -> Findings:
    """``cine`` is end-expiration."""
    ventricle = Ventricle(cine, affine, point)
    functions = [ventricle.in_heartbeat(cine), *(ventricle.in_heartbeat(each, True) for each in other_states)]
    states = [OutlinedBeat(each.cavities, each.doubts) for each in functions]
    if point is None:
        return Findings("found", states[0].fullest.centre, states)
    return Findings("point", vector(point, "point"), states)


def from_masks(
    cine: np.ndarray, other_states: Iterable[np.ndarray], affine: np.ndarray, masks: Masks
) -> Findings:
    """The masks' own voxels are counted. recon's outlines only check them, and tell the blood in them."""
    counts = masks.frames.sum(axis=(1, 2, 3))
    centre = apply_affine(masks.affine, np.argwhere(masks.frames[counts.argmax()]).mean(axis=0))
    if len(counts) == 1:
        note = "The mask has one frame, so it only says where the ventricle is. The outlines are recon's."
        return replace(outlined(cine, other_states, affine, centre), notes=[note])
    if len(counts) != len(cine) or np.count_nonzero(counts) < 2:
        raise ReconError(
            f"The mask has {len(counts)} frames, {np.count_nonzero(counts)} of them outlined. "
            f"Give it the image's {len(cine)}, and outline at least end-diastole and end-systole."
        )
    drawn = {
        int(frame): Cavity.of_mask(masks.frames[frame], masks.affine) for frame in np.flatnonzero(counts)
    }
    doubts, notes, knows_blood, fullest = list(masks.doubts), [], False, int(counts.argmax())
    with suppress(ReconError):
        own = function_from_point(cine, affine)
        knows_blood = _overlap(drawn[fullest], own.cavities[fullest]) > 0.6
        if knows_blood:
            drawn = {frame: _with_blood(cavity, own.cavities[frame]) for frame, cavity in drawn.items()}
        elif own.reliable:
            found = spelt(own.cavities[fullest].centre)
            doubts.append(
                f"Label {masks.label} does not match the left ventricle that recon sees at {found}."
            )
    _, middle, longest = np.linalg.eigvalsh(drawn[fullest].shape)
    if not knows_blood and longest < 1.05 * middle:
        notes.append("The mask shows no long axis, so the views may not be the heart's.")
    cavities = tuple(drawn.get(frame) for frame in range(len(cine)))
    doubts += doubts_of_any(cavities, cine.shape[1:], affine)
    return Findings("mask", centre, [OutlinedBeat(cavities, tuple(doubts))], knows_blood, notes)


def _overlap(drawn: Cavity, own: Cavity) -> float:
    """The Dice coefficient."""
    both_ml = drawn.volume_ml * own.share_at(apply_affine(drawn.affine, np.argwhere(drawn.shares[0]))).mean()
    return float(2 * both_ml / (drawn.volume_ml + own.volume_ml))


def _with_blood(drawn: Cavity, own: Cavity) -> Cavity:
    index, shares = np.argwhere(drawn.shares[0]), drawn.shares.copy()
    points = apply_affine(drawn.affine, index)
    # Where the user's outline is the wider, it takes in wall.
    muscle = own.share_at(points) - own.share_at(points, BLOOD) + own.share_at(points, WALL)
    shares[(BLOOD, *index.T)] = np.clip(1 - muscle, 0, 1)
    return replace(drawn, shares=shares, towards_apex=own.towards_apex)
