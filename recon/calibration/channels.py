"""Noise whitening and coil compression, as one matrix that is applied while the data are read."""

import logging
import math
from dataclasses import dataclass

import numpy as np
import torch

from recon.errors import ReconError
from recon.io.scan.density import density_weights, in_band
from recon.io.scan.raw import RawScan
from recon.settings import CoilSettings

log = logging.getLogger(__name__)

# A channel with less than this share of the median noise variance is disconnected.
_DEAD_VARIANCE = 1e-6
_SAMPLED_VALUES = 2**20


def can_whiten(noise: np.ndarray | None) -> bool:
    return noise is not None and noise.shape[1] >= 4 * len(noise) and bool(noise.any())


def whitening_matrix(noise: np.ndarray) -> np.ndarray:
    """(live channels, coils) matrix that gives the (coils, samples) noise unit covariance.

    Dead channels and duplicated ones are left out rather than amplified.
    """
    noise = noise.astype(np.complex128)
    variances, directions = np.linalg.eigh(noise @ noise.conj().T / noise.shape[1])
    live = variances > _DEAD_VARIANCE * np.median(variances[variances > 1e-12 * variances[-1]])
    if not live.all():
        log.warning("%d of %d channels are dead, and are left out.", (~live).sum(), len(live))
    return (directions[:, live] / np.sqrt(variances[live])).conj().T


def _coils_to_keep(energies: np.ndarray, settings: CoilSettings) -> int:
    """Of principal components with these descending energies."""
    held = np.cumsum(energies) / energies.sum()
    return min(int(np.searchsorted(held, settings.energy)) + 1, settings.max_virtual, len(held))


def compression_matrix(samples: np.ndarray, settings: CoilSettings, keep_all: bool = False) -> np.ndarray:
    """(virtual coils, coils) principal components of the (coils, samples) data, the strongest first."""
    samples = samples.astype(np.complex128)
    energies, directions = np.linalg.eigh(samples @ samples.conj().T)
    count = len(energies) if keep_all else _coils_to_keep(energies[::-1], settings)
    kept = directions[:, ::-1][:, :count]
    # An eigenvector's phase is arbitrary; fixing it makes the complex image repeatable.
    largest = kept[abs(kept).argmax(0), np.arange(count)]
    return (kept * (abs(largest) / largest)).conj().T


def virtual_coil_matrix(
    samples: np.ndarray, noise: np.ndarray | None, settings: CoilSettings, keep_all: bool = False
) -> np.ndarray:
    """Whitening followed by compression, scaled so that the (coils, samples) data keep their energy.

    The data should be weighted by the root of their density, so that their energy is the image's.
    """
    if not samples.any():
        raise ReconError("The scan holds only zeros. Check that the file was exported with its data.")
    matrix = np.eye(len(samples), dtype=np.complex128)
    if settings.whiten and noise is not None:
        if can_whiten(noise):
            matrix = whitening_matrix(noise)
        else:
            log.warning("The noise measurement is empty or too short, so the channels are not whitened.")
    white = matrix @ samples
    gain = np.linalg.norm(samples.astype(np.complex128)) / np.linalg.norm(white)
    return gain * compression_matrix(white, settings, keep_all) @ matrix


@dataclass(frozen=True, eq=False)
class Channels:
    """The (virtual coils, coils) matrix for the raw data, and the gain in it that brings them near 1."""

    matrix: np.ndarray
    gain: float

    def compressed(self, signal: np.ndarray, settings: CoilSettings) -> "Channels":
        """The fewest combinations of these that hold the (virtual coils, samples) signal."""
        return Channels((compression_matrix(signal, settings) @ self.matrix).astype(np.complex64), self.gain)


def choose_channels(scan: RawScan, used: np.ndarray, settings: CoilSettings) -> tuple[Channels, Channels]:
    """All whitened channels, the strongest first, and those that hold the whole image's signal.

    Both come from a sample of the readouts ``used``.
    """
    count = min(len(used), max(1, _SAMPLED_VALUES // math.prod(scan.samples.shape[1:])))
    rows = np.sort(np.random.default_rng(0).choice(used, count, replace=False))
    samples, trajectory, grid = scan.samples[rows], scan.trajectory[rows], scan.geometry.matrix
    weights = density_weights(trajectory, grid, in_band(torch.tensor(trajectory), grid).numpy())
    weighted = np.moveaxis(samples * np.sqrt(weights[:, None]), 1, 0).reshape(scan.coils, -1)
    kept = np.setdiff1d(np.arange(scan.coils), scan.screening.channels if scan.screening else [])
    noise = None if scan.noise is None else scan.noise[kept]
    matrix = virtual_coil_matrix(weighted[kept], noise, settings, keep_all=True) @ np.eye(scan.coils)[kept]
    count = _coils_to_keep(np.linalg.norm(matrix @ weighted, axis=1) ** 2, settings)
    gain = 1 / float(abs(weighted).max())
    matrix = (gain * matrix).astype(np.complex64)
    return Channels(matrix, gain), Channels(matrix[:count], gain)
