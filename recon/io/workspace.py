"""An array file as a set of named numeric arrays, with real and imaginary parts joined."""

import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from recon.errors import ReconError
from recon.io.disk_array import DiskArray, Source
from recon.io.limits import MAX_VALUES, check_count

# How the name of a real part becomes that of its imaginary part.
_SPELLINGS = [("real", "imag"), ("real", "imaginary"), ("real", "img"), ("re", "im"), ("r", "i"), ("i", "q")]
PART_NAMES = frozenset(_SPELLINGS)
_MAX_PARAMETERS = 256  # values in an array such as ``tr`` or ``ti``, whose names only look like a pair
MAX_CELLS = 40_000
# The usual names, which decide only among several arrays that could be meant.
_NAMES = {
    "kspace": {"kspace", "ksp", "kdata", "data", "rawdata", "raw", "y"},
    "trajectory": {"trajectory", "traj", "ktraj", "coord", "coords", "k", "t"},
    "coil_maps": {"coilmaps", "maps", "mps", "smaps", "sens", "csm", "b1", "c"},
    "density": {"density", "dcf", "weights", "w", "ve"},
}


@dataclass(frozen=True, eq=False)
class Cells:
    """A MATLAB cell array of numeric arrays, which ``items`` lists in row-major order. Some may be empty."""

    shape: tuple[int, ...]
    items: list[DiskArray]

    def __str__(self) -> str:
        return f"{' x '.join(map(str, self.shape))} cells"


@dataclass(frozen=True, eq=False)
class Workspace:
    """A file's arrays. Fields of a struct or a group are named ``struct.field``.

    Attributes
    ----------
    column_major
        Whether the file's makers put coils last, as MATLAB's and BART's users do.
    units, fov_mm
        Of a trajectory, where the file states them. ``per_metre`` stands for cycles per metre.
    dimensions
        What each axis of k-space means, where the format fixes that.
    """

    path: Path
    format: str
    arrays: dict[str, DiskArray]
    cells: dict[str, Cells] = field(default_factory=dict)
    column_major: bool = False
    units: str | None = None
    fov_mm: tuple[float, float, float] | None = None
    dimensions: dict[int, str] | None = None

    @classmethod
    def of(
        cls, path: Path, name: str, variables: Mapping[str, DiskArray | Cells], **facts: Any
    ) -> "Workspace":
        """Leave out what is empty, check the limits, and join real with imaginary parts."""
        arrays = {key: each for key, each in variables.items() if isinstance(each, DiskArray) and each.size}
        cells = {key: each for key, each in variables.items() if isinstance(each, Cells)}
        cells = {key: each for key, each in cells.items() if any(item.size > 3 for item in each.items)}
        if not arrays and not cells:
            raise ReconError(
                f"{path} holds no numeric array. Save plain arrays, not text or pickled objects."
            )
        for items in (*([array] for array in arrays.values()), *(each.items for each in cells.values())):
            check_count("values in an array", sum(item.size for item in items), MAX_VALUES)
        return cls(path, name, _with_parts_joined(arrays), cells, **facts)

    def contents(self) -> dict[str, str]:
        arrays = {name: f"{array}, {array.dtype.name}" for name, array in self.arrays.items()}
        return arrays | {name: str(cells) for name, cells in self.cells.items()}

    def listing(self) -> str:
        return ", ".join(f"{name!r} ({text})" for name, text in self.contents().items())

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
            usual = [key for key in found if is_usual_name(key, setting)]
            if not usual and setting == "kspace":
                others = set().union(*_NAMES.values(), {"noise"})
                usual = [key for key in found if plain_name(key) not in others]
            if len(usual) != 1:
                raise ReconError(
                    f"Several arrays in {self.path} could be the {setting}. "
                    f"Set arrays.{setting} to one of {', '.join(map(repr, found))}."
                )
            return found[usual[0]]
        return next(iter(found.values()), None)


