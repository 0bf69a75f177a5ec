import numpy as np
import pytest
from scipy import ndimage

from recon.errors import ReconError
from recon.evaluation import border_sharpness, function_from_masks, function_from_point
from recon.evaluation.cavity import BLOOD
from recon.evaluation.sharpness import sigmoid_slope
from recon.simulation import FrameSettings, simulate_frames
from recon.workflows.pipeline import reconstruct
from tests.evaluation.shapes import APEX, CENTRE, depth, grid, half_ventricle, ventricle

SIZES = [(24, 42), (16, 36)]
VOLUMES_ML = [4 / 3 * np.pi * radius**2 * length / 1e3 for radius, length in SIZES]


def test_volumes_from_masks():
    affine, offsets = grid((2, 2, 3))
    masks = np.stack([depth(offsets, *size) > 0 for size in SIZES])
    function = function_from_masks(masks, affine)
    np.testing.assert_allclose(function.volumes_ml, VOLUMES_ML, rtol=0.01)
    assert function.ejection_fraction == pytest.approx(1 - VOLUMES_ML[1] / VOLUMES_ML[0], abs=0.005)
    with pytest.raises(ReconError, match="more than one label"):
        function_from_masks(masks.astype(int) + masks[1], affine)


@pytest.mark.parametrize("miss", [[0, 0, 0], [13, 13, 0], 30 * APEX])
def test_volumes_from_any_point_of_a_shaded_noisy_cavity(miss):
    affine, offsets = grid((2, 2, 3))
    cine = np.stack([ventricle(offsets, *size) for size in SIZES[::-1]]) * np.exp(offsets[..., 0] / 80)
    cine += 0.05 * np.random.default_rng(0).normal(size=cine.shape)
    function = function_from_point(1e-5 * cine, affine, CENTRE + miss)
    np.testing.assert_allclose(function.volumes_ml, VOLUMES_ML[::-1], rtol=0.05)  # 0.3 mm of radius
    cavity, inside = function.cavities[1], depth(offsets, *SIZES[0]) > 0
    assert cavity.long_axis @ APEX > 0.999
    assert (cavity.mask(inside.shape, affine) ^ inside).sum() < 0.06 * inside.sum()


@pytest.mark.slow
@pytest.mark.parametrize("subject", [1, 2, 3, 4, 5])
def test_ejection_fraction_of_hearts_that_open_into_atrium_and_aorta(subject):
    _, truth = simulate_frames(FrameSettings(subject=subject, fov_mm=220))
    cine = ndimage.gaussian_filter(np.stack([truth.frame(c, 0) for c in (0, 4, 7)]), (0, 0.5, 0.5, 0.5))
    cine = cine * np.exp(np.linspace(-1, 1, 64))[:, None] + 0.05 * np.random.default_rng(1).normal(
        size=cine.shape
    )
    function = function_from_point(cine, truth.geometry.affine, truth.cavity_point + np.array([4, -3, 5]))
    assert function.ejection_fraction == pytest.approx(truth.ejection_fraction, abs=0.025)
    assert function.cavities[0].long_axis @ truth.long_axis > 0.99


@pytest.mark.parametrize(
    ("point", "message"),
    [
        (CENTRE + 500, "outside the image"),
        (CENTRE + np.array([32, 32, 0]), "No bright cavity"),
        ([1, 2], "three"),
    ],
)
def test_a_point_outside_the_cavity_is_refused(point, message):
    affine, offsets = grid((3, 3, 3))
    with pytest.raises(ReconError, match=message):
        function_from_point(np.stack([ventricle(offsets)] * 2), affine, point)


def test_a_cavity_that_is_lost_in_one_frame_is_flagged():
    affine, offsets = grid((3, 3, 3))
    cine = np.stack([ventricle(offsets), 0.3 + 0 * offsets[..., 0]])
    assert "lost in a frame" in " ".join(function_from_point(cine, affine, CENTRE + 5).doubts)


@pytest.mark.parametrize("scale", [1, pytest.param(0.45, marks=pytest.mark.slow)], ids=["adult", "infant"])
def test_a_half_ellipsoid_is_closed_at_its_base(scale):
    affine, offsets = grid((2.5, 2.5, 2.5), 140)
    cine = np.stack([half_ventricle(offsets, 24, 75, 8), half_ventricle(offsets, 17, 66, 11)])
    function = function_from_point(cine, affine * [scale, scale, scale, 1])
    volumes_ml = 2 / 3 * np.pi * np.array([24**2 * 75, 17**2 * 66]) * scale**3 / 1e3
    np.testing.assert_allclose(function.volumes_ml, volumes_ml, rtol=0.06)
    assert function.reliable and function.cavities[0].long_axis @ APEX > 0.99


def test_a_papillary_muscle_is_cavity_and_not_blood():
    affine, offsets = grid((2, 2, 2), 110)
    muscle = depth(offsets - [9, 9, 0], 6, 20) > 0
    cine = np.stack([np.where(muscle, 0.3, ventricle(offsets, *size)) for size in ((24, 42), (21, 39))])
    cavity = function_from_point(cine, affine).cavities[0]
    assert cavity.volume_ml == pytest.approx(VOLUMES_ML[0], rel=0.04)
    assert cavity.mask(muscle.shape, affine)[muscle].mean() > 0.9
    assert cavity.share_at(CENTRE + offsets[muscle], BLOOD).mean() < 0.4


@pytest.mark.parametrize(("slope", "contrast"), [(0.4, 3), (0.9, -1e-6), (2.5, 40)])
def test_sigmoid_slope_is_in_base_ten(slope, contrast):
    position = np.linspace(-3.5, 3.5, 57)
    profile = 5 + contrast / (1 + 10 ** (slope * (0.4 - position)))
    assert sigmoid_slope(position, profile) == pytest.approx(slope, rel=1e-3)


@pytest.mark.parametrize(("voxel_mm", "slope_per_mm"), [(1.5, 0.3), (1.5, 0.6), (3, 0.3)])
def test_border_sharpness_and_its_units(voxel_mm, slope_per_mm):
    affine, offsets = grid((voxel_mm,) * 3, 110)
    sharpness = border_sharpness(ventricle(offsets, slope_per_mm=slope_per_mm), affine, CENTRE + 4)
    assert sharpness.per_mm == pytest.approx(slope_per_mm, rel=0.03)
    assert sharpness.per_pixel == pytest.approx(slope_per_mm * voxel_mm, rel=0.03)
    assert sharpness.rise_mm == pytest.approx(1.9085 / slope_per_mm, rel=0.03)


@pytest.mark.slow
def test_ejection_fraction_of_a_reconstruction():
    settings = FrameSettings(matrix=48, respiratory_frames=1, noise=0.02, grid_refinement=1.5)
    scan, truth = simulate_frames(settings)
    result = reconstruct(scan)
    cine = np.stack([np.abs(result.frame(cardiac, 0)) for cardiac in range(10)])
    function = function_from_point(cine, truth.geometry.affine, truth.cavity_point)
    assert function.ejection_fraction == pytest.approx(0.6, abs=0.03)
