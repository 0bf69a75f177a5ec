"""Signal from beyond the field of view, against a closed form."""

import numpy as np
import pytest
import torch

from recon import Geometry, RawScan
from recon.calibration.outer_volume import fit_outer_volume
from recon.calibration.spoke_store import SpokeStore
from recon.calibration.spokes import SpokeSet
from recon.calibration.survey import widened
from recon.gating import Gating
from recon.io.scan.grids import Grid
from recon.io.scan.phyllotaxis import phyllotaxis
from recon.operators.resample import fourier_resize
from recon.runtime.frames import FrameSet
from tests.ball import ball_signal, full_spokes


@pytest.mark.parametrize("segments", [8, 12, 22])
def test_all_axes_are_widened_however_many_readouts_are_used(segments):
    """Readouts at a stride of whole shots would all lie on one cone."""
    geometry, rows = Geometry((8, 8, 8), (200.0,) * 3), np.arange(144 * segments)
    trajectory = full_spokes(phyllotaxis(144, segments), geometry.matrix)
    scan = RawScan(np.ones((len(rows), 1, 16), "c8"), trajectory, geometry, rows, rows % segments == 0)
    imaging = rows[~scan.navigator]
    for first in range(segments):
        for count in range(64 * (segments - 3), 64 * (segments + 1), 32):
            assert widened(scan, imaging[first:][:count]).matrix == (16, 16, 16)


def test_a_bright_back_beyond_the_grid_leaves_no_stripes_in_it():
    header = Grid.of((32, 32, 32))
    k = full_spokes(phyllotaxis(300, 10, si_readout=False), header.matrix)
    # A flat ellipsoid of brightness 1, in voxels.
    squeeze = np.array([1, 0.12, 1])
    signal = squeeze.prod() * ball_signal(k / 32 * squeeze, np.array([0, 26, 0]) / squeeze, 16) / 32**1.5
    rows = np.arange(len(k))
    spokes = SpokeSet(rows, torch.tensor(k), torch.tensor(signal[None]).cfloat())
    store = SpokeStore(
        FrameSet((1, 1)), lambda frame: spokes, spokes.trajectory[:64], 1e9, torch.device("cpu")
    )
    gating = Gating("self", 0 * rows, 0 * rows, (1, 1))
    outer = fit_outer_volume(store, gating, header.resized([64] * 3), header.resized([36] * 3))
    # What is subtracted, along a line through the chest and the back. The chest is empty.
    line = fourier_resize(outer.images[0][0], (64, 64, 64))[32, :, 32].abs()
    assert line.argmax() == pytest.approx(32 + 26, abs=1)
    assert line[20:44].max() < 0.01 * line.max()
