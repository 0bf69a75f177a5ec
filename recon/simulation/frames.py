"""Undersampled k-space of known cardiac and respiratory frames, as in the paper's numerical study."""

from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from recon.io.scan.geometry import Geometry
from recon.io.scan.phyllotaxis import phyllotaxis
from recon.io.scan.raw import RawScan
from recon.simulation.anatomy import BuiltInAnatomy, VolumeAnatomy
from recon.simulation.encoding import Coils, SpokeTrajectory, allocate, encode, white_noise
from recon.simulation.free_running import LPS_TO_RAS
from recon.simulation.settings import FrameSettings


class FrameTruth:
    """The true frames, drawn when asked for.

    Attributes
    ----------
    shape
        The numbers of cardiac and respiratory frames.
    breath_mm
        The heart's descent in each respiratory frame: equal steps in time through half a sinusoidal breath.
    ejection_fraction
        Between the fullest and the emptiest frame; None for the user's anatomy.
    cavity_point, long_axis
        A point in the left ventricle at end-expiration, and the direction from base to apex, in RAS. They are
        exact for a built-in subject, estimated where the contraction is synthesised, and otherwise None.
    """

    def __init__(self, settings: FrameSettings) -> None:
        anatomy = VolumeAnatomy(settings) if settings.anatomy is not None else BuiltInAnatomy(settings)
        self._anatomy, self._matrix = anatomy, settings.matrix
        self._coils = Coils(settings.coils, np.random.default_rng(settings.seed), flat=True)
        self.geometry = Geometry((settings.matrix,) * 3, (settings.fov_mm,) * 3, anatomy.centre)
        self.shape = (settings.cardiac_frames, settings.respiratory_frames)
        self.breath_mm = settings.breath_mm * np.sin(np.linspace(0, np.pi / 2, self.shape[1])) ** 2
        self.ejection_fraction = anatomy.ejection_fraction
        self.cavity_point, self.long_axis = (
            None if vector is None else vector * LPS_TO_RAS
            for vector in (anatomy.cavity_point, anatomy.long_axis)
        )

    def frame(self, cardiac: int, respiratory: int, matrix: int | None = None) -> np.ndarray:
        """One (x, y, z) float32 frame, on the scan's grid or on one of ``matrix`` voxels a side."""
        return self._anatomy.image(*self._state(cardiac, respiratory), matrix or self._matrix)

    def masks(self, cardiac: int, respiratory: int) -> dict[str, np.ndarray]:
        """That frame's ``heart`` mask and, where they are known, its ``diaphragm`` and ``lv`` cavity."""
        return self._anatomy.masks(*self._state(cardiac, respiratory), self._matrix)

    def image(self) -> np.ndarray:
        """All frames, as (cardiac, respiratory, x, y, z)."""
        image = np.empty((*self.shape, *self.geometry.matrix), np.float32)
        for cardiac, respiratory in np.ndindex(self.shape):
            image[cardiac, respiratory] = self.frame(cardiac, respiratory)
        return image

    def coil_maps(self) -> np.ndarray:
        """The (coils, x, y, z) sensitivities. Their root sum of squares is 1, so they leave no shading."""
        return np.stack(list(self._coils.sensitivities(self._matrix, self.geometry.fov_mm[0])))

    def _state(self, cardiac: int, respiratory: int) -> tuple[float, float]:
        return cardiac / self.shape[0], float(self.breath_mm[respiratory])


class _FrameSamples:
    """k-space in which a frame is computed when one of its readouts is first asked for, and then kept."""

    def __init__(self, settings: FrameSettings, truth: FrameTruth, spokes: SpokeTrajectory) -> None:
        self._settings, self._truth, self._spokes = settings, truth, spokes
        self.shape = (spokes.shape[0], settings.coils, spokes.shape[1])
        self._per_frame = self.shape[0] // (truth.shape[0] * truth.shape[1])
        self._store = allocate(self.shape)
        self._made: set[int] = set()

    def __getitem__(self, rows: np.ndarray, /) -> np.ndarray:
        rows = np.arange(self.shape[0])[rows]
        for frame in sorted(set(np.unique(rows // self._per_frame).tolist()) - self._made):
            self._make(frame)
        return self._store[rows]

    def _make(self, frame: int) -> None:
        settings, truth = self._settings, self._truth
        rows = np.arange(self._per_frame) + frame * self._per_frame
        image = truth.frame(*divmod(frame, truth.shape[1]), settings.fine_matrix)
        samples = encode(image, truth._coils, self._spokes[rows], settings.matrix, settings.fov_mm)
        if settings.noise:
            samples += settings.noise * white_noise(
                samples.shape, np.random.default_rng([settings.seed, 1, frame])
            )
        self._store[rows] = samples
        self._made.add(frame)


class SimulatedFrames(NamedTuple):
    scan: RawScan
    truth: FrameTruth


def simulate_frames(settings: FrameSettings | None = None) -> SimulatedFrames:
    """Sample every frame with a phyllotaxis of its own, which has no SI readouts.

    The number of shots follows from ratio = 2 segments shots / (pi matrix^2). Readouts are ordered by frame,
    with the respiratory frame varying fastest.
    """
    settings = settings or FrameSettings()
    truth = FrameTruth(settings)
    segments = settings.segments
    shots = max(round(settings.sampling_ratio * np.pi * settings.matrix**2 / (2 * segments)), 1)
    pattern = phyllotaxis(shots, segments + 1).reshape(shots, segments + 1, 3)[:, 1:].reshape(-1, 3)
    frames = np.array(list(np.ndindex(truth.shape)))
    # Turning by the golden angle would lay the spiral almost onto itself.
    turns = Rotation.from_rotvec(np.outer(2 * np.pi * np.sqrt(2) * np.arange(len(frames)), [0, 0, 1]))
    directions = (pattern @ turns.as_matrix().mT).reshape(-1, 3)
    spokes = SpokeTrajectory(directions, settings.matrix, settings.readout_oversampling)
    scan = RawScan(
        _FrameSamples(settings, truth, spokes),
        spokes,
        truth.geometry,
        acquisition=np.arange(len(directions)),
        navigator=np.zeros(len(directions), bool),
        bins=np.repeat(frames, len(pattern), axis=0),
    )
    return SimulatedFrames(scan, truth)
