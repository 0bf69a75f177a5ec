"""Users' NIfTI volumes, read one cardiac phase at a time and sampled in LPS millimetres."""

import zlib
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy import ndimage

from recon.errors import ReconError

MM_PER_UNIT = {"meter": 1e3, "micron": 1e-3}


class Volume:
    """A 3D array, and the 4 x 4 map from its indices to LPS millimetres."""

    def __init__(self, values: np.ndarray, to_lps: np.ndarray) -> None:
        self.values, self.to_lps = values, to_lps

    @property
    def voxel_mm(self) -> np.ndarray:
        return np.linalg.norm(self.to_lps[:3, :3], axis=0)

    def at(self, points: np.ndarray, outside: float = 0.0) -> np.ndarray:
        """Linearly interpolated values at (3, ...) points."""
        to_index = np.linalg.inv(self.to_lps).astype(np.float32)
        index = to_index[:3, :3] @ points.reshape(3, -1) + to_index[:3, 3:]
        values = ndimage.map_coordinates(self.values, index, np.float32, 1, "grid-constant", outside)
        return values.reshape(points.shape[1:])

    def smoothed_for(self, voxel_mm: float) -> "Volume":
        """A copy that can be sampled ``voxel_mm`` apart without aliasing."""
        sigma_mm = 0.35 * np.sqrt(np.maximum(voxel_mm**2 - self.voxel_mm**2, 0))
        return Volume(ndimage.gaussian_filter(self.values, sigma_mm / self.voxel_mm), self.to_lps)

    def positions(self) -> np.ndarray:
        """The (n, 3) centres of the voxels that are not zero."""
        return nib.affines.apply_affine(self.to_lps, np.argwhere(self.values))


class VolumeSeries:
    """A 3D or 4D NIfTI whose fourth axis spans one heartbeat."""

    def __init__(self, path: str) -> None:
        self.path = Path(path).expanduser()
        if not self.path.is_file():
            raise ReconError(f"There is no file {path}. Check the paths of the anatomy and its masks.")
        try:
            image = nib.load(self.path)
        except (nib.filebasedimages.ImageFileError, OSError, EOFError, zlib.error) as error:
            raise ReconError(
                f"{path} is not a readable NIfTI file. Convert it to .nii or .nii.gz."
            ) from error
        if not isinstance(image, nib.Nifti1Pair):
            raise ReconError(f"{path} is not a NIfTI file. Convert it to .nii or .nii.gz.")
        shape = image.shape
        if len(shape) < 3 or min(shape[:3]) < 2 or sum(size > 1 for size in shape[3:]) > 1:
            raise ReconError(f"{path} has the shape {shape}. Give a volume, or one volume per cardiac phase.")
        self.phases = int(np.prod(shape[3:]))
        self._image = image
        mm = MM_PER_UNIT.get(image.header.get_xyzt_units()[0], 1.0)
        self._to_lps = np.diag([-mm, -mm, mm, 1]) @ image.affine

    def phase(self, index: int) -> Volume:
        position = (
            np.unravel_index(index % self.phases, self._image.shape[3:]) if self._image.ndim > 3 else ()
        )
        try:
            values = np.asarray(self._image.dataobj[(..., *position)])
        except (OSError, EOFError, ValueError, zlib.error) as error:
            raise ReconError(f"{self.path} is cut off or damaged. Copy it again.") from error
        if not np.isfinite(values).all():
            raise ReconError(f"{self.path} holds NaN or infinite values. Replace them with the value of air.")
        return Volume(
            (np.abs(values) if np.iscomplexobj(values) else values).astype(np.float32), self._to_lps
        )

    def mask(self, fraction: float | None = None) -> Volume:
        """Where the phase nearest to a ``fraction`` of the beat is positive or, without one, where any is."""
        indices = range(self.phases) if fraction is None else [round(fraction * self.phases)]
        inside = np.zeros(self._image.shape[:3], bool)
        for index in indices:
            inside |= self.phase(index).values > 0
        if not inside.any():
            raise ReconError(f"The mask {self.path} is empty. Give a mask that is positive inside the organ.")
        return Volume(inside.view(np.uint8), self._to_lps)


def cube(centre: np.ndarray, matrix: int, voxel_mm: float) -> tuple[np.ndarray, np.ndarray]:
    """The (3, x, y, z) points of a grid with voxel ``matrix // 2`` at ``centre``, and its map to LPS."""
    to_lps = np.diag([voxel_mm, voxel_mm, voxel_mm, 1.0])
    to_lps[:3, 3] = centre - voxel_mm * (matrix // 2)
    points = np.indices((matrix,) * 3, np.float32)
    points *= voxel_mm
    points += to_lps[:3, 3, None, None, None]
    return points, to_lps
