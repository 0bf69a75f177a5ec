"""Random hearts of ordinary build, drawn from textbook dimensions and from no image.

A heart is of any phase of the beat. Some are bare phantoms, so that no neighbour becomes necessary.
"""

import numpy as np
from chest import AORTA, LA, LV, PULMONARY, RA, RV, TRABECULAE, WALL, Chest, Drawing, towards
from solids import F, ellipsoid, joined, noise, share, tube, turned


def _beyond(points: np.ndarray, origin: np.ndarray, normal: np.ndarray) -> np.ndarray:
    normal = normal / np.linalg.norm(normal)
    return F(normal) @ points - F(normal @ origin)


# Rows: the lateral wall, the anterior wall and the apex of a usual heart, in RAS.
_USUAL_POSE = np.array([[-0.68, -0.73, 0.0], [-0.37, 0.34, 0.87], [-0.63, 0.59, -0.5]])


class Heart(Chest):
    def __init__(self, rng: np.random.Generator, phantom: bool) -> None:
        super().__init__(rng)
        u, self.phantom, self.from_patient = rng.uniform, phantom, _USUAL_POSE
        self.closed = self.phantom and rng.random() < 0.65
        self.squeeze = squeeze = rng.choice([0, u(), u(0.6, 1)])
        full, thick = u(19, 34), u(4.5, 10) if rng.random() < 0.75 else u(9, 17)
        length = full * u(2.1, 3.8) if self.phantom else u(22, 62) + 1.45 * full
        self.wide = 0 if phantom else u(14, 44)
        left, right = 0.72 * np.pi * (full + thick) ** 2 * (length + thick), 1.9 * self.wide * full * length
        self.size_mm = (left + right) ** (1 / 3)
        self.radius = full * (1 - squeeze * u(0.15, 0.4 if self.phantom else 0.66))
        self.length = length * (1 - squeeze * u(0.05, 0.25))
        # Muscle keeps its volume.
        area = ((full + thick) ** 2 - full**2) * (length / self.length) ** u()
        self.thick = np.sqrt(self.radius**2 + area) - self.radius
        self.annulus = full * u(0.5, 0.88) * (1 - u(0.1, 0.3) * squeeze)
        self.reach = self.radius + self.thick
        self.middle = np.array([-0.6 * self.wide, 0, self.length * (0.5 if self.closed else 0.42)])

    def draw(self, points: np.ndarray, edge_mm: float, slab_mm: float, whole_slices: bool) -> Drawing:
        rng, u = self.rng, self.rng.uniform
        level_z = points[2]
        bend = u(0, 0.7) * rng.integers(2) if self.phantom else u(0.4, 2.4)
        points = points + F(bend) * np.stack([noise(points, rng, 55) for _ in range(3)])
        self._begin(points, edge_mm)
        inner, outer, above = self._left_ventricle()
        shares = np.zeros((9, len(inner)), F)
        if self.phantom:
            shares[RV] = share(np.maximum(self._beside_phantom(), -outer), edge_mm)
            pool, lid = inner, above
            blood = inner if self.closed or rng.random() < 0.5 else np.maximum(inner, above)
        else:
            atrium, aorta, past = self._left_atrium_and_aorta(inner, above)
            root = np.maximum(aorta, -past - 2)
            # The muscle of the septum ends at the aorta's root.
            outer = np.maximum(outer, np.minimum(past - F(u(0, 6)), F(u(5, 14)) - aorta))
            shares[[RV, RA, PULMONARY]] = self._right_heart(
                outer, joined(atrium, root), slab_mm, whole_slices
            )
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
        wall = share(outer + self._rim(whole_slices), edge_mm) * (1 - share(blood, edge_mm))
        water = self._canvas.water - F(1 - self.muscle) * dark
        if not self.phantom:
            water *= 1 - self._valves(inner, above, root) * share(blood, edge_mm)
            beyond = np.maximum(share(blood, edge_mm) - cavity, 0)
            shares[AORTA] = beyond * share(aorta - np.minimum(atrium, inner + 3), edge_mm)
            shares[LA] = beyond - shares[AORTA]
        shares[LV], shares[WALL], shares[TRABECULAE] = cavity, wall, dark
        if not self.phantom:
            shares[TRABECULAE] += self._right_trabeculae * shares[RV]
        texture = self._texture()
        return Drawing(water * texture, self._canvas.fat * texture, shares, 0 * shares[:2])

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
        hinge, crest_z = towards(side, self.annulus * u(-0.15, 0.4), 0), u(8, 20)
        crest = towards(side, max(np.interp(crest_z, *self._profile), 0.4 * self.annulus + 7), crest_z)
        across, valve = crest - hinge, (crest + hinge) / 2
        along = towards(side, crest_z, -np.hypot(*across[:2])) / np.linalg.norm(across)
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
        centre = towards(side + 180 + rng.normal(0, 30), u(2, 11), -radii[2] * u(0.6, 0.95) - vestibule)
        atrium = ellipsoid(points, centre, radii)
        atrium = joined(atrium, np.maximum(np.maximum(inner, -above - 2), above - 16), u(1, 8))
        for _ in range(rng.integers(4)):
            vein = centre + towards(u(0, 360), 55, u(-40, -5))
            atrium = joined(atrium, tube(points, centre, vein, u(5, 9), u(3, 6)), 3)
        appendage = towards(u(30, 85), self.annulus + self.thick + u(8, 16), u(-12, 4))
        atrium = joined(atrium, tube(points, centre, appendage, u(5, 10), u(3, 8)) + self._fine, 2)
        atrium = np.maximum(
            np.maximum(atrium, np.minimum(F(u(0.5, 3.5)) - root, above + F(u(0, 3)))),
            np.minimum(-above, inner + 1),
        )
        return atrium, aorta, past

    def _right_heart(self, outer: np.ndarray, left: np.ndarray, slab_mm: float, whole_slices: bool) -> list:
        """Paint the chest and the right heart. Returns the shares of its ventricle, atrium and artery."""
        rng, u, points, paint = self.rng, self.rng.uniform, self._points, self._canvas.paint
        reach, edge_mm = self.reach, self._canvas.edge_mm
        wide = self.wide * (1 - u(0.15, 0.6) * self.squeeze)
        radii = [wide + 0.4 * reach, reach * u(0.85, 1.3) + 0.15 * wide, self.length * u(0.6, 0.85)]
        # In systole the right ventricle's base descends further than the left one's, by about a slice.
        tricuspid = u(-6, 4) + u(0, 10) * self.squeeze + whole_slices * (2 + 5 * self.squeeze)
        ventricle = ellipsoid(points, [-0.6 * reach, u(-9, 6), self.length * u(0.1, 0.25)], radii)
        ventricle = np.maximum(
            ventricle, np.maximum(F(tricuspid) - points[2], points[0] - F(u(-0.3, 0.3) * reach))
        )
        infundibulum = towards(self._side - u(0, 30), reach + u(10, 20), u(5, 22))
        trunk = towards(u(50, 90), reach + u(15, 30), u(-50, -25))
        radius = u(9, 15)
        inlet = [-reach - 0.3 * wide, 0.3 * reach, 35]
        tract = tube(points, inlet, infundibulum, radius * (1 - 0.3 * self.squeeze))
        artery = tube(points, infundibulum, trunk, radius)
        ventricle = joined(ventricle, joined(tract, artery), 8)
        size = rng.uniform(17, 30, 3)
        atrium = ellipsoid(
            points, [-reach - 0.35 * wide, u(-22, -2), tricuspid - size[2] * u(0.5, 0.95)], size
        )
        pool = -joined(-joined(ventricle, atrium, 2), joined(outer, left - F(u(1.5, 5))), u(1, 7))
        wall, left_wall = F(u(1, 4 + 2 * self.squeeze)), F(u(0.8, 2.5))
        self._chest(joined(joined(outer, left - left_wall, u(3, 20)), pool - wall, u(3, 20)))
        for distance in (outer, left - left_wall, pool - wall):
            paint(distance, self.muscle)
        ragged = F(u(0, 4.5)) * np.maximum(self._fine + F(u(0, 0.5)), 0) * np.clip(self._depth + 0.3, 0, 1)
        paint(pool + ragged, u(0.85, 1.1) if rng.random() < 0.5 else u(0.55, 1.2))
        whole = share(pool, edge_mm)
        self._right_trabeculae = 1 - share(pool + ragged, edge_mm) / (whole + F(1e-3))
        below = share(F(tricuspid) - points[2], 1 if whole_slices else slab_mm)
        arterial = share(artery - atrium, edge_mm)
        return [whole * below, whole * (1 - below) * (1 - arterial), whole * (1 - below) * arterial]

    def _beside_phantom(self) -> np.ndarray:
        """Returns the distance to its right ventricle, which it may lack."""
        rng, u, points, paint = self.rng, self.rng.uniform, self._points, self._canvas.paint
        self._canvas.water += F(u(0, 0.35) * rng.integers(2))
        if rng.random() < 0.6:
            paint(ellipsoid(points, self.middle + rng.normal(0, 15, 3), rng.uniform(45, 110, 3)), u(0.1, 0.6))
        for _ in range(rng.integers(7)):
            direction, radii = rng.normal(size=3), rng.uniform(9, 30, 3)
            blob = ellipsoid(points, self.middle + direction / np.linalg.norm(direction) * u(45, 80), radii)
            paint(blob - F(u(0, 5) * rng.integers(2)), self.muscle)
            paint(blob, u(0.8, 1.1) if rng.random() < 0.7 else u(0, 1))
        right = np.full(points.shape[1], 99, F)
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
        return right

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
                    towards(degrees + rng.normal(0, 14), np.interp(z, *self._profile) * out, z)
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
            F(u(0.7, 2.6) * (1 + 0.45 * self.squeeze))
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
