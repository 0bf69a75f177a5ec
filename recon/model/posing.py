"""A problem as it is posed, before its terms. On all of a grid and with no corrections, it is the paper's."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from torch import Tensor

from recon.calibration.spokes import SpokeSet
from recon.model import memory
from recon.model.layout import ModelLayout
from recon.model.memory import Budget
from recon.model.region import Region
from recon.model.sensing import Sensing, calibrate
from recon.model.spokes import Sorting, correct_spokes
from recon.runtime import machine
from recon.settings import RunSettings
from recon.solvers import Measurements

#: From positions of readouts, used or held out, to the arguments of ``Measurements.set_frame``.
Read = Callable[[np.ndarray], tuple[Tensor, Tensor, Tensor]]


@dataclass(frozen=True, eq=False)
class Posed:
    """Measurements that are complete.

    Attributes
    ----------
    gridded
        (x, y, z) the time-averaged image, on their grid.
    noise
        In the region of interest, as a share of the blood's signal.
    """

    data: Measurements
    budget: Budget
    sensing: Sensing
    gridded: Tensor
    read: Read
    region: Region | None = None
    noise: float | None = None


def on_whole_grid(layout: ModelLayout, settings: RunSettings, scratch: Path | None) -> Posed:
    grid, sorting = layout.grid, Sorting(layout)
    spokes = correct_spokes(layout, settings, scratch, keep=False)
    size = memory.Size.of(layout.scan, sorting.counts(), len(layout.channels.matrix)).on(grid.voxels, 1)
    data, budget = memory.empty_measurements(grid.matrix, sorting.shape, size, settings, scratch)

    def set_frame(frame: int) -> None:
        parts = (
            sorting.taken(frame, spokes.stored(part) or spokes.read(sorting.rows_of[part]))
            for part in sorting.parts(frame)
        )
        data.set_frame(frame, *SpokeSet.joined(parts).measurements(grid))

    data.frames.each(set_frame)
    spokes = spokes.without_store()
    machine.return_freed_memory()
    sensing, gridded = calibrate(data, grid, layout, unit_norm=grid.matrix != grid.header)

    def read(rows: np.ndarray) -> tuple[Tensor, Tensor, Tensor]:
        trajectory, samples, weights = spokes.read(rows).measurements(grid)
        return trajectory.cpu(), (samples / sensing.bright).cpu(), weights.cpu()

    return Posed(data, budget, sensing, gridded, read)
