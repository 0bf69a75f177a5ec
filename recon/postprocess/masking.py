"""The air far round the body, which holds only streaks and noise."""

import numpy as np
import torch
from scipy.ndimage import maximum_filter
from scipy.spatial import ConvexHull, QhullError
from torch import Tensor

from recon.calibration.heart import BeatingHeart
from recon.scan.grids import Grid

# From phantoms of a torso. Tissue has this share of the heart's brightness, and of its neighbours', which
# ring.
_TISSUE_SHARE, _NEIGHBOURS = 0.12, 7
# Air fades out between these distances from it.
_NEAR_MM, _FAR_MM = 20.0, 40.0


def near_body(body: Tensor, own: Grid, heart: BeatingHeart, grid: Grid, voxel_mm: np.ndarray) -> Tensor:
    """On ``grid``: 1 in and near the convex hull of all tissue, lungs included, and 0 far from it.

    ``body`` is a magnitude on its ``own`` grid, which reaches beyond the field of view where it can.
    """

    def places(of: Grid) -> Tensor:
        return torch.cartesian_prod(*(of.positions(axis) * float(mm) for axis, mm in enumerate(voxel_mm)))

    nearby = torch.from_numpy(maximum_filter(body.numpy(), _NEIGHBOURS))
    tissue = body > _TISSUE_SHARE * nearby.clamp(min=body[heart.mask(own)].median())
    try:
        planes = torch.from_numpy(ConvexHull(places(own)[tissue.flatten()]).equations).float()
    except QhullError:  # a single slice
        return torch.ones(grid.matrix)
    beyond = torch.cat([(part @ planes[:, :3].T + planes[:, 3]).amax(1) for part in places(grid).split(4096)])
    return ((_FAR_MM - beyond) / (_FAR_MM - _NEAR_MM)).clamp(0, 1).view(grid.matrix)
