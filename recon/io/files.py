"""Finding files, reading them as text, JSON or HDF5, and naming the file when that fails."""

import errno
import json
import math
import os
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import charset_normalizer
import h5py

from recon.errors import ReconError

MAX_JSON_BYTES = 1 << 30
_SHIPPED = "recon:"
# What editors and spreadsheets save, by precedence. UTF-16 and UTF-32 need their byte-order mark.
_ENCODINGS = ["utf_32", "utf_16", "utf_8", "ascii", "cp1252"]


def existing(path: str | Path) -> Path:
    """Return the path of a file that exists and is not empty. ``recon:NAME`` names shipped weights."""
    if str(path).startswith(_SHIPPED):
        shipped = {
            f"{_SHIPPED}{each.stem}": each for each in (Path(__file__).parents[1] / "weights").glob("*.json")
        }
        if str(path) not in shipped:
            raise ReconError(
                f"There is no {path}. The weights that come with recon are {', '.join(shipped)}."
            )
        return shipped[str(path)]
    path = Path(path).expanduser()
    with reading(path):
        if path.is_dir():
            raise ReconError(f"{path} is a folder. Give the path of a file.")
        if not path.exists():
            raise ReconError(f"{path} does not exist. Check the path.")
        if not path.is_file():
            raise ReconError(f"{path} is not a regular file. Save its content to a file and give that.")
        if path.stat().st_size == 0:
            raise ReconError(f"{path} is empty. Copy or export it again.")
    return path


def absolute(path: str | Path) -> str:
    """The absolute path. Links are not resolved, as results are named after their input."""
    return str(path) if str(path).startswith(_SHIPPED) else os.path.abspath(Path(path).expanduser())  # noqa: PTH100


def read_text(path: Path, limit_bytes: int) -> str:
    """The text of a file that a user wrote, without its byte-order mark. Line ends stay as they are."""
    # The library's own ranking is made for prose, and garbles short tables of numbers that are valid UTF-8.
    matches = charset_normalizer.from_bytes(
        _read_bytes(path, limit_bytes),
        cp_isolation=_ENCODINGS,
        threshold=math.inf,
        preemptive_behaviour=False,
    )
    match = min(matches, key=lambda match: _ENCODINGS.index(match.encoding), default=None)
    if match is None or "\0" in str(match):
        raise ReconError(f"{path} is not text in a known encoding. Save it as plain text in UTF-8.")
    return str(match)


def read_json(path: Path, limit_bytes: int = MAX_JSON_BYTES) -> Any:
    """The content of a JSON file that recon stored."""
    with reading(path):
        try:
            return json.loads(_read_bytes(path, limit_bytes))
        except RecursionError as error:
            raise damaged(path, "its JSON is nested too deeply") from error


def _read_bytes(path: Path, limit_bytes: int) -> bytes:
    with reading(path):
        if not path.exists():
            raise ReconError(f"{path} does not exist. Check the path.")
        if not path.is_file():
            raise ReconError(f"{path} is not a regular file. Give the path of a file.")
        if (size := path.stat().st_size) > limit_bytes:
            raise ReconError(
                f"{path} is too large: it has {size:,} bytes, and the limit for such a file is "
                f"{limit_bytes:,}. Check that it is the right file."
            )
        return path.read_bytes()


def open_hdf5(path: Path) -> h5py.File:
    """Open a file for reading, apart from every other use of it in this process. Keep it while it is read.

    Opened twice by name, HDF5 shares one dataset between both handles, and its variable-length members point
    at the first. Once that is closed, reading through the second is a segmentation fault. Files opened
    through Python share nothing, and need no lock, which network drives often lack.
    """
    stream = path.open("rb", buffering=0)
    try:
        file = h5py.File(stream, "r")
    except BaseException:
        stream.close()
        raise
    # This also runs at exit, before HDF5's own clean-up would call into a finished interpreter.
    weakref.finalize(file, _close, file.id, stream)
    return file


def _close(identifier: h5py.h5f.FileID, stream: IO[bytes]) -> None:
    if identifier.valid:
        h5py.File(identifier).close()
    stream.close()


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Blame the file for whatever goes wrong. Only for calls into libraries, which raise all sorts."""
    try:
        yield
    except ReconError:
        raise
    except PermissionError as error:
        raise ReconError(f"There is no permission to read {path}. Change its permissions.") from error
    except MemoryError as error:
        raise ReconError(f"{path} asks for more memory than there is. Check that it is intact.") from error
    except Exception as error:
        if getattr(error, "errno", None) == errno.ENOSPC:
            raise ReconError(f"There is no room to unpack {path}. Set TMPDIR to a larger disk.") from error
        raise damaged(path, f"{type(error).__name__}: {error}") from error


def damaged(path: Path, detail: str) -> ReconError:
    return ReconError(f"{path} is cut off or damaged ({detail}). Copy or export it again.")


def needs_converting(path: Path, vendor: str) -> ReconError:
    return ReconError(
        f"{path} looks like raw data from a {vendor} scanner, which are not read. Convert them to ISMRMRD "
        f"with {vendor.lower()}_to_ismrmrd (github.com/ismrmrd), and give that file."
    )
