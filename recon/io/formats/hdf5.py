"""Plain HDF5: every numeric dataset is an array."""

import math
from collections.abc import Iterator
from pathlib import Path

import h5py
import numpy as np

from recon.io.disk_array import BLOCK_BYTES, DiskArray, Source, require_length
from recon.io.files import damaged, open_hdf5, reading
from recon.io.formats import Format
from recon.io.limits import MAX_COMPRESSION
from recon.io.workspace import PART_NAMES, Workspace


def datasets(file: h5py.File) -> dict[str, h5py.Dataset]:
    """The datasets that are no scalars and keep their values in this file, named ``group.dataset``."""
    found = {}

    def collect(name: str, item: object) -> None:
        if isinstance(item, h5py.Dataset) and item.shape and not (item.external or item.is_virtual):
            found[name.replace("/", ".")] = item

    file.visititems(collect)
    return found


def is_numeric(dataset: h5py.Dataset) -> bool:
    names = dataset.dtype.names
    if names is None:
        return dataset.dtype.kind in "iufc" and dataset.size > 0
    is_pair = tuple(name.lower() for name in names) in PART_NAMES
    return is_pair and all(dataset.dtype[name].kind in "iuf" for name in names) and dataset.size > 0


def disk_array(file: h5py.File, dataset: h5py.Dataset, path: Path) -> DiskArray:
    """A numeric dataset in HDF5's own axis order, read in place if it is stored plainly."""
    stored, name = dataset.dtype, dataset.name
    dtype = np.result_type(stored[0], np.complex64) if stored.names else stored
    pair = [(member, np.empty(0, dtype).real.dtype) for member in stored.names or ()]
    offset = dataset.id.get_offset() if dataset.id.get_storage_size() else None
    if offset is not None and (not pair or stored == pair):
        return require_length(DiskArray.contiguous(Source(path), offset, dtype, dataset.shape))
    # Scattered reads would inflate every chunk for every frame, so unpack once, in slabs of whole chunks.
    chunks = dataset.chunks or (1,) * dataset.ndim
    slow = int(np.argmin(np.divide(chunks, dataset.shape)))
    order = [slow, *(axis for axis in range(dataset.ndim) if axis != slow)]
    shape = [dataset.shape[axis] for axis in order]
    step = chunks[slow] * max(1, BLOCK_BYTES // (chunks[slow] * math.prod(shape[1:]) * dtype.itemsize))

    def slabs() -> Iterator[np.ndarray]:
        values = file[name]
        # A few bytes can declare any size, and HDF5 would make up the values.
        if values.nbytes > max(BLOCK_BYTES, MAX_COMPRESSION * path.stat().st_size):
            raise damaged(path, f"the values of {name!r} were never written")
        for start in range(0, shape[0], step):
            slab = values[(slice(None),) * slow + (slice(start, start + step),)].transpose(order)
            yield np.ascontiguousarray(slab, pair).view(dtype) if pair else slab

    return DiskArray.spooled(path, dtype, shape, slabs).axes(np.argsort(order).tolist())


def _open(path: Path) -> Workspace:
    with reading(path):
        file = open_hdf5(path)
        arrays = {
            name: disk_array(file, each, path) for name, each in datasets(file).items() if is_numeric(each)
        }
    return Workspace.of(path, FORMAT.name, arrays)


FORMAT = Format("plain HDF5", (".h5", ".hdf5"), lambda path, start: h5py.is_hdf5(path), _open)
