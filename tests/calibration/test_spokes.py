import numpy as np
import pytest
import torch

from recon.calibration.spokes import SpokeSet
from recon.io.scan.grids import Grid
from recon.io.scan.phyllotaxis import phyllotaxis
from recon.operators import NUFFT
from tests.ball import ball_signal, full_spokes
from tests.dense import relative_error

HEADER = Grid.of((12, 9, 10))


@pytest.mark.parametrize(
    "region", [(slice(1, 6), slice(3, 9), slice(2, 9)), (slice(-3, 14), slice(-1, 9), slice(0, 13))]
)
def test_a_grid_anywhere_sees_the_signal_of_its_voxels(region):
    random, grid = np.random.default_rng(0), HEADER.covering(region)
    k, image = random.uniform(-0.5, 0.5, (40, 3)) * HEADER.matrix, random.normal(size=grid.matrix)
    places = np.stack(np.mgrid[region], -1).reshape(-1, 3) - np.array(HEADER.matrix) // 2
    signal = np.exp(-2j * np.pi * (k / HEADER.matrix) @ places.T) @ image.ravel() / np.sqrt(HEADER.voxels)
    spokes = SpokeSet(np.arange(1), torch.tensor(k[None]).float(), torch.tensor(signal[None, None]).cfloat())
    trajectory, samples = spokes.flat(grid)
    assert relative_error(NUFFT(trajectory, grid.matrix)(torch.tensor(image).cfloat()), samples[0]) < 3e-3
    assert grid.within(HEADER) == region


def test_narrowed_spokes_keep_what_is_in_the_box_and_lose_what_is_far_from_it():
    header, near, far = Grid.of((32, 32, 32)), np.array([7.0, -5, 3]), np.array([7.0, -5, -19])
    box = header.covering((slice(17, 29), slice(5, 17), slice(13, 25)))
    k = full_spokes(phyllotaxis(3, 10, si_readout=False)[::10], header.matrix)  # nearly along z

    def blob(k, centre):
        return ball_signal(k / 32, centre, 2) * np.exp(-((k / 8) ** 2).sum(-1))

    samples = torch.tensor(blob(k, near) + blob(k, far))[None].cfloat()
    narrow = SpokeSet(np.arange(len(k)), torch.tensor(k), samples).narrowed(box, 20)
    assert narrow.samples.shape == (1, len(k), 20)
    assert relative_error(narrow.samples[0], blob(narrow.trajectory.numpy(), near)) < 0.01
