"""Stacks of stars, and whatever else a trajectory's third column may hold."""

import numpy as np
import pytest

from recon.errors import ReconError
from recon.io import ArraySettings, ReadSettings, TrajectorySettings, read_scan
from recon.settings import RunSettings
from recon.workflows.config.composing import load_settings
from tests.io import builders as build
from tests.io.test_arrays import KSPACE, POINTS, POINTS_2D, assert_scan, read

SPOKE, PARTITION = np.divmod(np.arange(25 * 10), 10)
STACK = build.plane_spokes(180 * (5**0.5 - 1) / 2 * SPOKE) + [0, 0, 1] * (PARTITION - 5)[:, None, None]
DATA = build.body(STACK)
SLAB = build.xml_header((16, 16, 10), (200, 200, 50))


def stars(folder, points, keep=slice(None), xml=SLAB, data=DATA, settings=None, file=None, **counters):
    counters = {
        name: values[keep] for name, values in {"kspace_encode_step_2": PARTITION, **counters}.items()
    }
    lines = build.counted(data[keep], None if points is None else points[keep], **counters)
    return read_scan(build.write_ismrmrd(folder / "a.h5", lines, xml), settings, file)


def assert_slab(scan, points=STACK):
    np.testing.assert_allclose(scan.trajectory[:], points, atol=1e-4)
    assert (scan.geometry.matrix, scan.geometry.fov_mm) == ((16, 16, 10), (200, 200, 50))


@pytest.mark.parametrize("third", [None, 0, "weights"])
@pytest.mark.parametrize("keep", [PARTITION >= 0, PARTITION >= 3], ids=["whole", "partial Fourier"])
def test_kz_from_the_counter(tmp_path, third, keep):
    points = STACK * [1 / 16, 1 / 16, 0]
    points[..., 2] = np.linalg.norm(points, axis=-1) if third == "weights" else 0
    assert_slab(stars(tmp_path, points[..., : 2 if third is None else 3], keep), STACK[keep])


@pytest.mark.parametrize("column", [False, True])
@pytest.mark.parametrize("keep", [PARTITION >= 2, PARTITION < 8])
def test_partial_fourier_that_is_counted_from_its_first_partition(tmp_path, keep, column):
    counter = PARTITION - PARTITION[keep].min()
    points = STACK * [1, 1, 0] + column * counter[:, None, None] * np.array([0, 0, 1])
    assert_slab(stars(tmp_path, points, keep, kspace_encode_step_2=counter), STACK[keep])


@pytest.mark.parametrize("counters", [{}, {"kspace_encode_step_1": SPOKE}])
@pytest.mark.parametrize("kind", ["auto", "golden_radial"])
def test_computed_stars(tmp_path, counters, kind):
    assert_slab(stars(tmp_path, None, settings=build.with_trajectory(kind=kind), **counters))


def test_one_star_in_a_file_serves_all_partitions(tmp_path):
    np.save(tmp_path / "star.npy", STACK[::10, :, :2])
    assert_slab(stars(tmp_path, None, file=tmp_path / "star.npy", kspace_encode_step_1=SPOKE))


def test_an_oversampled_slab(tmp_path):
    xml = build.xml_header((16, 16, 8), (200, 200, 40), encoded=((32, 16, 10), (400, 200, 50)))
    scan = stars(tmp_path, STACK[..., :2], xml=xml)
    np.testing.assert_allclose(scan.trajectory[:], STACK * [1, 1, 0.8], atol=1e-5)
    assert scan.geometry.matrix == (16, 16, 8)


@pytest.mark.parametrize(
    ("scale", "shift", "is_other"),
    [
        ([1, 1, 1], 0, False),
        ([1 / 16, 1 / 16, 1 / 10], 0, False),
        ([1 / 16, 1 / 16, 1], 0, True),
        ([1 / 16, 1 / 16, 1 / 16], 0, True),
        ([1, 1, np.pi / 5], 0, True),
        ([1, 1, 20], 0, True),
        ([1, 1, 1], 5, True),
    ],
)
def test_kz_in_any_unit(tmp_path, caplog, scale, shift, is_other):
    assert_slab(stars(tmp_path, STACK * scale + [0, 0, shift]))
    assert ("another unit" in caplog.text) == is_other


