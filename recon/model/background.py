"""The whole chest at little cost: fine detail that stands still, and coarse motion."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from recon.calibration.coil_fit import TOLERANCE, magnitude, power_of, wiener
from recon.calibration.spoke_store import SpokeStore
from recon.io.scan.grids import Grid, fast_size, low_pass, smoothed
from recon.model import memory
from recon.model.layout import ModelLayout
from recon.model.sensing import Sensing, calibrate
from recon.model.shrinkage import principal_courses
from recon.model.spokes import CorrectedSpokes
from recon.model.start import on_coarser_grid
from recon.model.static import static_states
from recon.operators.convolution import convolved
from recon.operators.resample import Resample, fourier_resize
from recon.runtime import machine
from recon.runtime.frames import FrameSet
from recon.runtime.progress import task
from recon.settings import RunSettings
from recon.solvers import VPAL, Measurements, Regularizer, VPALSettings, solve
from recon.solvers.checkpoint import Checkpoint
from recon.solvers.problem.footprint import is_large

# The coarse grid has a third of the matrix, within these bounds.
_SMALLEST_SIZE, _LARGEST_SIZE = 32, 64
# The shares of that grid's band between which the beat fades out, and what it adds to the static images.
_BEAT_TAPER, _MEAN_TAPER = (0.8, 1.3), (0.2, 0.7)
# Over so many of its voxels, the states' beats are compared.
_AGREEMENT_WINDOW = 0.9


@dataclass(frozen=True, eq=False)
class Background:
    """The chest in phase c and respiratory state s is ``static[s]`` plus ``motion[c, s]``, resized."""

    grid: Grid
    static: list[Tensor]
    motion: Tensor

    def coarse_change(self, phase: int, state: int) -> Tensor:
        """What a frame adds to its state's static image, with the beat of all states: half the noise."""
        beat = _tapered((self.motion[phase] - self._mean).mean(0), self.grid, _BEAT_TAPER)
        return beat + self._mean[state]

    @cached_property
    def _mean(self) -> Tensor:
        return self.motion.mean(0)

    def cine(self, grid: Grid, shifts: np.ndarray, device: torch.device) -> Tensor:
        """(phases, x, y, z) the coarse beat's magnitude on another grid, from all states together.

        Each state is first moved back by its shift in (states, 3), in the header's voxels.
        """
        coarse = self.motion.shape[2:]
        total = torch.zeros(self.motion[:, 0].shape, dtype=self.motion.dtype, device=device)
        for state, shift in enumerate(shifts):
            back = Resample(coarse, shift=-shift * np.divide(coarse, self.grid.extent))
            total += back(
                self.motion[:, state].to(device) + fourier_resize(self.static[state].to(device), coarse)
            )
        finer = self.grid.coarsened([2 * size for size in coarse])
        frames = (fourier_resize(each, finer.matrix) for each in _tapered(total, self.grid, _BEAT_TAPER))
        return torch.stack([grid.sampled_from(magnitude(each[None]), finer) for each in frames])


def coarse_problem(
    spokes: CorrectedSpokes, settings: RunSettings, scratch: Path | None
) -> tuple[Measurements, Sensing]:
    """The centre of k-space, which also gives the coil maps and the scale."""
    layout, store, grid = spokes.layout, spokes.kept, spokes.layout.grid
    coarse = grid.coarsened(
        [min(n, max(_SMALLEST_SIZE, min(_LARGEST_SIZE, fast_size(n / 3)))) for n in grid.matrix]
    )
    size = _size(layout, store).on(coarse.voxels, (coarse.voxels / grid.voxels) ** (1 / 3))
    loose = replace(
        settings,
        nufft=replace(settings.nufft, tolerance=max(settings.nufft.tolerance, TOLERANCE)),
        regularizer=settings.background.regularizer(),
        weights_file=None,
    )
    data, _ = memory.empty_measurements(coarse.matrix, layout.states.shape, size, loose, scratch, quiet=True)
    # Its residual and A d are larger than its image, and all spokes are held besides.
    data.mixed_precision = is_large(2 * size.coils * size.samples, data.tolerance)
    data.frames.each(lambda frame: data.set_frame(frame, *store[frame].measurements(coarse)))
    return data, calibrate(data, coarse, layout, unit_norm=True)[0]


