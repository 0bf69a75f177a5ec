"""What the coils receive from a body over one heartbeat, at one depth of breath."""

from collections.abc import Iterator

import numpy as np
import torch

from recon.operators import NUFFT
from recon.simulation.canvas import Extent
from recon.simulation.chest import Chest
from recon.simulation.encoding import MEMORY_LIMIT_BYTES, Coils, SpokeTrajectory, allocate, encode
from recon.simulation.loops import SurfaceCoils
from recon.simulation.settings import SimulationSettings
from recon.simulation.subjects import Subject
from recon.simulation.textured import TexturedTorso
from recon.simulation.torso import Torso, whole_extent


class ChestSignals:
    """The compact chest under smooth coils. Each state is transformed whole."""

    def __init__(
        self,
        settings: SimulationSettings,
        subject: Subject,
        spokes: SpokeTrajectory,
        rng: np.random.Generator,
    ) -> None:
        self._settings, self._spokes = settings, spokes
        self._chest = Chest(subject, settings.fine_matrix, settings.fov_mm)
        self._coils = Coils(settings.coils, rng)

    def beat(
        self, breath_mm: float, contractions: list[float], groups: list[np.ndarray]
    ) -> Iterator[np.ndarray]:
        """For each contraction, the (readouts, coils, samples) of its group of readouts."""
        for contraction, rows in zip(contractions, groups, strict=True):
            image = self._chest.image(contraction, breath_mm)
            yield encode(image, self._coils, self._spokes[rows], self._settings.matrix, self._settings.fov_mm)


class TorsoSignals:
    """The wide torso under surface coils.

    The whole torso is transformed once for a breath. Each contraction adds the transform of the small box in
    which it differs, which comes to the same sum.
    """

    def __init__(
        self,
        settings: SimulationSettings,
        subject: Subject,
        spokes: SpokeTrajectory,
        rng: np.random.Generator,
        radius_mm: float,
        deepest_mm: float,
    ) -> None:
        self._settings, self._spokes = settings, spokes
        self._voxel_mm = settings.fov_mm / settings.fine_matrix
        extent = whole_extent(subject, self._voxel_mm, radius_mm, deepest_mm)
        body = subject, settings.fine_matrix, settings.fov_mm, radius_mm
        is_textured = settings.body == "textured"
        self._torso = TexturedTorso(*body, settings.seed, extent) if is_textured else Torso(*body, extent)
        bounds_mm = self._voxel_mm * np.array([(voxels[0], voxels[-1]) for voxels in extent])
        self._coils = SurfaceCoils(settings.coils, subject, bounds_mm, rng)

    def beat(
        self, breath_mm: float, contractions: list[float], groups: list[np.ndarray]
    ) -> Iterator[np.ndarray]:
        """For each contraction, the (readouts, coils, samples) of its group of readouts."""
        extent, rows = self._torso.extent, np.concatenate(groups)
        first = self._torso.image(contractions[0], breath_mm)
        still = allocate((len(rows), self._coils.count, self._spokes.shape[1]))
        batches = min(8 * int(np.prod(still.shape)) // MEMORY_LIMIT_BYTES + 1, len(rows))
        for batch in np.array_split(np.arange(len(rows)), batches):
            still[batch] = self._encode(first, extent, rows[batch])
        places = np.split(np.arange(len(rows)), np.cumsum([len(group) for group in groups[:-1]], dtype=int))
        yield still[places[0]]
        for contraction, place in zip(contractions[1:], places[1:], strict=True):
            change = self._torso.image(contraction, breath_mm)
            change -= first
            yield still[place] + self._encode(*_cropped(change, extent), rows[place])

    def _encode(self, image: np.ndarray, extent: Extent, rows: np.ndarray) -> np.ndarray:
        """As ``encode``, for a box of voxels that lies anywhere."""
        matrix, fine = self._settings.matrix, self._settings.fine_matrix
        per_voxel = self._spokes[rows] / np.float32(fine)
        per_box = per_voxel.reshape(-1, 3) * np.array(image.shape, np.float32)
        transform = NUFFT(per_box, image.shape)
        samples = np.empty((len(rows), self._coils.count, per_voxel.shape[1]), np.complex64)
        ticks = [self._voxel_mm * np.array(voxels) for voxels in extent]
        for coil, seen in enumerate(self._coils.sensitivities(ticks)):
            seen *= image
            samples[:, coil] = transform(torch.from_numpy(seen)).numpy().reshape(per_voxel.shape[:2])
        centre = np.array([voxels[len(voxels) // 2] for voxels in extent], np.float32)
        scale = image.size**0.5 * matrix**1.5 / fine**3
        angle = -2 * np.pi * (per_voxel @ centre)
        samples *= scale * (np.cos(angle) + 1j * np.sin(angle))[:, None]
        return samples


def _cropped(image: np.ndarray, extent: Extent) -> tuple[np.ndarray, Extent]:
    """A box that holds all but the zeros of ``image``. Its sizes are round, so that FFT plans recur."""
    filled = image != 0
    plane = filled.any(axis=0)
    box = []
    for line in (filled.any(axis=(1, 2)), plane.any(axis=1), plane.any(axis=0)):
        start, stop = int(line.argmax()), len(line) - int(line[::-1].argmax())
        size = min(stop - start + (start - stop) % 8, len(line))
        start = min(start, len(line) - size)
        box.append(slice(start, start + size))
    return image[tuple(box)], tuple(voxels[part] for voxels, part in zip(extent, box, strict=True))