def is_usual_name(name: str, setting: str) -> bool:
    return plain_name(name) in _NAMES[setting]


def plain_name(name: str) -> str:
    return name.rpartition(".")[2].replace("_", "").lower()


class _Parts(Source):
    """Complex values, made as they are read from two runs of real ones with ``step`` between values."""

    def __init__(self, real: DiskArray, imaginary: DiskArray, step: int, dtype: np.dtype) -> None:
        super().__init__(real.source.path)
        self._parts, self._step, self._dtype = (real, imaginary), step, dtype

    def read_into(self, buffer: np.ndarray, offset: int) -> None:
        # A trajectory is viewed as real again, so a read may begin or end within a value.
        first, skipped = divmod(offset, self._dtype.itemsize)
        values = np.empty(-(-(skipped + buffer.nbytes) // self._dtype.itemsize), self._dtype)
        for target, part in zip((values.real, values.imag), self._parts, strict=True):
            stored = np.empty((len(values) - 1) * self._step + 1, part.dtype)
            part.source.read_into(stored, part.offset + first * self._step * part.dtype.itemsize)
            target[:] = stored[:: self._step]
        buffer.reshape(-1).view(np.uint8)[:] = values.view(np.uint8)[skipped : skipped + buffer.nbytes]


def _joined(real: DiskArray, imaginary: DiskArray, step: int = 1) -> DiskArray:
    dtype = np.result_type(real.dtype, imaginary.dtype, np.complex64)
    if real.strides != imaginary.strides:
        return DiskArray.of((real.read() + 1j * imaginary.read()).astype(dtype), real.source.path)
    strides = tuple(stride // step for stride in real.strides)
    return DiskArray(_Parts(real, imaginary, step, dtype), 0, dtype, real.shape, strides)


def _with_parts_joined(arrays: dict[str, DiskArray]) -> dict[str, DiskArray]:
    """Make one array of each pair such as ``kdata_r`` and ``kdata_i``, or ``realData`` and ``imagData``."""
    real_names = {name.lower(): name for name, array in arrays.items() if array.dtype.kind != "c"}
    joined = dict(arrays)
    for name in real_names.values():
        for spelled, stem in _counterparts(name, arrays[name].size > _MAX_PARAMETERS):
            other = real_names.get(spelled.lower())
            if other and name in joined and other in joined and arrays[name].shape == arrays[other].shape:
                joined[name if stem in joined else stem] = _joined(joined.pop(name), joined.pop(other))
    return joined


def _counterparts(name: str, is_large: bool) -> Iterator[tuple[str, str]]:
    """If this names a real part: what the imaginary one may be called, and then the whole."""
    edges = {0, len(name)}
    edges |= {at for cut in re.finditer(r"[\W_]+|(?<=[a-z])(?=[A-Z])", name) for at in cut.span()}
    for real, imaginary in _SPELLINGS:
        for found in re.finditer(real, name, re.IGNORECASE):
            at_edges = (found.start() in edges) + (found.end() in edges)
            if at_edges == 2 or (at_edges and (is_large or real == "real")):
                before, after = name[: found.start()], name[found.end() :]
                stem = (before + after.lstrip("_")).strip("_.")
                yield before + imaginary + after, stem or "data"


def from_axis_of_parts(array: DiskArray) -> DiskArray | None:
    """A real array as a complex one, along an axis of length 2: its last, or its first, or its only one."""
    array = array.squeeze()
    count = len(array.shape)
    axes = [axis for axis in range(count) if array.shape[axis] == 2]
    axes = [axis for axis in (count - 1, 0) if axis in axes][:1] or axes
    if array.dtype.kind == "c" or count < 2 or len(axes) != 1:
        return None
    axis = axes[0]
    real, stride = array.axes([other for other in range(count) if other != axis]), array.strides[axis]
    return _joined(
        real, replace(real, offset=real.offset + stride * real.dtype.itemsize), 2 if stride == 1 else 1
    )
