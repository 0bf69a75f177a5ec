"""From an image to k-space: receive coils, radial spokes and noise."""

import tempfile
import weakref
from collections.abc import Iterator

import numpy as np
import torch

from recon.operators import NUFFT

COIL_WIDTH_MM = 150.0

MEMORY_LIMIT_BYTES = 2**28


class SpokeTrajectory:
    """The trajectory of full spokes along ``directions``, in cycles per field of view, made when indexed."""

    def __init__(self, directions: np.ndarray, matrix: int, oversampling: int) -> None:
        samples = matrix * oversampling
        self._directions = directions.astype(np.float32)
        self._radii = ((np.arange(samples) - samples // 2) / oversampling).astype(np.float32)
        self.shape = (len(directions), samples, 3)

    def __getitem__(self, rows: np.ndarray, /) -> np.ndarray:
        return self._directions[rows][..., None, :] * self._radii[:, None]


class Coils:
    """Surface coils that ring the chest at alternating heights: Gaussians with a linear phase.

    Their root sum of squares is 1 at the centre or, if ``flat``, everywhere. A single coil is uniform.
    """

    def __init__(self, count: int, rng: np.random.Generator, flat: bool = False) -> None:
        self.count, self._flat = count, flat
        angle = 2 * np.pi * (np.arange(count) + 0.5 + rng.uniform(-0.15, 0.15, count)) / count
        height = 55.0 * (-1) ** np.arange(count)
        self._centres = np.stack([135 * np.sin(angle), -115 * np.cos(angle), height], axis=1)[..., None]
        self._gains = np.exp(2j * np.pi * rng.random(count)).astype(np.complex64) / count**0.5
        self._twists = rng.normal(0, 0.006, (count, 3, 1))  # radians per mm

    def sensitivities(self, matrix: int, fov_mm: float) -> Iterator[np.ndarray]:
        """One new (x, y, z) complex64 array per coil."""
        if self.count == 1:
            yield np.ones((matrix,) * 3, np.complex64)
            return
        ticks = (np.arange(matrix) - matrix // 2) * fov_mm / matrix
        falloff = (self._centres**2 - (ticks - self._centres) ** 2) / (2 * COIL_WIDTH_MM**2)
        profiles = np.exp(falloff + 1j * self._twists * ticks).astype(np.complex64)
        if self._flat:
            power = np.abs(profiles.transpose(1, 0, 2)) ** 2
            shading = np.sqrt(np.einsum("cx,cy,cz->xyz", *power) / self.count)
        for gain, (x, y, z) in zip(self._gains, profiles, strict=True):
            sensitivity = (gain * x[:, None] * y)[..., None] * z
            yield sensitivity / shading if self._flat else sensitivity


def encode(image: np.ndarray, coils: Coils, trajectory: np.ndarray, matrix: int, fov_mm: float) -> np.ndarray:
    """Sample each coil's view of ``image`` along a (readouts, samples, 3) trajectory.

    The image may be finer than ``matrix``. The result, (readouts, coils, samples), has the scale of a unitary
    Fourier transform on the ``matrix`` grid, so that a reconstruction has the intensities of ``image``.
    """
    fine = len(image)
    transform = NUFFT(torch.from_numpy(trajectory.reshape(-1, 3)), image.shape)
    samples = np.empty((len(trajectory), coils.count, trajectory.shape[1]), np.complex64)
    for coil, seen in enumerate(coils.sensitivities(fine, fov_mm)):
        seen *= image
        samples[:, coil] = transform(torch.from_numpy(seen)).numpy().reshape(trajectory.shape[:2])
    samples *= (matrix / fine) ** 1.5
    return samples


def white_noise(shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    """Complex Gaussian noise with E|n|^2 = 1."""
    return rng.standard_normal((*shape, 2), np.float32).view(np.complex64)[..., 0] * np.float32(0.5**0.5)


def noise_mixing(coils: int, rng: np.random.Generator) -> np.ndarray:
    """A matrix that turns white noise into noise of unit variance that neighbouring coils share."""
    apart = np.abs(np.subtract.outer(np.arange(coils), np.arange(coils)))
    turn = np.exp(2j * np.pi * rng.random(coils))
    covariance = 0.25**apart * np.outer(turn, turn.conj())
    return np.linalg.cholesky(covariance).astype(np.complex64)


class DiskReadouts:
    """A complex64 array in a nameless temporary file, indexed by readout."""

    def __init__(self, shape: tuple[int, int, int]) -> None:
        self.shape = shape
        self._row_bytes = 8 * shape[1] * shape[2]
        self._file = tempfile.TemporaryFile()  # noqa: SIM115 (it lives as long as the object)
        weakref.finalize(self, self._file.close)

    def __setitem__(self, rows: np.ndarray, values: np.ndarray) -> None:
        for row, value in zip(rows.tolist(), values.astype(np.complex64, copy=False), strict=True):
            self._file.seek(row * self._row_bytes)
            self._file.write(value.tobytes())

    def __getitem__(self, rows: np.ndarray, /) -> np.ndarray:
        rows = np.arange(self.shape[0])[rows]
        values = np.empty((len(rows), *self.shape[1:]), np.complex64)
        for row, value in zip(rows.tolist(), values, strict=True):
            self._file.seek(row * self._row_bytes)
            self._file.readinto(value.data)
        return values


def allocate(shape: tuple[int, int, int]) -> np.ndarray | DiskReadouts:
    """Room for (readouts, coils, samples): in memory if that is small, else on disk."""
    if 8 * np.prod(shape, dtype=float) <= MEMORY_LIMIT_BYTES:
        return np.zeros(shape, np.complex64)
    return DiskReadouts(shape)
