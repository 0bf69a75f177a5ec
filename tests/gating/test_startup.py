import numpy as np
import pytest

from recon.gating import gate
from recon.gating.bins import startup_readouts
from recon.io.scan.geometry import Geometry
from recon.io.scan.raw import RawScan


def dropped(level):
    count = len(level)
    level = level * np.random.default_rng(0).normal(1, 0.01, count)
    samples = np.broadcast_to(level[:, None, None], (count, 1, 3)).astype(np.complex64)
    scan = RawScan(
        samples, np.zeros((count, 3, 3)), Geometry((8,) * 3, (1.0,) * 3), np.arange(count), level < 0
    )
    return startup_readouts(scan, np.arange(count))


@pytest.mark.parametrize("excess", [1.5, 0.3, -0.8])
def test_a_transient_goes_until_it_is_within_three_percent(excess):
    level = 1 + excess * np.exp(-np.arange(20_000) / 150)
    assert dropped(level) == pytest.approx(150 * np.log(abs(excess) / 0.03), rel=0.25)


def test_drift_does_not_prolong_a_transient():
    level = np.linspace(1, 0.75, 100_000) + np.exp(-np.arange(100_000) / 150)
    assert dropped(level) == pytest.approx(150 * np.log(1 / 0.03), rel=0.25)


def test_no_more_than_a_tenth_goes():
    assert dropped(1 + 2 * np.exp(-np.arange(3000) / 100)) == 300


@pytest.mark.parametrize(
    "level",
    [
        np.ones(5000),
        np.exp(-np.arange(5000) / 1500),
        np.exp(-np.arange(5000) / 400),
        np.exp(-np.arange(5000) / 5000),
        np.linspace(1, 0.7, 5000),
        1 + np.exp(-np.arange(400) / 10),
    ],
    ids=["steady", "decay", "quick decay", "slow decay", "drift", "short scan"],
)
def test_nothing_goes(level):
    assert dropped(level) == 0


def test_measured_xenon_keeps_every_spoke(shared):
    samples = np.load(shared / "data/lung_3d_radial/ksp_g.npy").transpose(1, 0, 2)
    trajectory = 56 * np.load(shared / "data/lung_3d_radial/coord_g.npy")
    scan = RawScan(
        samples, trajectory, Geometry((56,) * 3, (300.0,) * 3), np.arange(950), np.zeros(950, bool)
    )
    assert len(gate(scan).frames()[0]) == 950
