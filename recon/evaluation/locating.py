"""Find what looks like a left ventricle in a bright-blood cine, wherever it lies and however it is turned."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from nibabel.affines import from_matvec, voxel_sizes
from scipy import ndimage

from recon.errors import ReconError
from recon.evaluation.cavity import APICAL, CAVITY, Cavity
from recon.evaluation.grids import LOCATOR_MM, USUAL_APEX, Pose, levelled
from recon.evaluation.network import predict
from recon.evaluation.outlining import Outliner, pose_of
from recon.evaluation.resampling import Resampler
from recon.evaluation.sampling import require_inside, spelt
from recon.runtime.frames import side_by_side

# A heart may be an infant's. It is looked for magnified if none is found, or if the image is as small.
_ZOOM, _MOST_ZOOM, _ADULT_IMAGE_MM = 1.7, 3.0, 220
_FRAMES, _MOST_PIECES, _WIDEST_MM, _ADULT_MM = 4, 3, 1000, 62.0
# Less than this is no ventricle at all. What is more, but still doubtful, is measured and flagged.
_LEAST_CERTAINTY, _LEAST_ML, _HOPELESS = 0.55, 1.0, 0.4
_CONVINCING, _NOTICED = 0.5, 0.6
# These shares of the chosen one's likeness make a rival, after a search and where the user chose.
_RIVAL, _RIVAL_OF_POINT = 0.5, 0.95


@dataclass(frozen=True, eq=False)
class Candidate:
    """A ventricle in the fuller and the emptier of some frames.

    Attributes
    ----------
    fullest
        The number of the former.
    noticed
        The locator's certainty; 0 where only a user's point led here.
    """

    pose: Pose
    fullest: int
    cavities: tuple[Cavity, ...]
    noticed: float

    @property
    def likeness(self) -> float:
        """From 0 to 1. A stomach or a vessel may look like a ventricle, but it does not beat."""
        full, empty = self.cavities[0], self.cavities[-1]
        if full.volume_ml <= _LEAST_ML:
            return 0.0
        crisp = np.clip((full.certainty - _LEAST_CERTAINTY) / 0.38, 0, 1)
        ejected_ml = full.volume_ml - empty.volume_ml
        beats = np.clip(0.2 + ejected_ml / (0.15 * full.volume_ml), 0.2, 1)
        return float(crisp * beats * np.clip((self.noticed - 0.3) / 0.4, 0.2, 1))

    def holds(self, point: np.ndarray) -> bool:
        """A click on the border counts, and so does one beside a valve."""
        around = point + 0.06 * self.pose.size_mm * np.vstack([np.zeros(3), np.eye(3), -np.eye(3)])
        return any(cavity.share_at(around).max() > 0.5 for cavity in self.cavities)


def locate(cine: np.ndarray, affine: np.ndarray, point: np.ndarray | None) -> tuple[Candidate, list[str]]:
    """The ventricle of a (cardiac, x, y, z) cine, round any ``point``; and the doubts of that choice."""
    if point is not None:
        require_inside(point, cine.shape[1:], affine)
    found: list[Candidate] = []
    for candidates in _searches(cine, affine, point):
        found = sorted([*found, *(c for c in candidates if c.likeness > 0)], key=lambda c: -c.likeness)
        eligible = [
            each for each in found if (each.noticed > _NOTICED if point is None else each.holds(point))
        ]
        if eligible and eligible[0].likeness > _CONVINCING:
            break
    if not eligible:
        raise _none_found(point, found)
    chosen = eligible[0]
    for other in found:
        middle = other.cavities[0].centre
        share = _RIVAL if point is None else _RIVAL_OF_POINT
        is_same = chosen.holds(middle) and abs(np.log(other.pose.size_mm / chosen.pose.size_mm)) < 0.25
        if not is_same and other.likeness > share * chosen.likeness:
            return chosen, [
                f"This may not be the left ventricle: the pool at {spelt(middle)} looks like one too."
            ]
    if chosen.noticed < _NOTICED:
        return chosen, ["The pool that was outlined is not much like a left ventricle."]
    return chosen, []


def _searches(cine: np.ndarray, affine: np.ndarray, point: np.ndarray | None) -> Iterator[list[Candidate]]:
    frames = np.unique(np.arange(_FRAMES) * len(cine) // _FRAMES).tolist()
    filling = min(_ADULT_IMAGE_MM / (voxel_sizes(affine) * cine.shape[1:]).max(), _MOST_ZOOM)
    for zooms in [[1.0, filling]] if filling > 1.3 * _ZOOM else [[1.0], [_ZOOM]]:
        starts = (start for zoom in zooms for start in _starts(cine, affine, frames, LOCATOR_MM / zoom))
        yield [_settled(cine, affine, *start) for start in starts]
    if point is not None:
        directions = [USUAL_APEX / np.linalg.norm(USUAL_APEX), *np.eye(3)]
        yield [_settled(cine, affine, Pose(point, each, _ADULT_MM), frames[::2], 0) for each in directions]


def _starts(
    cine: np.ndarray, affine: np.ndarray, frames: list[int], step_mm: float
) -> Iterator[tuple[Pose, list[int], float]]:
    """For each piece that the locator marks: its pose, its fullest and emptiest frame, its certainty."""
    # Thick slices come first, as in training.
    order, matrix = np.argsort(-voxel_sizes(affine).round(2), kind="stable"), np.array(cine.shape[1:])
    extent_mm = voxel_sizes(affine) * matrix
    if extent_mm.max() > _WIDEST_MM:
        raise ReconError(
            f"The image is {extent_mm.max():.0f} mm wide, by its header. Correct its voxel sizes."
        )
    shape = 16 * np.maximum(np.ceil(extent_mm[order] / step_mm / 16), 2).astype(int)
    steps = (affine[:3, :3] / voxel_sizes(affine))[:, order] * step_mm
    grid = from_matvec(steps, affine[:3] @ [*(matrix - 1) / 2, 1] - steps @ (shape - 1) / 2)
    onto = Resampler(tuple(matrix), affine, tuple(shape), grid)
    images = side_by_side(lambda each: levelled(onto(cine[each]) * onto.seen, onto.seen), frames)
    outputs = [predict("locator", image, onto.seen) for image in images]
    for each in outputs:
        each[: APICAL.start] *= onto.seen
    share = np.max([each[CAVITY] for each in outputs], axis=0)
    pieces, _ = ndimage.label(share > max(0.5 * share.max(), 0.1))
    masses = np.bincount(pieces.ravel(), share.ravel())[1:]
    for piece in np.argsort(-masses)[:_MOST_PIECES]:
        if masses[piece] > 0.1 * masses.max():
            cavities = [Cavity.within(each, grid, pieces == 1 + piece) for each in outputs]
            by_volume = np.argsort([-cavity.volume_ml for cavity in cavities])
            yield (
                pose_of(cavities, affine),
                [frames[by_volume[0]], frames[by_volume[-1]]],
                cavities[by_volume[0]].certainty,
            )


def _settled(
    cine: np.ndarray, affine: np.ndarray, pose: Pose, frames: list[int], noticed: float
) -> Candidate:
    """Outline these frames again at the pose that their outlines give, until it stays."""
    for _ in range(4):
        outliner = Outliner(cine[frames[0]], affine, pose)
        cavities = {frame: outliner(cine[frame]) for frame in dict.fromkeys(frames)}
        frames = sorted(cavities, key=lambda frame: -cavities[frame].volume_ml)
        before, pose = pose, pose_of(list(cavities.values()), affine)
        moved_mm = np.linalg.norm(pose.centre - before.centre) + abs(pose.size_mm - before.size_mm)
        stays = moved_mm < 0.1 * pose.size_mm and pose.apical @ before.apical > 0.98
        if stays or cavities[frames[0]].volume_ml < _LEAST_ML or cavities[frames[0]].certainty < _HOPELESS:
            break
    return Candidate(pose, frames[0], tuple(cavities[frame] for frame in frames), noticed)


def _none_found(point: np.ndarray | None, found: list[Candidate]) -> ReconError:
    if point is None:
        return ReconError(
            "Nothing in the image looks like a left ventricle: a bright cavity in a darker wall. If there is "
            "one, give a position in it as --point X Y Z, or give your own outlines as --labels."
        )
    remedy = "Give a point in the middle of the left ventricle, in RAS mm, or give your own outlines."
    if found and found[0].noticed > _NOTICED:
        remedy = f"There seems to be one at {spelt(found[0].cavities[0].centre)}."
    return ReconError(f"No bright cavity of a left ventricle surrounds the point {spelt(point)}. {remedy}")
