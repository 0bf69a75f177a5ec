"""Array files as a set of named numeric arrays: NumPy, MATLAB and BART."""

import math
import shutil
import struct
import zipfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import h5py
import numpy as np

from recon.errors import ReconError
from recon.io import files
from recon.io.cfl import open_cfl
from recon.io.disk_array import DiskArray, Source, require_length
from recon.io.lazy import BLOCK_BYTES
from recon.io.limits import MAX_VALUES, check_count

_Named = Iterator[tuple[str, DiskArray]]
# The usual names, which decide only among several arrays that could be meant.
_NAMES = {
    "kspace": {"kspace", "ksp", "kdata", "data", "rawdata", "raw", "y"},
    "trajectory": {"trajectory", "traj", "ktraj", "coord", "coords", "k"},
    "coil_maps": {"coilmaps", "maps", "mps", "smaps", "sens", "csm", "b1"},
    "density": {"density", "dcf", "weights", "w"},
}


@dataclass(frozen=True, eq=False)
class Workspace:
    """A file's arrays. Fields of a MATLAB struct are named ``struct.field``."""

    path: Path
    format: str
    arrays: dict[str, DiskArray]

    def listing(self) -> str:
        return ", ".join(f"{name!r} ({array}, {array.dtype.name})" for name, array in self.arrays.items())

    def named(self, name: str, setting: str) -> DiskArray:
        if name not in self.arrays:
            raise ReconError(f"arrays.{setting}={name} is not in {self.path}, which holds {self.listing()}.")
        return self.arrays[name]

    def find(
        self, setting: str, name: str | None, plausible: Callable[[DiskArray], bool] = lambda _: True
    ) -> DiskArray | None:
        """The array of that name; else the only plausible one, or the only one with a usual name."""
        if name is not None:
            return self.named(name, setting)
        found = {key: array for key, array in self.arrays.items() if array.size > 3 and plausible(array)}
        if len(found) > 1:
            usual = [key for key in found if _plain(key) in _NAMES[setting]]
            if not usual and setting == "kspace":
                others = set().union(*_NAMES.values(), {"noise"})
                usual = [key for key in found if _plain(key) not in others]
            if len(usual) != 1:
                raise ReconError(
                    f"Several arrays in {self.path} could be the {setting}. "
                    f"Set arrays.{setting} to one of {', '.join(map(repr, found))}."
                )
            return found[usual[0]]
        return next(iter(found.values()), None)


def _plain(name: str) -> str:
    return name.rpartition(".")[2].replace("_", "").lower()


def open_workspace(path: str | Path) -> Workspace:
    kind, parts = files.identify(path)
    openers = {files.NPY: _npy, files.NPZ: _npz, files.MATLAB: _matlab, files.MATLAB_HDF5: _matlab_hdf5}
    if kind == files.CFL:
        arrays = {"array": open_cfl(*parts)}
    elif kind in openers:
        with files.reading(parts[0]):
            arrays = {name: array for name, array in openers[kind](parts[0]) if array.size}
    else:
        raise ReconError(f"{path} is {kind}, not an array file. Give a .npy, .npz, .cfl or .mat file.")
    if not arrays:
        raise ReconError(f"{path} holds no numeric array. Save plain arrays, not cells or pickled objects.")
    for array in arrays.values():
        check_count("values in an array", array.size, MAX_VALUES)
    return Workspace(parts[0], kind, arrays)


def _npy_array(file: IO[bytes], source: Source, start: int) -> DiskArray | None:
    formats = np.lib.format
    first_version = formats.read_magic(file) == (1, 0)
    read_header = formats.read_array_header_1_0 if first_version else formats.read_array_header_2_0
    shape, fortran, dtype = read_header(file)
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
                if array.offset - start + array.size * array.dtype.itemsize > member.file_size:
                    raise files.damaged(path, f"{member.filename!r} is shorter than its header states")
                yield member.filename.removesuffix(".npy"), array


def _matlab(path: Path) -> _Named:
    from scipy.io import loadmat

    def walk(name: str, value: Any) -> _Named:
        if not isinstance(value, np.ndarray):
            return
        if value.dtype.kind in "iufc":
            yield name, DiskArray.of(value, path)
        elif value.dtype.names and value.size == 1:
            for field in value.dtype.names:
                yield from walk(f"{name}.{field}", value[field].item())

    with path.open("rb") as file:
        variables = loadmat(file)
    for name, value in variables.items():
        if not name.startswith("__"):
            yield from walk(name, value)


def _matlab_hdf5(path: Path) -> _Named:
    datasets: dict[str, h5py.Dataset] = {}

    def collect(name: str, item: object) -> None:
        if isinstance(item, h5py.Dataset) and item.shape and not name.startswith("#"):
            datasets[name.replace("/", ".")] = item

    files.open_hdf5(path).visititems(collect)
    for name, dataset in datasets.items():
        is_numeric = dataset.dtype.kind in "iufc" or dataset.dtype.names == ("real", "imag")
        is_blank = "MATLAB_empty" in dataset.attrs or not dataset.size
        if is_numeric and not is_blank and dataset.attrs.get("MATLAB_class") not in (b"char", "char"):
            # MATLAB is column-major, so HDF5 shows its axes reversed.
            yield name, _hdf5_array(dataset, path).axes(range(dataset.ndim)[::-1])


def _hdf5_array(dataset: h5py.Dataset, path: Path) -> DiskArray:
    stored = dataset.dtype
    dtype = np.result_type(stored["real"], np.complex64) if stored.names else stored
    part = np.empty(0, dtype).real.dtype
    offset = dataset.id.get_offset()
    if offset is not None and (not stored.names or stored == [("real", part), ("imag", part)]):
        return require_length(DiskArray.contiguous(Source(path), offset, dtype, dataset.shape))
    # Scattered reads would inflate every chunk for every frame, so unpack once, in slabs of whole chunks.
    chunks = dataset.chunks or (1,) * dataset.ndim
    slow = int(np.argmin(np.divide(chunks, dataset.shape)))
    order = [slow, *(axis for axis in range(dataset.ndim) if axis != slow)]
    shape = [dataset.shape[axis] for axis in order]
    step = chunks[slow] * max(1, BLOCK_BYTES // (chunks[slow] * math.prod(shape[1:]) * dtype.itemsize))

    def unpack(out: IO[bytes]) -> None:
        for start in range(0, shape[0], step):
            slab = dataset[(slice(None),) * slow + (slice(start, start + step),)].transpose(order)
            if stored.names:
                slab = slab.astype([("real", part), ("imag", part)], copy=False)
            out.write(np.ascontiguousarray(slab).view(np.uint8).data)

    return DiskArray.contiguous(Source(path, unpack), 0, dtype, shape).axes(np.argsort(order).tolist())
