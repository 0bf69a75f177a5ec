"""A free-running scan of balls in closed form: a heart that beats and breathes, in a still chest."""

from dataclasses import replace
from functools import cache

import numpy as np

from recon import Geometry, RawScan
from recon.gating import Gating, MotionSignals
from recon.gating.bins import respiratory_bins
from recon.io.scan.phyllotaxis import phyllotaxis
from tests.ball import ball_signal, full_spokes

FOV, PHASES, SECONDS = 192.0, 3, 40
HEART, BEAD, STILL = np.array([10, -8, 5]), np.array([14, -8, -38]), np.array([-52, 30, 8])
#: Millimetres on full inspiration.
TRAVEL = np.array([3.0, -4, -11])
GAINS, WAVE_GAINS, WAVE = np.array([0.6, 0.8j]), np.array([0.35j, 0.3]), np.array([0.5, 0.3, 0.4]) / FOV


def breath(time):
    return np.sin(np.pi * time / 3.7) ** 4


def phase(time):
    return time / 0.83 % 1


@cache
def patient(size=28, shots=300, depth=1.0, stretch=0.0, held_after=np.inf, filling=0.0, wide=False):
    """On full inspiration the heart is longer by the share ``stretch``, and ``filling`` mm wider.

    The bead is part of the heart. A ``wide`` one has an arm beyond the field of view, and the ``true_maps``.
    """
    geometry, rows = Geometry((size,) * 3, (FOV,) * 3), np.arange(10 * shots)
    trajectory, time = full_spokes(phyllotaxis(shots, 10), geometry.matrix), rows * SECONDS / len(rows)
    k, inhaled = trajectory / FOV, np.where(time < held_after, breath(time), 1)[:, None]
    scale = 1 + stretch * inhaled[..., None] * [0, 0, 1]
    radius = 24 + 4 * np.cos(2 * np.pi * np.floor(PHASES * phase(time)) / PHASES)[:, None]

    def body(k):
        heart = ball_signal(k * scale, np.zeros(3), radius + filling * inhaled)
        heart += 2 * ball_signal(k * scale, BEAD - HEART, 6)
        heart += 0.6 * ball_signal(k * scale, np.array([-4, 6, 36]), 11)
        heart *= scale[..., 2] * np.exp(-2j * np.pi * (k @ HEART + depth * inhaled * (k @ TRAVEL)))
        chest = ball_signal(k, STILL, 14) + 0.3 * ball_signal(k, np.zeros(3), 90)
        return heart + chest + (ball_signal(k, np.array([140, 0, 0]), 25) if wide else 0)

    samples = body(k)[:, None] * GAINS[:, None]
    if wide:
        samples += body(k - WAVE)[:, None] * WAVE_GAINS[:, None]
    samples = samples + 600 * np.random.default_rng(0).normal(size=(*samples.shape, 2)).view(complex)[..., 0]
    return RawScan(samples.astype("c8"), trajectory, geometry, rows, rows % 10 == 0, time)


def true_maps(size=28):
    places = (np.stack(np.indices((size,) * 3), -1) - size // 2) * FOV / size
    return GAINS[:, None, None, None] + WAVE_GAINS[:, None, None, None] * np.exp(2j * np.pi * places @ WAVE)


def true_gating(scan, states=4):
    """With a respiratory signal that is not proportional to the depth, as a measured one is not."""
    time, used = scan.time_s, ~scan.navigator
    signal = breath(time) - 0.2 * breath(time) ** 2
    cardiac = np.where(used, (PHASES * phase(time)).astype(int), -1)
    signals = MotionSignals(time, np.zeros((len(time), 4)), 3 * signal - 1, None)
    return Gating("self", cardiac, respiratory_bins(signal, used, states), (PHASES, states), signals=signals)


def disturbed(scan, shifts=(), fade=0.0):
    """``shifts`` has pairs of a time, and the millimetres by which the body then moves."""
    place = sum(
        ((scan.time_s >= at)[:, None] * np.array(by) for at, by in shifts), np.zeros((scan.readouts, 3))
    )
    factor = np.exp(-2j * np.pi * np.einsum("rsd,rd->rs", scan.trajectory / FOV, place))
    factor *= (1 - fade) ** (scan.time_s / SECONDS)[:, None]
    return replace(scan, samples=(scan.samples * factor[:, None]).astype("c8"))


def centre_of(image, near, reach):
    """Of what is brighter than the chest within ``reach`` mm of a place."""
    size = len(image)
    places = (np.stack(np.indices(image.shape), -1) - size // 2) * FOV / size
    weights = (image - 0.45).clip(0) * (np.linalg.norm(places - near, axis=-1) < reach)
    return np.tensordot(weights, places, 3) / weights.sum()