def static_images(
    spokes: CorrectedSpokes, sensing: Sensing, settings: RunSettings, scratch: Path | None
) -> tuple[list[Tensor], list[Tensor]]:
    """For each respiratory state its image, and a noisy magnitude of it on which motion is measured."""
    layout, store = spokes.layout, spokes.kept
    grid, count, size = layout.grid, layout.states.shape[1], _size(layout, store)
    by_state = replace(size, voxels=grid.voxels, frames=count, largest_frame=size.samples // count)
    plan = memory.plan_for_static_images(by_state, store.batch, settings, scratch, store.device)
    states = FrameSet((1, count), plan.storage, plan.workers)
    images = static_states(
        store, states, grid, sensing.maps, static_regularizer(settings, layout.states.shape[0])
    )
    machine.return_freed_memory()
    return images


def solve_background(
    layout: ModelLayout,
    data: Measurements,
    static: list[Tensor],
    settings: RunSettings,
    checkpoint: Checkpoint | None,
) -> Background:
    """Coarse motion is sought in the states that the image will have, and in the next."""
    (phases, count), shown = data.frames.shape, layout.gated.used.shape[1]
    for frame in data.frames.owned:
        for store in data._stores if frame % count > shown else ():
            store.replace(frame, store[frame][..., :0].clone())
    blurred = [fourier_resize(image.to(layout.device), data.matrix).to(data.device) for image in static]
    weights = coarse_regularizer(settings, layout.grid, data.matrix)
    solver = VPAL(weights, VPALSettings(max_iterations=settings.background.iterations))
    progress = settings.output.progress and data.frames.leads
    checkpoint = checkpoint and checkpoint.within("background")
    # Within a task it does not say how it ended: these few iterations are not meant to converge.
    with task("Motion of the chest", progress):
        frames = solve(
            solver, data, lambda f: blurred[f % count], progress=progress, checkpoint=checkpoint
        ).frames
    machine.return_freed_memory()
    motion = torch.zeros((phases, min(shown + 1, count), *data.matrix), dtype=torch.complex64)
    for frame in data.frames.owned:
        if (state := frame % count) <= shown:
            motion[frame // count, state] = (frames[frame] - blurred[state]).cpu()
    motion = data.frames.sum_over_processes(motion)
    # Near the edge of its band the coarse solve's mean is worse than the static images, and would be stripes.
    mean = motion.mean(0)
    motion = _agreed_on(motion.sub_(mean), layout.grid).add_(_tapered(mean, layout.grid, _MEAN_TAPER))
    return Background(layout.grid, static, motion[:, :shown].contiguous())


def _agreed_on(beats: Tensor, grid: Grid) -> Tensor:
    """Of (phases, states, x, y, z), what the states agree on in each mode. Each has streaks of its own."""
    if beats.shape[1] == 1:
        return beats
    courses = principal_courses(beats.mean(1))
    modes = torch.view_as_complex(torch.tensordot(courses.T, torch.view_as_real(beats), 1))
    for mode in modes:
        mean = (states := _tapered(mode, grid, _BEAT_TAPER)).mean(0)
        shared, own = (
            smoothed(each, _AGREEMENT_WINDOW)
            for each in (power_of(mean[None]), power_of(states - mean) / (len(states) - 1))
        )
        mode.mul_(wiener(shared, own))
    return torch.view_as_complex(torch.tensordot(courses, torch.view_as_real(modes), 1))


def static_regularizer(settings: RunSettings, phases: int) -> Regularizer:
    """In the whole problem, detail that stands still is penalised in every cardiac frame."""
    weights, more = settings.background.regularizer(), math.sqrt(phases)
    return replace(weights, spatial=more * weights.spatial, respiratory=more * weights.respiratory)


def coarse_regularizer(settings: RunSettings, grid: Grid, coarse: Sequence[int]) -> Regularizer:
    return on_coarser_grid(settings.background.regularizer(), (grid.voxels / math.prod(coarse)) ** (1 / 3))


def _tapered(images: Tensor, finer: Grid, shares: tuple[float, float]) -> Tensor:
    """A sharp end to their band would ring on the finer grid."""
    if (matrix := images.shape[-3:]) == finer.matrix:
        return images
    return convolved(images, low_pass(matrix, *shares, images.device))


def _size(layout: ModelLayout, store: SpokeStore) -> memory.Size:
    return memory.Size.of(layout.scan, [len(rows) for rows in layout.states.frames()], store.coils)
