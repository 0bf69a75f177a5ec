"""The spokes of all frames, read once for the several passes that the estimators make over them."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from recon.calibration.batch import Batch
from recon.calibration.spokes import SpokeSet
from recon.io.scan.density import (
    ITERATIONS,
    add_density,
    divide_by_density,
    empty_density,
    in_band,
    sample_spacing,
)
from recon.io.scan.geometry import Shape
from recon.io.scan.grids import Grid
from recon.runtime.frames import FrameSet, Result
from recon.runtime.storage import Store


class SpokeWeights(NamedTuple):
    """For each frame, the density weights of all its samples, in bfloat16 and in the header's cells."""

    among_all: Store
    within_state: Store


class SpokeStore:
    """The spokes of this process's frames, in memory as far as the storage allows and otherwise on disk.

    ``example`` is the trajectory of a few readouts, the same in every process. They are handed out on
    ``device``, where about ``batch`` samples are transformed at once.
    """

    def __init__(
        self,
        frames: FrameSet,
        read: Callable[[int], SpokeSet],
        example: Tensor,
        batch: float,
        device: torch.device,
    ) -> None:
        self.frames, self._rows, self._example = frames, dict[int, np.ndarray](), example
        self._trajectories, self._samples, self._densities = (frames.new_store() for _ in range(3))
        self._weights: dict[int, np.ndarray | None] = {}
        self._found: SpokeWeights | None = None
        self.batch, self.device = batch, device
        frames.each(lambda frame: self.__setitem__(frame, read(frame)))
        if device.type != "cpu":
            frames.workers = 1

    def __getitem__(self, frame: int) -> SpokeSet:
        density = self._densities[frame].numpy() if frame in self._densities else None
        return SpokeSet(
            self._rows[frame], self._trajectories[frame], self._samples[frame], density, self._weights[frame]
        ).to(self.device)

    def __setitem__(self, frame: int, spokes: SpokeSet) -> None:
        self._rows[frame], self._weights[frame] = spokes.rows, spokes.weights
        if spokes.density is not None:
            self._densities[frame] = torch.from_numpy(np.array(spokes.density, np.float32))
        self._trajectories[frame], self._samples[frame] = spokes.trajectory, spokes.samples

    def taken(self, frame: int) -> SpokeSet:
        """For their last use. The store lets go of them."""
        spokes = self[frame]
        for store in (self._trajectories, self._samples, *(self._found or ())):
            store.replace(frame, store[frame][..., :0].clone())
        return spokes

    @property
    def coils(self) -> int:
        return self._samples.shape_of(self.frames.owned[0])[0]

    def of_state(self, state: int) -> list[int]:
        """This process's frames in one respiratory state."""
        return [frame for frame in self.frames.owned if frame % self.frames.shape[1] == state]

    def each_state(self, work: Callable[[int], Result]) -> list[Result]:
        """Side by side, unless processes have to meet in it."""
        workers = self.frames.workers if self.frames.processes == 1 else 1
        return FrameSet((1, self.frames.shape[1]), workers=workers).each(work)

    def batches(self, frames: Sequence[int], grid: Grid, weights: Store) -> Iterator[tuple[Batch, Tensor]]:
        """The frames in groups that are transformed together, with their part of one of ``weights_on``."""
        spacing = sample_spacing(grid.trajectory(self._example).numpy())
        for group in self._groups(frames, grid):
            batch = Batch([self[frame] for frame in group], grid)
            yield batch, batch.weights(map(weights.__getitem__, group), spacing)
            del batch

    def weights_on(self, header: Shape) -> SpokeWeights:
        """Found once for all grids. A state's weights are one of Pipe and Menon's steps from those of all.

        All processes must ask at the same point.
        """
        if self._found is not None:
            return self._found
        frames = self.frames
        among_all, within_state = found = self._found = SpokeWeights(frames.new_store(), frames.new_store())

        def points(frame: int) -> Tensor:
            return self._trajectories[frame].to(self.device).flatten(0, 1)

        def start(frame: int) -> None:
            inside, counts = in_band(self._trajectories[frame], header), self._weights[frame]
            weights = inside if counts is None else inside * torch.from_numpy(counts)[:, None]
            among_all[frame] = weights.flatten().bfloat16()

        def add(density: Tensor, frame: int) -> None:
            add_density(density, header, points(frame), among_all[frame].to(self.device).float())

        def divide(density: Tensor, into: Store, frame: int) -> None:
            weights = among_all[frame].to(self.device)
            into[frame] = divide_by_density(density, header, points(frame), weights).bfloat16()

        def of_state(state: int) -> None:
            density = empty_density(header, self.device)
            for frame in self.of_state(state):
                add(density, frame)
            density = frames.sum_over_processes(density)
            for frame in self.of_state(state):
                divide(density, within_state, frame)

        frames.each(start)
        for _ in range(ITERATIONS):
            density = frames.accumulate(partial(empty_density, header, self.device), add)
            frames.each(partial(divide, density, among_all))
        del density
        self.each_state(of_state)
        return found

    def subtract(self, grid: Grid, coil_images: Callable[[int], Iterable[Tensor]]) -> None:
        """Take the signal of ``coil_images(state)`` out of each state's spokes."""

        def from_state(state: int) -> None:
            for group in self._groups(self.of_state(state), grid):
                parts = [self[frame] for frame in group]
                Batch(parts, grid).subtract(coil_images(state))
                for frame, part in zip(group, parts, strict=True):
                    self[frame] = part

        self.each_state(from_state)

    def _groups(self, frames: Sequence[int], grid: Grid) -> list[Sequence[int]]:
        total: float = sum(math.prod(self._trajectories.shape_of(frame)[:2]) for frame in frames)
        total *= float(in_band(grid.trajectory(self._example), grid.matrix).float().mean())
        count = min(len(frames), max(1, math.ceil(total / self.batch)))
        return [frames[start::count] for start in range(count)]
