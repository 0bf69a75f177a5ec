import tracemalloc

import nibabel as nib
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from recon.errors import ReconError
from recon.io import read_scan
from recon.io.nifti import read_image, write_image
from recon.io.scan.geometry import Geometry
from tests.io import builders as build

OBLIQUE = Rotation.from_euler("zxy", [35, -20, 15], degrees=True).as_matrix()


@pytest.fixture
def path(tmp_path):
    return tmp_path / "image.nii.gz"


@pytest.mark.parametrize("complex_valued", [False, True])
@pytest.mark.parametrize(("name", "shape"), [("a.nii.gz", (5, 4, 3, 3, 2)), ("a.nii", (5, 4, 1, 1, 1))])
def test_values_and_header(tmp_path, name, shape, complex_valued):
    values = np.random.default_rng(0).normal(size=(*shape, 2)).astype("f4").view("c8")[..., 0]
    geometry = Geometry(shape[:3], (10, 12, 15), np.array([1.0, 2, 3]), OBLIQUE)
    write_image(tmp_path / name, lambda c, r: values[..., c, r], shape[3:], geometry, 0.05, complex_valued)
    wanted, theirs, ours = (
        values if complex_valued else abs(values),
        nib.load(tmp_path / name),
        read_image(tmp_path / name),
    )
    np.testing.assert_array_equal(theirs.dataobj, wanted, strict=True)
    assert theirs.header["pixdim"][4] == pytest.approx(0.05) and theirs.header.get_xyzt_units() == (
        "mm",
        "sec",
    )
    np.testing.assert_array_equal(ours.array(), wanted, strict=True)
    np.testing.assert_allclose(ours.geometry.position_mm, [1, 2, 3], atol=1e-5)
    np.testing.assert_allclose(ours.geometry.axes, OBLIQUE, atol=1e-6)
    assert (ours.shape, ours.cardiac_bin_s) == (shape[3:], pytest.approx(0.05))


@pytest.mark.parametrize("handedness", [1, -1])
def test_a_marker_on_the_left_is_on_the_left(tmp_path, path, handedness):
    matrix, fov, axes = np.array([16, 13, 10]), np.array([160.0, 156, 150]), OBLIQUE * [1, 1, handedness]
    centre, marker = np.array([10.0, -20, 30]), np.array([55.0, -30, 45])  # LPS
    points = build.spokes(89, 6) * matrix / 16
    wave = np.exp(
        -2j * np.pi * (points / fov) @ axes.T @ (marker - centre) - 20 * ((points / matrix) ** 2).sum(-1)
    )
    lines = [build.Line(data[None], k) for data, k in zip(wave, points, strict=True)]
    place = dict(zip(("read_dir", "phase_dir", "slice_dir"), axes.T, strict=True))
    xml = build.xml_header(matrix, fov)
    scan = read_scan(build.write_ismrmrd(tmp_path / "a.h5", lines, xml, position=centre, **place))
    write_image(path, lambda c, r: build.gridded(scan), (1, 1), scan.geometry, 0)
    image = nib.load(path)
    weights = image.get_fdata()[..., 0, 0] ** 4
    voxel = np.indices(matrix).reshape(3, -1) @ weights.ravel() / weights.sum()
    for affine, code in (image.get_qform(coded=True), image.get_sform(coded=True)):
        assert code == 1
        np.testing.assert_allclose(nib.affines.apply_affine(affine, voxel), [-55, 30, 45], atol=1.5)


@pytest.mark.parametrize("stored", [True, False])
def test_a_ball_keeps_its_size_despite_readout_oversampling(tmp_path, path, stored):
    points = build.spokes(89, 12, "original", matrix=32)
    q = np.maximum(2 * np.pi * 50 * np.linalg.norm(points, axis=-1) / 200, 1e-3)
    ball = (np.sin(q) - q * np.cos(q)) / q**3
    lines = [
        build.Line(ball[n, None], k if stored else None, idx={"segment": n // 12})
        for n, k in enumerate(points)
    ]
    scan = read_scan(build.write_ismrmrd(tmp_path / "a.h5", lines, build.xml_header((32,) * 3)))
    # The first readout is along z, so its Fourier transform is the ball's projection on that axis.
    z = (np.arange(32) - 16) / 32
    profile = abs(np.exp(2j * np.pi * np.outer(z, scan.trajectory[0][:, 2])) @ scan.samples[0][0])
    write_image(path, lambda c, r: np.broadcast_to(profile, (32,) * 3), (1, 1), scan.geometry, 0)
    image = nib.load(path)
    profile = image.get_fdata()[0, 0, :, 0, 0]
    assert 1.5 * profile.sum() / profile.max() * image.header.get_zooms()[2] == pytest.approx(100, abs=1)


def test_the_image_is_never_held_whole(path):
    tracemalloc.start()
    write_image(path, lambda c, r: np.ones((32,) * 3, "c8"), (40, 4), Geometry((32,) * 3, (1, 1, 1)), 0.05)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 160 * 32**3 * 4 / 10


def test_bad_images_are_refused(path):
    geometry = Geometry((8, 8, 8), (1, 1, 1))
    with pytest.raises(ReconError, match="not finite"):
        write_image(path, lambda c, r: np.full((8, 8, 8), np.nan), (1, 1), geometry, 0)
    with pytest.raises(ReconError, match="cut off"):
        read_image(path).array()
