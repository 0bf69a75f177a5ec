"""The record of the files that recon wrote in a folder."""

import json
from dataclasses import asdict, dataclass, field
from pathlib import Path, PurePosixPath

from recon.errors import ReconError
from recon.io.files import read_json
from recon.jobs.identity import sha256_of
from recon.versions import VERSIONS, readable_version

#: Within an output folder: where the record, the lock and temporary files live, and where checkpoints do.
OWN_FOLDER, WORK_FOLDER = ".recon", "unfinished"
RECORD, LOCK = f"{OWN_FOLDER}/files.json", f"{OWN_FOLDER}/lock"
#: Says whose a workspace is.
JOB = "job.json"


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
    """The kind of job that wrote a file, and what it may hold. A log grows in place, and has no content."""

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
            stored = read_json(path)
            version = stored["format_version"]
        except (ReconError, KeyError, TypeError) as error:
            raise _damaged(path) from error
        readable_version("files", version, path)
        try:
            files = {
                inside(name): Entry(entry["kind"], [Content(**each) for each in entry["contents"]])
                for name, entry in stored["files"].items()
            }
            return Record(files, dict(stored["inputs"]))
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            raise _damaged(path) from error

    def text(self) -> str:
        return json.dumps({"format_version": VERSIONS["files"]} | asdict(self)) + "\n"


def inside(name: str) -> str:
    if (path := PurePosixPath(name)).is_absolute() or ".." in path.parts or "\\" in name or not path.parts:
        raise ValueError(f"{name} lies outside the folder")
    return name


def _damaged(path: Path) -> ReconError:
    return ReconError(
        f"{path} is damaged, or is not recon's. Move it away, and recon will know its own files by their "
        "content."
    )
