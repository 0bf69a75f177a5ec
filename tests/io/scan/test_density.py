import numpy as np
import pytest
import torch

from recon.io.scan.density import density_weights
from recon.io.scan.phyllotaxis import phyllotaxis
from recon.operators import NUFFT
from tests.ball import ball_signal, full_spokes

SIZE = 24
CUBE, SQUARE = (SIZE,) * 3, (SIZE, SIZE, 1)


def spiral():
    along = np.linspace(0, 1, 400)
    k = SIZE / 2 * along * np.exp(2j * np.pi * (4 * along + np.arange(4)[:, None] / 4))
    return np.stack([k.real, k.imag, 0 * k.real], -1).astype(np.float32)


def centre_out():
    directions = phyllotaxis(100, 10, si_readout=False)
    return full_spokes(np.concatenate([directions, -directions]), CUBE)[:, SIZE:]


def gridded_centre(trajectory, matrix, signal):
    weighted = torch.from_numpy(density_weights(trajectory, matrix) * signal).flatten()
    image = NUFFT(trajectory.reshape(-1, 3), matrix).H(weighted).real * np.sqrt(np.prod(matrix))
    return image[tuple(size // 2 for size in matrix)].item()


@pytest.mark.parametrize(
    ("trajectory", "matrix"),
    [(full_spokes(phyllotaxis(100, 10), CUBE), CUBE), (centre_out(), CUBE), (spiral(), SQUARE)],
    ids=["full spokes", "centre-out", "spiral"],
)
def test_a_gaussian_grids_to_its_true_height(trajectory, matrix):
    width, dimensions = 0.06, sum(size > 1 for size in matrix)
    signal = (2 * np.pi * width**2) ** (dimensions / 2) * np.exp(
        -2 * (np.pi * width) ** 2 * (trajectory**2).sum(-1)
    )
    assert gridded_centre(trajectory, matrix, signal) == pytest.approx(1, abs=0.12)


def test_a_ball_is_equally_bright_in_bins_of_unequal_size():
    heights = []
    for shots in (60, 100, 300):
        trajectory = full_spokes(phyllotaxis(shots, 12), CUBE)  # with the repeated SI readout
        taper = np.cos(np.pi * np.linalg.norm(trajectory, axis=-1) / SIZE) ** 2
        heights.append(gridded_centre(trajectory, CUBE, ball_signal(trajectory, np.zeros(3), 0.2) * taper))
    assert max(heights) / min(heights) < 1.05


def test_sparse_spokes_stay_on_the_plateau_and_an_empty_bin_has_no_weights():
    trajectory = full_spokes(phyllotaxis(2, 10), CUBE)
    assert density_weights(trajectory, CUBE).max() == pytest.approx(0.5, rel=1e-4)
    assert density_weights(trajectory[:0], CUBE).shape == (0, 2 * SIZE)
