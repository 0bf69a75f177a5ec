"""The spokes of all frames, read once for the several passes that the estimators make over them."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from recon.calibration.coil_fit import TOLERANCE
from recon.calibration.spokes import SpokeSet
from recon.io.scan.density import in_band, sample_spacing, weights_among
from recon.io.scan.grids import Grid
from recon.operators import NUFFT
from recon.runtime.frames import FrameSet, Result


class Batch:
    """What some spokes have within a grid's band, in the units of that grid, and their one ``nufft``."""

    def __init__(self, parts: Sequence[SpokeSet], grid: Grid) -> None:
        self._parts = [(part, part.band(grid)) for part in parts]
        trajectory = torch.cat([part.points(band) for part, band in self._parts])
        self._factor, self.trajectory = grid.factor(trajectory), grid.trajectory(trajectory)
        self.nufft = NUFFT(self.trajectory, grid.matrix, tolerance=TOLERANCE)

    def samples(self, coil: int) -> Tensor:
        """(samples,) a copy."""
        each = [part.samples[coil].view(-1).index_select(0, band) for part, band in self._parts]
        return torch.cat(each).mul_(self._factor)

    def subtract(self, coil_images: Iterable[Tensor]) -> None:
        """In place, take the signal of each coil's image out of the spokes."""
        lengths, back = [len(band) for _, band in self._parts], -1 / self._factor
        for coil, image in enumerate(coil_images):
            signals = self.nufft(image.to(self.trajectory.device)).flatten().mul_(back).split(lengths)
            for (part, band), signal in zip(self._parts, signals, strict=True):
                part.samples[coil].view(-1).index_add_(0, band, signal)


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

    def batches(self, frames: Sequence[int], grid: Grid) -> Iterator[tuple[Sequence[int], Batch]]:
        """The frames in groups that are transformed together."""
        for group in self._groups(frames, grid):
            yield group, Batch([self[frame] for frame in group], grid)

    def joint_weights(self, frames: Sequence[int], grid: Grid) -> dict[int, Tensor]:
        """For each frame, the density weights of its samples in the band, among those of all these frames.

        All processes must ask in the same order, and their frames count too.
        """
        parts = []
        for frame in frames:
            band = (spokes := self[frame]).band(grid)
            parts.append((grid.trajectory(spokes.points(band)), spokes.counts_at(band)))
        spacing = sample_spacing(grid.trajectory(self._example).numpy())
        weights = weights_among(parts, grid.matrix, spacing, self.device, self.frames.sum_over_processes)
        return dict(zip(frames, weights, strict=True))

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
