"""The chest round the region."""

import numpy as np
import pytest
import torch

import recon
from recon.io.scan.grids import Grid, low_pass
from recon.model import background
from recon.operators.resample import fourier_resize
from tests.calibration.motion.test_cardiac import scan, solved
from tests.dense import random_complex, relative_error


@pytest.mark.slow
def test_the_edge_of_the_coarse_band_leaves_no_stripes_in_the_mean_image(monkeypatch):
    monkeypatch.setattr(background, "_SMALLEST_SIZE", 16)
    chest = recon.build_model(scan(0.7, True), solved(0.7, True)[0].settings)._view.region.background
    added = fourier_resize(sum(chest.coarse_change(phase, 0) for phase in range(8)), chest.grid.matrix)
    edge = torch.fft.fftn(added) * (1 - low_pass(added.shape, 0.36, 0.4))
    assert chest.motion.shape[2:] == (16, 16, 16) and added.norm() > 0
    assert edge.norm() < 1e-3 * torch.fft.fftn(added).norm()


def test_a_coarse_pulse_does_not_ring_across_the_chest():
    motion = torch.zeros(2, 1, 16, 16, 16, dtype=torch.complex64)
    motion[:, 0, 8, 8, 8] = torch.tensor([1, -1])
    change = background.Background(Grid.of((48,) * 3), [], motion).coarse_change(0, 0)
    shown = fourier_resize(change, (48,) * 3)
    sharp, far = fourier_resize(motion[0, 0], (48,) * 3), np.r_[:10, 38:48]
    assert shown[far].norm() < 0.6 * sharp[far].norm()
    assert relative_error(shown.sum(), sharp.sum()) < 1e-4


def test_a_beat_that_all_states_show_stays_and_the_streaks_of_single_states_go():
    pulse = torch.zeros(8, 4, 12, 12, 12, dtype=torch.complex64)
    pulse[..., 2:5, 2:5, 2:5] = torch.cos(torch.arange(8) * torch.pi / 4).view(8, 1, 1, 1, 1)
    streaks = 0.1 * random_complex(*pulse.shape).cfloat()
    shown = background._agreed_on(pulse + streaks - streaks.mean(0), Grid.of((12,) * 3)).mean(1)
    assert relative_error(shown[..., 2:5, 2:5, 2:5], pulse[:, 0, 2:5, 2:5, 2:5]) < 0.1
    assert shown[..., 8:].norm() < 0.05 * streaks.mean(1)[..., 8:].norm()
