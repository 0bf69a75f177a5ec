import numpy as np
import pytest
import twixtools

from recon.gating.screening.statistics import find_spikes
from recon.io import read_scan
from tests.gating.patient import spokes


def spiked(samples, k):
    return find_spikes(np.square(abs(samples), dtype=float).sum(1), k)


def box(k):
    return np.sinc(0.6 * k).prod(-1)


def grid(k):
    return sum(np.exp(-2j * np.pi * k[..., 0] * x) for x in np.arange(-0.4, 0.41, 0.05)) * np.sinc(k[..., 1])


def ball(k):
    q = np.maximum(2.5 * np.linalg.norm(k, axis=-1), 1e-2)
    return 3 * (np.sin(q) - q * np.cos(q)) / q**3


def trajectory(kind):
    line, turn = np.arange(-64, 64) / 2, np.linspace(0, 1, 1500)
    if kind in ("3d", "centre-out"):
        return spokes(34, 12)[:, None] * line[64 * (kind != "3d") :, None]
    plane = {
        "2d": np.exp(1j * np.pi * np.arange(100)[:, None] / 100) * line,
        "spiral": 32 * turn * np.exp(2j * np.pi * (4 * turn + np.arange(8)[:, None] / 8)),
        "cartesian": line + 1j * np.arange(-32, 32)[:, None],
    }[kind]
    return np.stack([plane.real, plane.imag, 0 * plane.real], -1)


def acquire(shape, k, coils=2, noise=1e-3):
    hiss = np.random.default_rng(0).normal(size=(len(k), coils, k.shape[1], 2)) @ [1, 1j]
    return (shape(k)[:, None] + noise * hiss).astype(np.complex64)


KINDS = ["3d", "centre-out", "2d", "spiral", "cartesian"]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("shape", [box, grid, ball])
@pytest.mark.parametrize("noise", [0, 1e-3, 10])
def test_clean_scans_raise_no_alarm(kind, shape, noise):
    k = trajectory(kind)
    assert not spiked(acquire(shape, k, 1, noise), k).any()


@pytest.mark.parametrize("kind", KINDS)
def test_spikes_are_found_wherever_they_fall(kind):
    k = trajectory(kind)
    samples = acquire(ball, k)
    samples[1, :, -1] += 0.1
    samples[3, 0, -30:-27] += 0.5j
    samples[5, :, np.linalg.norm(k[5], axis=1).argmin() + 20] += 30
    assert list(np.flatnonzero(spiked(samples, k))) == [1, 3, 5]


def test_many_spikes_do_not_hide_each_other():
    k, rng = trajectory("3d"), np.random.default_rng(2)
    samples, rows = acquire(ball, k), np.arange(1, 408, 6)
    samples[rows, :, rng.integers(0, 45, len(rows))] += 10 ** rng.uniform(-0.5, 2, (len(rows), 1))
    assert np.array_equal(np.flatnonzero(spiked(samples, k)), rows)


@pytest.mark.parametrize("count", [1, 2])
def test_tiny_and_silent_blocks(count):
    k = trajectory("3d")[:count]
    assert spiked(acquire(ball, k), k).tolist() == [False] * count
    assert spiked(0 * acquire(ball, k), k).tolist() == [False] * count


def test_other_peoples_scans_raise_no_alarm(shared):
    lung = np.load(shared / "data/lung_3d_radial/ksp_g.npy").transpose(1, 0, 2)
    assert not spiked(lung, 56 * np.load(shared / "data/lung_3d_radial/coord_g.npy")).any()

    spiral = read_scan(shared / "data/spiral_ismrmrd/signals_spiralout_clean_slc30.h5")
    rows = np.arange(spiral.readouts)
    assert not spiked(spiral.samples[rows], spiral.trajectory[rows]).any()

    blocks = twixtools.read_twix(str(shared / "data/cartesian_ve11_twix/gre.dat"), verbose=False)[-1]["mdb"]
    lines = np.stack([block.data for block in blocks if block.is_image_scan()])
    k = np.stack(np.broadcast_arrays(np.arange(-160, 160) / 2, np.arange(-80, 80)[:, None], 0), -1)
    assert not spiked(lines, k).any()
