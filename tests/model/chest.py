"""A chest of balls in closed form: one that beats, a vessel that pulses, and fat beyond the field of view."""

import numpy as np

from recon import Geometry, RawScan
from recon.io.scan.phyllotaxis import phyllotaxis
from tests.ball import ball_signal, full_spokes

SIZE, FOV, PHASES = 24, 384.0, 4
HEART, VESSEL, FAT = (50, -40, 30), (-110, 100, -90), (250, 30, 0)


def radius(phase, beat=1):
    return 42 + 9 * beat * np.cos(2 * np.pi * phase / PHASES)


def chest_scan(heart=HEART, beat=1, fat=2, spokes=1600, states=2, noise=1500):
    """Each ball is seen by the three coils in its own way. The fat moves 12 mm with the breath."""
    geometry, random = Geometry((SIZE,) * 3, (FOV,) * 3), np.random.default_rng(0)
    trajectory = full_spokes(phyllotaxis(spokes // 10, 10, si_readout=False), geometry.matrix)
    bins = np.stack(divmod(random.permutation(spokes) % (PHASES * states), states), 1)
    k, phase = trajectory / FOV, bins[:, :1]
    breath = np.exp(-2j * np.pi * k[..., 0] * 12 * bins[:, 1:])
    balls = [
        (ball_signal(k, np.array(heart), radius(phase, beat)), [0.6, 0.8j, 0]),
        (
            ball_signal(k, np.array(VESSEL), 28 + 4 * beat * np.cos(2 * np.pi * phase / PHASES)),
            [0.6, 0.8j, 0],
        ),
        (fat * breath * ball_signal(k, np.array(FAT), 45), [0.36, 0.48j, 0.8]),
    ]
    samples = sum(signal[:, None] * np.array(gains)[:, None] for signal, gains in balls)
    samples = samples + noise * random.normal(size=(*samples.shape, 2)).view(complex)[..., 0]
    rows = np.arange(spokes)
    return RawScan(samples.astype("c8"), trajectory, geometry, rows, np.zeros(spokes, bool), bins=bins)


def distance(centre):
    """Of each voxel, in mm."""
    axes = np.ix_(*[(np.arange(SIZE) - SIZE // 2) * FOV / SIZE] * 3)
    return np.sqrt(sum((axis - middle) ** 2 for axis, middle in zip(axes, centre, strict=True)))


def blood():
    """The brightness of a ball of 1, in the units of the raw data."""
    return (FOV / SIZE) ** 3 * SIZE**1.5


def saved(scan, path):
    """As an array file, and the overrides that read it."""
    np.savez(path, kspace=scan.samples, trajectory=scan.trajectory, bins=scan.bins)
    return path, "arrays.bins=bins", f"fov_mm={FOV}", f"matrix={SIZE}"
