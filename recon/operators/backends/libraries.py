"""The shared libraries that FINUFFT's wheels need, or clash over: CUDA and OpenMP."""

import ctypes
import sys
from contextlib import suppress
from functools import cache
from importlib import import_module
from importlib.metadata import PackageNotFoundError, distribution
from importlib.util import find_spec
from pathlib import Path

#: The packages of the extra ``cuda`` and their libraries, each after those that it needs.
LIBRARIES = {
    "nvidia-cuda-runtime-cu12": "nvidia/cuda_runtime/lib/libcudart.so.12",
    "nvidia-nvjitlink-cu12": "nvidia/nvjitlink/lib/libnvJitLink.so.12",
    "nvidia-cufft-cu12": "nvidia/cufft/lib/libcufft.so.11",
}


def forget_last_error() -> None:
    """CUDA keeps a failed allocation's error, and the library's next call would take it for its own."""
    with suppress(OSError):
        ctypes.CDLL("libcudart.so.12").cudaGetLastError()


@cache
def why_cufinufft_fails() -> str | None:
    """Import it, after its libraries: the loader then knows them by name. None if that works."""
    missing = []
    for package, library in LIBRARIES.items():
        missing.append(package)
        with suppress(PackageNotFoundError, OSError):  # the system may have its own
            ctypes.CDLL(str(distribution(package).locate_file(library)))
            missing.pop()
    try:
        import_module("cufinufft")
    except (ImportError, OSError, AttributeError) as error:
        return f"it lacks {', '.join(missing)}" if missing else str(error)
    return None


@cache
def why_finufft_clashes() -> str | None:
    """Judged by the files, as importing it may be the crash. Builds that share one library do not clash."""
    if sys.platform != "darwin":
        return None
    own, torchs = _bundled("finufft"), _bundled("torch")
    if not own - torchs:
        return None
    return (
        "FINUFFT brings its own OpenMP library, which crashes beside torch's on macOS. "
        f"Install both from conda-forge, or replace {min(own - torchs)} by a link to torch's."
    )


def _bundled(package: str) -> set[Path]:
    spec = find_spec(package)
    folders = map(Path, (spec and spec.submodule_search_locations) or [])
    return {
        library.resolve()
        for folder in folders
        for place in (".dylibs", "lib", ".")
        for library in (folder / place).glob("lib*omp*.dylib")
    }
