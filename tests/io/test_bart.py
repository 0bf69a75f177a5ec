"""BART as the independent reader, writer and gridder."""

import shutil
import subprocess

import finufft
import numpy as np
import pytest

from recon.io import ReadSettings, read_scan
from recon.io.formats import open_workspace
from recon.io.formats.cfl import write_cfl
from recon.io.scan.geometry import Geometry
from tests.io.builders import with_trajectory
from tests.io.test_arrays import save_cfl

pytestmark = pytest.mark.skipif(not shutil.which("bart"), reason="BART is not installed")


@pytest.fixture
def bart(tmp_path):
    return lambda line: subprocess.check_output(["bart", *line.split()], cwd=tmp_path, text=True)


def grid(scan):
    points = scan.trajectory[:].reshape(-1, 3).astype(float)
    sizes = [size for size in scan.geometry.matrix if size > 1]
    data = scan.samples[:].transpose(1, 0, 2).reshape(scan.coils, -1)
    data = data * np.linalg.norm(points, axis=1) ** (len(sizes) - 1)
    plan = finufft.Plan(1, tuple(sizes), scan.coils, eps=1e-5, isign=1, nthreads=1)
    plan.setpts(*(2 * np.pi * points[:, axis] / size for axis, size in enumerate(sizes)))
    return np.linalg.norm(plan.execute(data).reshape(scan.coils, -1), axis=0)


def agreement(scan, image_path):
    return np.corrcoef(grid(scan), abs(open_workspace(image_path).arrays["array"].read()).ravel())[0, 1]


def test_barts_phantom_needs_no_settings(bart, tmp_path):
    for line in (
        "traj -r -x 64 -y 101 t",
        "phantom -k -s 4 -t t k",
        "nufft -i t k coils",
        "rss 8 coils image",
    ):
        bart(line)
    scan = read_scan(tmp_path / "k.cfl", None, tmp_path / "t.cfl")
    assert (scan.samples.shape, scan.geometry.matrix) == ((101, 4, 64), (64, 64, 1))
    assert agreement(scan, tmp_path / "image") > 0.9


def test_bart_reads_a_written_image(bart, tmp_path):
    values = (np.arange(5 * 4 * 3 * 6) * (1 + 2j)).reshape(5, 4, 3, 3, 2)
    write_cfl(tmp_path / "image.cfl", lambda c, r: values[..., c, r], (3, 2), Geometry((5, 4, 3), (1, 1, 1)))
    bart("slice 0 4 1 1 2 2 10 1 11 1 image voxel")
    assert np.fromfile(tmp_path / "voxel.cfl", "c8").tolist() == [values[4, 1, 2, 1, 1]]


def bottle(data):
    import twixtools

    path = next(data.glob("bottle*/*.dat"))
    kspace = [
        block.data for block in twixtools.read_twix(str(path), parse_pmu=False, verbose=False)[0]["mdb"]
    ]
    plane = np.exp(1j * np.pi * np.arange(256) / 256)[:, None] * (np.arange(256) - 128)
    points = np.stack([plane.real, plane.imag, 0 * plane.real], -1)
    return read_scan(path, with_trajectory(kind="radial")), np.conj(kspace), points, "256:256:1"


def spiral(data):
    import ismrmrd

    path = next(data.glob("spiral*/*.h5"))
    with ismrmrd.Dataset(path, mode="r") as dataset:
        lines = [dataset.read_acquisition(n) for n in range(1, 16)]
    return read_scan(path), np.array([n.data for n in lines]), np.array([n.traj for n in lines]), "220:220:1"


def lung(data):
    kspace, points = data / "lung_3d_radial/ksp_g.npy", data / "lung_3d_radial/coord_g.npy"
    scan = read_scan(kspace, ReadSettings(matrix=56), points)
    return scan, np.load(kspace)[0, :, None], 56 * np.load(points), "56:56:56"


@pytest.mark.parametrize("load", [bottle, spiral, lung])
def test_measured_scans_grid_as_in_bart(shared, bart, tmp_path, load):
    scan, kspace, points, matrix = load(shared / "data")
    weights = np.linalg.norm(points, axis=-1) ** (2 if points[..., 2].any() else 1)
    save_cfl(tmp_path / "k.cfl", (kspace * weights[:, None]).transpose(2, 0, 1)[None])
    save_cfl(tmp_path / "t.cfl", points.T)
    bart(f"nufft -a -d {matrix} t k coils")
    bart("rss 8 coils image")
    assert agreement(scan, tmp_path / "image") > 0.999
