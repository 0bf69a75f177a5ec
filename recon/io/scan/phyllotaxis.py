"""Spiral phyllotaxis: the order of 3D radial spokes in a free-running scan."""

import numpy as np

from recon.errors import ReconError

VARIANTS = ("original", "pole_to_pole", "continuous", "uniform")
_GOLDEN_ANGLE = np.pi * (3 - np.sqrt(5))


def phyllotaxis(shots: int, segments: int, variant: str = "original", si_readout: bool = True) -> np.ndarray:
    """Return the unit direction of every readout, in acquisition order.

    The M imaging spokes lie on one spiral: spoke n = 1..M has azimuth n times the golden angle and a polar
    angle that grows with n / M. Shot j takes every ``shots``-th of them, beginning with n = j + 1. Every
    direction depends on M, so compute all shots first and drop readouts afterwards.

    Parameters
    ----------
    shots, segments
        The number of interleaves, and of readouts in each, the superior-inferior (SI) readout included.
    variant
        ``original``: polar angle (pi / 2) sqrt(n / M), over one hemisphere. ``pole_to_pole``: that spiral,
        then its mirror image down to the other pole. ``continuous``: down to the other pole and back.
        ``uniform``: arccos(1 - n / M), which gives each spoke the same solid angle.
    si_readout
        Whether each shot begins with a readout along +z.

    Returns
    -------
    (shots * segments, 3), float64.
    """
    if variant not in VARIANTS:
        raise ReconError(f"There is no phyllotaxis variant {variant!r}. Choose one of {', '.join(VARIANTS)}.")
    per_shot = segments - si_readout
    if shots < 1 or per_shot < 1:
        raise ReconError(
            f"{shots} shots of {segments} segments hold no imaging spoke. "
            f"Use at least 1 shot and {1 + si_readout} segments."
        )
    n = np.arange(1, shots * per_shot + 1).reshape(per_shot, shots).T
    polar, azimuth = _polar_angle(n / n.size, variant), n * _GOLDEN_ANGLE
    directions = np.zeros((shots, segments, 3))
    directions[..., 2] = 1
    spokes = directions[:, int(si_readout) :]
    spokes[..., 0] = np.sin(polar) * np.cos(azimuth)
    spokes[..., 1] = np.sin(polar) * np.sin(azimuth)
    spokes[..., 2] = np.cos(polar)
    return directions.reshape(-1, 3)


def _polar_angle(progress: np.ndarray, variant: str) -> np.ndarray:
    if variant == "uniform":
        return np.arccos(1 - progress)
    # The other variants cross one, two or four quarter circles, leaving and reaching a pole as a square root.
    quarters = progress * {"original": 1, "pole_to_pole": 2, "continuous": 4}[variant]
    pole = 2 * np.round(quarters / 2)
    return np.pi / 2 * (pole + np.sign(quarters - pole) * np.sqrt(abs(quarters - pole)))
