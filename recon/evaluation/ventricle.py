"""Left-ventricular volumes and ejection fraction, and the reasons to doubt them.

torch is loaded only when there is something to outline.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from nibabel.affines import apply_affine, voxel_sizes
from numpy.typing import ArrayLike

from recon.errors import ReconError
from recon.evaluation.cavity import Cavity
from recon.evaluation.grids import slice_normal
from recon.evaluation.sampling import vector

# Beyond these the wall is hardly a voxel thick, or the ventricle a few slices long.
_DOUBTFUL_MM, _THICKEST_MM = 6.0, 15.0
# A real ventricle's volume does not leap by this share of its stroke, and back, from frame to frame.
_JAGGED, _LEAST_EJECTED = 0.35, 0.05
# Shares of the widest cross-section that may lie on the image's edge, and in the end slice of a stack.
_ON_EDGE, _IN_END_SLICE, _AS_WIDE = 0.1, 0.5, 0.97
_LEAST_ELONGATION, _LEAST_ROUNDNESS = 1.1, 0.6
_LEAST_CERTAINTY, _MOST_WALL_CHANGE, _MOST_VOLUME_CHANGE, _MOST_EJECTION_CHANGE = 0.8, 0.5, 0.12, 0.07

# A heartbeat of few frames is outlined from several sides, up to this many outlines in all.
_OUTLINES, _MOST_VIEWS = 8, 4
# With coarser pixels no wall shows.
_COARSEST_MM = 10.0


@dataclass(frozen=True, eq=False)
class VentricularFunction:
    """The cavity's volume in each cardiac frame.

    Attributes
    ----------
    cavities
        The outlines, unless masks were given.
    doubts
        Why the outlines may be wrong.
    """

    volumes_ml: np.ndarray
    cavities: tuple[Cavity, ...] = ()
    doubts: tuple[str, ...] = ()

    @property
    def reliable(self) -> bool:
        return not self.doubts

    @property
    def end_diastolic_ml(self) -> float:
        return float(self.volumes_ml.max())

    @property
    def end_systolic_ml(self) -> float:
        return float(self.volumes_ml.min())

    @property
    def ejection_fraction(self) -> float:
        return 1 - self.end_systolic_ml / self.end_diastolic_ml


def function_from_masks(masks: np.ndarray, affine: np.ndarray) -> VentricularFunction:
    """Count the voxels of (cardiac, x, y, z) cavity masks."""
    _check_cine(masks)
    if len(np.unique(masks[0])) > 2:
        raise ReconError("The masks hold more than one label. Select the cavity's, as in masks == label.")
    counts = np.array([np.count_nonzero(mask) for mask in masks])
    if not counts.all():
        raise ReconError(
            f"The mask of cardiac frame {counts.argmin()} is empty. Give only the outlined frames."
        )
    return VentricularFunction(counts * abs(np.linalg.det(affine[:3, :3])) / 1e3)


def function_from_point(
    cine: np.ndarray, affine: np.ndarray, point: ArrayLike | None = None
) -> VentricularFunction:
    """Outline the left ventricle through a (cardiac, x, y, z) cine, and judge the outlines.

    A RAS ``point`` says which pool is meant, and plays no part in its outline. Without one it is looked for.
    """
    return Ventricle(cine, affine, point).in_heartbeat(cine)


class Ventricle:
    """The left ventricle of one image, to be outlined in each of its respiratory states."""

    def __init__(self, cine: np.ndarray, affine: np.ndarray, point: ArrayLike | None = None) -> None:
        from recon.evaluation.locating import locate

        _check_cine(cine)
        if min(cine.shape[1:]) < 4:
            raise ReconError(f"Volumes need a 3D image, not frames of shape {cine.shape[1:]}.")
        if (pixel_mm := np.median(voxel_sizes(affine))) > _COARSEST_MM:
            raise ReconError(
                f"Voxels of {pixel_mm:.0f} mm are too coarse to show a ventricle. Give a finer image."
            )
        start = None if point is None else vector(point, "point in the cavity")
        self._affine = affine
        self._found, self._doubts = locate(cine, affine, start)

    def in_heartbeat(self, cine: np.ndarray, displaced: bool = False) -> VentricularFunction:
        """``displaced`` says that it is another heartbeat than that in which the ventricle was found."""
        from recon.evaluation.outlining import Outliner

        found, affine = self._found, self._affine
        fullest, pose, blood = cine[found.fullest], found.pose, 0.0
        if displaced:
            first_pass = Outliner(fullest, affine, pose)
            pose = replace(pose, centre=pose.centre + first_pass(fullest).centre - found.cavities[0].centre)
            blood = first_pass.blood
        views = int(np.clip(_OUTLINES // len(cine), 1, _MOST_VIEWS))
        outliner = Outliner(fullest, affine, pose, range(views), blood)
        cavities = tuple(outliner.each_of(cine))
        volumes_ml = np.array([cavity.volume_ml for cavity in cavities])
        full, empty = volumes_ml.argmax(), volumes_ml.argmin()
        again = Outliner(fullest, affine, pose, [_MOST_VIEWS + 1], outliner.blood).each_of(
            [cine[full], cine[empty]]
        )
        doubts = [
            *doubts_of_any(cavities, cine.shape[1:], affine),
            *self._doubts,
            *_doubts_of_own(cavities[full], cavities[empty], again),
        ]
        return VentricularFunction(volumes_ml, cavities, tuple(doubts))


def _check_cine(cine: np.ndarray) -> None:
    if cine.ndim != 4 or len(cine) < 2:
        raise ReconError(
            f"An ejection fraction needs at least 2 frames as (cardiac, x, y, z), not the shape {cine.shape}."
        )


def doubts_of_any(
    cavities: Sequence[Cavity | None], matrix: tuple[int, ...], affine: np.ndarray
) -> Iterator[str]:
    """Doubts that do not depend on who drew the outlines, in an image of this ``matrix`` and ``affine``."""
    sizes = np.sort(voxel_sizes(affine))
    if slice_normal(affine) is not None and sizes[2] > _THICKEST_MM:
        yield f"Slices {sizes[2]:.1f} mm apart are too few for reliable volumes."
    if (voxel_mm := np.sqrt(sizes[0] * sizes[1])) > _DOUBTFUL_MM:
        yield f"Voxels of {voxel_mm:.1f} mm are too coarse for a reliable ejection fraction."
    volumes = np.array([np.nan if cavity is None else cavity.volume_ml for cavity in cavities])
    full, empty = (cavities[int(frame)] for frame in (np.nanargmax(volumes), np.nanargmin(volumes)))
    assert full and empty
    if _is_cut_off(full, empty, matrix, affine):
        yield "The ventricle is cut off by the field of view, so a part of it is not counted."
    leaps = np.abs(volumes - (np.roll(volumes, 1) + np.roll(volumes, -1)) / 2)
    if (stroke_ml := full.volume_ml - empty.volume_ml) < _LEAST_EJECTED * full.volume_ml:
        yield "The measured cavity hardly changes over the heartbeat. Check the gating and the outlines."
    elif len(volumes) >= 10 and (leaps > _JAGGED * stroke_ml).any():
        yield f"The volume curve leaps at cardiac frame {np.nanargmax(leaps)}. Check the outline there."


def _doubts_of_own(full: Cavity, empty: Cavity, again: Sequence[Cavity]) -> Iterator[str]:
    """Doubts of the network's outlines of both phases, which it drew ``again`` from another side."""
    if empty.volume_ml < 0.05 * full.volume_ml:
        yield "The ventricle is lost in a frame, or empties more than any does."
    elif full.certainty < _LEAST_CERTAINTY or empty.certainty < _LEAST_CERTAINTY - 0.15:
        yield "The ventricle's border is unclear in this image."
    shortest, middle, _ = np.linalg.eigvalsh(full.shape)
    if shortest < _LEAST_ROUNDNESS * middle:
        yield "The cavity is not round in cross-section, as a left ventricle is."
    if abs(change := empty.wall_ml / (full.wall_ml + 1e-6) - 1) > _MOST_WALL_CHANGE:
        yield f"The wall's volume changes by {100 * change:.0f} % over the beat, which muscle does not."
    first, second = (np.array([each.volume_ml for each in pair]) + 1e-6 for pair in ((full, empty), again))
    is_other_size = abs(second[0] / first[0] - 1) > _MOST_VOLUME_CHANGE
    if is_other_size or abs(first[1] / first[0] - second[1] / second[0]) > _MOST_EJECTION_CHANGE:
        yield "The outlines change when the image is turned, so they are not to be trusted."


