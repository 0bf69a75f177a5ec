import numpy as np
import pytest
import torch

from recon.calibration.spoke_store import SpokeStore
from recon.calibration.spokes import SpokeSet
from recon.io.scan.grids import Grid
from recon.io.scan.phyllotaxis import phyllotaxis
from recon.model import static
from recon.model.static import faint_detail, static_states
from recon.runtime.frames import FrameSet
from recon.solvers import Regularizer
from tests.ball import ball_signal, full_spokes
from tests.dense import random_complex, relative_error

NOISE = 0.01 * random_complex(32, 32, 32).to(torch.complex64)


def test_faint_detail_is_the_fine_part_of_noise():
    spectrum, wanted = torch.fft.fftn(faint_detail(NOISE)), torch.fft.fftn(NOISE)
    torch.testing.assert_close(spectrum[12:21], wanted[12:21], atol=1e-4, rtol=0)
    assert spectrum[:4, :4, :4].abs().max() < 1e-4
    assert not faint_detail(0 * NOISE).any()


def test_a_bright_vessel_is_no_faint_detail():
    vessel = torch.zeros_like(NOISE)
    vessel[:, 9, 20] = 1
    assert faint_detail(vessel + NOISE)[:, 9, 20].abs().max() < 0.02


@torch.no_grad()
def breathing_ball():
    """The static images of a ball of radius 8, which lies 3 voxels further along x in the second state."""
    grid = Grid.of((32,) * 3)
    spokes = full_spokes(phyllotaxis(233, 10, si_readout=False), grid.matrix)

    def read(state):
        rows = np.flatnonzero(np.arange(len(spokes)) // 10 % 2 == state)
        signal = ball_signal(spokes[rows] / 32, np.array([3 * state, 0, 0]), 8) / 32**1.5
        samples = torch.from_numpy(signal[None]) + 0.02 * random_complex(1, *signal.shape, seed=state)
        return SpokeSet(rows, torch.from_numpy(spokes[rows]), samples.cfloat())

    store = SpokeStore(
        states := FrameSet((1, 2)), read, torch.from_numpy(spokes[:64]), 1e9, torch.device("cpu")
    )
    return torch.stack(static_states(store, states, grid, None, Regularizer(spatial=0.003))[0]).real


@pytest.mark.parametrize("smallest", [76, 0], ids=["on the whole grid", "first on half of it"])
def test_each_state_has_its_ball_in_its_own_place(smallest, monkeypatch):
    monkeypatch.setattr(static, "_SMALLEST_SIZE", smallest)
    places = np.stack(np.indices((32,) * 3), -1) - 16
    for state, image in enumerate(breathing_ball().numpy()):
        radius = np.linalg.norm(places - (3 * state, 0, 0), axis=-1)
        assert abs(image[radius < 7] - 1).mean() < 0.03
        assert abs(image[(radius > 9) & (radius < 11)]).mean() < 0.03


def test_slabs_leave_no_seam(monkeypatch):
    whole = breathing_ball()
    monkeypatch.setattr(static, "_SLAB_VOXELS", 32**3 // 3)
    in_slabs = breathing_ball()
    assert 0 < relative_error(in_slabs, whole) < 0.005
    assert (in_slabs - whole).abs().max() < 0.01
