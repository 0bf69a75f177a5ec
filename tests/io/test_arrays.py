import itertools

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.io import savemat

from recon.errors import ReconError
from recon.io import ArraySettings, ReadSettings, TrajectorySettings, describe, input_files, read_scan
from recon.io.disk_array import DiskArray
from tests.io import builders as build

POINTS = build.spokes(7, 5)
KSPACE = build.blob(POINTS, 4)
PLANE = np.exp(1j * np.pi * np.arange(35) / 35)[:, None] * (np.arange(32) - 16) / 2
POINTS_2D = np.stack([PLANE.real, PLANE.imag, 0 * PLANE.real], -1)


def save_v73(path, arrays, compression="gzip"):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, values in arrays.items():
            values = np.ascontiguousarray(np.atleast_2d(values).T)
            if np.iscomplexobj(values):
                values = values.view([("real", values.real.dtype), ("imag", values.real.dtype)])
            file.create_dataset(name, data=values, compression=compression)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def save_cfl(path, values):
    path.with_suffix(".hdr").write_text(
        f"# Dimensions\n{' '.join(map(str, values.shape))} 1 1 \n# Command\nx\n"
    )
    path.write_bytes(values.astype("c8").tobytes("F"))
    return path


SAVERS = {
    "plain.npz": lambda path, arrays: np.savez(path, **arrays),
    "compressed.npz": lambda path, arrays: np.savez_compressed(path, **arrays),
    "v5.mat": lambda path, arrays: savemat(path, arrays | {"note": "text", "cell": np.zeros(2, object)}),
    "struct.mat": lambda path, arrays: savemat(path, {"scan": arrays}, do_compression=True),
    "v73.mat": save_v73,
    "v73_plain.mat": lambda path, arrays: save_v73(path, arrays, None),
}


def read(folder, kspace=KSPACE, points=POINTS, **settings):
    np.save(folder / "ksp.npy", kspace)
    np.save(folder / "points.npy", points)
    return read_scan(folder / "ksp.npy", ReadSettings(**settings), folder / "points.npy")


def assert_scan(scan, kspace=KSPACE, points=POINTS):
    np.testing.assert_array_equal(scan.samples[:], kspace)
    np.testing.assert_allclose(scan.trajectory[:], points, atol=1e-5)
    rows = np.array([1, 2, len(kspace) - 1])
    np.testing.assert_array_equal(scan.samples[rows], kspace[rows])


@given(st.lists(st.integers(1, 5), min_size=1, max_size=5), st.randoms(use_true_random=False))
def test_disk_array_agrees_with_numpy_in_any_axis_order(shape, random):
    # The last axis is long enough for gaps that are not read across.
    values = np.arange(np.prod(shape) * 700.0).reshape(*shape, 700)
    order = random.sample(range(values.ndim), values.ndim)
    leading = random.randrange(1, values.ndim)
    wanted = values.transpose(order)
    wanted = wanted.reshape(-1, *wanted.shape[leading:])
    rows = np.unique([random.randrange(len(wanted)) for _ in range(4)])
    array = DiskArray.of(np.asarray(values, order=random.choice("CF")), "memory").axes(order)
    np.testing.assert_array_equal(array.take(rows, values.ndim - leading), wanted[rows])


@pytest.mark.parametrize("order", list(itertools.permutations(range(3))), ids=str)
@pytest.mark.parametrize("point_order", [(0, 1, 2), (2, 1, 0), (1, 0, 2), (2, 0, 1)], ids=str)
@pytest.mark.parametrize(("readouts", "coils"), [(35, 4), (32, 3), (35, 35), (35, 32)])
def test_axis_order_is_found_even_among_equal_lengths(tmp_path, order, point_order, readouts, coils):
    points = POINTS[-readouts:]
    kspace = build.blob(points, coils)
    assert_scan(read(tmp_path, kspace.transpose(order).copy(), points.transpose(point_order)), kspace, points)


@pytest.mark.parametrize("name", SAVERS)
def test_workspaces_need_no_names(tmp_path, name):
    arrays = {"a": KSPACE.transpose(2, 0, 1), "b": POINTS.T, "tr": np.array(2.8), "fov": np.ones(3)}
    SAVERS[name](tmp_path / name, arrays)
    assert_scan(read_scan(tmp_path / name))


