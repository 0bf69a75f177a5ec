"""Smooth deformations that make a still volume beat and breathe. Each maps a point to where its tissue rests."""

import numpy as np
from scipy import ndimage

from recon.errors import ReconError
from recon.simulation.motion import displacement
from recon.simulation.volumes import Volume, cube

USUAL_APEX = np.array([0.63, -0.59, -0.5])  # LPS


def _fade(fraction: np.ndarray) -> np.ndarray:
    """1 up to 0, falling smoothly to 0 at 1."""
    return np.cos(np.pi / 2 * np.clip(fraction, 0, 1)) ** 2


class Breath:
    """Shift the masked organs rigidly. Tissue round them stretches, and tissue further away stands still."""

    def __init__(self, masks: list[Volume], centre: np.ndarray, fov_mm: float, deepest_mm: float) -> None:
        voxel_mm = 3.0
        # Twice the travel keeps the map one-to-one.
        reach_mm = max(15.0, 2 * deepest_mm)
        points, to_lps = cube(centre, int((fov_mm + 2 * reach_mm) / voxel_mm) + 2, voxel_mm)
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

    The cavity is taken as an ellipsoid round the largest ball of blood in the left, apical part of the heart.
    In coordinates where it is the unit ball, it shrinks to the radius s, s^3 = 1 - ejected. A point at radius
    p > s comes from (p^3 + 1 - s^3)^(1/3), which preserves volume, so that the wall thickens.
    """

    def __init__(self, image: Volume, heart: Volume, centre: np.ndarray) -> None:
        voxel_mm = 2.0
        points, _ = cube(centre, 100, voxel_mm)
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
        self.centre, radius = tissue[clearance.argmax()], 1.2 * clearance.max()
        apical = offsets @ USUAL_APEX
        to_apex = tissue[apical >= np.percentile(apical, 99.5)].mean(axis=0) - self.centre
        length = np.linalg.norm(to_apex)
        self.long_axis = to_apex / length
        along = np.outer(self.long_axis, self.long_axis)
        self._to_ball = ((np.eye(3) - along) / radius + along / max(0.85 * length, radius)).astype(np.float32)

    def undo(self, points: np.ndarray, ejected: float) -> np.ndarray:
        """Map (3, n) points back to end-diastole, from when a fraction of the cavity has been ``ejected``."""
        if not ejected:
            return points
        offsets = points - self.centre[:, None]
        radius = np.linalg.norm(self._to_ball @ offsets, axis=0)
        stretch = np.cbrt(1 + ejected / np.maximum(radius**3, 1 - ejected))
        return points + offsets * (stretch - 1) * _fade((radius - 1.6) / 1.6)
