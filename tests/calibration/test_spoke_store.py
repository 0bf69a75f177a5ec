"""The stored spokes' density weights, against the volume of a sphere."""

import numpy as np
import pytest
import torch

from recon.calibration.spoke_store import SpokeStore
from recon.calibration.spokes import SpokeSet
from recon.io.scan.grids import Grid
from recon.io.scan.phyllotaxis import phyllotaxis
from recon.runtime.frames import FrameSet
from recon.runtime.storage import Storage
from tests.ball import full_spokes

HEADER = Grid.of((16,) * 3)
TRAJECTORY = torch.from_numpy(full_spokes(phyllotaxis(610, 10, si_readout=False), HEADER.matrix))
# The second state has a third of the spokes.
FRAME = np.random.default_rng(0).choice(4, len(TRAJECTORY), p=[1 / 3, 1 / 6] * 2)


def stored(storage=None):
    def read(frame):
        rows = np.flatnonzero(frame == FRAME)
        return SpokeSet(rows, TRAJECTORY[rows], torch.ones(1, len(rows), 32, dtype=torch.complex64))

    return SpokeStore(FrameSet((2, 2), storage), read, TRAJECTORY[:64], 3e4, torch.device("cpu"))


def volume_within(radius, store, frames, grid, weights):
    """In the header's cells."""
    total, zoom = 0.0, grid.extent[0] / 16
    for batch, density in store.batches(frames, grid, weights):
        cycles = batch.nufft.points.norm(dim=0) * grid.matrix[0] / (2 * np.pi * zoom)
        total += float(density[cycles < radius].sum()) / zoom**3
    return total


@pytest.mark.parametrize(
    "grid", [HEADER, HEADER.resized([24] * 3), HEADER.resized([32] * 3).coarsened([20] * 3)]
)
def test_on_any_grid_all_spokes_fill_a_sphere_and_so_do_those_of_each_state(grid):
    store, sphere = stored(), 4 / 3 * np.pi * 4.25**3
    among_all, within_state = store.weights_on(HEADER.matrix)
    for frames, weights in ((range(4), among_all), ([0, 2], within_state), ([1, 3], within_state)):
        assert volume_within(4.25, store, frames, grid, weights) == pytest.approx(sphere, rel=0.04)


def test_the_weights_are_the_same_on_disk(tmp_path):
    on_disk = stored(Storage(torch.device("cpu"), 0, 0, tmp_path)).weights_on(HEADER.matrix)
    for found, wanted in zip(on_disk, stored().weights_on(HEADER.matrix), strict=True):
        assert all(torch.equal(found[frame], wanted[frame]) for frame in range(4))


def test_spokes_that_are_taken_leave_the_store():
    store = stored()
    assert torch.equal(store.taken(1).trajectory, TRAJECTORY[FRAME == 1])
    assert not store[1].samples.numel()
    assert store[0].samples.all()
