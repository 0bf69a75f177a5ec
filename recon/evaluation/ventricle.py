"""Left-ventricular volumes and ejection fraction. torch is loaded only when there is something to outline."""

from dataclasses import dataclass, replace

import numpy as np
from nibabel.affines import voxel_sizes
from numpy.typing import ArrayLike

from recon.errors import ReconError
from recon.evaluation.cavity import Cavity
from recon.evaluation.doubts import doubts_of_any, doubts_of_own
from recon.evaluation.sampling import vector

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
            rough = Outliner(fullest, affine, pose)
            pose = replace(pose, centre=pose.centre + rough(fullest).centre - found.cavities[0].centre)
            blood = rough.blood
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
            *doubts_of_own(cavities[full], cavities[empty], again),
        ]
        return VentricularFunction(volumes_ml, cavities, tuple(doubts))


def _check_cine(cine: np.ndarray) -> None:
    if cine.ndim != 4 or len(cine) < 2:
        raise ReconError(
            f"An ejection fraction needs at least 2 frames as (cardiac, x, y, z), not the shape {cine.shape}."
        )
