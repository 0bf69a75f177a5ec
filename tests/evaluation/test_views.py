import nibabel as nib
import numpy as np
import pytest

from recon.errors import ReconError
from recon.evaluation import HeartAxes, heartbeat, reformat, write_reformats
from recon.io.nifti import read_image
from recon.simulation import FrameSettings, simulate_frames
from tests.evaluation.shapes import APEX, CENTRE, depth, grid

SLOPE = np.array([1.0, -2.0, 0.5])


@pytest.mark.parametrize("scale", [0.4, 1.2])
def test_an_infants_ventricle_gets_as_many_slices_as_an_adults(tmp_path, scale):
    affine, offsets = grid(np.full(3, 3 * scale), 150 * scale)
    mask = depth(offsets, 22 * scale, 45 * scale) > 0
    nib.save(nib.Nifti1Image(mask[..., None].astype("f4"), affine), tmp_path / "image.nii")
    axes = HeartAxes.from_mask(mask, affine)
    assert axes.length_mm == pytest.approx(90 * scale, rel=0.02)
    stack = nib.load(write_reformats(tmp_path, read_image(tmp_path / "image.nii"), axes)[-1])
    assert (stack.get_fdata() > 0.5).any(axis=(0, 1)).ravel().tolist() == [0] * 2 + [1] * 11 + [0] * 2
    assert 1.6 < stack.shape[0] * 3 / 90 < 2.6


def test_written_views_keep_every_value_at_its_place_in_the_patient(tmp_path):
    affine, offsets = grid((5, 5, 6), 200)
    frames = np.arange(6).reshape(3, 2)
    source = nib.Nifti1Image(((500 + offsets @ SLOPE)[..., None, None] + 10 * frames).astype("f4"), affine)
    source.header["pixdim"][4] = 0.05
    nib.save(source, tmp_path / "image.nii.gz")
    image = read_image(tmp_path / "image.nii.gz")
    np.testing.assert_array_equal(heartbeat(image, 1)[2], source.dataobj[..., 2, 1])
    paths = write_reformats(tmp_path / "views", image, HeartAxes.along(CENTRE, 3 * APEX))
    for path, slices, tilt in zip(paths, (1, 1, 1, 15), (0, 0, 1, 1), strict=True):
        view = nib.load(path)
        assert view.shape == (32, 32, slices, 3, 2)
        assert view.header["pixdim"][4] == pytest.approx(0.05)
        assert view.affine[:3, 2] @ APEX / 8 == pytest.approx(tilt, abs=1e-5)
        places = (
            nib.affines.apply_affine(view.affine, np.moveaxis(np.indices(view.shape[:3]), 0, -1)) - CENTRE
        )
        near = np.linalg.norm(places, axis=-1) < 60
        np.testing.assert_allclose(view.get_fdata()[..., 2, 1][near], 550 + places[near] @ SLOPE, atol=0.05)


def test_a_mask_implies_the_long_axis():
    affine, offsets = grid((2, 2, 3))
    axes = HeartAxes.from_mask(depth(offsets, 20, 40) > 0, affine)
    np.testing.assert_allclose(axes.apical, APEX, atol=0.01)
    np.testing.assert_allclose(axes.centre, CENTRE, atol=0.2)
    with pytest.raises(ReconError, match="too round"):
        HeartAxes.from_mask(depth(offsets, 30, 30) > 0, affine)


def test_the_four_chamber_plane_passes_through_the_right_ventricle():
    step = np.array([30.0, 5, -20])
    axes = HeartAxes.along(CENTRE, APEX, CENTRE + step)
    assert axes.directions("four_chamber")[2] @ step == pytest.approx(0, abs=1e-9)
    assert axes.septal @ step > 0


def test_the_right_ventricle_is_on_the_left_of_the_screen_and_not_in_two_chambers():
    _, truth = simulate_frames(FrameSettings())
    axes = HeartAxes.along(truth.cavity_point, truth.long_axis)
    assert axes.anterior[2] > 0
    for view, has_rv in [("short_axis", True), ("four_chamber", True), ("two_chamber", False)]:
        plane, _ = reformat(truth.frame(0, 0), truth.geometry.affine, axes, view, pixel_mm=2)
        near_side, far_side = plane[[20, 59], 40, 0] if has_rv else plane[40, [20, 59], 0]
        assert (near_side > 0.75) == has_rv
        assert far_side < 0.6
