"""What the background leaves unexplained round the heart: noise, and streaks along single spokes."""

import math

import torch
from torch import Tensor

from recon.calibration.coil_fit import power_of
from recon.calibration.spoke_store import SpokeStore
from recon.io.scan.grids import Grid

# A sample counts in full while its residual's power is within this many times the median at its radius. Noise
# in a few coils, averaged over seven samples, seldom goes beyond that.
_USUAL_POWER = 1.5
_FRAMES = 8


def noise_level(residuals: SpokeStore, grid: Grid, length: int) -> float:
    """In a voxel of a fully sampled image, from the outer half of k-space of readouts cut to ``length``."""
    stride = residuals.frames.count // _FRAMES + 1

    def of_frame(frame: int) -> Tensor:
        if frame % stride or not len(residuals[frame].rows):
            return torch.zeros(2)
        spokes = residuals[frame].narrowed(grid, length)
        trajectory, samples = spokes.flat(grid)
        radius, power = trajectory.norm(dim=1), power_of(samples) / len(samples)
        return torch.tensor([spokes.spacing(grid) * float(power[radius >= radius.max() / 2].median()), 1])

    power, frames = residuals.frames.total(of_frame).tolist()
    return math.sqrt(power / max(frames, 1))


def streak_weights(residual: Tensor) -> Tensor:
    """(readouts, samples) weights up to 1, from the (coils, readouts, samples) data's unexplained part.

    A spoke that runs along the edge of bright fat keeps much that no model caught, and would draw a streak.
    It is weighed as noise of that power would be. The beat leaves about as much in every direction.
    """
    if not residual.numel():
        return torch.ones(residual.shape[1:], device=residual.device)
    power = torch.nn.functional.avg_pool1d(power_of(residual), 7, 1, 3, count_include_pad=False)
    usual = _USUAL_POWER * power.median(0).values
    return torch.where((power > usual) & (usual > 0), usual / power, 1)
