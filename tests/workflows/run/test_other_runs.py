"""Runs that the first release stored, and measured scans that hold no heart."""

import shutil

import finufft
import nibabel as nib
import numpy as np
import pydicom
import pytest

from recon.io.nifti import write_image
from recon.io.scan.geometry import Geometry
from recon.workflows.cli import main
from tests.migrations.test_releases import STORED
from tests.workflows.run.test_dicom import assert_valid, files
from tests.workflows.run.test_measuring import measure, save


@pytest.mark.slow
def test_a_run_of_the_first_release_is_measured_and_exported(tmp_path):
    folder = shutil.copytree(STORED / "run", tmp_path / "run")
    image, masks = nib.load(folder / "image.nii.gz"), np.zeros((4, 8, 8, 8))
    masks[0, 3:5, 3:5, 1:6] = masks[2, 3:5, 3:5, 2:4] = 1
    record = measure(folder, "--mask", save(tmp_path / "mask.nii", masks, image.affine))
    assert record["end_diastolic_ml"] == pytest.approx(20 * 4.8**3)
    assert record["ejection_fraction"] == pytest.approx(0.6)

    assert main(["export", str(folder), "--views"]) == 0
    frames, paths = image.get_fdata()[..., 0], files(folder, "*end_expiration")
    np.testing.assert_array_equal(nib.load(folder / "cine.nii.gz").get_fdata(), frames, strict=True)
    stored = np.reshape([pydicom.dcmread(path).pixel_array for path in paths], (8, 4, 8, 8))
    np.testing.assert_allclose(stored, 4095 * frames.transpose(2, 3, 1, 0) / frames.max(), atol=0.51)
    assert_valid(paths[0])
    for path in (STORED / "run").iterdir():
        assert (folder / path.name).read_bytes() == path.read_bytes()


@pytest.mark.slow
def test_a_lung_that_is_binned_as_if_it_beat_is_refused(shared, make_run, capsys):
    """Its signal decays and its streaks differ, so its frames do change."""
    samples = np.load(shared / "data/lung_3d_radial/ksp_g.npy")[0].astype("c16")
    points = np.load(shared / "data/lung_3d_radial/coord_g.npy").astype("f8")
    weighted, bins = samples * (points**2).sum(axis=-1), np.arange(len(samples)) // 60 % 4

    def gridded(cardiac, _):
        radians = np.ascontiguousarray(2 * np.pi * points[bins == cardiac].reshape(-1, 3).T)
        return finufft.nufft3d1(*radians, weighted[bins == cardiac].ravel(), (56, 56, 56), eps=1e-3)

    folder = make_run(shape=(4, 1))
    write_image(folder / "image.nii.gz", gridded, (4, 1), Geometry((56,) * 3, (300,) * 3), 0.2)
    assert main(["measure", str(folder)]) == 1
    assert "Nothing in the image looks like a heart" in capsys.readouterr().err
    assert not (folder / "measures.json").exists()
