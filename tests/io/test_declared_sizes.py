"""Small files that declare huge arrays are blamed, before memory is set aside for them."""

import bz2
import gzip
import io
import os
import tracemalloc
import zipfile

import h5py
import nibabel as nib
import numpy as np
import pytest

from recon.errors import ReconError
from recon.io import ArraySettings, ReadSettings, TrajectorySettings, read_image, read_scan
from recon.io.nifti import read_cine
from recon.workflows.cli import main
from tests.io.test_arrays import KSPACE, POINTS

PACKERS = {"a.nii": bytes, "a.nii.gz": gzip.compress, "a.nii.bz2": bz2.compress}


def declared_nifti(path, shape):
    header, content = nib.Nifti1Header(), io.BytesIO()
    header["dim"][: 1 + len(shape)] = len(shape), *shape
    header.write_to(content)
    path.write_bytes(PACKERS[path.name](content.getvalue() + bytes(64)))
    return path


def declared_hdf5(path, shape):
    with h5py.File(path, "w") as file:
        file.create_dataset("values", shape, "c8")


def declared_npz(path, shape):
    content = io.BytesIO()
    np.lib.format.write_array_header_1_0(content, {"descr": "<c8", "fortran_order": False, "shape": shape})
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("values.npy", content.getvalue() + bytes(1 << 15))
        archive.filelist[0].file_size = 1 << 50


@pytest.mark.parametrize("name", PACKERS)
@pytest.mark.parametrize("shape", [(30000, 30000, 30000, 20), (32767,) * 5, (256, 256, 256, 20), (8, -8, 8)])
@pytest.mark.parametrize("read", [read_image, read_cine])
def test_a_nifti_that_only_declares_its_size(tmp_path, name, shape, read):
    with pytest.raises(ReconError, match=rf"{name} is cut off or damaged \(its header declares {shape[0]} x"):
        read(declared_nifti(tmp_path / name, shape))


def test_measure_blames_the_file_and_not_the_memory(tmp_path, capsys):
    path = declared_nifti(tmp_path / "a.nii.gz", (30000, 30000, 30000, 20))
    assert main(["measure", str(path), "-o", str(tmp_path / "out")]) != 0
    assert "its header declares 30000 x 30000 x 30000 x 20 values" in capsys.readouterr().err


def test_a_whole_nifti_past_the_limit(tmp_path):
    os.truncate(declared_nifti(tmp_path / "a.nii", (4097, 2, 2)), 1 << 20)
    with pytest.raises(ReconError, match="limit is 4,096 voxels along an axis"):
        read_image(tmp_path / "a.nii")


@pytest.mark.parametrize("name", PACKERS)
def test_a_nifti_that_packs_as_well_as_any_can_is_read(tmp_path, name):
    content = nib.Nifti1Image(np.zeros((128, 128, 128), np.uint8), np.eye(4)).to_bytes()
    (tmp_path / name).write_bytes(PACKERS[name](content))
    assert read_image(tmp_path / name).frame(0, 0).shape == (128, 128, 128)


@pytest.mark.parametrize(("name", "declare"), [("a.h5", declared_hdf5), ("a.npz", declared_npz)])
@pytest.mark.parametrize("role", ["kspace", "noise", "coil maps"])
def test_an_array_that_only_declares_its_size(tmp_path, name, declare, role):
    path, scan = tmp_path / name, tmp_path / "scan.npz"
    np.savez(scan, kspace=KSPACE, trajectory=POINTS)
    if role == "kspace":
        declare(scan := path, (4, 100, 10**8))
        arrays = ArraySettings(axes=["coil", "readout", "sample"])
        settings = ReadSettings(matrix=16, trajectory=TrajectorySettings(kind="radial"), arrays=arrays)
    elif role == "noise":
        declare(path, (4, 10**10))
        settings = ReadSettings(noise_file=str(path))
    else:
        declare(path, (4, 1024, 1024, 1024))
        trajectory = TrajectorySettings(units="cycles_per_fov", scale=64)
        settings = ReadSettings(matrix=1024, trajectory=trajectory, coil_maps_file=str(path))
    tracemalloc.start()
    try:
        with pytest.raises(ReconError, match=f"{name} is cut off or damaged"):
            read_scan(scan, settings)
        assert tracemalloc.get_traced_memory()[1] < 100 << 20
    finally:
        tracemalloc.stop()
