"""The grids on which the network sees an image, in use and in training."""

from dataclasses import dataclass

import numpy as np
from nibabel.affines import apply_affine, from_matvec, voxel_sizes
from scipy.spatial.transform import Rotation

#: A voxel of the grid, or the pixel of its slices, as a share of the heart's size.
STEPS = {"volume": 1 / 30, "stack": 1 / 38}
USUAL_APEX = np.array([-0.63, 0.59, -0.5])  # RAS
# From the ventricles to the middle of the whole heart, in sizes.
_TO_MIDDLE = np.array([0, -0.16, 0.25])


@dataclass(frozen=True, eq=False)
class Pose:
    """Where the ventricles lie. The size is the side of a cube as large as both, with the left one's wall."""

    centre: np.ndarray
    size_mm: float

    def grid(self, affine: np.ndarray, side: int, view: int = 0) -> tuple[tuple[int, ...], np.ndarray]:
        """The shape and affine for an image of this ``affine``. Each ``view`` is turned and scaled otherwise.

        A volume is seen along the patient's axes, and a stack in its own slices.
        """
        step = STEPS[kind_of(affine)] * self.size_mm * (1 + 0.07 * np.sin(2 * view))
        if (normal := slice_normal(affine)) is None:
            turn = Rotation.from_rotvec(0.17 * np.sin(view * np.array([2.4, 3.9, 5.1]))).as_matrix()
            steps, shape = turn * [(-1) ** view, 1, 1] * step, np.full(3, side)
            centre = self.centre + _TO_MIDDLE * self.size_mm
        else:
            across, _, through = np.argsort(voxel_sizes(affine), kind="stable")
            first = affine[:3, across] / voxel_sizes(affine)[across]
            first = Rotation.from_rotvec(2.4 * view * normal).apply(first) * step
            steps = np.stack([affine[:3, through] * (-1) ** (view // 2), first, np.cross(normal, first)], 1)
            steps[:, 2] *= (-1) ** view
            shape = np.array([1 + 2 * max(6, round(self.size_mm / voxel_sizes(affine)[through])), side, side])
            index = apply_affine(np.linalg.inv(affine), self.centre)
            index[through] = np.rint(index[through])
            centre = apply_affine(affine, index)
        return tuple(shape.tolist()), from_matvec(steps, centre - steps @ (shape - 1) / 2)


def slice_normal(affine: np.ndarray) -> np.ndarray | None:
    """The unit normal of a stack of thick slices; None for any other image."""
    sizes = voxel_sizes(affine)
    if sizes.max() <= max(4, 2 * np.median(sizes)):
        return None
    normal = np.linalg.inv(affine)[sizes.argmax(), :3]
    return normal / np.linalg.norm(normal)


def kind_of(affine: np.ndarray) -> str:
    return "volume" if slice_normal(affine) is None else "stack"
