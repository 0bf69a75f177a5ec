"""The record of what the project wrote in a folder, and from what."""

import hashlib
import json
import re
from dataclasses import asdict, dataclass, field
from pathlib import Path, PurePosixPath

from recon.errors import ReconError
from recon.versions import VERSIONS, readable_version

#: Within an output folder: where the record, the lock and the drafts live, and where checkpoints do.
OWN_FOLDER, WORK_FOLDER = ".recon", "unfinished"
RECORD = "files.json"
#: A checkpoint's folder is named after a digest, which nobody else's is.
CHECKPOINT = re.compile("checkpoint-[0-9a-f]{32}")


@dataclass(frozen=True)
class Content:
    """What a file held when it was written."""

    size: int
    modified_ns: int
    sha256: str

    @staticmethod
    def of(path: Path) -> "Content":
        status = path.stat()
        return Content(status.st_size, status.st_mtime_ns, sha256_of(path))

    def is_in(self, path: Path) -> bool:
        """A copy has another date, and is read to be sure."""
        status = path.stat()
        return status.st_size == self.size and (
            status.st_mtime_ns == self.modified_ns or sha256_of(path) == self.sha256
        )


@dataclass
class Entry:
    """A file of a ``run``, ``study``, ``training``, ``sweep`` or ``measurement``.

    It has two contents while it is being replaced, and none if it is written in place, as a log is.
    """

    kind: str
    contents: list[Content] = field(default_factory=list)

    def is_unchanged(self, path: Path) -> bool:
        if path.is_symlink() or not path.is_file():
            return False
        return not self.contents or any(content.is_in(path) for content in self.contents)


@dataclass
class Record:
    """The files by their paths within the folder, and for each kind the names and digests of its inputs."""

    files: dict[str, Entry] = field(default_factory=dict)
    inputs: dict[str, list[dict[str, str]]] = field(default_factory=dict)

    @staticmethod
    def read(path: Path) -> "Record":
        try:
            stored = json.loads(path.read_bytes())
            readable_version("files", stored["format_version"], path)
            files = {
                _inside(name): Entry(entry["kind"], [Content(**each) for each in entry["contents"]])
                for name, entry in stored["files"].items()
            }
            return Record(files, dict(stored["inputs"]))
        except ReconError:
            raise
        except (IsADirectoryError, ValueError, KeyError, TypeError, AttributeError) as error:
            raise ReconError(
                f"{path} is damaged, or is not recon's. Move it away, and recon will know its own files by "
                "their content."
            ) from error

    def text(self) -> str:
        return json.dumps({"format_version": VERSIONS["files"]} | asdict(self)) + "\n"


def sha256_of(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _inside(name: str) -> str:
    if (path := PurePosixPath(name)).is_absolute() or ".." in path.parts or "\\" in name or not path.parts:
        raise ValueError(f"{name} lies outside the folder")
    return name
