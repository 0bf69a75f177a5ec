"""NumPy's arrays (.npy) and archives (.npz). Only headers are parsed, so nothing is ever unpickled."""

import io
import shutil
import struct
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO

import numpy as np

from recon.io.disk_array import BLOCK_BYTES, DiskArray, Source, require_length
from recon.io.files import damaged, reading
from recon.io.formats import Format
from recon.io.limits import MAX_COMPRESSION
from recon.io.workspace import PART_NAMES, Workspace

_Named = Iterator[tuple[str, DiskArray]]
_MAX_HEADER_BYTES = 16 << 10
_ARRAY, _ARCHIVE = b"\x93NUMPY", b"PK\x03\x04"


def _open(path: Path) -> Workspace:
    with reading(path), path.open("rb") as file:
        if file.read(len(_ARRAY)) == _ARRAY:
            return Workspace.of(path, "NumPy array", dict(_npy(path)))
        return Workspace.of(path, "NumPy archive", dict(_npz(path)))


def _npy_array(file: IO[bytes], source: Source, start: int) -> DiskArray | None:
    # NumPy would ask for as many bytes as a damaged header declares.
    formats, file = np.lib.format, io.BytesIO(file.read(_MAX_HEADER_BYTES))
    first_version = formats.read_magic(file) == (1, 0)
    read_header = formats.read_array_header_1_0 if first_version else formats.read_array_header_2_0
    shape, fortran, dtype = read_header(file)
    is_pair = tuple(name.lower() for name in dtype.names or ()) in PART_NAMES and dtype[0] == dtype[1]
    if is_pair and dtype[0].str[1:] in ("f4", "f8") and dtype.itemsize == 2 * dtype[0].itemsize:
        dtype = np.dtype(f"{dtype[0].str[0]}c{2 * dtype[0].itemsize}")
    if dtype.kind not in "iufc" or min(shape, default=1) < 1:
        return None
    return DiskArray.contiguous(source, start + file.tell(), dtype, shape, fortran)


def _npy(path: Path) -> _Named:
    with path.open("rb") as file:
        if array := _npy_array(file, Source(path), 0):
            yield "array", require_length(array)


def _npz(path: Path) -> _Named:
    def unpacked(member: zipfile.ZipInfo) -> Source:
        def unpack(out: IO[bytes]) -> None:
            with zipfile.ZipFile(path) as archive, archive.open(member) as file:
                shutil.copyfileobj(file, out, BLOCK_BYTES)

        return Source(path, unpack)

    with zipfile.ZipFile(path) as archive, path.open("rb") as raw:
        for member in archive.infolist():
            if not member.filename.endswith(".npy"):
                continue
            source, start = unpacked(member), 0
            if member.compress_type == zipfile.ZIP_STORED:
                # The data follow a local header of 30 bytes, which ends in the lengths of two more fields.
                raw.seek(member.header_offset + 26)
                source, start = Source(path), raw.tell() + 4 + sum(struct.unpack("<HH", raw.read(4)))
            with archive.open(member) as file:
                array = _npy_array(file, source, start)
            if array:
                room = min(member.file_size, MAX_COMPRESSION * path.stat().st_size)
                if array.offset - start + array.size * array.dtype.itemsize > room:
                    raise damaged(path, f"{member.filename!r} is shorter than its header states")
                yield member.filename.removesuffix(".npy"), array


FORMAT = Format(
    "NumPy",
    (".npy", ".npz"),
    lambda path, start: start.startswith((_ARRAY, _ARCHIVE)),
    _open,
    whole_scans=(".npz",),
)
