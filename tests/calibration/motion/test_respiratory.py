"""The registration of respiratory states, on images from a formula: a heart slides along a chest wall."""

import numpy as np
import pytest
import torch
from scipy.special import expit

from recon.calibration.heart import BeatingHeart
from recon.calibration.motion.respiratory import RespiratoryMotion, Unsupported, register_states
from recon.io.scan.grids import Grid

GRID, VOXEL_MM = Grid.of((40, 40, 40)), 4.0
PLACES = (np.stack(np.indices(GRID.matrix), -1) - 20) * VOXEL_MM
#: On inspiration the wall only comes forward.
HEART_MM, WALL_MM = np.array([0, -3, -8.0]), np.array([0, -3, 0.0])
CHAMBERS = [((8, 10, -8), 17), ((-10, -16, -6), 14), ((-6, 6, 24), 11)]


def ball(places, centre, radius):
    return expit((radius - np.linalg.norm(places - centre, axis=-1)) / 1.5)


def chest(depth, fat, size, travel, stretch):
    """Under a coil in front. Between the heart and the fat lie ribs, which are dark."""
    inner = (PLACES - depth * travel) / size / [1, 1, 1 + stretch * depth]
    heart = 0.3 * ball(inner, 0, 37) + 0.7 * sum(ball(inner, *each) for each in CHAMBERS)
    _, y, z = np.moveaxis(PLACES - depth * WALL_MM, -1, 0)
    wall = expit((7 - abs(y + 37 * size + 8)) / 1.5) * (1 + 0.4 * np.sin(2 * np.pi * z / 40))
    noise = 0.02 * np.random.default_rng(int(depth)).normal(size=GRID.matrix)
    return torch.from_numpy(abs((heart + fat * wall) * np.exp(-PLACES[..., 1] / 60) + noise)).float()


def registered(fat, size=1.0, travel=HEART_MM, stretch=0.0):
    # As a coarse image shows it: too wide, and strongest in front.
    whole = np.linalg.norm(PLACES, axis=-1) < 37 * size + 6
    heart = BeatingHeart(GRID, whole & (PLACES[..., 1] < 0), np.zeros(3), np.full(3, 5.0), whole)
    images = [chest(depth, fat, size, travel, stretch) for depth in (0, 1)]
    return register_states(
        images, GRID, GRID.resized([32] * 3), heart, np.full(3, VOXEL_MM), None, np.arange(2)
    )


@pytest.mark.parametrize(("fat", "size"), [(0, 1), (2, 1), (6, 1), (2, 0.6)])
def test_the_travel_is_the_hearts_own_however_bright_the_wall(fat, size):
    motion = registered(fat, size)
    assert isinstance(motion, RespiratoryMotion)
    assert motion.readouts_mm[1] == pytest.approx(HEART_MM, abs=0.8)
    assert motion.deformation_mm is None


def test_a_stretch_keeps_its_size_behind_a_bright_wall():
    motion, stretch = registered(2, stretch=0.15), 0.15
    along = motion.deformation_mm[1, 2, :, :, :].numpy()
    middle, reach = len(along) // 2, 5
    strain = (along[middle, middle, middle + reach] - along[middle, middle, middle - reach]) / (
        2 * reach * VOXEL_MM
    )
    assert strain == pytest.approx(1 / (1 + stretch) - 1, rel=0.25)


def test_a_wall_that_breathes_does_not_move_a_heart_that_stands_still():
    assert isinstance(registered(2, travel=np.zeros(3)), Unsupported)