@pytest.mark.parametrize("name", ["plain.npz", "v5.mat", "v73.mat"])
def test_a_laboratorys_own_inputs(tmp_path, name):
    rng = np.random.default_rng(0)
    maps, weights = rng.normal(size=(16, 16, 16, 8)).view("c16"), rng.random((35, 32))
    bins, time = np.c_[np.arange(35) % 3, np.arange(35) % 2], 7 + 0.003 * np.arange(35)
    arrays = {"first": KSPACE, "second": 2 * KSPACE, "p": POINTS, "s": maps, "w": weights.T, "b": bins}
    SAVERS[name](tmp_path / name, arrays | {"t": time, "n": KSPACE[0].T})
    with pytest.raises(ReconError, match=r"arrays\.kspace to one of 'first'"):
        read_scan(tmp_path / name)
    names = ArraySettings("second", None, "s", "w", "t", "b", "n")
    scan = read_scan(tmp_path / name, ReadSettings(arrays=names))
    assert_scan(scan, 2 * KSPACE)
    np.testing.assert_allclose(scan.coil_maps, np.moveaxis(maps, -1, 0), rtol=1e-6)
    np.testing.assert_allclose(scan.density[:], weights, rtol=1e-6)
    np.testing.assert_allclose(scan.time_s, time - 7)
    np.testing.assert_array_equal(scan.bins, bins)
    np.testing.assert_array_equal(scan.noise, KSPACE[0])


def test_maps_and_weights_for_a_scanner_file(tmp_path):
    maps, weights = np.arange(2.0 * 16**3).reshape(2, 16, 16, 16), np.arange(32.0)
    np.save(tmp_path / "weights.npy", weights)
    save_cfl(tmp_path / "maps.cfl", np.moveaxis(maps, 0, -1))
    settings = ReadSettings(coil_maps_file=str(tmp_path / "maps"), density_file=str(tmp_path / "weights.npy"))
    path = build.write_ismrmrd(tmp_path / "scan.h5", build.scan_lines(), discard_pre=1)
    scan = read_scan(path, settings)
    np.testing.assert_array_equal(scan.coil_maps, maps)
    np.testing.assert_array_equal(scan.density[np.array([0, 9])], [weights[1:]] * 2)
    names = [file.name for file in input_files(path, settings)]
    assert names == ["scan.h5", "maps.cfl", "maps.hdr", "weights.npy"]
    settings.matrix = 8
    with pytest.raises(ReconError, match="coil maps are 16 x 16 x 16 x 2"):
        read_scan(path, settings)


def test_matlab_shots_and_segments_with_separate_coordinates(tmp_path):
    kspace, points = KSPACE.reshape(7, 5, 4, 32).transpose(3, 1, 0, 2), POINTS.reshape(7, 5, 32, 3).T
    savemat(tmp_path / "a.mat", {"kdata": kspace, "kx": points[0], "ky": points[1], "kz": points[2]})
    assert_scan(read_scan(tmp_path / "a.mat"))


def test_complex_2d_trajectory_beside_maps_and_weights(tmp_path):
    plane = PLANE.T / 16
    others = {"b1": np.ones((16, 16, 4), complex), "w": abs(plane)}
    savemat(tmp_path / "a.mat", {"kdata": KSPACE.transpose(2, 0, 1), "k": plane} | others)
    scan = read_scan(tmp_path / "a.mat", ReadSettings(matrix=16))
    assert_scan(scan, points=POINTS_2D)
    assert scan.geometry.matrix == (16, 16, 1) and scan.coil_maps is None


@pytest.mark.parametrize("columns", [2, 3])
def test_2d_points_of_one_coil_in_big_endian_double(tmp_path, columns):
    scan = read(tmp_path, KSPACE[:, 0].astype(">c16"), POINTS_2D[..., :columns].astype(">f8"))
    assert_scan(scan, KSPACE[:, :1], POINTS_2D)
    assert scan.geometry.matrix == (16, 16, 1)