def _is_cut_off(full: Cavity, empty: Cavity, matrix: tuple[int, ...], affine: np.ndarray) -> bool:
    normal = slice_normal(affine)
    for axis, end in np.ndindex(3, 2):
        outward = (2 * end - 1) * affine[:3, axis] / voxel_sizes(affine)[axis]
        along = outward @ full.long_axis if normal is not None and abs(outward @ normal) > 0.99 else 0
        shares = [_share_on_face(cavity, matrix, affine, axis, end) for cavity in (full, empty)]
        if abs(along) < 0.7:
            is_cut = shares[0] > _ON_EDGE
        elif along > 0:
            is_cut = shares[0] > _IN_END_SLICE
        else:
            # A short-axis stack is planned from the base, so it may well begin within the cavity. But the
            # base is not the widest part throughout the beat, and what it leaves is longer than wide.
            is_short = _elongation(full, outward) < _LEAST_ELONGATION
            is_cut = min(shares) > _AS_WIDE or (is_short and shares[0] > _IN_END_SLICE)
        if is_cut:
            return True
    return False


def _elongation(cavity: Cavity, direction: np.ndarray) -> float:
    """Its length along a unit direction, over its mean width."""
    length = np.linalg.norm(cavity.shape @ direction)
    return float(length / np.sqrt(np.linalg.det(cavity.shape) / length))


def _share_on_face(cavity: Cavity, matrix: tuple[int, ...], affine: np.ndarray, axis: int, end: int) -> float:
    """The cavity's area in the outermost layer of voxels, over that in its widest layer."""
    box = cavity.box(matrix, affine)
    if (box[axis].start > 0, box[axis].stop < matrix[axis])[end]:
        return 0.0
    shares = cavity.share_at(apply_affine(affine, np.moveaxis(np.mgrid[box], 0, -1)))
    areas = shares.sum(axis=tuple({0, 1, 2} - {axis}))
    return float(areas[-end] / max(areas.max(), 1e-6))
