"""The spokes of all frames, read once for the several passes that the estimators make over them."""

import math
from collections.abc import Callable, Iterable, Sequence

import numpy as np
import torch
from torch import Tensor

from recon.calibration.spokes import Spokes, subtract
from recon.runtime.frames import FrameSet
from recon.scan.density import add_density, divide_by_density, empty_density, in_band, sample_spacing
from recon.scan.grids import Grid

_DENSITY_ITERATIONS = 3


class SpokeStore:
    """The spokes of this process's frames, in memory as far as the storage allows and otherwise on disk.

    ``example`` is the trajectory of a few readouts, the same in every process. About ``batch`` samples are
    transformed at once.
    """

    def __init__(
        self, frames: FrameSet, read: Callable[[int], Spokes], example: Tensor, batch: float
    ) -> None:
        self.frames, self._rows, self._example = frames, dict[int, np.ndarray](), example
        self._trajectories, self._samples, self._densities = (frames.new_store() for _ in range(3))
        self._weights: dict[int, np.ndarray | None] = {}
        self.batch = batch
        frames.each(lambda frame: self.__setitem__(frame, read(frame)))

    def __getitem__(self, frame: int) -> Spokes:
        density = self._densities[frame].numpy() if frame in self._densities else None
        return Spokes(
            self._rows[frame], self._trajectories[frame], self._samples[frame], density, self._weights[frame]
        )

    def __setitem__(self, frame: int, spokes: Spokes) -> None:
        self._rows[frame], self._weights[frame] = spokes.rows, spokes.weights
        if spokes.density is not None:
            self._densities[frame] = torch.from_numpy(np.array(spokes.density, np.float32))
        self._trajectories[frame], self._samples[frame] = spokes.trajectory, spokes.samples

    @property
    def coils(self) -> int:
        return self._samples.shape_of(self.frames.owned[0])[0]

    def of_state(self, state: int) -> list[int]:
        """This process's frames in one respiratory state."""
        return [frame for frame in self.frames.owned if frame % self.frames.shape[1] == state]

    def batches(self, frames: Sequence[int], grid: Grid) -> list[Sequence[int]]:
        """The frames in groups that are transformed together."""
        total: float = sum(math.prod(self._trajectories.shape_of(frame)[:2]) for frame in frames)
        total *= float(in_band(grid.trajectory(self._example).numpy(), grid.matrix).mean())
        count = min(len(frames), max(1, math.ceil(total / self.batch)))
        return [frames[start::count] for start in range(count)]

    def joint_weights(self, frames: Sequence[int], grid: Grid) -> dict[int, Tensor]:
        """For each frame, the density weights of its samples in the band, among those of all these frames.

        All processes must ask in the same order, and their frames count too.
        """
        points, weights, counts = {}, {}, {}
        for frame in frames:
            spokes = self[frame]
            wanted = spokes.in_band(grid)
            points[frame] = grid.trajectory(spokes.trajectory[wanted]).numpy()
            weights[frame] = np.repeat(spokes.counts, wanted.sum(1).numpy())
            counts[frame] = np.float32(1) if spokes.weights is None else weights[frame]
        for _ in range(_DENSITY_ITERATIONS):
            density = empty_density(grid.matrix)
            for frame in frames:
                add_density(density, grid.matrix, points[frame], weights[frame])
            density = self.frames.sum_over_processes(torch.from_numpy(density)).numpy()
            for frame in frames:
                weights[frame] = divide_by_density(density, grid.matrix, points[frame], weights[frame])
        spacing = sample_spacing(grid.trajectory(self._example).numpy())
        return {
            frame: torch.from_numpy(np.minimum(each, spacing * counts[frame], out=each))
            for frame, each in weights.items()
        }

    def flat(self, frames: Sequence[int], grid: Grid) -> tuple[Tensor, Tensor]:
        """The frames' (samples, 3) trajectory and (coils, samples) data, in the order of their weights."""
        parts = [self[frame].flat(grid) for frame in frames]
        return torch.cat([each for each, _ in parts]), torch.cat([each for _, each in parts], 1)

    def subtract(self, grid: Grid, coil_images: Callable[[int], Iterable[Tensor]], tolerance: float) -> None:
        """Take the signal of ``coil_images(state)`` out of each state's spokes."""

        def from_state(state: int) -> None:
            for batch in self.batches(self.of_state(state), grid):
                parts = [self[frame] for frame in batch]
                subtract(parts, grid, coil_images(state), tolerance)
                for frame, part in zip(batch, parts, strict=True):
                    self[frame] = part

        FrameSet((1, self.frames.shape[1]), workers=self.frames.workers).each(from_state)
