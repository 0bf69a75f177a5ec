"""Where the frames of a simulation come from: a built-in subject, or the user's volumes."""

from collections.abc import Iterator

import numpy as np

from recon.errors import ReconError
from recon.simulation.chest import Chest
from recon.simulation.heart import Heart
from recon.simulation.motion import contraction_at
from recon.simulation.settings import FrameSettings
from recon.simulation.subjects import choose_subject
from recon.simulation.volumes import Breath, Contraction, Volume, VolumeSeries

AIR_HU, BLACK_HU = -500.0, -200.0
BRIGHTEST = 1.5


class BuiltInAnatomy:
    """Positions and directions are in LPS."""

    def __init__(self, settings: FrameSettings) -> None:
        self._subject, self._fov_mm = choose_subject(settings.subject, settings.variation), settings.fov_mm
        self._chests: dict[int, Chest] = {}
        heart = Heart(self._subject, 0.5, 0)
        self.centre, self.cavity_point, self.long_axis = np.zeros(3), heart.lv_centre, heart.axes[2]
        peak = contraction_at(np.arange(settings.cardiac_frames) / settings.cardiac_frames).max()
        self.ejection_fraction = float(self._subject.ejection_fraction * peak)

    def image(self, phase: float, breath_mm: float, matrix: int) -> np.ndarray:
        return self._chest(matrix).image(float(contraction_at(phase)), breath_mm)

    def masks(self, phase: float, breath_mm: float, matrix: int) -> dict[str, np.ndarray]:
        return self._chest(matrix).masks(float(contraction_at(phase)), breath_mm)

    def _chest(self, matrix: int) -> Chest:
        if matrix not in self._chests:
            self._chests[matrix] = Chest(self._subject, matrix, self._fov_mm)
        return self._chests[matrix]


class VolumeAnatomy:
    """A NIfTI cropped to a cube round its heart mask, with blood at 1. Vectors are in LPS."""

    ejection_fraction = None

    def __init__(self, settings: FrameSettings) -> None:
        self._settings = settings
        self._series = VolumeSeries(str(settings.anatomy))
        paths = {"heart": settings.heart_mask, "diaphragm": settings.diaphragm_mask}
        self._masks = {name: VolumeSeries(path) for name, path in paths.items() if path}
        extents = [mask.mask() for mask in self._masks.values()]
        tissue, first = extents[0].positions(), self._series.phase(0)
        self.centre = (tissue.min(axis=0) + tissue.max(axis=0)) / 2

        inside = first.at(tissue[:: len(tissue) // 50_000 + 1].T, outside=np.nan)
        if np.isnan(inside).mean() > 0.5:
            raise ReconError(
                f"Most of {settings.heart_mask} lies outside {settings.anatomy}. "
                "Give a mask in the world coordinates of the image."
            )
        self._black = BLACK_HU if first.values.min() < AIR_HU else 0.0
        self._blood = float(np.nanpercentile(inside, 90))
        if self._blood <= self._black:
            raise ReconError(
                f"{settings.anatomy} is black inside the heart mask. Check that the two belong together."
            )

        self._breath = Breath(extents, self.centre, settings.fov_mm, settings.breath_mm)
        self._contraction = None
        if self._series.phases == 1 and settings.ejection_fraction:
            self._contraction = Contraction(first, extents[0], self.centre)
        self.cavity_point = self._contraction.centre if self._contraction else None
        self.long_axis = self._contraction.long_axis if self._contraction else None
        self._loaded: tuple[tuple[float, int], Volume] | None = None

    def image(self, phase: float, breath_mm: float, matrix: int) -> np.ndarray:
        key = (phase if self._series.phases > 1 else 0.0, matrix)
        if self._loaded is None or self._loaded[0] != key:
            self._loaded = key, self._load(key[0]).smoothed_for(self._settings.fov_mm / matrix)
        return np.stack([self._loaded[1].at(points) for points in self._slices(phase, breath_mm, matrix)])

    def masks(self, phase: float, breath_mm: float, matrix: int) -> dict[str, np.ndarray]:
        volumes = {name: series.mask(phase) for name, series in self._masks.items()}
        return {
            name: np.stack([volume.at(points) > 0.5 for points in self._slices(phase, breath_mm, matrix)])
            for name, volume in volumes.items()
        }

    def _load(self, phase: float) -> Volume:
        """The windowed volume at a fraction of the beat, blended from the two nearest stored phases."""
        index, rest = divmod(round(phase * self._series.phases, 6), 1)
        volume = self._series.phase(int(index))
        if rest:
            volume.values += rest * (self._series.phase(int(index) + 1).values - volume.values)
        volume.values = np.clip((volume.values - self._black) / (self._blood - self._black), 0, BRIGHTEST)
        return volume

    def _slices(self, phase: float, breath_mm: float, matrix: int) -> Iterator[np.ndarray]:
        """For each x, the (3, y, z) points of the stored volume that the grid's voxels show."""
        ticks = (np.arange(matrix) - matrix // 2) * self._settings.fov_mm / matrix
        ejected = self._settings.ejection_fraction * float(contraction_at(phase))
        for x in ticks:
            plane = np.reshape(np.meshgrid(x, ticks, ticks, indexing="ij"), (3, -1)) + self.centre[:, None]
            points = self._breath.undo(plane.astype(np.float32), breath_mm)
            if self._contraction:
                points = self._contraction.undo(points, ejected)
            yield points.reshape(3, matrix, matrix)
