import tracemalloc
from types import SimpleNamespace

import nibabel as nib
import numpy as np
import PIL.Image
import pytest
from scipy import ndimage
from scipy.spatial.transform import Rotation

from recon.io.nifti import Image, read_image, write_image
from recon.io.scan.geometry import Geometry
from recon.report.animation import write_heart_gif
from recon.report.planes import cut_cines, find_heart, white_level
from recon.simulation import FrameSettings, simulate_frames

OBLIQUE = Rotation.from_euler("zx", [40, 20], degrees=True).as_matrix()


def beating_spot(geometry, offset_lps, shape=(4, 2)):
    """A spot that pulses, ``offset_lps`` from the middle of the field."""
    ras = nib.affines.apply_affine(geometry.affine, np.moveaxis(np.indices(geometry.matrix), 0, -1))
    spot = np.exp(-((ras * [-1, -1, 1] - geometry.position_mm - offset_lps) ** 2).sum(-1) / 72)
    return Image(geometry, shape, 0.05, lambda c, r: (spot * (1 + c + 4 * r)).astype("f4"))


def offset_on_screen(cine):
    """(right, down) in mm from the middle of the picture."""
    plane = cine.pixels[0, 0]
    return (ndimage.center_of_mass(plane) - (np.array(plane.shape) - 1) / 2)[::-1] * cine.pixel_mm


@pytest.mark.parametrize("axes", [np.eye(3), np.array([[0.0, 0, -1], [1, 0, 0], [0, 1, 0]]), OBLIQUE])
def test_planes_meet_at_the_heart_in_radiological_orientation(axes):
    geometry = Geometry((41, 41, 31), (123, 123, 124), np.array([10.0, -20, 300]), axes)
    cines = cut_cines(beating_spot(geometry, [25, -15, 20]))  # left, anterior, superior
    assert [(c.name, c.left, c.top) for c in cines] == [
        ("Axial", "R", "A"),
        ("Coronal", "R", "S"),
        ("Sagittal", "A", "S"),
    ]
    np.testing.assert_allclose(
        [offset_on_screen(c) for c in cines], [[25, -15], [25, -20], [-15, -20]], atol=2
    )
    for cine in cines:
        np.testing.assert_allclose(cine.pixels.max(axis=(2, 3)), [[1, 5], [2, 6], [3, 7], [4, 8]], rtol=0.25)


def test_a_single_slice_is_turned_to_the_nearest_view():
    geometry = Geometry((41, 41, 1), (123, 123, 8), axes=np.array([[0.0, -1, 0], [0, 0, 1], [1, 0, 0]]))
    (cine,) = cut_cines(beating_spot(geometry, [25, 0, 20]))
    assert cine.name == "Coronal"
    np.testing.assert_allclose(offset_on_screen(cine), [25, -20], atol=0.5)


def test_only_a_few_frames_are_in_memory(tmp_path):
    geometry = Geometry((96, 96, 96), (192, 192, 192))
    write_image(
        tmp_path / "image.nii.gz", lambda c, r: np.ones(geometry.matrix, "f4"), (10, 4), geometry, 0.05
    )
    tracemalloc.start()
    cut_cines(read_image(tmp_path / "image.nii.gz"))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 12 * 4 * 96**3


def test_the_gif_loops_through_end_expiration_at_true_speed(tmp_path):
    image = beating_spot(Geometry((24, 24, 24), (72, 72, 72)), [0, 0, 0])
    write_image(tmp_path / "image.nii.gz", image.frame, image.shape, image.geometry, 0.05)
    with PIL.Image.open(write_heart_gif(tmp_path / "heart.gif", height=96)) as gif:
        assert (gif.size, gif.n_frames, gif.info["duration"], gif.info["loop"]) == ((288, 96), 4, 50, 0)
        levels = []
        for frame in range(4):
            gif.seek(frame)
            levels.append(gif.convert("L").getpixel((58, 50)))
    np.testing.assert_allclose(np.array(levels) / levels[0], [1, 2, 3, 4], rtol=0.03)


@pytest.mark.parametrize("subject", [1, 3, 4])
def test_planes_pass_through_the_left_ventricle(subject):
    _, truth = simulate_frames(FrameSettings(subject=subject, matrix=48, respiratory_frames=1))
    centre = find_heart(Image(truth.geometry, truth.shape, 0.0, truth.frame))
    assert truth.masks(0, 0)["lv"][tuple(centre)]


def test_fat_that_outshines_the_heart_does_not_set_the_window():
    pixels = np.zeros((4, 1, 10, 10))
    pixels[:, :, :2], pixels[:2, :, 5, 5] = 6, 1
    assert white_level([SimpleNamespace(pixels=pixels)]) == pytest.approx(1.2)
