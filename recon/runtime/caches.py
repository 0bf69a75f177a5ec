"""Where numba, torch and matplotlib keep their caches, also if the installation and the home are read-only.

A cache of compiled code is run when it is loaded, so it must not lie where another user could write it.
"""

import atexit
import os
import shutil
import stat
import sys
import tempfile
from pathlib import Path

from recon.errors import ReconError

_BESIDE_THE_CODE = Path(__file__).with_name("__pycache__")
# `docker run --read-only` leaves only this folder writable.
_SHARED_MEMORY = "/dev/shm"


def place_caches() -> None:
    """Set the libraries' environment variables, which child processes inherit. The user's own values stay."""
    _require_temporary_folder()
    folder = _in_the_home()
    if folder is None:
        folder = Path(tempfile.mkdtemp(prefix="recon-"))
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
        os.environ.setdefault("MPLCONFIGDIR", str(folder / "matplotlib"))
    # torch's own choice is a name in the shared temporary folder, which another user could take first.
    os.environ.setdefault("TORCHINDUCTOR_CACHE_DIR", str(folder / "torch"))
    if not _is_writable(_BESIDE_THE_CODE):
        os.environ.setdefault("NUMBA_CACHE_DIR", str(folder / "numba"))
        if config := sys.modules.get("numba.core.config"):
            config.reload_config()


def _require_temporary_folder() -> None:
    try:
        tempfile.gettempdir()
    except FileNotFoundError as error:
        if not os.access(_SHARED_MEMORY, os.W_OK):
            raise ReconError("No temporary folder can be written. Set TMPDIR to one that can.") from error
        os.environ["TMPDIR"] = _SHARED_MEMORY


def _in_the_home() -> Path | None:
    """The folder that lasts from run to run, if it can be written, and only by this user."""
    try:
        folder = (Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "recon").resolve()
    except RuntimeError:  # a user without a home, as in many containers
        return None
    return folder if _is_writable(folder, mode=0o700) and _is_private(folder) else None


def _is_writable(folder: Path, mode: int = 0o777) -> bool:
    try:
        folder.mkdir(mode, parents=True, exist_ok=True)
    except OSError:
        return False
    return os.access(folder, os.W_OK)


def _is_private(folder: Path) -> bool:
    """Whether no other user can write in it, or put another folder in its place."""
    if sys.platform == "win32":  # it has no such modes, and a profile is private
        return True
    own, parents = folder.stat(), [each.stat() for each in folder.parents]
    if own.st_uid != os.geteuid() or own.st_mode & (stat.S_IWGRP | stat.S_IWOTH):
        return False
    return all(
        each.st_uid in (0, own.st_uid) and (each.st_mode & stat.S_ISVTX or not each.st_mode & stat.S_IWOTH)
        for each in parents
    )