def test_kz_of_3d_spokes_in_another_unit(tmp_path, caplog):
    lines = build.counted(KSPACE, POINTS / [1, 1, 16])
    assert_scan(read_scan(build.write_ismrmrd(tmp_path / "a.h5", lines)))
    assert "another unit" in caplog.text


@pytest.mark.parametrize("matrix", [16, [16, 16, 10]])
@pytest.mark.parametrize("scale", [[1, 1, 1], [1 / 16, 1 / 16, 1 / 10], [1 / 16, 1 / 16, 1]])
def test_a_stack_in_arrays(tmp_path, matrix, scale):
    assert_slab(read(tmp_path, DATA, STACK * scale, matrix=matrix, fov_mm=[200, 200, 50]))


@pytest.mark.parametrize("computed", [False, True])
def test_partitions_on_an_axis_of_their_own(tmp_path, computed):
    np.savez(tmp_path / "a.npz", kspace=DATA.reshape(25, 10, 3, 32).swapaxes(0, 1), traj=STACK[::10, :, :2])
    settings = ReadSettings(
        16, [200, 200, 50], arrays=ArraySettings(axes=["partition", "readout", "coil", "sample"])
    )
    settings.trajectory = TrajectorySettings(kind="golden_radial" if computed else "auto")
    assert_slab(read_scan(tmp_path / "a.npz", settings), STACK[np.argsort(PARTITION, kind="stable")])


def test_the_matrix_shows_which_axis_counts_partitions(tmp_path):
    kspace, star = DATA.reshape(25, 10, 3, 32).transpose(1, 0, 2, 3), STACK[::10, :, :2] @ [1, 1j] / 16
    scan = read(tmp_path, kspace, star, matrix=[16, 16, 10], fov_mm=[200, 200, 50])
    assert_slab(scan, STACK[np.argsort(PARTITION, kind="stable")])
    np.testing.assert_array_equal(scan.samples[:], kspace.reshape(-1, 3, 32))


def test_a_matrix_for_each_axis(tmp_path):
    settings = load_settings(RunSettings, ["matrix=[32,24,12]", "fov_mm=200"])
    assert (settings.matrix, repr(settings.fov_mm)) == ([32, 24, 12], "200.0")
    scan = stars(tmp_path, STACK, settings=settings)
    assert (scan.geometry.matrix, scan.geometry.fov_mm) == ((32, 24, 12), (200, 200, 50))
    with pytest.raises(ReconError, match="which is a volume"):
        stars(tmp_path, STACK, settings=ReadSettings([16, 16]))


@pytest.mark.parametrize(
    "matrix", ["big", 16.5, True, [16], [1, 16, 16], [16, 16, 0], [8] * 4, {"x": 1}, [[2], 2]]
)
def test_a_bad_matrix_is_named(matrix):
    with pytest.raises(ReconError, match="matrix="):
        ReadSettings(matrix)


@pytest.mark.parametrize(
    "third",
    [np.linalg.norm(POINTS_2D, axis=-1) / 8, np.arange(32) * 2e-6, 1.0, abs(np.arange(-16, 16)) - 1e-3],
)
def test_weights_or_times_are_not_taken_for_kz(tmp_path, caplog, third):
    points = POINTS_2D.copy()
    points[..., 2] = third
    scan = read(tmp_path, KSPACE, points, matrix=16)
    assert_scan(scan, points=POINTS_2D)
    assert scan.geometry.matrix == (16, 16, 1) and "weights" in caplog.text


def test_half_spokes_over_a_hemisphere_stay_3d(tmp_path):
    assert_scan(read(tmp_path, KSPACE[..., 16:], POINTS[:, 16:], matrix=16), KSPACE[..., 16:], POINTS[:, 16:])


def test_weights_as_a_fourth_column(tmp_path):
    np.savez(tmp_path / "a.npz", a=KSPACE, b=np.concatenate([POINTS, 9 * POINTS[..., :1] ** 2], -1))
    assert_scan(read_scan(tmp_path / "a.npz"))
