"""An output folder: one command at a time writes in it, and replaces only what the record lists."""

import logging
import os
import re
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path
from uuid import uuid4

from filelock import FileLock, Timeout

from recon.errors import ReconError
from recon.jobs.record import CHECKPOINT, OWN_FOLDER, RECORD, WORK_FOLDER, Content, Entry, Record
from recon.migrations.folders import caught_up, recognised

log = logging.getLogger(__name__)

_LOCK = "lock"
_DRAFTS = re.compile("drafts-[0-9a-f]{32}")
# Whoever finds one of these takes the files beside it to be complete. So they go first, and come last.
_FINAL = ("run.json", "measures.json", "solves.json", "weights.json")


@contextmanager
def owned(path: str | Path, kind: str) -> Iterator["OutputFolder"]:
    """Lock a folder for a ``run``, ``study``, ``training``, ``sweep``, ``measurement`` or ``server``.

    The lock is the operating system's, and so ends with its process. If nothing is written, nothing is left.
    """
    path = Path(path).expanduser()
    own = path / OWN_FOLDER
    for each in (path, own):
        if os.path.lexists(each) and not each.is_dir():
            raise ReconError(f"{each} is a file. Give a folder for the results, or move that file.")
    if os.path.lexists(lock := own / _LOCK) and (not lock.is_file() or lock.stat().st_size):
        raise _in_the_way([lock])
    new = [each for each in (own, path, *path.parents) if not each.exists()]
    own.mkdir(parents=True, exist_ok=True)
    with _locked(lock):
        try:
            for left in _named(own, _DRAFTS):
                shutil.rmtree(left, ignore_errors=True)
            has_record = os.path.lexists(own / RECORD)
            record = caught_up(Record.read(own / RECORD), path) if has_record else recognised(path)
            yield OutputFolder(path, kind, record)
        finally:
            if not os.path.lexists(own / RECORD):
                lock.unlink(missing_ok=True)
                _remove_if_empty([own, *new])


def is_in_use(path: Path) -> bool:
    """Whether a command is writing in the folder."""
    if not (lock := path / OWN_FOLDER / _LOCK).exists():
        return False
    try:
        with _locked(lock):
            return False
    except ReconError:
        return True


