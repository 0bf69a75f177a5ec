"""What coil maps leave unexplained, on balls whose signal is a formula."""

import numpy as np
import pytest
import torch

from recon.calibration import misfit
from recon.calibration.misfit import fit_misfit
from recon.calibration.roi import RegionOfInterest, middle_of
from recon.calibration.spoke_store import SpokeStore
from recon.calibration.spokes import SpokeSet
from recon.io.scan.grids import Grid
from recon.io.scan.phyllotaxis import phyllotaxis
from recon.runtime.frames import FrameSet
from tests.ball import ball_signal, full_spokes
from tests.dense import relative_error

HEADER = Grid.of((20,) * 3)
GRID = HEADER.resized((22,) * 3)
MAPS = np.array([0.8, 0.6j])


@pytest.mark.parametrize(("smallest", "matrix"), [(96, 32), (0, 24)])
def test_fat_that_the_maps_miss_is_taken_out_and_the_hearts_own_detail_stays(smallest, matrix, monkeypatch):
    monkeypatch.setattr(misfit, "_SMALLEST_SIZE", smallest)
    trajectory = full_spokes(phyllotaxis(200, 10, si_readout=False), HEADER.matrix)

    def seen(gains, centre, radius):
        signal = ball_signal(trajectory / 20, np.array(centre), radius)
        return torch.from_numpy(np.multiply.outer(gains, signal)).cfloat()

    detail = seen(MAPS, (1, 0, 0), 1.5)
    fat = seen([3, -2], (0, -8, 2), 1.5) + seen([1, 2], (12.5, 0, 0), 1.5)
    spokes = SpokeSet(np.arange(len(trajectory)), torch.from_numpy(trajectory), detail + fat)
    store = SpokeStore(FrameSet((1, 1)), lambda _: spokes, spokes.trajectory[:64], 1e7, torch.device("cpu"))
    maps = torch.from_numpy(MAPS).cfloat().view(2, 1, 1, 1).expand(2, *GRID.matrix)
    heart = middle_of(RegionOfInterest((slice(4, 16),) * 3), HEADER)
    wide, images = fit_misfit(store, GRID, maps, heart)
    store.subtract(wide, lambda _: images)
    assert wide.matrix == (matrix,) * 3
    assert relative_error(store[0].samples, detail) < 0.15 * relative_error(detail + fat, detail)
