"""The closed-form scan of a uniform ball."""

import numpy as np

from recon import Geometry, RawScan, RunSettings
from recon.io.scan.phyllotaxis import phyllotaxis
from recon.solvers import VPALSettings


def ball_signal(k_per_mm, centre, radius):
    q = np.maximum(2 * np.pi * radius * np.linalg.norm(k_per_mm.astype(float), axis=-1), 1e-3)
    return (
        4 * np.pi * radius**3 * (np.sin(q) - q * np.cos(q)) / q**3 * np.exp(-2j * np.pi * k_per_mm @ centre)
    )


def full_spokes(directions, matrix):
    radius = (np.arange(2 * max(matrix)) - max(matrix)) / 2 / max(matrix)
    return (directions[:, None] * radius[:, None] * matrix).astype(np.float32)


def ball_scan(geometry=None, centre=(12, -20, 8), radius=50, spokes=600, gains=(1,), **fields):
    """``centre`` is in millimetres from the volume's centre, along its own axes."""
    geometry = geometry or Geometry((16, 16, 16), (200, 200, 200))
    trajectory = full_spokes(phyllotaxis(spokes // 10, 10, si_readout=False), geometry.matrix)
    signal = ball_signal(trajectory / np.array(geometry.fov_mm), np.array(centre), radius)
    samples = (signal[:, None] * np.array(gains)[:, None]).astype(np.complex64)
    return RawScan(samples, trajectory, geometry, np.arange(spokes), np.zeros(spokes, bool), **fields)


def quick_settings(iterations=6, **others):
    settings = RunSettings(solver=VPALSettings(max_iterations=iterations, tolerance=0), **others)
    settings.output.progress = settings.output.report = False
    return settings
