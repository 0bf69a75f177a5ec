"""Telling formats apart, and turning a library's complaint about a file into a message."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import h5py

from recon.errors import ReconError

ISMRMRD, TWIX, CFL, NPY, NPZ = "ISMRMRD", "Siemens twix", "BART", "NumPy array", "NumPy archive"
MATLAB, MATLAB_HDF5 = "MATLAB v5", "MATLAB v7.3"
_SIGNATURES = {b"\x93NUMPY": NPY, b"PK\x03\x04": NPZ, b"MATLAB 7.3": MATLAB_HDF5, b"MATLAB 5": MATLAB}
_SUFFIXES = {".h5": ISMRMRD, ".hdf5": ISMRMRD, ".mrd": ISMRMRD, ".npy": NPY, ".npz": NPZ, ".mat": MATLAB}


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


def open_hdf5(path: Path) -> h5py.File:
    try:
        return h5py.File(path, "r")
    except OSError:
        # Network drives often cannot lock a file.
        return h5py.File(path, "r", locking=False)


def scans_in(folder: Path) -> list[Path]:
    """The files of a folder that may be whole scans, by name."""
    folder = folder.expanduser()
    if not folder.is_dir():
        raise ReconError(f"{folder} is not a folder. Give the folder that holds the scans.")
    endings = {*_SUFFIXES, ".dat"} - {".npy"}
    found = [path for path in folder.iterdir() if path.suffix.lower() in endings and path.name[0] != "."]
    if not found:
        raise ReconError(f"{folder} holds no scans. Their names end in {', '.join(sorted(endings))}.")
    return sorted(found)


def existing(path: str | Path) -> Path:
    """Return the path of a file that exists and is not empty."""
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


def _sibling(stem: Path, suffix: str) -> Path:
    spellings = [Path(f"{stem}{ending}") for ending in (suffix, suffix.upper(), suffix.title())]
    return next((path for path in spellings if path.exists()), spellings[0])


def cfl_pair(path: Path) -> tuple[Path, Path]:
    """The data and header files of a BART array, given either of them or their common stem."""
    stem = path.with_suffix("") if path.suffix.lower() in (".cfl", ".hdr") else path
    return _sibling(stem, ".cfl"), _sibling(stem, ".hdr")


def identify(path: str | Path) -> tuple[str, list[Path]]:
    """Return a file's format, judged by its content where that shows, and the files it consists of."""
    path = Path(path).expanduser()
    with reading(path):
        if path.suffix.lower() in (".cfl", ".hdr") or (not path.is_file() and cfl_pair(path)[0].is_file()):
            return CFL, [existing(part) for part in cfl_pair(path)]
        with existing(path).open("rb") as file:
            start = file.read(16)
        for signature, name in _SIGNATURES.items():
            if start.startswith(signature):
                return name, [path]
        suffix = path.suffix.lower()
        if h5py.is_hdf5(path):
            return MATLAB_HDF5 if suffix == ".mat" else ISMRMRD, [path]
    if suffix == ".dat":
        return TWIX, [path]
    if suffix in _SUFFIXES:
        raise damaged(path, f"it does not begin as {_SUFFIXES[suffix]} files do")
    raise ReconError(
        f"{path} is in no known format. Give ISMRMRD (.h5), Siemens twix (.dat), BART (.cfl), "
        "NumPy (.npy, .npz) or MATLAB (.mat)."
    )
