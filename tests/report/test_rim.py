import numpy as np
import pytest
from scipy.special import j1

from recon.io.scan.geometry import Geometry
from recon.report.checks import image_doubts


def least_squares_disc(diameter, size=24):
    """A disc of so many fields of view, solved densely from oversampled spokes on a grid of one."""
    angles, radii = np.pi * np.arange(40) / 40, (np.arange(2 * size) - size + 0.5) / 2
    k = (radii[:, None, None] * np.stack([np.cos(angles), np.sin(angles)], -1)).reshape(-1, 2)
    q = np.pi * diameter * np.linalg.norm(k, axis=1)
    model = np.exp(-2j * np.pi * k @ (np.indices((size, size)).reshape(2, -1) / size - 0.5))
    normal = model.conj().T @ model + 0.01 * len(k) * np.eye(size**2)
    return np.abs(np.linalg.solve(normal, model.conj().T @ (j1(q) / q))).reshape(size, size, 1)


@pytest.mark.parametrize(("diameter", "warnings"), [(0.7, 0), (1.0, 0), (1.5, 1)])
def test_a_disc_wider_than_the_grid_piles_up(diameter, warnings):
    found = list(image_doubts(least_squares_disc(diameter), Geometry((24, 24, 1), (240, 240, 8))))
    assert len(found) == warnings
    assert all("rim of the image (right, left, front, back)" in warning for warning in found)


@pytest.mark.parametrize("front_mm", [-110, -80, -78, -74])
def test_a_chest_that_is_merely_cut_off_is_no_pile_up(front_mm):
    """Its fat is four times as bright as in the middle, and at some of these places runs along the rim."""
    x, y, z = np.meshgrid(*[start + 3.5 * np.arange(64) for start in (-110, front_mm, -110)], indexing="ij")
    radius = np.hypot(x / 146, (y - 25) / 104)
    chest = np.select([radius < 0.8, radius < 0.92, radius < 1], [0.06, 0.22, 0.55]) + (
        x**2 + y**2 + z**2 < 2500
    )
    assert not list(image_doubts(chest * 4**radius, Geometry((64, 64, 64), (224, 224, 224))))


def test_a_black_image_is_named():
    (warning,) = image_doubts(np.zeros((16, 16, 16)), Geometry((16, 16, 16), (64, 64, 64)))
    assert "black" in warning
