"""The version of the package and of each format that users store, and the one check of those."""

from pathlib import Path

from recon.errors import ReconError

__version__ = "0.4.0"

#: What this release writes. It reads every version from 1 up to these.
VERSIONS = {
    "run": 1,
    "config": 4,
    "diagnostics": 1,
    "checkpoint": 4,
    "study": 3,
    "training": 3,
    "weights": 4,
    "measures": 3,
    "vessel": 1,
    "model": 2,
    "files": 1,
    "ratings": 1,
    "served": 1,
}


def readable_version(kind: str, version: object, path: str | Path) -> int:
    """Return the version that a file of this kind states, or refuse it."""
    if isinstance(version, bool) or not isinstance(version, int) or version < 1:
        raise ReconError(f"{path} is damaged: its format version is {version!r}.")
    if version > VERSIONS[kind]:
        raise ReconError(
            f"{path} is from a later release: it has format version {version}, "
            f"and this one reads up to {VERSIONS[kind]}. Upgrade recon."
        )
    return version
