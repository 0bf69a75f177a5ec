"""A torso wider than the field of view: fat under the skin, arms, a belly, and a wall that breathes."""

from typing import NamedTuple

import numpy as np

from recon.simulation.canvas import Canvas, Extent, centred
from recon.simulation.chest import BONE, DIAPHRAGM_TRAVEL, DISC, LUNG, MUSCLE
from recon.simulation.heart import BLOOD, VENOUS_BLOOD, Heart
from recon.simulation.motion import displacement
from recon.simulation.subjects import Subject

# The signal fades over the outer part of a ball, as it does where a magnet's field ends.
RADIUS_MM, FADING_SHARE = 220.0, 0.12
HALF_WIDTH, HALF_DEPTH, MIDDLE_Y, SQUARENESS = 144.0, 106.0, 12.0, 2.6
FAT_MM, WALL_MM = 11.0, 25.0
BELLY_MM, BELLY_FAT_MM = 26.0, 12.0
ARM_X, ARM_RADIUS = 173.0, 33.0
#: The fat under the skin, over the subject's fat round the heart.
SKIN_FAT = 2.4
# For each millimetre that the heart descends, the sternum and the belly come forward and the ribs rise.
STERNUM_TRAVEL, BELLY_TRAVEL, RIB_TRAVEL = 0.5, 0.9, 0.35


def front_y(subject: Subject, z: np.ndarray, breath_mm: float) -> np.ndarray:
    """Where the skin is in front, on the midline."""
    belly = _belly(z)
    travel = STERNUM_TRAVEL + (BELLY_TRAVEL - STERNUM_TRAVEL) * belly
    return (MIDDLE_Y - HALF_DEPTH) * subject.chest_depth - BELLY_MM * belly - travel * breath_mm


def back_y(subject: Subject) -> float:
    """Where the skin lies on the table."""
    return (MIDDLE_Y + HALF_DEPTH) * subject.chest_depth


def whole_extent(subject: Subject, voxel_mm: float, radius_mm: float, breath_mm: float) -> Extent:
    """Voxels that hold all of the torso's signal, at breaths as deep as ``breath_mm``."""
    front = float(front_y(subject, np.array(-RADIUS_MM), breath_mm))
    corners = [(-ARM_X - ARM_RADIUS, ARM_X + ARM_RADIUS), (front, back_y(subject)), (-radius_mm, radius_mm)]
    voxels = np.rint(np.clip(corners, -radius_mm, radius_mm) / voxel_mm).astype(int)
    return tuple(range(first, last + 1) for first, last in voxels)


class _Breath(NamedTuple):
    """What does not beat: the image is ``wall + window * organs``, once the heart is among the organs."""

    depth_mm: float
    wall: np.ndarray
    window: np.ndarray
    organs: np.ndarray


