"""Files that MATLAB itself wrote, which SciPy ships for its own tests."""

from pathlib import Path

import numpy as np
import pytest
import scipy.io.matlab

from recon.io.formats import open_workspace

FOLDER = Path(scipy.io.matlab.__file__).parent / "tests/data"
ANGLES = np.pi / 4 * np.arange(9)[None]


@pytest.mark.parametrize(
    ("file", "name", "wanted"),
    [
        ("testhdf5_7.4_GLNX86", "testdouble", ANGLES),
        ("testcomplex_7.4_GLNX86", "testcomplex", np.exp(1j * ANGLES)),
        ("testcomplex_6.1_SOL2", "testcomplex", np.exp(1j * ANGLES)),
        ("test3dmatrix_7.4_GLNX86", "test3dmatrix", np.arange(1, 25).reshape(2, 3, 4, order="F")),
    ],
)
def test_matlabs_own_files_are_read(file, name, wanted):
    if not (FOLDER / f"{file}.mat").exists():
        pytest.skip("SciPy is installed without its test data")
    array = open_workspace(FOLDER / f"{file}.mat").arrays[name]
    assert tuple(array.shape) == wanted.shape
    assert np.allclose(array.read(), wanted)
