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


def two_pools(offsets, narrowed=1.0, shortened=1.0):
    """A ventricle that opens into an atrium, with no leaflet between them: the image, and labels 1 and 3.

    The apex and the atrium's roof stay, so the valve plane descends. The ventricle keeps narrowed^2 shortened
    of its volume.
    """
    along = offsets @ APEX
    across = (offsets - along[..., None] * APEX) / narrowed
    valve = 48 - 64 * shortened
    at_rest = (
        np.interp(along, [-200, -56, valve, 48, 200], [-200, -56, -16, 48, 200])[..., None] * APEX + across
    )
    inner = depth(at_rest - 8 * APEX, 22, 40), depth(at_rest + 30 * APEX, 21, 26)
    # The wall ends at the valve, and thickens so as to keep about its volume.
    outer = depth(at_rest - 8 * APEX, np.sqrt(22**2 + (30**2 - 22**2) / (narrowed**2 * shortened)), 48)
    wall = 0.25 * expit(1.5 * outer) * expit(1.5 * (along - valve))
    blood = expit(1.5 * np.maximum(*inner))
    return 0.05 + wall * (1 - blood) + 0.95 * blood, (blood > 0.5) * np.where(along > valve, 1, 3)
