"""The grids on which the ventricle's networks see an image, in use and in training."""

from dataclasses import dataclass

import numpy as np
from nibabel.affines import from_matvec, voxel_sizes
from scipy import ndimage

LOCATOR_MM = 4.0
#: The outliner's grid runs along the long axis first. Its steps are shares of the ventricle's size.
OUTLINER_SHAPE, OUTLINER_STEPS = (40, 64, 64), np.array([1 / 18, 1 / 36, 1 / 36])
USUAL_APEX = np.array([-0.63, 0.59, -0.5])  # RAS


@dataclass(frozen=True, eq=False)
class Pose:
    """Where a ventricle lies. Its size is the side of a cube as large as cavity and wall at their fullest."""

    centre: np.ndarray
    apical: np.ndarray
    size_mm: float

    def grid(self, view: int = 0) -> np.ndarray:
        """The outliner's affine. Each ``view`` is turned, mirrored and scaled in its own way."""
        across = np.cross(self.apical, np.eye(3)[np.abs(self.apical).argmin()])
        across /= np.linalg.norm(across)
        first = np.cos(2.4 * view) * across + np.sin(2.4 * view) * np.cross(self.apical, across)
        axes = np.stack([self.apical, first, (-1) ** view * np.cross(self.apical, first)], axis=1)
        steps = axes * OUTLINER_STEPS * self.size_mm * (1 + 0.06 * np.sin(2 * view))
        return from_matvec(steps, self.centre - steps @ (np.array(OUTLINER_SHAPE) - 1) / 2)


def slice_normal(affine: np.ndarray) -> np.ndarray | None:
    """The direction from slice to slice of a stack of thick slices; None for any other image."""
    sizes = voxel_sizes(affine)
    is_stack = sizes.max() > max(4, 2 * np.median(sizes))
    return affine[:3, sizes.argmax()] / sizes.max() if is_stack else None


def levelled(image: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Divide an image on the locator's grid by the brightness round each voxel, which takes out shading."""
    image = image / max(float(np.abs(image).max()), float(np.finfo("f4").tiny))
    power, weight = (
        ndimage.gaussian_filter(each[::2, ::2, ::2], 4, mode="constant", truncate=2.5)
        for each in (image**2 * seen, seen)
    )
    level = 1.6 * np.sqrt((power + 0.05 * power.mean()) / (weight + 1e-3) + 1e-12)
    return image / level.repeat(2, 0).repeat(2, 1).repeat(2, 2)
