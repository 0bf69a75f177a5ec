from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
from nibabel.affines import apply_affine, from_matvec
from scipy import ndimage
from scipy.spatial.transform import Rotation

from recon.errors import ReconError
from recon.evaluation.ventricle import function_from_point
from recon.simulation import FrameSettings, simulate_frames
from tests.evaluation.shapes import APEX, CENTRE, grid, ventricle

SQUEEZES = np.array([0, 0, 0.5, 1, 0.5, 0])
ACROSS = np.cross(APEX, [0, 0, 1]) / 0.943
TURNED = from_matvec(
    Rotation.from_euler("zx", [150, 70], degrees=True).as_matrix() * [-1, 1, 1], [40, -9, 300]
)


def find_left_ventricle(cine, affine):
    function = function_from_point(cine, affine)
    assert function.reliable, function.doubts
    return function.cavities[function.volumes_ml.argmax()]


def as_scanned(cine):
    """Shaded fourfold from front to back, noisy, and in small units."""
    shaded = (
        ndimage.gaussian_filter(cine, (0, 0.4, 0.4, 0.4))
        * np.exp(np.linspace(-0.7, 0.7, cine.shape[2]))[:, None]
    )
    return 1e-12 * np.abs(shaded + 0.03 * np.random.default_rng(0).normal(size=cine.shape)).astype("f4")


@pytest.mark.slow
@pytest.mark.parametrize("subject", [3, 4, 5])
def test_the_ventricle_is_found_however_the_heart_lies_and_wherever_the_beat_starts(subject):
    _, truth = simulate_frames(FrameSettings(subject=subject, matrix=48, fov_mm=200, cardiac_frames=5))
    cine = as_scanned(np.stack([truth.frame((cardiac + subject) % 5, 0) for cardiac in range(5)]))
    found = find_left_ventricle(cine, TURNED @ truth.geometry.affine)
    assert np.linalg.norm(found.centre - apply_affine(TURNED, truth.cavity_point)) < 10


@pytest.mark.slow
def test_the_ventricle_of_a_real_heart_is_found(shared):
    files = {"anatomy": "aorta_ct_cropped", "heart_mask": "pulm_heart"}
    paths = {key: str(shared / f"data/heart_ct/{name}.nii.gz") for key, name in files.items()}
    _, truth = simulate_frames(
        FrameSettings(matrix=56, fov_mm=180, cardiac_frames=5, respiratory_frames=1, **paths)
    )
    cine = as_scanned(np.stack([truth.frame(cardiac, 0) for cardiac in range(5)]))
    assert np.linalg.norm(find_left_ventricle(cine, truth.geometry.affine).centre - truth.cavity_point) < 15


@pytest.mark.slow
def test_the_left_of_two_thick_walled_ventricles_is_measured_in_a_torso_off_centre(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "phantoms")
    torso = import_module("torso_scan")
    axes = [start + 3.5 * np.arange(64) for start in (-140, -80, -140)]  # LPS
    still = sum(torso.layer(name, axes) for name in torso.BOXES if name not in torso.BEATING)
    frames = {s: still + sum(torso.layer(name, axes, s) for name in torso.BEATING) for s in set(SQUEEZES)}
    cine = as_scanned(np.stack([frames[squeeze] for squeeze in SQUEEZES]))
    affine = from_matvec(np.diag([-3.5, -3.5, 3.5]), [140, 80, -140])
    found = find_left_ventricle(cine, affine).centre
    np.testing.assert_allclose(found, torso.lv_centre(0) * [-1, -1, 1], atol=1)
    function = function_from_point(cine[::3], affine, found)
    assert function.ejection_fraction == pytest.approx(torso.EJECTION_FRACTION, abs=0.02)


def pool(offsets, squeeze, stretch=(1, 1, 1)):
    return ventricle(offsets / stretch, 18 - 5 * squeeze, 26 - 4 * squeeze)


def noise(offsets, squeeze):
    return np.random.default_rng(round(9 * squeeze)).rayleigh(size=offsets.shape[:3])


@pytest.mark.slow
@pytest.mark.parametrize(
    "frame",
    [
        noise,
        lambda offsets, squeeze: ndimage.gaussian_filter(noise(offsets, squeeze), 2),
        lambda offsets, squeeze: 0 * offsets[..., 0],
        lambda offsets, squeeze: 1.3 - pool(offsets, squeeze),
    ],
    ids=["noise", "smooth noise", "black", "dark blood"],
)
def test_an_image_without_a_ventricle_is_refused(frame):
    affine, offsets = grid((4, 4, 4))
    with pytest.raises(ReconError, match=r"Nothing in the image looks like .*--point"):
        function_from_point(np.stack([frame(offsets, squeeze) for squeeze in (0, 1)]), affine)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("frame", "reason"),
    [
        (lambda offsets, squeeze: pool(offsets, 0), "hardly changes"),
        (lambda offsets, squeeze: pool(offsets, 0) * (1 + 0.1 * squeeze), "hardly changes"),
        (lambda offsets, squeeze: pool(offsets, squeeze, (1.2, 1.2, 0.5)), "not round"),
        (
            lambda offsets, squeeze: np.maximum(*(pool(offsets + x * ACROSS, squeeze) for x in (-32, 32))),
            "left ventricle too",
        ),
        (lambda offsets, squeeze: pool(offsets - [0, 0, 54], squeeze), "cut off"),
    ],
    ids=["still", "flickering", "flat", "twins", "cut off"],
)
def test_a_doubtful_ventricle_is_flagged(frame, reason):
    affine, offsets = grid((4, 4, 4))
    function = function_from_point(np.stack([frame(offsets, squeeze) for squeeze in (0, 1)]), affine)
    assert not function.reliable and reason in " ".join(function.doubts)


def test_a_lone_ventricle_is_found():
    affine, offsets = grid((4, 4, 4))
    found = find_left_ventricle(np.stack([pool(offsets - 12, squeeze) for squeeze in SQUEEZES]), affine)
    np.testing.assert_allclose(found.centre, CENTRE + 12, atol=0.5)
