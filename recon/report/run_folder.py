"""What a run left in its folder."""

import json
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from recon.errors import ReconError
from recon.gating.beats import beat_lengths
from recon.io.diagnostics import Diagnostics, read_diagnostics
from recon.io.nifti import Image, read_image
from recon.io.tables import read_table
from recon.report.heart import RecordedHeart
from recon.report.measures import RECORD, Measures
from recon.versions import VERSIONS, readable_version

FORMAT_VERSION = VERSIONS["run"]


@dataclass(frozen=True, eq=False)
class RunFolder:
    """A finished run.

    Attributes
    ----------
    record
        The content of ``run.json``.
    counts
        (cardiac, respiratory) readouts in each frame; None without ``readouts.csv``.
    readouts
        How many readouts the scan has, used or not.
    missing
        The files, other than the image and ``run.json``, that are not there.
    """

    record: dict[str, Any]
    image: Image
    objectives: np.ndarray
    counts: np.ndarray | None
    readouts: int
    triggers_s: np.ndarray
    diagnostics: Diagnostics
    config: str
    missing: list[str]
    heart: RecordedHeart
    measures: Measures | None

    @property
    def rr_s(self) -> np.ndarray:
        return beat_lengths(self.triggers_s)


def read_run_folder(folder: Path, with_measures: bool = True) -> RunFolder:
    record = read_record(folder)
    image = read_image(folder / "image.nii.gz")
    with blaming(folder / "run.json"):
        objectives = np.array([step["objective"] for step in record["history"]], float)
        heart = RecordedHeart.from_record(record, image.geometry)
    paths = [folder / name for name in ("readouts.csv", "triggers.csv", "diagnostics.npz", "config.yaml")]
    readouts, triggers, diagnostics, config = paths
    counts, total = _count_readouts(readouts, image.shape) if readouts.exists() else (None, 0)
    return RunFolder(
        record,
        image,
        objectives,
        counts,
        total,
        read_table(triggers, ["time_s"]).numbers("time_s") if triggers.exists() else np.zeros(0),
        read_diagnostics(diagnostics) if diagnostics.exists() else Diagnostics(),
        config.read_text("utf-8-sig", "replace") if config.exists() else "",
        [path.name for path in paths if not path.exists()],
        heart,
        _read_measures(folder, image) if with_measures else None,
    )


def read_record(folder: Path) -> dict[str, Any]:
    """The content of a run's ``run.json``."""
    path = folder / "run.json"
    if not path.is_file():
        raise ReconError(f"{folder} has no run.json. Give the output folder of a finished run.")
    with blaming(path):
        record = json.loads(path.read_bytes())
        readable_version("run", record["format_version"], path)
    return record


def _read_measures(folder: Path, image: Image) -> Measures | None:
    if not (path := folder / RECORD).exists():
        return None
    with blaming(path, "run recon measure"):
        record = json.loads(path.read_bytes())
        readable_version("measures", record["format_version"], path)
        return Measures.beside(folder, record, image)


@contextmanager
def blaming(path: Path, remedy: str = "repeat the run") -> Iterator[None]:
    """Turn a stumble over a record's content into a message."""
    try:
        yield
    except ReconError:
        raise
    except (ValueError, KeyError, IndexError, TypeError, AttributeError) as error:
        raise ReconError(f"{path} is damaged ({error!r}). Remove it, and {remedy}.") from error


def _count_readouts(path: Path, shape: tuple[int, int]) -> tuple[np.ndarray, int]:
    bins = _read_bins(path)
    if (bins >= shape).any():
        raise ReconError(f"{path} names frames that the image does not have. Keep one run's files together.")
    counts = np.zeros(shape, int)
    np.add.at(counts, tuple(bins[(bins >= 0).all(axis=1)].T), 1)
    return counts, len(bins)


def _read_bins(path: Path) -> np.ndarray:
    """A table as the run wrote it is read at once. One that was saved again may be in any spelling."""
    names = ["cardiac_bin", "respiratory_bin"]
    with suppress(ValueError):
        header, *rows = path.read_text("ascii").splitlines()
        if rows:
            return np.loadtxt(
                rows, int, delimiter=",", usecols=[*map(header.split(",").index, names)], ndmin=2
            )
    table = read_table(path, names)
    return np.stack([table.numbers(name) for name in names], axis=1).astype(int)