@pytest.mark.parametrize("transposed", [False, True])
def test_flat_lists(tmp_path, transposed):
    kspace, points = KSPACE.transpose(1, 0, 2).reshape(4, -1), POINTS.reshape(-1, 3)
    assert_scan(read(tmp_path, *((kspace.T.copy(), points.T.copy()) if transposed else (kspace, points))))


def test_a_flat_list_in_no_order_is_one_readout(tmp_path):
    points = np.random.default_rng(0).uniform(-8, 8, (1, 600, 3))
    scan = read(tmp_path, build.blob(points)[0], points[0], matrix=16)
    np.testing.assert_array_equal(scan.samples[:], build.blob(points))
    np.testing.assert_allclose(scan.trajectory[:], points, atol=1e-5)


def binned():
    """Three cardiac and two respiratory bins of five readouts, of which one is padding."""
    kspace, points = KSPACE[:30].copy(), POINTS[:30]
    kspace[9] = 0
    return kspace.reshape(3, 2, 5, 4, 32), points.reshape(3, 2, 5, 32, 3)


def assert_binned(scan):
    kspace, points = binned()
    assert scan.readouts == 29
    for bin_pair in np.ndindex(3, 2):
        rows, count = np.flatnonzero((scan.bins == bin_pair).all(1)), 4 if bin_pair == (0, 1) else 5
        np.testing.assert_array_equal(scan.samples[rows], kspace[bin_pair][:count])
        np.testing.assert_allclose(scan.trajectory[rows], points[bin_pair][:count], atol=1e-5)


def test_binned_arrays(tmp_path):
    with pytest.raises(ReconError, match=r"arrays\.axes"):
        read(tmp_path, *binned())
    axes = ["cardiac", "respiratory", "readout", "coil", "sample"]
    assert_binned(read(tmp_path, *binned(), arrays=ArraySettings(axes=axes)))


def test_binned_bart_arrays(tmp_path):
    kspace, points = binned()
    save_cfl(tmp_path / "k.cfl", kspace.transpose(4, 2, 3, 0, 1).reshape(1, 32, 5, 4, *[1] * 6, 3, 2))
    save_cfl(tmp_path / "t.cfl", points.transpose(4, 3, 2, 0, 1).reshape(3, 32, 5, *[1] * 7, 3, 2))
    assert_binned(read_scan(tmp_path / "k.hdr", None, tmp_path / "t"))


def test_bart_trajectory_shared_by_some_bins(tmp_path):
    points = POINTS[:10].reshape(2, 5, 32, 3)
    kspace = np.multiply.outer([1, 2], KSPACE[:10].reshape(2, 5, 4, 32))  # cardiac, respiratory, ...
    save_cfl(tmp_path / "k.cfl", kspace.transpose(4, 2, 3, 0, 1).reshape(1, 32, 5, 4, *[1] * 6, 2, 2))
    save_cfl(tmp_path / "t.cfl", points.T.reshape(3, 32, 5, *[1] * 8, 2))
    scan = read_scan(tmp_path / "k.cfl", None, tmp_path / "t.cfl")
    for cardiac, respiratory in np.ndindex(2, 2):
        rows = np.flatnonzero((scan.bins == (cardiac, respiratory)).all(1))
        np.testing.assert_allclose(scan.samples[rows], kspace[cardiac, respiratory])
        np.testing.assert_allclose(scan.trajectory[rows], points[respiratory], atol=1e-5)


def test_phyllotaxis_for_bare_kspace(tmp_path):
    np.save(tmp_path / "k.npy", KSPACE.transpose(2, 0, 1))
    assert "--trajectory" in describe(tmp_path / "k.npy").problem
    trajectory = TrajectorySettings(kind="phyllotaxis", segments=5)
    axes = ArraySettings(axes=["sample", "readout", "coil"])
    scan = read_scan(tmp_path / "k.npy", ReadSettings(matrix=16, tr_ms=3, trajectory=trajectory, arrays=axes))
    assert_scan(scan)
    assert scan.time_s[10] == pytest.approx(0.03)


@pytest.mark.parametrize("scale", [1 / 16, np.pi / 8])
def test_units_per_voxel_need_a_matrix(tmp_path, scale):
    with pytest.raises(ReconError, match="Set matrix"):
        read(tmp_path, points=scale * POINTS)
    scan = read(tmp_path, points=scale * POINTS, matrix=16, fov_mm=80)
    assert_scan(scan)
    assert scan.geometry.voxel_mm.tolist() == [5, 5, 5]


