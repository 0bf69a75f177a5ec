"""MATLAB workspaces: v5, through SciPy, and v7.3, which is HDF5."""

import math
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import h5py
import numpy as np

from recon.io.disk_array import DiskArray
from recon.io.files import open_hdf5, reading
from recon.io.formats import Format
from recon.io.formats.hdf5 import datasets, disk_array, is_numeric
from recon.io.limits import MAX_COMPRESSION
from recon.io.workspace import MAX_CELLS, Cells, Workspace

_MATRIX, _COMPRESSED = 14, 15
_CELL, _STRUCT, _OBJECT, _CHAR, _OPAQUE = 1, 2, 3, 4, 17
_TAG, _CHUNK = 8, 1 << 20
# An entry takes some hundred bytes in memory, and next to none in a compressed file.
_DEEPEST, _MOST_ENTRIES = 64, 1_000_000

_Named = Iterator[tuple[str, DiskArray | Cells]]


def _recognises(path: Path, start: bytes) -> bool:
    return start.startswith((b"MATLAB 5", b"MATLAB 7.3")) or (
        path.suffix.lower() == ".mat" and h5py.is_hdf5(path)
    )


def _open(path: Path) -> Workspace:
    with reading(path):
        is_hdf5 = h5py.is_hdf5(path)
        variables = dict(_version_7_3(path) if is_hdf5 else _version_5(path))
    return Workspace.of(path, "MATLAB v7.3" if is_hdf5 else "MATLAB v5", variables, column_major=True)


def _version_5(path: Path) -> _Named:
    from scipy.io import loadmat

    def is_array(value: Any) -> bool:
        return isinstance(value, np.ndarray) and value.dtype.kind in "iufc"

    def walk(name: str, value: Any) -> _Named:
        if is_array(value):
            yield name, DiskArray.of(value, path)
        elif not isinstance(value, np.ndarray):
            return
        elif value.dtype.names and value.size == 1:
            for field in value.dtype.names:
                yield from walk(f"{name}.{field}", value[field].item())
        elif value.dtype == object and value.size <= MAX_CELLS and all(map(is_array, value.flat)):
            yield name, Cells(value.shape, [DiskArray.in_memory(each, path) for each in value.flat])

    check_sizes(path)
    with path.open("rb") as file:
        variables = loadmat(file)
    for name, value in variables.items():
        if not name.startswith("__"):
            yield from walk(name, value)


def _version_7_3(path: Path) -> _Named:
    """MATLAB is column-major, so HDF5 shows every array with its axes reversed."""
    file = open_hdf5(path)

    def as_array(item: object) -> DiskArray | None:
        if not isinstance(item, h5py.Dataset) or item.attrs.get("MATLAB_class") in (b"char", "char"):
            return None
        if "MATLAB_empty" in item.attrs:
            return DiskArray.in_memory(np.zeros(0), path)
        if item.external or item.is_virtual or not is_numeric(item):
            return None
        return disk_array(file, item, path).axes(range(item.ndim)[::-1])

    for name, dataset in datasets(file).items():
        if name.startswith("#"):
            continue
        if h5py.check_ref_dtype(dataset.dtype) is h5py.Reference and dataset.size <= MAX_CELLS:
            cells = [as_array(file[each]) if each else None for each in dataset[()].T.flat]
            if all(cells):
                yield name, Cells(dataset.shape[::-1], list(filter(None, cells)))
        elif array := as_array(dataset):
            yield name, array


def check_sizes(path: Path) -> None:
    """Raise ValueError if a v5 file declares more than it holds. SciPy would allocate all that first."""
    with path.open("rb") as file:
        size, order = path.stat().st_size, "<" if file.read(128)[126:] == b"IM" else ">"
        entries = 0
        while len(tag := file.read(_TAG)) == _TAG:
            kind, length = struct.unpack(f"{order}2I", tag)
            if (end := file.tell() + length) > size:
                raise ValueError("a variable is longer than the file")
            checker = _SizeChecker(file, order, length, kind == _COMPRESSED, entries)
            if kind == _COMPRESSED:
                checker.element(MAX_COMPRESSION * length + _TAG, 0)
            elif kind == _MATRIX:
                checker.matrix(length, 0)
            entries = checker.entries
            file.seek(end)


class _SizeChecker:
    """Steps through the elements of one v5 variable, and reads only their sizes."""

    def __init__(self, file: IO[bytes], order: str, length: int, is_packed: bool, entries: int) -> None:
        self._file, self._order, self._left, self.entries = file, order, length, entries
        self._inflater = zlib.decompressobj() if is_packed else None
        # What is stepped over is unpacked only if something behind it is read.
        self._position = self._skipped = 0

    def element(self, room: int, depth: int, wanted: bool = False) -> tuple[int, bytes]:
        """Step over one that must fit ``room`` bytes. Returns its length, and its first bytes if wanted."""
        tag = self._read(_TAG)
        kind, length = struct.unpack(f"{self._order}2I", tag)
        if kind >> 16:
            return kind >> 16, tag[4:]
        if _TAG + length > room:
            raise ValueError("a part of a variable is longer than the whole")
        end, content = self._position + length + -length % _TAG, b""
        if kind == _MATRIX:
            self.matrix(length, depth + 1)
        elif wanted:
            content = self._read(min(length, 256))
        self._skipped += end - self._position
        self._position = end
        return length, content

    def matrix(self, length: int, depth: int) -> None:
        self.entries += 1
        if depth > _DEEPEST or self.entries > _MOST_ENTRIES:
            raise ValueError(f"it nests over {_DEEPEST} levels deep, or has over {_MOST_ENTRIES:,} entries")
        if not length:
            return
        end = self._position + length

        def following(wanted: bool = False) -> tuple[int, bytes]:
            return self.element(end - self._position, depth, wanted)

        def numbers() -> tuple[int, ...]:
            content = following(wanted=True)[1]
            return struct.unpack(f"{self._order}{len(content) // 4}i", content[: len(content) // 4 * 4])

        kind = numbers()[0] & 255
        count = 1 if kind == _OPAQUE else abs(math.prod(numbers()))
        following()  # its name
        if kind == _OBJECT:
            following()
        if kind in (_STRUCT, _OBJECT):
            width = numbers()[0]
            fields = following()[0] // max(width, 1)
            # Without fields, or without characters, it takes memory but no bytes.
            self.entries += 0 if fields else count
            count *= fields
        if kind == _CHAR and count > end - self._position:
            self.entries += count
        if kind in (_CELL, _STRUCT, _OBJECT) and _TAG * count > end - self._position:
            raise ValueError("a cell or a structure declares more entries than it holds")
        if self.entries > _MOST_ENTRIES:
            raise ValueError("a variable declares more entries than it holds")
        while end - self._position >= _TAG:
            following()

    def _read(self, count: int) -> bytes:
        if self._inflater is None:
            self._file.seek(self._skipped, 1)
            self._skipped = 0
        while self._skipped > 0:
            self._skipped -= len(self._taken(min(self._skipped, _CHUNK)))
        self._position += count
        return self._taken(count)

    def _taken(self, count: int) -> bytes:
        content = b"" if self._inflater else self._file.read(count)
        while self._inflater and len(content) < count and not self._inflater.eof:
            if not (packed := self._inflater.unconsumed_tail):
                packed = self._file.read(min(self._left, 1 << 16))
                self._left -= len(packed)
            if not (more := self._inflater.decompress(packed, count - len(content))) and not packed:
                break
            content += more
        if len(content) < count:
            raise ValueError("a variable breaks off")
        return content


FORMAT = Format("MATLAB", (".mat",), _recognises, _open)
