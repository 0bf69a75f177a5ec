from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

from recon.errors import ReconError
from recon.evaluation import function_from_point
from recon.simulation import FrameSettings, frames, simulate_frames

SMALL = FrameSettings(matrix=16, cardiac_frames=3, respiratory_frames=2)


def rows_of(scan, frame):
    return np.flatnonzero((scan.bins == frame).all(axis=1))


def test_the_papers_size_has_its_number_of_spokes_and_is_not_computed_at_once(monkeypatch):
    monkeypatch.setattr(frames, "encode", None)
    scan, truth = simulate_frames(FrameSettings(matrix=192))
    assert scan.samples.shape == (40 * 965 * 12, 1, 384)
    assert len(rows_of(scan, (9, 3))) == 11_580
    np.testing.assert_allclose(truth.breath_mm, [0, 2, 6, 8])


@pytest.mark.slow
def test_k_space_is_the_fourier_sum_of_each_coils_view():
    scan, truth = simulate_frames(replace(SMALL, coils=3))
    rows, maps = rows_of(scan, (1, 1)), truth.coil_maps()
    waves = np.exp(-2j * np.pi * scan.trajectory[rows] @ (np.indices((16,) * 3).reshape(3, -1) - 8) / 16)
    expected = (waves @ (maps * truth.image()[1, 1]).reshape(3, -1).T).swapaxes(1, 2) / 64
    assert np.linalg.norm(scan.samples[rows] - expected) < 3e-3 * np.linalg.norm(expected)
    np.testing.assert_allclose(np.linalg.norm(maps, axis=0), 1, rtol=1e-5)
    assert not np.allclose(scan.trajectory[rows], scan.trajectory[rows_of(scan, (1, 0))], atol=0.1)


def test_a_finer_grid_keeps_the_scale_and_the_origin():
    settings = replace(SMALL, matrix=33, fov_mm=220)
    coarse, fine = (
        simulate_frames(replace(settings, grid_refinement=r)).scan.samples[np.arange(99)] for r in (1, 2)
    )
    assert 0.002 < np.linalg.norm(fine - coarse) / np.linalg.norm(fine) < 0.06


def test_noise_does_not_depend_on_the_order_of_reading():
    first, second = (simulate_frames(replace(SMALL, noise=0.1)).scan for _ in range(2))
    rows = np.arange(first.readouts)
    second.samples[rows[-1:]]
    np.testing.assert_array_equal(first.samples[rows], second.samples[rows])
    assert (first.samples[rows] - simulate_frames(SMALL).scan.samples[rows]).std() == pytest.approx(
        0.1, rel=0.05
    )


def save_anatomy(folder, orientation=((0, 1), (1, 1), (2, 1))):
    """A ball at RAS (30, 10, 500) with radii 30 and 20 mm in its two phases, over a block."""
    affine = nib.affines.from_matvec(np.diag([3.0, 3.0, 4.0]), [-60, -80, 380])
    offsets = nib.affines.apply_affine(affine, np.moveaxis(np.indices((60, 60, 55)), 0, -1)) - [30, 10, 500]
    heart = np.stack([np.linalg.norm(offsets, axis=-1) < radius for radius in (30, 20)], axis=-1)
    block = np.abs(offsets - [0, 0, -60]).max(axis=-1) < 15
    volumes = {"anatomy": 400 * heart + 100 * block[..., None], "heart_mask": heart, "diaphragm_mask": block}
    folder.mkdir(exist_ok=True)
    for name, values in volumes.items():
        nib.save(
            nib.Nifti1Image(values.astype("i2"), affine).as_reoriented(orientation), folder / f"{name}.nii"
        )
    paths = {name: str(folder / f"{name}.nii") for name in volumes}
    return FrameSettings(matrix=48, cardiac_frames=2, **paths)


def test_a_4d_volume_beats_and_breathes_in_its_own_coordinates(tmp_path):
    _, truth = simulate_frames(save_anatomy(tmp_path))

    def position(mask):
        return nib.affines.apply_affine(truth.geometry.affine, ndimage.center_of_mass(mask))

    for cardiac, radius in enumerate((30, 20)):
        assert (truth.frame(cardiac, 3) > 0.5).sum() * 4**3 == pytest.approx(
            4 / 3 * np.pi * radius**3, rel=0.08
        )
    np.testing.assert_allclose(position(truth.frame(0, 0) > 0.5), [30, 10, 500], atol=0.5)
    np.testing.assert_allclose(position(truth.frame(0, 3) > 0.5), [30, 12.4, 492], atol=0.5)
    np.testing.assert_allclose(position(truth.masks(1, 3)["heart"]), [30, 12.4, 492], atol=0.7)
    assert position(truth.masks(0, 3)["diaphragm"])[2] == pytest.approx(432, abs=0.5)


def test_the_files_axis_order_does_not_matter(tmp_path):
    usual = simulate_frames(save_anatomy(tmp_path / "a")).truth
    turned = simulate_frames(save_anatomy(tmp_path / "b", ((2, -1), (0, 1), (1, -1)))).truth
    np.testing.assert_allclose(turned.frame(1, 2), usual.frame(1, 2), atol=1e-3)


@pytest.mark.parametrize(
    ("values", "shift_mm", "message"),
    [(0, 0, "is empty"), (np.nan, 0, "NaN"), (1, 2000, "lies outside")],
)
def test_unusable_masks_are_refused(tmp_path, values, shift_mm, message):
    settings = save_anatomy(tmp_path)
    affine = nib.affines.from_matvec(np.eye(3), [30, 10, 500 + shift_mm])
    nib.save(nib.Nifti1Image(np.full((9, 9, 9), values, "f4"), affine), settings.heart_mask)
    with pytest.raises(ReconError, match=message):
        simulate_frames(settings)


@pytest.mark.parametrize(("kept", "message"), [(None, "no file"), (0, "not a readable"), (9000, "cut off")])
def test_broken_files_are_refused(tmp_path, kept, message):
    settings, path = save_anatomy(tmp_path), tmp_path / "broken.nii"
    if kept is not None:
        path.write_bytes((tmp_path / "anatomy.nii").read_bytes()[:kept])
    with pytest.raises(ReconError, match=message):
        simulate_frames(replace(settings, anatomy=str(path)))


def test_a_real_ct_is_given_a_heartbeat(shared):
    folder = shared / "data/heart_ct"
    files = {
        "anatomy": str(folder / "aorta_ct_cropped.nii.gz"),
        "heart_mask": str(folder / "pulm_heart.nii.gz"),
    }
    _, truth = simulate_frames(FrameSettings(matrix=80, ejection_fraction=0.5, **files))
    cine = np.stack([truth.frame(0, 0), truth.frame(4, 0)])
    function = function_from_point(cine, truth.geometry.affine, truth.cavity_point)
    # An ellipsoid within the cavity halves. The apex and the base lie outside it, and keep their volume.
    assert function.reliable and 0.4 < function.ejection_fraction < 0.5
    assert (np.sign(truth.long_axis) == [-1, 1, -1]).all()
    np.testing.assert_allclose(cine[0, :, -8:], cine[1, :, -8:], atol=0.05)  # the back stands still
