"""Exchanging some files of a folder for new ones: all of them, or none.

The old files leave before the first new one comes, so the folder never holds a mixture. A journal lists the
renames, and the last of them completes the exchange. One that was cut short is undone.
"""

import json
import os
from collections.abc import Callable, Collection, Iterable
from pathlib import Path

from recon.atomic import replace_text
from recon.errors import ReconError
from recon.io.files import read_json
from recon.jobs.record import inside

#: Within a temporary folder: the new files, those that they replace, and the journal.
NEW, _OLD, JOURNAL = "new", "old", "journal.json"
# Whoever finds one of these takes the files beside it to be complete. So they leave first, and come last.
_FINAL = ("run.json", "measures.json", "solves.json", "weights.json", "results.csv")


def exchange(folder: Path, temporary: Path, old: Collection[str], new: Collection[str]) -> None:
    """Move the files ``old`` out of the folder, and then the files ``new`` in from ``temporary / NEW``."""
    present = {name for name in [*old, *new] if os.path.lexists(folder / name)}
    leaving = _in_subfolders(present, lambda name: _files_in(folder, name) <= present)
    coming = _in_subfolders(new, lambda name: not (folder / name).exists() or name in leaving)
    journal = {_OLD: leaving[::-1], NEW: coming}
    replace_text(temporary / JOURNAL, json.dumps(journal))
    try:
        for source, target in _moves(folder, temporary, journal):
            target.parent.mkdir(parents=True, exist_ok=True)
            source.rename(target)
    finally:
        undo_unless_complete(folder, temporary)


def undo_unless_complete(folder: Path, temporary: Path) -> None:
    """It may be cut short and repeated in turn. The journal goes last."""
    if not (path := temporary / JOURNAL).exists():
        return
    try:
        moves = _moves(folder, temporary, read_json(path))
    except (ValueError, KeyError, TypeError) as error:
        raise ReconError(f"{path} is damaged, or is not recon's. Move {temporary} away.") from error
    if os.path.lexists(moves[-1][0]):
        for source, target in reversed(moves):
            if os.path.lexists(target) and not os.path.lexists(source):
                target.rename(source)
    path.unlink()


def _moves(folder: Path, temporary: Path, journal: dict[str, list[str]]) -> list[tuple[Path, Path]]:
    moves = [(folder / inside(name), temporary / _OLD / name) for name in journal[_OLD]]
    moves += [(temporary / NEW / inside(name), folder / name) for name in journal[NEW]]
    root, parents = folder.resolve(), {path.parent for move in moves for path in move}
    if not journal[NEW] or not all(parent.resolve().is_relative_to(root) for parent in parents):
        raise ValueError("it leads out of the folder")
    return moves


def _in_subfolders(names: Iterable[str], moves_whole: Callable[[str], bool]) -> list[str]:
    """The names, with each subfolder that can move in one rename in place of its files."""
    verdicts, units = dict[str, bool](), set[str]()
    for name in names:
        for parent in (each.as_posix() for each in Path(name).parents[-2::-1]):
            if parent not in verdicts:
                verdicts[parent] = moves_whole(parent)
            if verdicts[parent]:
                units.add(parent)
                break
        else:
            units.add(name)
    return sorted(units, key=lambda name: (Path(name).name in _FINAL, -name.count("/"), name))


def _files_in(folder: Path, name: str) -> set[str]:
    found = (path for path in (folder / name).rglob("*") if path.is_symlink() or not path.is_dir())
    return {path.relative_to(folder).as_posix() for path in found}