class Torso:
    """One subject on the field of view or, given an ``extent``, on other voxels of the same size.

    Inspiration draws the organs down, while the front of the wall moves forward and up. The back, the spine
    and the arms stand still.
    """

    def __init__(
        self, subject: Subject, matrix: int, fov_mm: float, radius_mm: float, extent: Extent | None = None
    ) -> None:
        self.subject, self.matrix, self.fov_mm, self.radius_mm = subject, matrix, fov_mm, radius_mm
        self.extent = extent or centred(matrix, matrix, matrix)
        self._last: _Breath | None = None

    def image(self, contraction: float, breath_mm: float) -> np.ndarray:
        """The (x, y, z) volume. Calls are quickest when ``breath_mm`` is that of the call before."""
        breath = self._breath(breath_mm)
        canvas = self._canvas(breath.organs)
        Heart(self.subject, contraction, breath_mm).paint(canvas)
        canvas.image *= breath.window
        canvas.image += breath.wall
        return canvas.image

    def masks(self, contraction: float, breath_mm: float) -> dict[str, np.ndarray]:
        """The ``heart``, its ``lv`` cavity, and the organs under the ``diaphragm``."""
        outline, cavity, abdomen = (self._canvas() for _ in range(3))
        heart = Heart(self.subject, contraction, breath_mm)
        heart.paint_outline(outline)
        heart.paint_cavity(cavity)
        _paint_domes(abdomen, breath_mm, 1, 1)
        inside = outline.image > 0.5
        diaphragm = (abdomen.image * self._breath(breath_mm).window > 0.5) & ~inside
        return {"heart": inside, "lv": cavity.image > 0.5, "diaphragm": diaphragm}

    def _canvas(self, fill: float | np.ndarray = 0.0) -> Canvas:
        return Canvas(self.matrix, self.fov_mm, fill, self.extent)

    def _breath(self, breath_mm: float) -> _Breath:
        if self._last is None or self._last.depth_mm != breath_mm:
            self._last = None  # frees its volumes before the next are drawn
            wall, window = self._canvas(), self._canvas()
            _, y, z = np.ix_(*wall.ticks)
            from_midline = abs(wall.ticks[0])
            for x in np.unique(from_midline).tolist():
                planes = np.flatnonzero(from_midline == x)
                wall.image[planes], window.image[planes] = self._wall_plane(wall, x, y[0], z[0], breath_mm)
            self._last = _Breath(breath_mm, wall.image, window.image, self._paint_organs(breath_mm))
        return self._last

    def _wall_plane(
        self, canvas: Canvas, x: float, y: np.ndarray, z: np.ndarray, breath_mm: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """At ``x`` from the midline, the wall with the arms, and the organs' share of each voxel."""
        subject, within = self.subject, canvas.coverage
        middle = MIDDLE_Y * subject.chest_depth
        depth = np.where(y < middle, middle - front_y(subject, z, breath_mm), back_y(subject) - middle)
        level = ((x / HALF_WIDTH) ** SQUARENESS + abs((y - middle) / depth) ** SQUARENESS) ** (1 / SQUARENESS)
        under_skin = (1 - level) * (np.hypot(x, y - middle) + 1e-3) / (level + 1e-5)
        forward = np.clip((middle - y) / (0.7 * HALF_DEPTH), 0, 1)
        under_fat = under_skin - FAT_MM - BELLY_FAT_MM * _belly(z) * forward
        under_arm = ARM_RADIUS - np.hypot(x - ARM_X, (y - 2 * middle) / 1.25)
        body = within(-np.maximum(under_skin, under_arm))
        fatless = within(-np.maximum(under_fat, under_arm - 0.7 * FAT_MM))
        inside = within(WALL_MM - FAT_MM - under_fat)

        height = z - 0.3 * y - RIB_TRAVEL * breath_mm * forward
        ribs = within(np.hypot(under_fat - 8, 0.6 * (height % 26 - 13)) - 3.6) * within(-105 - height)
        sternum = within(np.maximum(np.hypot(under_fat - 7, x / 3) - 4.5, abs(height - 45) - 75)) * (y < 0)
        bones = np.maximum(np.maximum(ribs, sternum), within(ARM_RADIUS - 9 - under_arm))
        wall = (
            SKIN_FAT * subject.fat * (body - fatless) + MUSCLE * (fatless - inside) + (BONE - MUSCLE) * bones
        )

        spine_y = 62 * subject.chest_depth
        spine = within(np.hypot(x / 1.2, y - spine_y) - 14)
        discs = within(abs(z % 24 - 12) - 2.4)
        back_muscle = within(np.hypot(x / 1.7, y - spine_y - 34) - 24) * inside
        canal = within(np.hypot(x, y - spine_y - 20) - 5.5)
        wall += MUSCLE * back_muscle
        wall += spine * (BONE + 0.08 + (DISC - BONE - 0.08) * discs - wall)
        wall += canal * (DISC - wall)

        inward = (1 - np.sqrt(x**2 + y**2 + z**2) / self.radius_mm) / FADING_SHARE
        fade = np.sin(np.pi / 2 * np.clip(inward, 0, 1)) ** 2
        return np.maximum(wall, 0) * fade, (inside - back_muscle) * (1 - spine) * (1 - canal) * fade

    def _paint_organs(self, breath_mm: float) -> np.ndarray:
        canvas = self._canvas(MUSCLE)
        for side in (-1, 1):
            canvas.ellipsoid(LUNG, [72 * side, 10, -15], [60, 102, 140], back=125)
        canvas.tube(0, [[0, 22, 220], [-2, 26, 64]], 6.5)
        _paint_domes(canvas, breath_mm, self.subject.liver, 0.3)
        shift = DIAPHRAGM_TRAVEL * displacement(breath_mm)
        canvas.ellipsoid(0.62, shift + np.array([84, 44, -96]), [26, 32, 38])  # spleen
        canvas.ellipsoid(0.1, shift + np.array([52, -18, -90]), [32, 28, 22])  # stomach
        canvas.ellipsoid(1.6 * self.subject.fat, shift + np.array([10, -40, -200]), [120, 80, 62])  # omentum
        for side in (-1, 1):
            canvas.ellipsoid(0.66, shift + np.array([58 * side, 52, -165]), [24, 22, 44])  # kidneys
        for end in ([-96, -8, -76], [-70, 46, -88], [-54, -46, -86], [4, -34, -76]):  # hepatic veins
            canvas.tube(0.85, shift + np.array([[-24, 8, -48], end]), 4, 1.6)
        # The heart's own vessels end 140 mm below it.
        spine_side = 37 * self.subject.chest_depth
        canvas.tube(BLOOD, [[12, spine_side, -140], [8, spine_side, -220]], 7.5 * self.subject.heart_size)
        canvas.tube(VENOUS_BLOOD, [[-19, 16, -125], [-17, 24, -220]], 8.5 * self.subject.heart_size)
        return canvas.image


def _paint_domes(canvas: Canvas, breath_mm: float, right: float, left: float) -> None:
    shift = DIAPHRAGM_TRAVEL * displacement(breath_mm)
    canvas.ellipsoid(left, shift + np.array([56, 10, -130]), [92, 112, 84], back=200)
    canvas.ellipsoid(right, shift + np.array([-54, 6, -112]), [94, 112, 84], back=60)


def _belly(z: np.ndarray) -> np.ndarray:
    """0 over the chest, rising smoothly to 1 over the belly."""
    return np.sin(np.pi / 2 * np.clip((-40 - z) / 120, 0, 1)) ** 2
