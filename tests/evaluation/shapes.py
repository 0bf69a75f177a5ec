"""A tilted, off-centre ellipsoidal ventricle in closed form."""

import nibabel as nib
import numpy as np
from scipy.spatial.transform import Rotation
from scipy.special import expit

CENTRE = np.array([-20.0, 35.0, 310.0])
APEX = np.array([-2, 2, -1]) / 3


def grid(voxel_mm=(2, 2, 2), extent_mm=130):
    """An oblique affine round the ventricle, and each voxel's offset from its centre."""
    steps = Rotation.from_euler("zx", [25, 10], degrees=True).as_matrix() * voxel_mm * [-1, 1, 1]
    shape = extent_mm // np.array(voxel_mm)
    affine = nib.affines.from_matvec(steps, CENTRE - steps @ shape / 2 + 1.3)
    return affine, nib.affines.apply_affine(
        affine, np.moveaxis(np.indices(shape.astype(int)), 0, -1)
    ) - CENTRE


def depth(offsets, radius, half_length):
    """Distance inside the surface: exact round the equator."""
    along = offsets @ APEX
    across = np.linalg.norm(offsets - along[..., None] * APEX, axis=-1)
    return radius * (1 - np.hypot(across / radius, along / half_length))


def ventricle(offsets, radius=22, half_length=40, slope_per_mm=0.6):
    return 0.3 + 0.7 * expit(np.log(10) * slope_per_mm * depth(offsets, radius, half_length))
