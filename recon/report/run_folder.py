"""What a run left in its folder."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from recon.errors import ReconError
from recon.io.diagnostics import Diagnostics, read_diagnostics
from recon.io.nifti import Image, read_image
from recon.io.tables import read_table

FORMAT_VERSION = 1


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

    @property
    def rr_s(self) -> np.ndarray:
        return np.diff(self.triggers_s)


def read_run_folder(folder: Path) -> RunFolder:
    record, objectives = _read_record(folder / "run.json")
    image = read_image(folder / "image.nii.gz")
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
    )


def _read_record(path: Path) -> tuple[dict[str, Any], np.ndarray]:
    if not path.is_file():
        raise ReconError(f"{path.parent} has no run.json. Give the output folder of a finished run.")
    try:
        record = json.loads(path.read_bytes())
        version = record["format_version"]
        if version == FORMAT_VERSION:
            return record, np.array([step["objective"] for step in record["history"]], float)
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise ReconError(f"{path} is damaged. Repeat the run to write it again.") from error
    raise ReconError(
        f"{path} has format version {version}, and this release reads {FORMAT_VERSION}. Upgrade recon."
    )


def _count_readouts(path: Path, shape: tuple[int, int]) -> tuple[np.ndarray, int]:
    names = ["cardiac_bin", "respiratory_bin"]
    table = read_table(path, names)
    bins = np.stack([table.numbers(name) for name in names], axis=1).astype(int)
    if (bins >= shape).any():
        raise ReconError(f"{path} names frames that the image does not have. Keep one run's files together.")
    counts = np.zeros(shape, int)
    np.add.at(counts, tuple(bins[(bins >= 0).all(axis=1)].T), 1)
    return counts, len(bins)
