"""The left ventricle of a whole image, in each respiratory state, by recon's outlines or by a user's."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np
from nibabel.affines import apply_affine
from numpy.typing import ArrayLike

from recon.errors import ReconError
from recon.evaluation.cavity import BLOOD, WALL, Cavity
from recon.evaluation.doubts import doubts_of_any
from recon.evaluation.masks import Masks
from recon.evaluation.sampling import spelt, vector
from recon.evaluation.ventricle import Ventricle, function_from_point
from recon.evaluation.views import HeartAxes


@dataclass(frozen=True, eq=False)
class Heartbeat:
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
    states: list[Heartbeat]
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
    states = [Heartbeat(each.cavities, each.doubts) for each in functions]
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
    return Findings("mask", centre, [Heartbeat(cavities, tuple(doubts))], knows_blood, notes)


def _overlap(drawn: Cavity, own: Cavity) -> float:
    """Dice's."""
    both_ml = drawn.volume_ml * own.share_at(apply_affine(drawn.affine, np.argwhere(drawn.shares[0]))).mean()
    return float(2 * both_ml / (drawn.volume_ml + own.volume_ml))


def _with_blood(drawn: Cavity, own: Cavity) -> Cavity:
    index, shares = np.argwhere(drawn.shares[0]), drawn.shares.copy()
    points = apply_affine(drawn.affine, index)
    # Where the user's outline is the wider, it takes in wall.
    muscle = own.share_at(points) - own.share_at(points, BLOOD) + own.share_at(points, WALL)
    shares[(BLOOD, *index.T)] = np.clip(1 - muscle, 0, 1)
    return replace(drawn, shares=shares, towards_apex=own.towards_apex)
