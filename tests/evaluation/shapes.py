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


def half_ventricle(offsets, radius=24, length=75, wall=8):
    """A cup that is open at its base, and nothing else. Its cavity holds 2/3 pi radius^2 length."""
    from_base = offsets + 35 * APEX
    inner, outer = (depth(from_base, radius + more, length + more) for more in (0, wall))
    return expit(1.5 * from_base @ APEX) * (0.3 * expit(1.5 * outer) + 0.7 * expit(1.5 * inner))


def artery(squeeze):
    """A quarter turn of a helix, as offsets, that moves 9 mm as the heart contracts."""
    turn = np.linspace(-0.9, 0.9, 200)[:, None]
    return np.hstack([30 * np.cos(turn) - 12, 30 * np.sin(turn), 14 * turn]) + squeeze * np.array(
        [-7, 0, 5.6]
    )
