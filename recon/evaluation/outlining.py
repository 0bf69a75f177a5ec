"""Outline the left ventricle in frames in which its pose is approximately known."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import ndimage

from recon.evaluation.cavity import APICAL, BLOOD, CAVITY, WALL, Cavity, block_round
from recon.evaluation.grids import OUTLINER_SHAPE, Pose, slice_normal
from recon.evaluation.network import predict
from recon.evaluation.resampling import Resampler
from recon.runtime.frames import side_by_side

# In the outliner's voxels: the neighbours in a short-axis slice, and the reach of the blood's brightness.
_AROUND, _SHADING = (1, 3, 3), (3, 6, 6)
# The middle half of the step from muscle to blood counts as the edge, which keeps noise and ringing out.
_STEEPNESS, _BRIGHTEST_MUSCLE = 2.0, 0.7

_MIDDLE = tuple(slice(side // 2 - side // 8, side // 2 + side // 8) for side in OUTLINER_SHAPE)
# A stack within this angle of the long axis was planned as its short axis, and is read slice by slice.
_SHORT_AXIS_DEGREES = 35


class Outliner:
    """For the frames of one image, at one pose. The outline is the mean of those from the ``views``.

    The brightness of the ``blood`` is taken from the ``fullest`` frame, unless it is known.
    """

    def __init__(
        self,
        fullest: np.ndarray,
        affine: np.ndarray,
        pose: Pose,
        views: Sequence[int] = (0,),
        blood: float = 0,
    ) -> None:
        grids = [pose.grid(view) for view in views]
        self._grid, self._is_stack = grids[0], slice_normal(affine) is not None
        self._onto = [Resampler(fullest.shape, affine, OUTLINER_SHAPE, grid) for grid in grids]
        self._back = [Resampler(OUTLINER_SHAPE, grid, OUTLINER_SHAPE, grids[0], False) for grid in grids[1:]]
        self.blood = blood or self._brightness(fullest)

    def _brightness(self, fullest: np.ndarray) -> float:
        image, seen = self._onto[0](fullest), self._onto[0].seen
        guess = float(np.percentile(image[_MIDDLE], 70)) or 1.0
        is_blood = predict("outliner", image / guess, seen)[BLOOD] * seen > 0.6
        return (is_blood.any() and float(np.median(image[is_blood]))) or guess

    def each_of(self, frames: np.ndarray | Sequence[np.ndarray]) -> list[Cavity]:
        """The frames of one heartbeat, with their borders on the image's edges."""
        outlined = side_by_side(self._outlined, list(frames))
        # A thick slice blurs the wall across its depth, and its outline follows a reader's habits instead.
        if not self._is_stack:
            # The wall is thickest, and least mixed with its neighbours, in systole.
            muscle = _muscle_level(*min(outlined, key=lambda each: each[0].volume_ml))
            if muscle is not None:
                return side_by_side(lambda each: _on_edges(*each, muscle), outlined)
        return [cavity for cavity, _ in outlined]

    def __call__(self, frame: np.ndarray) -> Cavity:
        return self._outlined(frame)[0]

    def _outlined(self, frame: np.ndarray) -> tuple[Cavity, np.ndarray]:
        """The cavity, and the image on its grid."""
        images = [onto(frame) / self.blood for onto in self._onto]
        outputs, *others = (
            predict("outliner", image, onto.seen) for image, onto in zip(images, self._onto, strict=True)
        )
        for back, other in zip(self._back, others, strict=True):
            outputs[: APICAL.start] += [back(share) for share in other[: APICAL.start]]
        outputs[: APICAL.start] *= self._onto[0].seen / len(self._onto)
        pieces, _ = ndimage.label(outputs[CAVITY] >= min(0.4, outputs[CAVITY].max()))
        piece = pieces == 1 + np.bincount(pieces.ravel())[1:].argmax()
        return Cavity.within(outputs, self._grid, piece), images[0][block_round(piece)]


def pose_of(cavities: Sequence[Cavity], affine: np.ndarray) -> Pose:
    """The pose that suits these frames of one heartbeat, in an image of this ``affine``."""
    fullest = max(cavities, key=lambda cavity: cavity.volume_ml)
    apical, normal = fullest.long_axis, slice_normal(affine)
    if normal is not None and abs(normal @ apical) > np.cos(np.radians(_SHORT_AXIS_DEGREES)):
        apical = normal * np.sign(normal @ apical)
    centre = np.average([each.centre for each in cavities], 0, [each.volume_ml + 1e-6 for each in cavities])
    return Pose(centre, apical, 10 * max(fullest.volume_ml + fullest.wall_ml, 4) ** (1 / 3))


def _muscle_level(cavity: Cavity, image: np.ndarray) -> float | None:
    """The wall's brightness over the blood's, in an ``image`` on the cavity's grid; None if it is unclear."""
    is_deep = ndimage.minimum_filter(cavity.shares[WALL], _AROUND) > 0.8
    if is_deep.sum() < 50:
        return None
    level = float(np.median(_over_blood(cavity, image)[is_deep]))
    return level if level < _BRIGHTEST_MUSCLE else None


def _on_edges(cavity: Cavity, image: np.ndarray, muscle: float) -> Cavity:
    """Move the border onto the image's edges. The valve plane, which no edge shows, stays as it is.

    A network is biased to the sizes that it was trained on, by a fraction of a voxel. That is enough to lower
    an ejection fraction by 0.01.
    """
    whole, wall, blood = (cavity.shares[part] for part in (CAVITY, WALL, BLOOD))
    shown = np.clip(0.5 + _STEEPNESS * ((_over_blood(cavity, image) - muscle) / (1 - muscle) - 0.5), 0, 1)
    is_border = (ndimage.maximum_filter(blood, _AROUND) > 0.15) & (
        ndimage.minimum_filter(blood, _AROUND) < 0.9
    )
    # Only where a voxel holds nothing else does its brightness tell blood from muscle.
    more_blood = (shown - blood) * is_border * np.clip((whole + wall - 0.6) / 0.3, 0, 1)
    more_cavity = more_blood * (ndimage.minimum_filter(whole, _AROUND) < 0.9)
    return replace(
        cavity, shares=np.clip(cavity.shares + np.stack([more_cavity, -more_cavity, more_blood]), 0, 1)
    )


def _over_blood(cavity: Cavity, image: np.ndarray) -> np.ndarray:
    is_blood = (ndimage.minimum_filter(cavity.shares[BLOOD], _AROUND) > 0.9).astype(np.float32)
    total, weight = (
        ndimage.gaussian_filter(each, _SHADING, truncate=2.5) + 1e-4 for each in (image * is_blood, is_blood)
    )
    return image * weight / total
