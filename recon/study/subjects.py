"""The subjects of a study."""

import unicodedata
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from recon.errors import ReconError
from recon.io import input_files, read_scan
from recon.io.files import existing
from recon.io.formats import scans_in
from recon.io.tables import read_table
from recon.scan.raw import RawScan
from recon.simulation import FrameSettings, simulate_frames
from recon.simulation.frames import FrameTruth
from recon.study.settings import StudySettings


@dataclass(frozen=True, eq=False)
class Subject:
    """``files`` are what it is made from, and ``point`` is the user's RAS point in its left ventricle."""

    name: str
    files: list[Path]
    load: Callable[[], tuple[RawScan, FrameTruth | None]]
    point: np.ndarray | None = None


def find_subjects(settings: StudySettings, scans: Path | None, points: Path | None) -> list[Subject]:
    subjects = (
        _simulated(settings) if scans is None else [_scanned(path, settings) for path in scans_in(scans)]
    )
    names = [subject.name for subject in subjects]
    if not names or len({name.casefold() for name in names}) < len(names):
        raise ReconError(f"A study needs subjects with distinct names, but has {names}.")
    if points is None:
        return subjects
    table = read_table(points, ["subject", "x", "y", "z"])
    listed = table.text("subject")
    if twice := [name for name in listed if listed.count(name) > 1]:
        raise ReconError(f"{points} has several points for {twice[0]!r}. Keep one row for each subject.")
    positions = dict(zip(listed, np.stack([table.numbers(axis) for axis in "xyz"], 1), strict=True))
    require_known(positions, names, points)
    return [replace(subject, point=positions.get(subject.name)) for subject in subjects]


def require_known(given: Iterable[str], names: Sequence[str], path: Path) -> None:
    if unknown := sorted(set(given) - set(names)):
        raise ReconError(f"{path} names {unknown[0]!r}, which is not in the study. Use one of {list(names)}.")


def _simulated(settings: StudySettings) -> list[Subject]:
    matrix, *others = set(settings.grid() or [settings.simulation.matrix])
    if others:
        raise ReconError(f"A study simulates cubes, but matrix={settings.matrix}. Give one number.")
    own = replace(settings.simulation, matrix=matrix)
    built_in: FrameSettings = replace(own, anatomy=None, heart_mask=None, diaphragm_mask=None)
    subjects = [
        Subject(f"subject{number}", [], partial(simulate_frames, replace(built_in, subject=number)))
        for number in settings.study.subjects
    ]
    if own.anatomy is not None:
        files = [existing(name) for name in (own.anatomy, own.heart_mask, own.diaphragm_mask) if name]
        subjects.append(Subject("anatomy", files, partial(simulate_frames, own)))
    return subjects


def _scanned(path: Path, settings: StudySettings) -> Subject:
    name = unicodedata.normalize("NFC", path.stem)  # macOS stores accents apart, and tables do not
    return Subject(name, input_files(path, settings), lambda: (read_scan(path, settings), None))
