"""The smooth, closed surface of an outline."""

import numpy as np
from nibabel.affines import apply_affine
from scipy import ndimage
from scipy.optimize import bisect
from skimage.measure import marching_cubes

_MARGIN, _GREYS = 4, 512


def surface_of(mask: np.ndarray, affine: np.ndarray) -> np.ndarray:
    """(n, 3, 3) triangles in RAS mm, anticlockwise from outside, with the volume of an (x, y, z) mask."""
    (box,) = ndimage.find_objects(mask.astype(np.uint8))
    block = np.pad(mask[box], _MARGIN).astype(np.float32)
    # Adding back some of what the blur took keeps thin walls and narrow vessels.
    blurred = ndimage.gaussian_filter(block, 1.1)
    field = 2 * blurred - ndimage.gaussian_filter(blurred, 1.1)
    field = np.rint(_GREYS * np.maximum(field, 0) / min(field.max(), 1))

    def triangles(level: float) -> np.ndarray:
        # Between two greys, no corner falls on a voxel, where it would merge with others.
        corners, faces, _, _ = marching_cubes(field, int(level) + 0.5, gradient_direction="ascent")
        return corners[faces].astype(float)

    def excess(level: float) -> float:
        return float(np.linalg.det(triangles(level)).sum() / 6 - block.sum())

    level = bisect(excess, 0, _GREYS - 1, xtol=1) if excess(_GREYS - 1) < 0 else _GREYS - 1
    surface = apply_affine(affine, triangles(level) + [span.start - _MARGIN for span in box])
    return surface if np.linalg.det(affine) > 0 else surface[:, ::-1]