class OutputFolder:
    """What ``owned`` gives. Names are paths within the folder; that of a subfolder stands for all in it."""

    def __init__(self, path: Path, kind: str, record: Record) -> None:
        self.path, self._kind, self._record = path, kind, record
        self.work = path / WORK_FOLDER

    def listed(self, within: str = "") -> list[str]:
        """The files of this kind that the project wrote, and that are still there."""
        return [
            name
            for name, entry in self._record.files.items()
            if entry.kind == self._kind and name.startswith(within) and os.path.lexists(self.path / name)
        ]

    def is_edited(self, name: str) -> bool:
        """Whether the project wrote this file, and somebody has changed it since."""
        return name in self.listed(name) and not self._record.files[name].is_unchanged(self.path / name)

    def claim(self, names: Iterable[str]) -> None:
        """Refuse, before the work starts, if any of these cannot be written or removed without a loss."""
        foreign, changed, parents = list[Path](), list[Path](), set[Path]()
        for name in dict.fromkeys(names):
            parents |= set(Path(name).parents[:-1])
            for path in self._files_at(name):
                entry = self._record.files.get(path.relative_to(self.path).as_posix())
                if entry is not None and entry.kind != self._kind:
                    raise ReconError(
                        f"{self.path} holds a {entry.kind}, whose {path.name} would be replaced. Choose "
                        "another folder."
                    )
                if entry is None or not entry.is_unchanged(path):
                    (foreign if entry is None else changed).append(path)
        blocked = (self.path / each for each in sorted(parents))
        foreign += [each for each in blocked if os.path.lexists(each) and not each.is_dir()]
        if foreign:
            raise _in_the_way(foreign)
        if changed:
            raise ReconError(
                f"{_some(changed)} changed after recon wrote there, and would be lost. Move or remove what "
                "was changed, or choose another folder."
            )

    def reserve(self, *names: str) -> None:
        """List files that are written in place, such as a log."""
        self.claim(names)
        self._record.files |= {name: Entry(self._kind) for name in names}
        self._save()

    def note_inputs(self, digests: Iterable[tuple[str, str]]) -> None:
        """The (name, SHA-256) of each file that the next results are made from."""
        self._record.inputs[self._kind] = [{"name": name, "sha256": digest} for name, digest in digests]

    @contextmanager
    def working(self) -> Iterator[None]:
        """Make the folder for checkpoints and for what spills, and leave no empty one behind."""
        self.claim([f"{WORK_FOLDER}/{uuid4().hex}"])
        self.work.mkdir(exist_ok=True)
        try:
            yield
        finally:
            _remove_if_empty([self.work])

    def remove_checkpoints(self) -> None:
        for checkpoint in _named(self.work, CHECKPOINT):
            shutil.rmtree(checkpoint, ignore_errors=True)

    @contextmanager
    def drafts(self, outdated: Iterable[str] = ()) -> Iterator[Path]:
        """A folder to write in. Then all of it is moved into place and the ``outdated`` files go, or none."""
        with self.scratch() as scratch:
            (drafts := scratch / "new").mkdir()
            yield drafts
            written = {}
            for draft in filter(Path.is_file, drafts.rglob("*")):
                with draft.open("rb+") as file:
                    os.fsync(file.fileno())
                written[draft.relative_to(drafts).as_posix()] = Content.of(draft)
            self._publish(drafts, written, list(outdated))

    def _publish(self, drafts: Path, written: dict[str, Content], outdated: list[str]) -> None:
        names = sorted(dict.fromkeys([*outdated, *written]), key=lambda name: Path(name).name in _FINAL)
        self.claim(names)
        if occupied := [self.path / name for name in names if (self.path / name).is_dir()]:
            raise _in_the_way(occupied)
        files, numbers = self._record.files, count()
        before = dict(files)
        # Wherever the process is killed, each file in the folder is one that the record knows.
        for name, content in written.items():
            files[name] = Entry(self._kind, [content, *(files[name].contents if name in files else [])])
        self._save()
        old = [self.path / name for name in reversed(names) if (self.path / name).exists()]
        moves = [(path, drafts.with_name(f"old-{next(numbers)}")) for path in old]
        moves += [(drafts / name, self.path / name) for name in names if name in written]
        try:
            _move_all(moves)
            files = {name: entry for name, entry in files.items() if name not in outdated}
            before = files | {name: Entry(self._kind, [content]) for name, content in written.items()}
        finally:
            self._record.files = before
            self._save()
            parents = {self.path / each for name in names for each in Path(name).parents[:-1]}
            _remove_if_empty(sorted(parents - {self.work}, reverse=True))

    def _files_at(self, name: str) -> list[Path]:
        path = self.path / name
        if not path.is_dir() or path.is_symlink() or Path(name).suffix:
            return [path] * os.path.lexists(path)
        # A file manager's hidden notes are no reason to refuse.
        return [each for each in sorted(path.rglob("[!.]*")) if not each.is_dir()]

    def _save(self) -> None:
        with self.scratch() as scratch:
            with (scratch / RECORD).open("w", encoding="utf-8") as file:
                file.write(self._record.text())
                file.flush()
                os.fsync(file.fileno())
            (scratch / RECORD).replace(self.path / OWN_FOLDER / RECORD)

    @contextmanager
    def scratch(self) -> Iterator[Path]:
        """A folder for the while. If the process is killed, the next command here removes it."""
        scratch = self.path / OWN_FOLDER / f"drafts-{uuid4().hex}"
        scratch.mkdir()
        try:
            yield scratch
        finally:
            shutil.rmtree(scratch, ignore_errors=True)


@contextmanager
def _locked(path: Path) -> Iterator[None]:
    lock, folder = FileLock(path), path.parents[1]
    try:
        lock.acquire(blocking=False)
    except Timeout:
        raise ReconError(
            f"Another recon command is writing in {folder}. Wait for it to end, or choose another folder."
        ) from None
    except NotImplementedError:
        log.warning("The disk of %s has no locks. Start no other command in that folder meanwhile.", folder)
    try:
        yield
    finally:
        lock.release()


def _move_all(moves: list[tuple[Path, Path]]) -> None:
    done = []
    try:
        for source, target in moves:
            target.parent.mkdir(parents=True, exist_ok=True)
            source.rename(target)
            done.append((source, target))
    except BaseException:
        for source, target in reversed(done):
            target.rename(source)
        raise


def _named(folder: Path, pattern: re.Pattern[str]) -> list[Path]:
    return [path for path in folder.glob("*") if pattern.fullmatch(path.name)]


def _remove_if_empty(folders: Iterable[Path]) -> None:
    for folder in folders:
        with suppress(OSError):
            folder.rmdir()


def _in_the_way(paths: list[Path]) -> ReconError:
    return ReconError(
        f"{_some(paths)} would be replaced, and recon has no record of writing there. Move what is in the "
        "way, or choose another folder."
    )


def _some(paths: list[Path]) -> str:
    return f"{paths[0]}" + (f" and {len(paths) - 1} more" if len(paths) > 1 else "")
