"""The region round a beat, on balls in closed form."""

import numpy as np
import pytest

import recon
from recon.io.scan.phyllotaxis import phyllotaxis
from tests.ball import ball_signal, full_spokes, quick_settings

SIZE, FOV = 32, 320.0


def region_mm(scale):
    """Of a bright ventricle, with an atrium and an artery that the coil sees a third as well."""
    geometry, random, spokes = recon.Geometry((SIZE,) * 3, (FOV,) * 3), np.random.default_rng(0), 2400
    trajectory = full_spokes(phyllotaxis(spokes // 10, 10, si_readout=False), geometry.matrix)
    phase = random.permutation(spokes) % 6
    beat = 1 + 0.15 * np.cos(2 * np.pi * phase[:, None] / 6)
    balls = [(1, (0, -40, -40), 40 * beat), (0.35, (0, 15, -10), 30 / beat), (0.35, (0, 25, 40), 25 / beat)]
    samples = sum(
        gain * ball_signal(trajectory / FOV, scale * np.array(at), scale * mm) for gain, at, mm in balls
    )
    samples = samples + 300 * random.normal(size=(*samples.shape, 2)) @ [1, 1j]
    rows, bins = np.arange(spokes), np.stack([phase, 0 * phase], 1)
    scan = recon.RawScan(samples[:, None].astype("c8"), trajectory, geometry, rows, rows < 0, bins=bins)
    voxels = recon.estimate_roi(scan, settings=quick_settings(1)).voxels
    return (np.array([[each.start, each.stop - 1] for each in voxels]) - SIZE // 2) * FOV / SIZE


@pytest.mark.parametrize("scale", [1, 0.6])
@pytest.mark.slow
def test_the_region_holds_all_that_beats_and_not_much_more(scale):
    low, high = region_mm(scale).T
    first, last = scale * np.array([[-46, -86, -86], [46, 54, 69]])
    assert (low - 5 <= first).all() and (high + 5 >= last).all()  # a voxel is 10 mm wide
    assert (high - low <= last - first + 60 + 50 * scale).all()  # the margin is three voxels at least
