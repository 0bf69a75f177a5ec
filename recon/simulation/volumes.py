"""Users' NIfTI volumes, and the deformations that make a still one beat and breathe."""

import zlib
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy import ndimage

from recon.errors import ReconError
from recon.io.nifti import check_size
from recon.simulation.motion import displacement

MM_PER_UNIT = {"meter": 1e3, "micron": 1e-3}
USUAL_APEX = np.array([0.63, -0.59, -0.5])  # LPS
APICAL_WALL_MM = 5.0
# In cavity radii. The motion dies out within one more, so that the spine stands still.
WALL_RADIUS = 1.3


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
        check_size(image)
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


def _cube(centre: np.ndarray, matrix: int, voxel_mm: float) -> tuple[np.ndarray, np.ndarray]:
    """The (3, x, y, z) points of a grid with voxel ``matrix // 2`` at ``centre``, and its map to LPS."""
    to_lps = np.diag([voxel_mm, voxel_mm, voxel_mm, 1.0])
    to_lps[:3, 3] = centre - voxel_mm * (matrix // 2)
    points = np.indices((matrix,) * 3, np.float32)
    points *= voxel_mm
    points += to_lps[:3, 3, None, None, None]
    return points, to_lps


def _fade(fraction: np.ndarray) -> np.ndarray:
    """1 up to 0, falling smoothly to 0 at 1."""
    return np.cos(np.pi / 2 * np.clip(fraction, 0, 1)) ** 2


def _half_width(blood: Volume, centre: np.ndarray, axis: np.ndarray) -> float:
    """How far blood reaches across ``axis``. A high percentile looks past papillary muscles."""
    angle, along = np.linspace(0, 2 * np.pi, 48, endpoint=False), np.arange(60.0)
    rays = np.linalg.svd(axis[None])[2][1:].T @ np.stack([np.cos(angle), np.sin(angle)])
    reach = along[(blood.at(centre[:, None, None] + rays[..., None] * along) < 0.5).argmax(axis=1)]
    return float(np.percentile(reach, 90))


class Breath:
    """Shift the masked organs rigidly. Tissue round them stretches, and tissue further away stands still."""

    def __init__(self, masks: list[Volume], centre: np.ndarray, fov_mm: float, deepest_mm: float) -> None:
        voxel_mm = 3.0
        # Twice the travel keeps the map one-to-one.
        reach_mm = max(15.0, 2 * deepest_mm)
        points, to_lps = _cube(centre, int((fov_mm + 2 * reach_mm) / voxel_mm) + 2, voxel_mm)
        swept = np.zeros(points.shape[1:], bool)
        for breath_mm in np.linspace(0, deepest_mm, int(deepest_mm / voxel_mm) + 2):
            moved = points - displacement(breath_mm).astype(np.float32)[:, None, None, None]
            for mask in masks:
                swept |= mask.at(moved) > 0
        distance = ndimage.distance_transform_edt(~swept, voxel_mm)
        self._weight = Volume(_fade((distance - voxel_mm) / reach_mm).astype(np.float32), to_lps)

    def undo(self, points: np.ndarray, breath_mm: float) -> np.ndarray:
        """Map (3, n) points back to end-expiration."""
        if not breath_mm:
            return points
        return points - displacement(breath_mm).astype(np.float32)[:, None] * self._weight.at(points)


class Contraction:
    """Squeeze the left ventricle of a bright-blood volume.

    The largest ball of blood in the left, apical part of the heart marks the cavity. It is taken as an
    ellipsoid that reaches from that ball to the apex, and is as wide as the blood round its middle.

    In coordinates where it is the unit ball, it shrinks to the radius s, s^3 = 1 - ejected. A point at radius
    p > s comes from (p^3 + 1 - s^3)^(1/3), which preserves volume, so that the wall thickens.
    """

    def __init__(self, image: Volume, heart: Volume, centre: np.ndarray) -> None:
        voxel_mm = 2.0
        points, to_lps = _cube(centre, 100, voxel_mm)
        inside = heart.at(points) > 0.5
        values = ndimage.gaussian_filter(image.smoothed_for(voxel_mm).at(points), 0.7)
        blood = inside & (values > np.percentile(values[inside], [15, 90]).mean())
        clearance = ndimage.distance_transform_edt(blood, voxel_mm)[inside]
        tissue = points[:, inside].T
        offsets = tissue - tissue.mean(axis=0)
        clearance[(offsets @ USUAL_APEX < 0) | (offsets[:, 0] < 0)] = 0
        if clearance.max() < 2 * voxel_mm:
            raise ReconError(
                "No bright left-ventricular cavity was found inside the heart mask, so no contraction can be "
                "synthesised. Give a contrast-enhanced volume or a 4D one, or set ejection_fraction=0."
            )
        ball = tissue[clearance.argmax()]
        apical = offsets @ USUAL_APEX
        apex = tissue[apical >= np.percentile(apical, 99.5)].mean(axis=0)
        self.long_axis = (apex - ball) / np.linalg.norm(apex - ball)
        base, tip = ball - 1.2 * clearance.max() * self.long_axis, apex - APICAL_WALL_MM * self.long_axis
        self.centre = (base + tip) / 2
        # The right heart may be far brighter than the left, so the cavity gets a threshold of its own.
        level = (np.percentile(values[inside], 15) + values[inside][clearance.argmax()]) / 2
        pool = Volume(ndimage.binary_closing(inside & (values > level)).view(np.uint8), to_lps)
        radius = max(_half_width(pool, self.centre, self.long_axis), clearance.max())
        along = np.outer(self.long_axis, self.long_axis)
        self._to_ball = (np.eye(3) - along) / radius + along / max(np.linalg.norm(tip - base) / 2, radius)

    def undo(self, points: np.ndarray, ejected: float) -> np.ndarray:
        """Map (3, n) points back to end-diastole, from when a fraction of the cavity has been ``ejected``."""
        if not ejected:
            return points
        offsets = points - self.centre[:, None]
        radius = np.linalg.norm(self._to_ball @ offsets, axis=0)
        stretch = np.cbrt(1 + ejected / np.maximum(radius**3, 1 - ejected))
        return points + offsets * (stretch - 1) * _fade(radius - WALL_RADIUS)
