"""What all spokes together give: coarse images of the coils, and a static image."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from recon.calibration.coil_maps import calibration_matrix, calibration_window
from recon.operators import NUFFT
from recon.scan.density import add_density, divide_by_density, empty_density
from recon.scan.grids import shape
from recon.solvers import Measurements

_MOST_GAIN = 1e2


def gridded_image(data: Measurements, factors: Callable[[int], Tensor]) -> Tensor:
    """(x, y, z) S^H F^H W b of all frames together, given their ``joint_factors``."""

    def add(total: Tensor, frame: int) -> None:
        total += data.adjoint(frame, data.samples[frame] * factors(frame))

    return data.frames.accumulate(
        lambda: torch.zeros(data.matrix, dtype=torch.complex64, device=data.device), add
    )


def joint_factors(data: Measurements, spacing: float) -> Callable[[int], Tensor]:
    """What turns a frame's density weights into its weights among the spokes of all frames.

    ``spacing`` is the distance between the samples of a readout, which limits the weights.
    """
    matrix = shape(data.matrix)

    def sampling(frame: int) -> tuple[np.ndarray, np.ndarray]:
        return data.trajectory(frame).cpu().numpy(), data.root_weights[frame].square().cpu().numpy()

    if data.frames.count == 1:
        return lambda frame: torch.ones_like(data.root_weights[frame])
    density = data.frames.accumulate(
        lambda: torch.from_numpy(empty_density(matrix)),
        lambda grid, frame: add_density(grid.numpy(), matrix, *sampling(frame)),
    ).numpy()

    def factors(frame: int) -> Tensor:
        points, own = sampling(frame)
        # Never far above its own, so that a readout that counts for little does so here too.
        joint = np.minimum(
            divide_by_density(density, matrix, points, own), np.minimum(spacing, _MOST_GAIN * own)
        )
        return torch.from_numpy(np.divide(joint, own, out=joint, where=own > 0)).to(data.device)

    return factors


def coil_images(data: Measurements, factors: Callable[[int], Tensor]) -> Tensor:
    """(coils, x, y, z) at calibration size."""
    matrix, coils = shape(data.matrix), data.samples.shape_of(data.frames.owned[0])[0]
    small = calibration_matrix(matrix)

    def add(total: Tensor, frame: int) -> None:
        trajectory = data.trajectory(frame).cpu()
        window = torch.from_numpy(calibration_window(trajectory.numpy(), matrix))
        weights, central = window * (data.root_weights[frame] * factors(frame)).cpu(), window > 0
        total += NUFFT(trajectory[central], small).adjoint(
            data.samples[frame].cpu()[:, central] * weights[central]
        )

    return data.frames.accumulate(lambda: torch.zeros((coils, *small), dtype=torch.complex64), add)
