"""Random hearts in random chests, drawn from textbook dimensions and from no image.

Millimetres are an adult's. x points to the lateral wall, y to the anterior wall, and z from the middle of the
valve plane to the apex. A heart is of any phase of the beat. Some are bare phantoms, so that no neighbour
becomes necessary.
"""

from dataclasses import dataclass

import numpy as np
from solids import Canvas, F, ellipsoid, joined, noise, share, tube, turned


@dataclass
class Drawing:
    """Signals, and the shares of cavity, wall and the cavity's blood, at each point."""

    water: np.ndarray
    fat: np.ndarray
    shares: np.ndarray


def _towards(degrees: float, radius: float, z: float) -> np.ndarray:
    return np.array([radius * np.cos(np.radians(degrees)), radius * np.sin(np.radians(degrees)), z])


def _beyond(points: np.ndarray, origin: np.ndarray, normal: np.ndarray) -> np.ndarray:
    normal = normal / np.linalg.norm(normal)
    return F(normal) @ points - F(normal @ origin)


class Heart:
    def __init__(self, rng: np.random.Generator) -> None:
        self.rng, u = rng, rng.uniform
        self.phantom = rng.random() < 0.17
        self.closed = self.phantom and rng.random() < 0.65
        self.squeeze = squeeze = rng.choice([0, u(), u(0.6, 1)])
        full, thick = u(19, 34), u(4.5, 10) if rng.random() < 0.75 else u(9, 17)
        length = full * u(2.1, 3.8) if self.phantom else u(22, 62) + 1.45 * full
        self.size_mm = (0.72 * np.pi * (full + thick) ** 2 * (length + thick)) ** (1 / 3)
        self.radius = full * (1 - squeeze * u(0.15, 0.4 if self.phantom else 0.66))
        self.length = length * (1 - squeeze * u(0.05, 0.25))
        # Muscle keeps its volume.
        area = ((full + thick) ** 2 - full**2) * (length / self.length) ** u()
        self.thick = np.sqrt(self.radius**2 + area) - self.radius
        self.annulus = full * u(0.5, 0.88) * (1 - u(0.1, 0.3) * squeeze)
        self.muscle = u(0.1, 0.4) if rng.random() < 0.7 else u(0.3, 0.58)
        self.fat = u(0.15, 0.8) if rng.random() < 0.5 else u(0.7, 1.9)
        self.middle = np.array([0, 0, self.length * (0.5 if self.closed else 0.42)])

    def draw(self, points: np.ndarray, edge_mm: float, slab_mm: float, whole_slices: bool) -> Drawing:
        """``slab_mm`` is the step along the axis. With ``whole_slices``, a basal slice is in or out."""
        rng, u = self.rng, self.rng.uniform
        level_z = points[2]
        bend = u(0, 0.7) * rng.integers(2) if self.phantom else u(0.4, 2.4)
        points = points + F(bend) * np.stack([noise(points, rng, 55) for _ in range(3)])
        self._points, self._canvas = points, Canvas(points.shape[1], edge_mm)
        self._coarse, self._fine = noise(points, rng, u(25, 50)), noise(points, rng, u(5, 14))
        inner, outer, above = self._left_ventricle()
        if self.phantom:
            self._beside_phantom(inner, outer)
            pool, lid = inner, above
            blood = inner if self.closed or rng.random() < 0.5 else np.maximum(inner, above)
        else:
            atrium, aorta, past = self._left_atrium_and_aorta(inner, above)
            root = np.maximum(aorta, -past - 2)
            # The muscle of the septum ends at the aorta's root.
            outer = np.maximum(outer, np.minimum(past - F(u(0, 6)), F(u(5, 14)) - aorta))
            self._chest(self._right_heart(outer, joined(atrium, root)))
            outer = joined(outer, np.maximum(aorta, past) - F(u(1.5, 4)), 3)
            pool = joined(-joined(-inner, F(u(0, 4)) - past, 4), aorta, 2)
            # Once it is shut, the mitral valve is a shallow tent, and what lies behind that is atrium.
            self._mitral = above - np.minimum(inner, 0) * F(u(0.2, 0.6) * min(2 * self.squeeze, 1))
            lid = np.maximum(self._mitral, past)
            blood = joined(joined(np.maximum(pool, above - 14), atrium, u(1, 6)), root, 1)
        self._canvas.paint(outer, self.muscle)
        self._canvas.paint(blood, 1)
        if whole_slices and not self.closed:
            # A reader takes in the outflow tract wherever the slice has muscle round it.
            lid = np.maximum(np.where(level_z > -2, F(-99), F(99)), -99 if self.phantom else past - 7)
        cavity = share(pool, edge_mm) * share(lid, slab_mm)
        dark = self._within(inner, whole_slices) * cavity
        wall = share(outer, edge_mm) * (1 - share(blood, edge_mm))
        water = self._canvas.water - F(1 - self.muscle) * dark
        if not self.phantom:
            water *= 1 - self._valves(inner, above, root) * share(blood, edge_mm)
        roughness = u(0, 0.03) if self.phantom else u(0, 0.11)
        texture = 1 + F(roughness * u()) * self._fine + F(0.6 * roughness * u()) * noise(points, rng, 22)
        return Drawing(water * texture, self._canvas.fat * texture, np.stack([cavity, wall, cavity - dark]))

    def _left_ventricle(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Distances to the endocardium, to the epicardium, and past the valve plane."""
        rng, u, (x, y, z) = self.rng, self.rng.uniform, self._points
        widest = self.length * (0.5 if self.closed else u(0, 0.35) if self.phantom else u(0.15, 0.45))
        turn = np.linspace(0, np.pi / 2, 24)
        pointed = 1 if self.phantom and rng.random() < 0.7 else u(0.75, 1.45)
        apical = self.radius * np.abs(np.cos(turn)) ** pointed, widest + (self.length - widest) * np.sin(turn)
        if self.closed:
            basal = self.radius * np.sin(turn), widest * (1 - np.cos(turn))
        else:
            neck = self.radius * u(0.7, 1) ** rng.integers(2) if self.phantom else self.annulus
            neck, along = min(neck, 1.35 * self.radius), np.linspace(0, 1, 16) ** 1.5
            radii = self.radius + (neck - self.radius) * (1 - along) ** (2 * 4 ** u())
            basal = np.r_[0, neck, radii], np.r_[-31, -30, along * widest]
        self._profile = np.r_[basal[1], apical[1]], np.r_[basal[0], apical[0]]
        oval = F(1 + rng.normal(0, 0.04 if self.phantom else 0.075))
        flat = F(u(1, 1.5) if not self.phantom and rng.random() < 0.2 else 1)
        off_axis = np.hypot(np.minimum(x, x * flat) * oval, y / oval) + F(1e-3)
        inner = turned(off_axis, z, *self._profile[::-1])
        self._lateral, self._depth = x / off_axis, z * F(1 / self.length)
        tilt = rng.normal(0, 0 if self.phantom else 0.09, 2).astype(F)
        above = np.full_like(z, -99) if self.closed else tilt[0] * x + tilt[1] * y - z
        if self.phantom:
            thick = F(self.thick) * (1 + F(u(0, 0.1)) * self._coarse)
            return inner, np.maximum(inner - thick, above), above
        septal = F(u(-0.1, 0.15) if rng.random() < 0.8 else u(0.15, 0.45))
        thick = F(self.thick) * np.clip(1 - septal * self._lateral + F(u(0, 0.25)) * self._coarse, 0.3, 2)
        thick *= 1 - F(u(0.1, 0.75)) * np.clip(self._depth, 0, 1) ** 4
        thick *= 1 - F(u(-0.3, 0.6)) * np.clip(1 + above * F(1 / u(8, 25)), 0, 1)
        # The annulus and the atrium's floor, which look like muscle, run on past the valve plane.
        floor = F(u(0, 3) if rng.random() < 0.4 else u(2, 10)) + F(u(0, 3)) * self._coarse
        return inner, -joined(thick - inner, floor - above, u(1, 6)), above

    def _left_atrium_and_aorta(self, inner: np.ndarray, above: np.ndarray) -> tuple[np.ndarray, ...]:
        """Distances to the atrium, to the outflow tract and the aorta, and past the outflow's lid."""
        rng, u, points = self.rng, self.rng.uniform, self._points
        self._side = side = u(110, 160)
        # The lid runs from the mitral valve's front hinge to the crest of the muscular septum.
        hinge, crest_z = _towards(side, self.annulus * u(-0.15, 0.4), 0), u(8, 20)
        crest = _towards(side, max(np.interp(crest_z, *self._profile), 0.4 * self.annulus + 7), crest_z)
        across, valve = crest - hinge, (crest + hinge) / 2
        along = _towards(side, crest_z, -np.hypot(*across[:2])) / np.linalg.norm(across)
        self._past_valve = past = _beyond(points, valve, along)
        radius, course = (
            np.clip(np.linalg.norm(across) * u(0.45, 0.6), 8, 14),
            along - np.array([0, 0, u(0, 0.8)]),
        )
        course /= np.linalg.norm(course)
        sinus = ellipsoid(points, valve + course * u(14, 25), radius * u(1.15, 1.55)) + F(0.6) * self._fine
        arch = valve + 70 * course + rng.normal(0, 10, 3)
        aorta = joined(sinus, tube(points, valve + 4 * along, arch, radius, radius * 1.25), 2)
        root = np.maximum(aorta, -past - 2)
        radii = np.array([u(17, 30), u(17, 30), u(17, 28)]) * (1 + 0.15 * self.squeeze)
        vestibule = u(0, 6 + 8 * self.squeeze)
        centre = _towards(side + 180 + rng.normal(0, 30), u(2, 11), -radii[2] * u(0.6, 0.95) - vestibule)
        atrium = ellipsoid(points, centre, radii)
        atrium = joined(atrium, np.maximum(np.maximum(inner, -above - 2), above - 16), u(1, 8))
        for _ in range(rng.integers(4)):
            vein = centre + _towards(u(0, 360), 55, u(-40, -5))
            atrium = joined(atrium, tube(points, centre, vein, u(5, 9), u(3, 6)), 3)
        appendage = _towards(u(30, 85), self.annulus + self.thick + u(8, 16), u(-12, 4))
        atrium = joined(atrium, tube(points, centre, appendage, u(5, 10), u(3, 8)) + self._fine, 2)
        atrium = np.maximum(
            np.maximum(atrium, np.minimum(F(u(0.5, 3.5)) - root, above + F(u(0, 3)))),
            np.minimum(-above, inner + 1),
        )
        return atrium, aorta, past

    def _right_heart(self, outer: np.ndarray, left: np.ndarray) -> list[tuple[np.ndarray, float, float]]:
        """The pools beside the left ventricle: distance, wall thickness and brightness of each."""
        rng, u, points = self.rng, self.rng.uniform, self._points
        reach = self.radius + self.thick
        wide = u(14, 44) * (1 - 0.35 * self.squeeze)
        radii = [wide + 0.4 * reach, reach * u(0.85, 1.3) + 0.15 * wide, self.length * u(0.6, 0.85)]
        tricuspid = u(-4, 12)
        ventricle = ellipsoid(points, [-0.6 * reach, u(-9, 6), self.length * u(0.1, 0.25)], radii)
        ventricle = np.maximum(
            ventricle, np.maximum(F(tricuspid) - points[2], points[0] - F(u(-0.3, 0.3) * reach))
        )
        infundibulum = _towards(self._side - u(0, 30), reach + u(10, 20), u(5, 22))
        trunk = _towards(u(50, 90), reach + u(15, 30), u(-50, -25))
        radius = u(9, 15)
        tract = tube(points, [-reach - 0.3 * wide, 0.3 * reach, 35], infundibulum, radius)
        ventricle = joined(ventricle, joined(tract, tube(points, infundibulum, trunk, radius)), 8)
        size = rng.uniform(17, 30, 3)
        atrium = ellipsoid(
            points, [-reach - 0.35 * wide, u(-22, -2), tricuspid - size[2] * u(0.5, 0.95)], size
        )
        pool = -joined(-joined(ventricle, atrium, 2), joined(outer, left - F(u(1.5, 5))), u(1, 7))
        ragged = F(u(0, 3.5)) * np.maximum(self._fine, 0) * np.clip(self._depth + 0.3, 0, 1)
        right = u(0.85, 1.1) if rng.random() < 0.6 else u(0.55, 1.3)
        pools = [(pool, u(1, 4 + 2 * self.squeeze), self.muscle), (pool + ragged, 0, right)]
        return [(outer, 0, self.muscle), (left, u(0.8, 2.5), self.muscle), *pools]

    def _chest(self, parts: list[tuple[np.ndarray, float, float]]) -> None:
        rng, u, points, paint = self.rng, self.rng.uniform, self._points, self._canvas.paint
        heart = parts[0][0]
        for distance, wall, _ in parts[1:-1]:
            heart = joined(heart, distance - F(wall), u(3, 20))
        patches = noise(points, rng, u(35, 90))
        self._canvas.water += F(u(0, 0.12))
        paint(F(2) * (F(u(2, 3.5)) - self._fine), u(0.4, 1.1))
        for _ in range(rng.integers(1, 4)):
            self._layers(F(14) * (F(u(0.3, 1.6)) - patches * rng.choice([-1, 1]).item()) + 3 * self._coarse)
        for degrees, z in ((u(230, 300), 0.2), (u(120, 200), u(0.3, 1.2))):
            normal, radius = _towards(degrees, 1, z), u(60, 250)
            normal /= np.linalg.norm(normal)
            depth = (
                np.percentile(F(normal) @ points[:, ::37][:, heart[::37] < 0], 98)
                if heart[::37].min() < 0
                else 50
            )
            self._layers(ellipsoid(points, normal * (depth + u(-6, 15) + radius), radius) + 1.5 * patches)
        for _ in range(rng.integers(4)):
            centre = self.middle + _towards(u(0, 360), u(55, 95), u(-70, 70))
            self._layers(ellipsoid(points, centre, rng.uniform(10, 38, 3)) + F(u(0, 4)) * self._coarse)
        for _ in range(rng.integers(4)):
            centre, along = _towards(u(0, 360), u(45, 85), u(-60, 20)), rng.normal(0, 60, 3)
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
            degrees, reach = u(0, 360), self.radius + self.thick + 3
            ends = (
                _towards(degrees, reach, u(-6, 4)),
                _towards(degrees + u(-50, 50), reach, rng.choice([-2, 50])),
            )
            paint(tube(points, *ends, u(1.5, 4.5)), 1)
        for distance, wall, brightness in parts:
            paint(distance - F(wall), brightness)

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

    def _beside_phantom(self, inner: np.ndarray, outer: np.ndarray) -> None:
        rng, u, points, paint = self.rng, self.rng.uniform, self._points, self._canvas.paint
        self._canvas.water += F(u(0, 0.35) * rng.integers(2))
        if rng.random() < 0.6:
            paint(ellipsoid(points, self.middle + rng.normal(0, 15, 3), rng.uniform(45, 110, 3)), u(0.1, 0.6))
        for _ in range(rng.integers(7)):
            direction, radii = rng.normal(size=3), rng.uniform(9, 30, 3)
            blob = ellipsoid(points, self.middle + direction / np.linalg.norm(direction) * u(45, 80), radii)
            paint(blob - F(u(0, 5) * rng.integers(2)), self.muscle)
            paint(blob, u(0.8, 1.1) if rng.random() < 0.7 else u(0, 1))
        if rng.random() < 0.6:
            # A right ventricle is flatter, and its wall is thinner.
            radii = np.array([u(0.45, 0.72), 1, u(1, 1.4)]) * self.radius * u(0.85, 1.3)
            right = ellipsoid(
                points, self.middle - [self.radius + self.thick + radii[0] + u(-4, 6), 0, 0], radii
            )
            paint(right - F(self.thick * u(0, 0.7)), self.muscle)
            paint(right, u(0.85, 1.05))
        if not self.closed and rng.random() < 0.5:
            paint(ellipsoid(points, [0, 0, -u(10, 25)], rng.uniform(18, 30, 3)), 1)

    def _within(self, inner: np.ndarray, as_read: bool) -> np.ndarray:
        """The share of papillary muscles and trabeculae."""
        rng, u, points, edge_mm = self.rng, self.rng.uniform, self._points, self._canvas.edge_mm
        dark = np.zeros_like(inner)
        if self.phantom and rng.random() < 0.65:
            return dark
        for degrees in (u(20, 70), u(-95, -35)):
            heads = rng.integers(1, 5)
            for _ in range(heads):
                foot, tip = self.length * u(0.55, 0.8), self.length * u(0.22, 0.45)
                radius = min(u(3, 8) / heads**0.35 * (1 + 0.2 * self.squeeze), 0.45 * self.radius)
                ends = (
                    _towards(degrees + rng.normal(0, 14), np.interp(z, *self._profile) * out, z)
                    for z, out in ((foot, u(0.8, 1)), (tip, u(0.5, 0.85)))
                )
                dark = np.maximum(dark, share(tube(points, *ends, radius, radius * u(0.4, 0.9)), edge_mm))
        if self.phantom or (not as_read and rng.random() < 0.35):
            return dark
        size = u(3.5, 8)
        deep = F(u(1, 2 + 0.3 * self.radius)) * np.clip(self._depth * F(1.5) - F(0.1), 0, 1)
        deep *= F(0.7) + F(0.45) * self._lateral
        strands = F(size / 3) * (F(u(-0.5, 0.6)) - noise(points, rng, (size, size, u(1.5, 4) * size)))
        dark = np.maximum(dark, share(strands, edge_mm) * share(-inner - deep, edge_mm) * np.minimum(deep, 1))
        if not as_read:
            return dark
        # On slices a reader also draws round trabeculae that are too fine to see, or pressed together.
        lining = (
            F(u(0.3, 2.2) * (1 + 0.7 * self.squeeze))
            * np.clip(0.3 + self._depth * F(2.5), 0, 1)
            * (1 + F(0.4) * self._coarse)
        )
        lined = share(-inner - lining, edge_mm) - share(-inner, edge_mm)
        return np.maximum(dark, F(u(0.6, 1)) * np.clip(lined / (share(inner, edge_mm) + F(1e-3)), 0, 1))

    def _valves(self, inner: np.ndarray, above: np.ndarray, root: np.ndarray) -> np.ndarray:
        """How much leaflets, which are thinner than a voxel, and jets darken the blood."""
        rng, u, edge_mm = self.rng, self.rng.uniform, self._canvas.edge_mm
        tented = self._mitral if self.squeeze else above - np.minimum(inner, 0) * F(u(0.3, 2))
        mitral = share(np.abs(tented) - F(0.8), edge_mm) * (inner < 0) * (above > -18)
        aortic = share(np.abs(self._past_valve - F(u(3, 14))) - F(0.8), edge_mm) * (root < 0)
        jets = np.clip(self._fine - F(0.5), 0, 1) * np.clip(1 - np.abs(above) * F(1 / 35), 0, 1)
        mitral_depth, aortic_depth, jet_depth = (F(u(0, 0.55) * (rng.random() < 0.45)) for _ in range(3))
        return np.maximum(np.maximum(mitral_depth * mitral, aortic_depth * aortic), jet_depth * jets)
