"""Array files as a set of named numeric arrays."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from recon.errors import ReconError
from recon.io.complex_parts import with_parts_joined
from recon.io.disk_array import DiskArray
from recon.io.limits import MAX_VALUES, check_count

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
        return cls(path, name, with_parts_joined(arrays), cells, **facts)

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
