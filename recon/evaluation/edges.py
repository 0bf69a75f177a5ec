"""Move an outline's border with the wall to where the image is half-way from blood to muscle.

A network leans to the sizes that it was trained on, by a fraction of a voxel. That is enough to lower an
ejection fraction by 0.01. The lid, which no edge shows, stays as it is.
"""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from recon.evaluation.cavity import BLOOD, CAVITY, WALL, Cavity

# In the outliner's voxels: the neighbours in a short-axis slice, and the reach of the blood's brightness.
_AROUND, _SHADING = (1, 3, 3), (3, 6, 6)
# The middle half of the step from muscle to blood counts as the edge, which keeps noise and ringing out.
_STEEPNESS, _BRIGHTEST_MUSCLE = 2.0, 0.7


def muscle_level(cavity: Cavity, image: np.ndarray) -> float | None:
    """The wall's brightness over the blood's, in an ``image`` on the cavity's grid; None if it is unclear."""
    is_deep = ndimage.minimum_filter(cavity.shares[WALL], _AROUND) > 0.8
    if is_deep.sum() < 50:
        return None
    level = float(np.median(_over_blood(cavity, image)[is_deep]))
    return level if level < _BRIGHTEST_MUSCLE else None


def on_edges(cavity: Cavity, image: np.ndarray, muscle: float) -> Cavity:
    whole, wall, blood = (cavity.shares[part] for part in (CAVITY, WALL, BLOOD))
    shown = np.clip(0.5 + _STEEPNESS * ((_over_blood(cavity, image) - muscle) / (1 - muscle) - 0.5), 0, 1)
    is_border = (ndimage.maximum_filter(blood, _AROUND) > 0.15) & (
        ndimage.minimum_filter(blood, _AROUND) < 0.9
    )
    # Only where a voxel holds nothing else does its brightness tell blood from muscle.
    more_blood = (shown - blood) * is_border * np.clip((whole + wall - 0.6) / 0.3, 0, 1)
    more_cavity = more_blood * (ndimage.minimum_filter(whole, _AROUND) < 0.9)
    return replace(
        cavity, shares=np.clip(cavity.shares + np.stack([more_cavity, -more_cavity, more_blood]), 0, 1)
    )


def _over_blood(cavity: Cavity, image: np.ndarray) -> np.ndarray:
    is_blood = (ndimage.minimum_filter(cavity.shares[BLOOD], _AROUND) > 0.9).astype(np.float32)
    total, weight = (
        ndimage.gaussian_filter(each, _SHADING, truncate=2.5) + 1e-4 for each in (image * is_blood, is_blood)
    )
    return image * weight / total
