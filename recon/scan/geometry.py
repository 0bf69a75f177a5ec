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
