"""Where the voxels of an image lie in the patient."""

from dataclasses import dataclass, field

import numpy as np

Shape = tuple[int, int, int]


@dataclass(frozen=True, eq=False)
class Geometry:
    """The image grid. Axes are read, phase and slice; a 2D scan is a single slice.

    Attributes
    ----------
    matrix
        Voxels along each axis.
    fov_mm
        Extent along each axis, without readout oversampling.
    position_mm
        Where voxel ``matrix // 2`` lies, in LPS patient coordinates.
    axes
        Columns are the unit read, phase and slice directions, in LPS.
    """

    matrix: Shape
    fov_mm: tuple[float, float, float]
    position_mm: np.ndarray = field(default_factory=lambda: np.zeros(3))
    axes: np.ndarray = field(default_factory=lambda: np.eye(3))

    @property
    def voxel_mm(self) -> np.ndarray:
        return np.divide(self.fov_mm, self.matrix)

    @property
    def affine(self) -> np.ndarray:
        """The 4 x 4 map from voxel indices to RAS millimetres."""
        steps = self.axes * self.voxel_mm
        to_lps = np.eye(4)
        to_lps[:3, :3] = steps
        to_lps[:3, 3] = self.position_mm - steps @ (np.array(self.matrix) // 2)
        return np.diag([-1.0, -1.0, 1.0, 1.0]) @ to_lps


def geometry_of(affine: np.ndarray, matrix: tuple[int, ...]) -> Geometry:
    """The grid whose ``affine`` this is."""
    x, y, z = matrix
    to_lps = affine[:3] * [[-1], [-1], [1]]
    voxel_mm = np.linalg.norm(to_lps[:, :3], axis=0)
    width, height, depth = map(float, voxel_mm * matrix)
    centre = to_lps @ (x // 2, y // 2, z // 2, 1)
    return Geometry((x, y, z), (width, height, depth), centre, to_lps[:, :3] / voxel_mm)
