"""The problem in the region of interest, from data that the rest of the chest has been taken out of."""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from recon.calibration.batch import Batch
from recon.calibration.coil_fit import TOLERANCE
from recon.calibration.gridding import mean_sampling
from recon.calibration.misfit import fit_misfit
from recon.calibration.noise import noise_level
from recon.calibration.outer_volume import OuterVolume, nearest_states
from recon.calibration.spokes import SpokeSet, even_step
from recon.io.scan.grids import Grid
from recon.model import memory
from recon.model.layout import ModelLayout
from recon.model.posing import Posed
from recon.model.region import Region
from recon.model.sensing import Sensing
from recon.model.spokes import CorrectedSpokes, Sorting
from recon.operators import NUFFT
from recon.operators.coils import coil_sensing, one_by_one
from recon.runtime import machine
from recon.settings import RunSettings

# The stretch of each projection that is kept, over the region's diagonal: its corners hold little.
_PROJECTION = 0.85


def in_region(
    region: Region,
    spokes: CorrectedSpokes,
    sensing: Sensing,
    settings: RunSettings,
    scratch: Path | None,
    quiet: bool = False,
) -> Posed:
    """Subtract the static image, move the rest back to end-expiration, and put the region's part back.

    It uses the stored spokes up.
    """
    layout, grid, outer, alignment = spokes.layout, region.grid, region.background.grid, region.alignment
    sorting, count, length = Sorting(layout), layout.states.shape[1], _kept_length(layout, grid)
    subtracted, device = cache(partial(region.subtracted, device=layout.device)), layout.device

    def coil_images(state: int) -> Iterator[Tensor]:
        return (coil.to(device)(subtracted(state)) for coil in one_by_one(sensing.maps, outer.matrix))

    spokes.kept.subtract(outer, coil_images)
    put_back = spokes.kept.each_state(lambda state: region.held(subtracted(state), state))
    subtracted.cache_clear()
    machine.return_freed_memory()
    if (misfit := spokes.misfit) is None:
        assert layout.heart is not None
        wide, images = fit_misfit(spokes.kept, outer, sensing.maps, layout.heart)
        misfit = OuterVolume(wide, [images] * count, nearest_states(layout.states))
        spokes = replace(spokes, misfit=misfit)
    machine.return_freed_memory()
    misfit.remove_from(spokes.kept)
    noise = noise_level(spokes.kept, grid, length)

    maps = None if sensing.maps is None else sensing.maps[:, *grid.within(outer)].clone().to(device)
    coils = coil_sensing(maps, grid.matrix)
    size = memory.Size.of(layout.scan, sorting.counts(), spokes.kept.coils)
    size = size.on(grid.voxels, length / layout.scan.samples.shape[2])
    # Copies, since a user may refine them in place.
    fields = alignment.displacements[: region.states] if alignment else [None] * region.states
    warps = [u if u is None else u.clone() for u in fields]
    beat = None if region.beat is None else region.beat.clone()
    data, budget = memory.empty_measurements(
        grid.matrix, sorting.shape, size, settings, scratch, maps, warps, beat, quiet
    )

    def residual(rows: np.ndarray, state: int) -> SpokeSet:
        read = spokes.read(rows)
        Batch([read], outer).subtract(coil_images(state))
        return misfit.removed(read)

    def signal_put_back(part: SpokeSet, state: int) -> Tensor:
        band = part.band(grid)
        nufft = NUFFT(grid.trajectory(part.points(band)), grid.matrix, tolerance=TOLERANCE)
        signal = (nufft @ coils)(put_back[state])
        return signal.mul_(alignment.within_state(part, state).flatten()[band]) if alignment else signal

    def measurements(parts: list[tuple[SpokeSet, int]]) -> tuple[Tensor, Tensor, Tensor]:
        """Of one frame, from its residual spokes in each state."""
        parts = [
            ((alignment.undone(each) if alignment else each).narrowed(grid, length), s) for each, s in parts
        ]
        joined = SpokeSet.joined(each for each, _ in parts)
        trajectory, samples, weights = joined.measurements(grid)
        samples += torch.cat([signal_put_back(*part) for part in parts], 1)
        return trajectory, samples, weights

    uses = Counter(part for frame in data.frames.owned for part in sorting.parts(frame))

    def set_frame(frame: int) -> None:
        parts = []
        for part in sorting.parts(frame):
            own = spokes.stored(part, uses[part] == 1) or residual(sorting.rows_of[part], part % count)
            parts.append((sorting.taken(frame, own), part % count))
        data.set_frame(frame, *measurements(parts))

    data.frames.each(set_frame)
    data._sampling = mean_sampling(data, device)
    subtracted.cache_clear()
    return Posed(data, budget, sensing, region.mean.to(data.device), spokes.without_store(), region, noise)


def _kept_length(layout: ModelLayout, roi: Grid) -> int:
    """How many samples a readout needs for so small a field of view."""
    count, step = layout.scan.samples.shape[2], even_step(layout.example)
    if step is None:
        return count
    cycles_per_voxel = float((step / torch.tensor(roi.header)).norm(dim=1).max())
    return min(count, 2 * math.ceil(_PROJECTION * math.hypot(*roi.extent) * cycles_per_voxel * count / 2))
