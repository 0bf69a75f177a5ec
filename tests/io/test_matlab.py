"""Files that MATLAB itself wrote, which SciPy ships for its own tests."""

import re
import struct
import tracemalloc
import zlib
from pathlib import Path

import numpy as np
import pytest
import scipy.io.matlab

from recon.errors import ReconError
from recon.io.formats import open_workspace
from recon.io.formats.matlab import check_sizes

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


def test_no_file_that_scipy_can_read_is_refused_for_its_sizes():
    files = [path for path in FOLDER.glob("test*.mat") if path.read_bytes().startswith(b"MATLAB 5")]
    if not files:
        pytest.skip("SciPy is installed without its test data")
    assert [check_sizes(path) for path in files] == [None] * len(files)


@pytest.mark.parametrize("packed", [False, True])
@pytest.mark.parametrize("inner", ["cell", "struct", "empty struct", "text", "numbers"])
def test_a_size_that_is_damaged_deep_within_takes_no_memory(tmp_path, inner, packed):
    values = {
        "cell": np.full((1, 3), None),
        "struct": np.zeros((1, 3), [("a", object)]),
        "empty struct": {},
        "text": "",
        "numbers": np.ones((1, 3)),
    }
    values["cell"][:] = values["struct"]["a"] = 1.0
    scipy.io.savemat(path := tmp_path / "a.mat", {"outer": {"middle": {"inner": values[inner]}}})
    head, body = path.read_bytes()[:128], bytearray(path.read_bytes()[128:])
    shapes = [
        found.end() for found in re.finditer(rb"\x06\0\0\0\x08\0\0\0.{8}\x05\0\0\0\x08\0\0\0", body, re.S)
    ]
    struct.pack_into("<2i", body, shapes[2], 20_000, 20_000)
    if inner == "numbers":
        struct.pack_into("<I", body, len(body) - 28, 3_200_000_000)
    body = struct.pack("<2I", 15, len(zlib.compress(body))) + zlib.compress(body) if packed else body
    path.write_bytes(head + body)
    tracemalloc.start()
    try:
        with pytest.raises(ReconError, match=r"declares more entries|longer than the whole"):
            open_workspace(path)
        assert tracemalloc.get_traced_memory()[1] < 2e7
    finally:
        tracemalloc.stop()
