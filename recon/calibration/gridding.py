"""What all spokes together give: coarse images of the coils, and a static image."""

from collections.abc import Callable

import torch
from torch import Tensor

from recon.calibration.coil_maps import calibration_matrix, calibration_window
from recon.io.scan.density import add_density, divide_by_density, empty_density
from recon.io.scan.grids import shape, smoothed
from recon.operators import NUFFT
from recon.solvers import Measurements

_MOST_GAIN = 1e2


def gridded_image(data: Measurements, factors: Callable[[int], Tensor]) -> Tensor:
    """(x, y, z) S^H F^H W b of all frames together, given their ``joint_factors``."""

    def add(total: Tensor, frame: int) -> None:
        total += data.adjoint(frame, data.frame_samples[frame] * factors(frame))

    return data.frames.accumulate(
        lambda: torch.zeros(data.matrix, dtype=torch.complex64, device=data.device), add
    )


def joint_factors(data: Measurements, spacing: float, device: torch.device) -> Callable[[int], Tensor]:
    """What turns a frame's density weights into its weights among the spokes of all frames.

    ``spacing`` is the distance between the samples of a readout, which limits the weights.
    """
    matrix = shape(data.matrix)

    def sampling(frame: int) -> tuple[Tensor, Tensor]:
        return data.trajectory(frame).to(device), data.root_weights[frame].square().to(device)

    if data.frames.count == 1:
        return lambda frame: torch.ones_like(data.root_weights[frame])
    density = data.frames.accumulate(
        lambda: empty_density(matrix, device), lambda grid, frame: add_density(grid, matrix, *sampling(frame))
    )

    def factors(frame: int) -> Tensor:
        points, own = sampling(frame)
        # Never far above its own, so that a readout that counts for little does so here too.
        most = (_MOST_GAIN * own).clamp_(max=spacing)
        joint = divide_by_density(density, matrix, points, own).clamp_(max=most)
        return torch.where(own > 0, joint / own, 0).to(data.device)

    return factors


def coil_images(data: Measurements, factors: Callable[[int], Tensor], device: torch.device) -> Tensor:
    """(coils, x, y, z) at calibration size, made on ``device`` and returned on the host."""
    matrix, coils = shape(data.matrix), data.frame_samples.shape_of(data.frames.owned[0])[0]
    small = calibration_matrix(matrix)

    def add(total: Tensor, frame: int) -> None:
        trajectory = data.trajectory(frame).to(device)
        window = calibration_window(trajectory, matrix)
        weights = window * (data.root_weights[frame] * factors(frame)).to(device)
        central = window.nonzero()[:, 0]
        samples = data.frame_samples[frame].to(device)[:, central] * weights[central]
        total += NUFFT(trajectory[central], small).adjoint(samples)

    def zeros() -> Tensor:
        return torch.zeros((coils, *small), dtype=torch.complex64, device=device)

    return data.frames.accumulate(zeros, add).cpu()


def mean_sampling(data: Measurements, device: torch.device) -> Tensor:
    """(x, y, z) in an FFT's order: the density weights in each cell of k-space, averaged over the frames."""

    def add(total: Tensor, frame: int) -> None:
        points, weights = data.trajectory(frame).to(device), data.root_weights[frame].square().to(device)
        add_density(total, shape(data.matrix), points, weights)

    total = data.frames.accumulate(lambda: torch.zeros(data.matrix, device=device), add)
    return smoothed(total / data.frames.count, 1.0, "wrap").cpu()
