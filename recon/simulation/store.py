"""Somewhere to keep simulated readouts, which are made in one order and read in another."""

import tempfile
import weakref

import numpy as np

MEMORY_LIMIT_BYTES = 2**28


class DiskReadouts:
    """A complex64 array in a nameless temporary file, indexed by readout."""

    def __init__(self, shape: tuple[int, int, int]) -> None:
        self.shape = shape
        self._row_bytes = 8 * shape[1] * shape[2]
        self._file = tempfile.TemporaryFile()  # noqa: SIM115 (it lives as long as the object)
        weakref.finalize(self, self._file.close)

    def __setitem__(self, rows: np.ndarray, values: np.ndarray) -> None:
        for row, value in zip(rows.tolist(), values.astype(np.complex64, copy=False), strict=True):
            self._file.seek(row * self._row_bytes)
            self._file.write(value.tobytes())

    def __getitem__(self, rows: np.ndarray, /) -> np.ndarray:
        rows = np.arange(self.shape[0])[rows]
        values = np.empty((len(rows), *self.shape[1:]), np.complex64)
        for row, value in zip(rows.tolist(), values, strict=True):
            self._file.seek(row * self._row_bytes)
            self._file.readinto(value.data)
        return values


def allocate(shape: tuple[int, int, int]) -> np.ndarray | DiskReadouts:
    """Room for (readouts, coils, samples): in memory if that is small, else on disk."""
    if 8 * np.prod(shape, dtype=float) <= MEMORY_LIMIT_BYTES:
        return np.zeros(shape, np.complex64)
    return DiskReadouts(shape)
