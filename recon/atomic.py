"""Replacing one file, or making one folder, in one step."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Where to write instead. Whenever the process or the machine stops, ``path`` is whole, old or new."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with TemporaryDirectory(".partial", ".", path.parent) as folder:
        yield (temporary := Path(folder, path.name))
        for file in filter(Path.is_file, Path(folder).rglob("*")):
            flush(file)
        temporary.replace(path)


def replace_text(path: Path, text: str) -> None:
    with replacing(path) as temporary:
        temporary.write_text(text, "utf-8")


def flush(path: Path) -> None:
    """To the disk, so that a rename which follows cannot outlast the content in a power cut."""
    with path.open("rb+") as file:
        os.fsync(file.fileno())
