"""What every random heart has: a brightness of its tissues, a size, and a random chest round it.

Millimetres are an adult's. x points to the left ventricle's lateral wall, y to its anterior wall, and z
from the middle of the mitral valve to the apex.
"""

from dataclasses import dataclass

import numpy as np
from solids import Canvas, F, ellipsoid, noise, tube

#: The rows of a drawing's shares. The first seven are the parts, in the order of their labels.
LV, RV, LA, RA, AORTA, PULMONARY, WALL, TRABECULAE, RV_WALL = range(9)


@dataclass
class Drawing:
    """Signals and shares at each point. ``annuli`` are each atrium's shares next to its ventricle."""

    water: np.ndarray
    fat: np.ndarray
    shares: np.ndarray
    annuli: np.ndarray


def towards(degrees: float, radius: float, z: float) -> np.ndarray:
    return np.array([radius * np.cos(np.radians(degrees)), radius * np.sin(np.radians(degrees)), z])


class Chest:
    """A heart sets these attributes. ``squeeze`` runs from 0 at end-diastole to 1 at end-systole."""

    squeeze: float
    size_mm: float
    middle: np.ndarray
    length: float
    reach: float
    from_patient: np.ndarray
    phantom = False

    def __init__(self, rng: np.random.Generator) -> None:
        self.rng, u = rng, rng.uniform
        self.muscle = u(0.08, 0.4) if rng.random() < 0.7 else u(0.3, 0.58)
        self.fat = u(0.1, 0.8) if rng.random() < 0.5 else u(0.7, 1.9)

    def draw(self, points: np.ndarray, edge_mm: float, slab_mm: float, whole_slices: bool) -> Drawing:
        """``slab_mm`` is the step along the axis. With ``whole_slices``, a basal slice is in or out."""
        raise NotImplementedError

    def _begin(self, points: np.ndarray, edge_mm: float) -> None:
        rng = self.rng
        self._points, self._canvas = points, Canvas(points.shape[1], edge_mm)
        self._coarse = noise(points, rng, rng.uniform(25, 50))
        self._fine = noise(points, rng, rng.uniform(5, 14))

    def _rim(self, whole_slices: bool) -> np.float32:
        """How much of the dark round a wall a reader of slices takes for chemical shift and pericardium."""
        return F(self.rng.uniform(0.4, 1.6) if whole_slices and not self.phantom else 0)

    def _texture(self) -> np.ndarray:
        u = self.rng.uniform
        roughness = u(0, 0.03) if self.phantom else u(0, 0.11)
        return (
            1 + F(roughness * u()) * self._fine + F(0.6 * roughness * u()) * noise(self._points, self.rng, 22)
        )

    def _chest(self, heart: np.ndarray) -> None:
        """Organs, fat and vessels round the distance to the ``heart``, which is painted afterwards."""
        rng, u, points, paint = self.rng, self.rng.uniform, self._points, self._canvas.paint
        patches = noise(points, rng, u(35, 90))
        self._canvas.water += F(u(0, 0.12))
        paint(F(2) * (F(u(2, 3.5)) - self._fine), u(0.4, 1.1))
        for _ in range(rng.integers(1, 4)):
            self._layers(F(14) * (F(u(0.3, 1.6)) - patches * rng.choice([-1, 1]).item()) + 3 * self._coarse)
        for degrees, z in ((u(230, 300), 0.2), (u(120, 200), u(0.3, 1.2))):
            normal, radius = towards(degrees, 1, z), u(60, 250)
            normal /= np.linalg.norm(normal)
            depth = (
                np.percentile(F(normal) @ points[:, ::37][:, heart[::37] < 0], 98)
                if heart[::37].min() < 0
                else 50
            )
            self._layers(ellipsoid(points, normal * (depth + u(-6, 15) + radius), radius) + 1.5 * patches)
        for _ in range(rng.integers(4)):
            centre = self.middle + towards(u(0, 360), u(55, 95), u(-70, 70))
            self._layers(ellipsoid(points, centre, rng.uniform(10, 38, 3)) + F(u(0, 4)) * self._coarse)
        for _ in range(rng.integers(4)):
            centre, along = towards(u(0, 360), u(45, 85), u(-60, 20)), rng.normal(0, 60, 3)
            vessel = tube(points, centre - along, centre + along, u(3, 14))
            paint(vessel - F(u(0, 3)), self.muscle)
            paint(vessel, u(0.7, 1.3))
        sac = heart - F(u(-2, 6)) - F(u(0, 4)) * patches
        if rng.random() < 0.4:
            paint(sac - F(u(2, 9)) - 3 * self._coarse, 0, self.fat)
        if rng.random() < 0.6:
            paint(sac - F(u(1, 2.5)), u(0, 0.4))
        if rng.random() < 0.1:
            paint(sac - F(u(2, 9)) + 3 * self._coarse, u(0.7, 1.5))
        paint(sac, 0, self.fat)
        for _ in range(rng.integers(4)):
            degrees, reach = u(0, 360), self.reach + 3
            ends = (
                towards(degrees, reach, u(-6, 4)),
                towards(degrees + u(-50, 50), reach, rng.choice([-2, 50])),
            )
            paint(tube(points, *ends, u(1.5, 4.5)), 1)

    def _layers(self, distance: np.ndarray) -> None:
        """An organ, a hollow one or the chest wall."""
        rng, u = self.rng, self.rng.uniform
        for _ in range(rng.integers(1, 5)):
            kind = rng.random()
            water = 0 if kind < 0.3 else u(0.05, 0.55) if kind < 0.85 else u(0.5, 1.4)
            self._canvas.paint(distance, water, self.fat * u(0.7, 1.2) if kind < 0.3 else 0)
            distance = distance + F(u(2, 12)) + F(u(-1.5, 1.5)) * self._fine
        if rng.random() < 0.4:
            self._canvas.paint(np.maximum(distance, 2 * (F(u(0.3, 2.5)) + self._fine)), u(0, 1))
