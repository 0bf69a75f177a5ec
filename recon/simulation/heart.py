"""A four-chamber heart with its great vessels. Lengths are LPS millimetres, and blood has intensity 1."""

import numpy as np
from numpy.typing import ArrayLike

from recon.simulation.canvas import Canvas
from recon.simulation.motion import displacement
from recon.simulation.subjects import Subject

BLOOD, VENOUS_BLOOD = 1.0, 0.9
LV_CENTRE = np.array([24.0, -8.0, -8.0])
LV_RADIUS, LV_TO_APEX, LV_TO_BASE = 23.0, 50.0, 24.0
# Long-axis shortening per unit of ejection fraction: 16 % in a normal heart.
SHORTENING = 0.27
NORMAL_EJECTION = 0.6
# Degrees from the septum towards the front, and heights from the base (-1) to the apex (1).
LEFT_DESCENDING = (75, -0.75), (72, -0.3), (68, 0.1), (64, 0.45), (60, 0.75), (55, 0.95)
CIRCUMFLEX = (75, -0.75), (105, -0.6), (140, -0.55), (175, -0.5), (205, -0.3), (215, 0.15), (220, 0.55)


class Heart:
    """One subject's heart at one moment.

    The left-ventricular cavity is two half-ellipsoids that share their equator, so that its volume is
    2/3 pi r^2 (l_apex + l_base), papillary muscles included. That volume falls linearly with ``contraction``
    while the apex stays in place and the wall keeps its own volume.
    """

    def __init__(self, subject: Subject, contraction: float, breath_mm: float) -> None:
        self.subject, self.contraction, self.size = subject, contraction, subject.heart_size
        self.shift = displacement(breath_mm)
        azimuth, dip = np.radians([subject.azimuth_deg, subject.dip_deg])
        apex = np.array([np.sin(azimuth) * np.cos(dip), -np.cos(azimuth) * np.cos(dip), -np.sin(dip)])
        septum = np.array([-np.cos(azimuth), -np.sin(azimuth), 0])
        self.axes = np.stack([septum, np.cross(septum, apex), apex])  # the second points to the anterior wall
        self.origin = LV_CENTRE + subject.offset_mm + self.shift

        ejected = subject.ejection_fraction * contraction
        self.length = 1 - SHORTENING * ejected
        self.width = np.sqrt((1 - ejected) / self.length)
        self.descent = LV_TO_APEX * (1 - self.length)
        self.twist = np.radians(subject.twist_deg) * ejected / NORMAL_EJECTION
        self.lv_centre = self._at(0, 0, self.descent)
        self.lv_radius = LV_RADIUS * self.size * subject.lv_width * self.width

    def paint(self, canvas: Canvas) -> None:
        self._paint_fat(canvas, self.subject.fat)
        self._paint_veins(canvas)
        self._paint_chambers(canvas, self.subject.myocardium, 2.5)
        self._paint_chambers(canvas, None, 0)
        self._paint_lv_wall(canvas, self.subject.myocardium)
        self._paint_arteries(canvas)
        if self.subject.coronary_mm:
            self._paint_coronaries(canvas)
        self.paint_cavity(canvas)
        self._paint_lv_details(canvas)

    def paint_outline(self, canvas: Canvas) -> None:
        """Fill the four chambers and their walls with 1."""
        self._paint_chambers(canvas, 1, 2.5)
        self._paint_lv_wall(canvas, 1)

    def paint_cavity(self, canvas: Canvas) -> None:
        """Fill the left-ventricular cavity with 1."""
        scale = self.size * self.length
        radii = [self.lv_radius, self.lv_radius, LV_TO_APEX * scale]
        canvas.ellipsoid(BLOOD, self.lv_centre, radii, self.axes, LV_TO_BASE * scale)

    def _at(self, septal: float, anterior: float, apical: float) -> np.ndarray:
        """A point given along the heart's own axes."""
        return self.origin + self.size * np.array([septal, anterior, apical]) @ self.axes

    def _near(self, *points: ArrayLike) -> np.ndarray:
        """Points given in the chest of subject 1, which follow the heart."""
        return self.origin + self.size * (np.array(points) - LV_CENTRE)

    @property
    def _left_atrium(self) -> np.ndarray:
        return self._at(-3, -4, -46 + 0.6 * self.descent)

    @property
    def _right_atrium(self) -> np.ndarray:
        return self._at(41, -10, -36 + 0.6 * self.descent)

    def _paint_fat(self, canvas: Canvas, value: float) -> None:
        radii = (
            self.size * np.array([45 * self.subject.rv_width**0.5, 35, 52]) * (1 - 0.06 * self.contraction)
        )
        canvas.ellipsoid(value, self._at(13, -1, 0), radii, self.axes, 46 * self.size)

    def _paint_chambers(self, canvas: Canvas, wall: float | None, margin: float) -> None:
        """Paint the right ventricle and the atria: their blood or, ``margin`` larger, their walls."""
        venous, arterial = (VENOUS_BLOOD, BLOOD) if wall is None else (wall, wall)
        size, filling = self.size, 0.9 + 0.2 * self.contraction
        rv_centre = self._at(17 + 9 * self.width, -3, self.descent - 2)
        rv = size * np.array(
            [26 * self.subject.rv_width * self.width, 29 * self.width**0.5, 44 * self.length]
        )
        canvas.ellipsoid(venous, rv_centre, rv + margin, self.axes, 20 * size + margin)
        canvas.ellipsoid(venous, self._right_atrium, size * filling * np.array([17, 18, 22]) + margin)
        canvas.tube(venous, [self._right_atrium, self._at(38, -7, self.descent)], 9 * size + margin)
        outflow = [self._at(33, 8, self.descent), self._at(24, 30, 2), self._near([19, -24, 42])[0]]
        canvas.tube(venous, outflow, size * (11 - 2 * self.contraction) + margin, 10 * size + margin)
        canvas.ellipsoid(arterial, self._left_atrium, size * filling * np.array([23, 16, 17]) + margin)

    def _twisted(self, septal: float, anterior: float, apical: float) -> np.ndarray:
        """As ``_at``, for a point of the muscle. The apex turns one way, and the base a little the other."""
        height = (apical - self.descent) / self.length
        turned = complex(septal, anterior) * np.exp(
            1j * self.twist * (height + 2) / (LV_TO_APEX + LV_TO_BASE)
        )
        return self._at(turned.real, turned.imag, apical)

    def _paint_lv_wall(self, canvas: Canvas, value: float) -> None:
        radius, to_apex, to_base = self._epicardium
        canvas.ellipsoid(value, self.lv_centre, [radius, radius, to_apex], self.axes, to_base)

    def _paint_coronaries(self, canvas: Canvas) -> None:
        """They lie on the walls, and so shorten, narrow and twist with them."""
        (radius, to_apex, to_base), thick = self._epicardium, self.size * self.subject.coronary_mm / 2
        for course in (LEFT_DESCENDING, CIRCUMFLEX):
            path = []
            for degrees, height in course:
                across = (
                    (radius + 2 * thick)
                    * np.sqrt(1 - height**2)
                    * np.exp(1j * np.radians(degrees))
                    / self.size
                )
                along = height * ((to_apex if height > 0 else to_base) + 2 * thick) / self.size
                path.append(self._twisted(across.real, across.imag, self.descent + along))
            canvas.tube(BLOOD, path, thick, 0.6 * thick)
        # The right artery runs round the right ventricle's base.
        angles, margin = np.radians(np.linspace(80, -100, 7)), 3 + 2 * thick / self.size
        septal = 17 + 9 * self.width + (26 * self.subject.rv_width * self.width + margin) * np.cos(angles)
        anterior = (29 * self.width**0.5 + margin) * np.sin(angles) - 3
        path = [self._at(*each, self.descent - 9) for each in zip(septal, anterior, strict=True)]
        canvas.tube(BLOOD, path, thick, 0.7 * thick)

    @property
    def _epicardium(self) -> tuple[float, float, float]:
        """The outer wall's radius, and its lengths to the apex and to the base."""
        wall = self.subject.wall_mm
        rest_radius, rest_length = self.lv_radius / self.width, (LV_TO_APEX + LV_TO_BASE) * self.size
        muscle = (rest_radius + wall) ** 2 * (rest_length + 1.3 * wall) - rest_radius**2 * rest_length
        length = rest_length * self.length
        radius = np.sqrt((muscle + self.lv_radius**2 * length) / (length + 1.3 * wall))
        scale = self.size * self.length
        return radius, LV_TO_APEX * scale + 0.8 * wall, LV_TO_BASE * scale + 0.5 * wall

    def _paint_veins(self, canvas: Canvas) -> None:
        size = self.size
        above, below = self._near([-31, -4, 45], [-27, 0, 135]), self._near([-25, 6, -34], [-19, 16, -135])
        canvas.tube(VENOUS_BLOOD, [self._right_atrium, *above], 8 * size, 7 * size)
        canvas.tube(VENOUS_BLOOD, [self._right_atrium, *below], 9 * size)
        for side in (-1, 1):
            for rise in (-10, 12):
                path = self._left_atrium + np.array(
                    [[0, 0, 0], [32 * side, 7, rise], [58 * side, 16, 2.2 * rise]]
                )
                canvas.tube(BLOOD, path, 6 * size, 2)

    def _paint_arteries(self, canvas: Canvas) -> None:
        size = self.size
        pulse = size * (1 + 0.07 * self.contraction)
        fork = self._near([15, 2, 52])[0]
        canvas.tube(VENOUS_BLOOD, [*self._near([19, -24, 42], [18, -12, 50]), fork], 10 * pulse)
        for side, hilum in zip((1, -1), self._near([40, 16, 52], [-38, 14, 47]), strict=True):
            canvas.tube(VENOUS_BLOOD, [fork, (fork + hilum) / 2 + [0, 5, 0], hilum], 8 * pulse, 5.5 * pulse)
            for x, y, z in [(20, -20, 16), (16, 10, 28), (32, 6, -12), (22, 24, -44), (30, -20, -22)]:
                twig = np.array([side * x, y, z])
                canvas.tube(0.8, [hilum, hilum + 0.55 * twig + [3 * side, 0, 3], hilum + twig], 3.4, 1.0)

        root = self._at(13, 19, -32 + 0.6 * self.descent)
        arch = self._near([-9, -12, 46], [-9, -10, 62], [-3, -1, 75], [6, 13, 79], [15, 29, 73])
        # The descending aorta is tied to the spine, and does not follow the breath.
        descending = np.array([[21, 40, 54], [22, 43, 10], [18, 41, -50], [12, 37, -140]])
        aorta = [root, *arch, *descending * [1, self.subject.chest_depth, 1]]
        canvas.tube(self.subject.myocardium, aorta[:3], 11.5 * pulse + 2)
        canvas.tube(BLOOD, aorta, 11.5 * pulse, 7.5 * pulse)
        for start, sideways in zip(arch[2:], (-16, 4, 18), strict=True):
            canvas.tube(BLOOD, [start, start + np.array([sideways, 0, 60])], 4 * size)
        canvas.tube(BLOOD, [self._at(3, 4, self.descent - 10), root], 8.5 * size)

    def _paint_lv_details(self, canvas: Canvas) -> None:
        """The open mitral orifice, and two papillary muscles."""
        orifice = self.size * (12 - 3 * self.contraction)
        canvas.tube(BLOOD, [self._at(-2, -2, self.descent - 10), self._left_atrium], orifice)
        radius = self.lv_radius / self.size
        for septal, anterior in [(-0.66, 0.52), (-0.34, -0.77)]:
            foot = self._twisted(septal * radius, anterior * radius, self.descent + 26 * self.length)
            tip = self._twisted(0.92 * septal * radius, 0.92 * anterior * radius, self.descent + 6)
            canvas.tube(self.subject.myocardium, [foot, tip], 4.2 * self.size, 2.6 * self.size)
