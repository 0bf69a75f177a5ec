import nibabel as nib
import numpy as np
import pydicom
import pytest

from recon.jobs.folder import owned
from recon.workflows.cli import main
from tests.workflows.test_cli import PLAIN


@pytest.mark.slow
def test_a_run_writes_cine_and_dicom_and_an_overwrite_leaves_nothing_stale(reference_scan, tmp_path):
    scan = reference_scan("--matrix", 16, "--shots", 700, "--coils", 2)
    words = ["run", str(scan), "-o", str(tmp_path), "solver.max_iterations=1", "output.report=false"]
    words += ["gating.cardiac_bins=3", "gating.respiratory_bins=2", "output.overwrite=true", *PLAIN]
    assert main([*words, "output.dicom=true"]) == 0
    image = nib.load(tmp_path / "image.nii.gz").get_fdata()[..., 0]
    np.testing.assert_array_equal(nib.load(tmp_path / "cine.nii.gz").get_fdata(), image, strict=True)
    stored = [pydicom.dcmread(path).pixel_array for path in sorted(tmp_path.glob("dicom/*/*.dcm"))]
    np.testing.assert_allclose(
        np.reshape(stored, (16, 3, 16, 16)), 4095 * image.transpose(2, 3, 1, 0) / image.max(), atol=0.51
    )

    with owned(tmp_path, "run") as folder, folder.publishing() as new:
        (new / "measures.json").write_text("{}")
    assert main([*words, "gating=none"]) == 0
    assert not any((tmp_path / name).exists() for name in ("dicom", "measures.json", "cine.nii.gz"))