@pytest.mark.parametrize(
    ("kspace", "points", "message"),
    [
        (KSPACE, POINTS[1:], "shapes do not match"),
        (KSPACE, POINTS[..., 0], "shapes do not match"),
        (POINTS, KSPACE, "must be a complex array"),
        (KSPACE, 0 * POINTS, "zero throughout"),
        (KSPACE, np.where(POINTS > 7, np.nan, POINTS), "not finite"),
        (KSPACE, POINTS / 0.2, "units are unclear"),
        (KSPACE[:0], POINTS, "no numeric array"),
        (np.array({"kspace": 1}), POINTS, "pickled"),
        (np.ones((600, 35, 32), "c8"), POINTS, "limit"),
    ],
)
def test_bad_arrays_are_refused(tmp_path, kspace, points, message):
    with pytest.raises(ReconError, match=message):
        read(tmp_path, kspace, points)


def test_values_too_large_for_single_precision_are_refused(tmp_path):
    with pytest.raises(ReconError, match="not finite"):
        read(tmp_path, KSPACE.astype(complex) * 1e300).samples[0]


def repeated(factors, noise=0.0):
    """(repetitions, readouts, coils, samples)"""
    values = np.multiply.outer(factors, KSPACE)
    return (values + noise * np.random.default_rng(0).normal(size=(*values.shape, 2)) @ [1, 1j]).astype("c8")


@pytest.mark.parametrize("count", [2, 4])
@pytest.mark.parametrize("order", [(0, 1, 2, 3), (3, 1, 0, 2), (3, 1, 2, 0), (2, 0, 1, 3), None])
def test_repetitions_of_one_trajectory_are_one_scan(tmp_path, count, order):
    kspace = repeated(np.ones(count), noise=0.05)
    in_turn = np.concatenate(kspace)
    scan = read(tmp_path, in_turn if order is None else kspace.transpose(order))
    assert_scan(scan, in_turn, np.tile(POINTS, (count, 1, 1)))


@pytest.mark.parametrize("second", [0.95, np.exp(0.3j)], ids=["fainter", "an echo"])
def test_repetitions_that_differ_are_read_as_the_message_says(tmp_path, second):
    kspace = repeated([1, second], noise=0.005)
    with pytest.raises(ReconError, match=r"arrays.axes=\[sample,readout,repetition,coil\]"):
        read(tmp_path, kspace.transpose(3, 1, 0, 2))
    axes = ArraySettings(axes=["sample", "readout", "repetition", "coil"])
    twice = np.stack([POINTS, POINTS])
    for points in (POINTS, twice, twice.swapaxes(0, 1)):
        scan = read(tmp_path, kspace.transpose(3, 1, 0, 2), points, arrays=axes)
        assert_scan(scan, np.concatenate(kspace), np.concatenate(twice))
        assert scan.bins is None


def test_a_computed_trajectory_begins_again_in_each_repetition(tmp_path):
    np.save(tmp_path / "k.npy", repeated([1, 1]).transpose(1, 0, 2, 3))
    axes = ArraySettings(axes=["readout", "repetition", "coil", "sample"])
    trajectory = TrajectorySettings(kind="phyllotaxis", segments=5)
    scan = read_scan(tmp_path / "k.npy", ReadSettings(matrix=16, trajectory=trajectory, arrays=axes))
    assert_scan(scan, np.tile(KSPACE, (2, 1, 1)), np.tile(POINTS, (2, 1, 1)))


def test_barts_averages_are_repetitions(tmp_path):
    kspace = repeated([1, 0.9])
    save_cfl(tmp_path / "k.cfl", kspace.transpose(3, 1, 2, 0).reshape(1, 32, 35, 4, *[1] * 10, 2))
    scan = read_scan(tmp_path / "k.cfl", trajectory_file=save_cfl(tmp_path / "t.cfl", POINTS.T))
    assert_scan(scan, np.concatenate(kspace), np.tile(POINTS, (2, 1, 1)))
