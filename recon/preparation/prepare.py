"""From a gated scan to the solver's measurements."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from recon.errors import ReconError
from recon.gating import Gating
from recon.preparation import memory, processes
from recon.preparation.gridding import calibrate
from recon.preparation.grids import Grid
from recon.preparation.heart import Heart
from recon.preparation.sharing import Sharing
from recon.preparation.source import Source, open_source
from recon.runtime import machine
from recon.scan.density import sample_spacing
from recon.scan.raw import RawScan
from recon.settings import RunSettings
from recon.solvers import Measurements

_BRIGHT_PERCENTILE, _BLOOD_PERCENTILE = 99, 90


@dataclass(frozen=True, eq=False)
class Prepared:
    """The problem of one scan, scaled so that the heart's blood, or else bright tissue, is about 1.

    Attributes
    ----------
    data
        What a solver takes.
    gridded
        (x, y, z) the gridded image of all spokes.
    scale
        Times a solution, it gives the image in the units of the raw data.
    gating
        As given, less the readouts that were left out for a spike.
    read
        From positions of readouts to the arguments of ``Measurements.set_frame``, on the same scale.
    sharing
        How many respiratory states share their data. It makes the terms that a run solves.
    """

    data: Measurements
    gridded: Tensor
    scale: float
    gating: Gating
    read: Callable[[np.ndarray], tuple[Tensor, Tensor, Tensor]]
    sharing: Sharing = field(default_factory=Sharing)

    def __repr__(self) -> str:
        return f"Prepared({self.data!r}, scale={self.scale:.3g})"


@torch.no_grad()
def prepare(
    scan: RawScan, gating: Gating, settings: RunSettings | None = None, scratch: Path | None = None
) -> Prepared:
    """Whiten, compress, correct, weight, calibrate and scale a scan, on the whole of the header's grid.

    What does not fit the memory budget goes to the folder ``scratch``, by default the system's temporary one.
    """
    settings = settings or RunSettings()
    source = open_source(scan, gating, settings, scratch, may_widen=False)
    return on_whole_grid(source, settings, scratch)


def on_whole_grid(source: Source, settings: RunSettings, scratch: Path | None) -> Prepared:
    """The problem on all of the source's grid."""
    scan, grid, channels, rows_of = source.scan, source.grid, source.channels, source.gating.frames()
    maps, map_norm = _given_maps(scan, channels.matrix / channels.gain)
    size = memory.Size.of(scan, [len(rows) for rows in rows_of], len(channels.matrix)).on(grid.voxels, 1)
    data = empty_measurements(grid, source.gating.shape, size, maps, settings, scratch)
    store, source.store = source.store, None

    def set_frame(frame: int) -> None:
        # The store keeps no density weights of the user's.
        spokes = store[frame] if store and scan.density is None else source.read(rows_of[frame])
        data.set_frame(frame, *spokes.measurements(grid))

    data.frames.each(set_frame)
    store = None
    machine.return_freed_memory()

    gridded = calibrate(data, sample_spacing(grid.trajectory(source.example).numpy()))
    bright = brightness(gridded, grid, source.heart)
    for frame in data.frames.owned:
        data.samples[frame] = data.samples[frame].div_(bright)

    def read(rows: np.ndarray) -> tuple[Tensor, Tensor, Tensor]:
        trajectory, samples, weights = source.read(rows).measurements(grid)
        return trajectory, samples / bright, weights

    scale = bright / channels.gain / map_norm
    return Prepared(data, gridded.div_(bright), scale, source.without_spikes(data.frames), read)


def empty_measurements(
    grid: Grid,
    shape: tuple[int, int],
    size: memory.Size,
    maps: Tensor | None,
    settings: RunSettings,
    scratch: Path | None,
) -> Measurements:
    """With the stores, the workers and the form of A^H A that fit the memory budget."""
    size = replace(size.shared_by(processes.count()), states=shape[1])
    plan, nufft = memory.make_plan(size, settings, scratch), settings.nufft
    frames = processes.frame_set(shape, plan)
    toeplitz = not frames.any(not plan.toeplitz)  # processes differ in their free memory, but must agree
    return Measurements(grid.matrix, frames, maps, nufft.backend, nufft.tolerance, toeplitz=toeplitz)


def brightness(gridded: Tensor, grid: Grid, heart: Heart | None) -> float:
    """Of the heart's blood, or without a heart of the brightest tissue in the header's field of view."""
    magnitude = gridded.abs().cpu()
    if heart is not None and (mask := heart.mask(grid)).any():
        bright = float(np.percentile(magnitude[mask].numpy(), _BLOOD_PERCENTILE))
    else:
        in_view = magnitude if grid.matrix != grid.extent else magnitude[Grid.of(grid.header).within(grid)]
        bright = float(np.percentile(in_view.numpy(), _BRIGHT_PERCENTILE))
    bright = bright or float(magnitude.max())
    if not 0 < bright < math.inf:
        raise ReconError(
            "The scan has no signal within the image's band. Check the trajectory and its units."
        )
    return bright


def _given_maps(scan: RawScan, mixing: np.ndarray) -> tuple[Tensor | None, float]:
    """The user's maps for the virtual coils, and their largest norm, by which they are divided."""
    if scan.coil_maps is None:
        return None, 1.0
    maps = np.tensordot(mixing.astype(np.complex64), scan.coil_maps, 1).astype(np.complex64, copy=False)
    norm = float(np.sqrt(np.max(sum(np.square(abs(coil), dtype=float) for coil in maps))))
    if not norm:
        raise ReconError("The coil maps are zero everywhere. Leave them out to have them estimated.")
    return torch.from_numpy(maps).div_(norm), norm
