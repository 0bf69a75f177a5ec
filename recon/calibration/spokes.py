"""Readouts that still have their shape, before they become one grid's measurements."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.ndimage import uniform_filter1d
from torch import Tensor

from recon.io.scan.density import in_band, sample_spacing, weights_at
from recon.io.scan.grids import Grid

# How far, in cycles per field of view, a sample may lie from its place on a straight and even readout.
_STRAIGHT = 0.02


@dataclass(frozen=True, eq=False)
class SpokeSet:
    """Some readouts of a scan, on any device.

    Attributes
    ----------
    rows
        (readouts,) their positions in the scan.
    trajectory, samples
        (readouts, samples, 3) in cycles per header's field of view, and (coils, readouts, samples).
    density
        (readouts, samples) the user's own density weights.
    weights
        (readouts,) how much each counts, up to 1; None if all count in full.
    """

    rows: np.ndarray
    trajectory: Tensor
    samples: Tensor
    density: np.ndarray | None = None
    weights: np.ndarray | None = None

    @staticmethod
    def joined(parts: Iterable[SpokeSet]) -> SpokeSet:
        if len(parts := list(parts)) == 1 and parts[0].samples.is_contiguous():
            return parts[0]
        rows, trajectory = np.concatenate([p.rows for p in parts]), torch.cat([p.trajectory for p in parts])
        densities = [p.density for p in parts if p.density is not None]
        weighted = any(p.weights is not None for p in parts)
        return SpokeSet(
            rows,
            trajectory,
            torch.cat([p.samples for p in parts], 1).contiguous(),
            np.concatenate(densities) if densities else None,
            np.concatenate([p.counts for p in parts]) if weighted else None,
        )

    def to(self, device: torch.device) -> SpokeSet:
        return replace(self, trajectory=self.trajectory.to(device), samples=self.samples.to(device))

    @property
    def counts(self) -> np.ndarray:
        return np.ones(len(self.rows), np.float32) if self.weights is None else self.weights

    def weighted(self, factors: np.ndarray) -> SpokeSet:
        """Counting so many times as much, without the readouts that then count for nothing."""
        if (factors == 1).all():
            return self
        kept = factors > 0
        weights = (self.counts * factors)[kept].astype(np.float32)
        return SpokeSet(
            self.rows[kept],
            self.trajectory[torch.from_numpy(kept)],
            self.samples[:, torch.from_numpy(kept)].contiguous(),
            None if self.density is None else self.density[kept],
            None if (weights == 1).all() else weights,
        )

    def in_band(self, grid: Grid) -> Tensor:
        return in_band(self.trajectory, grid.matrix, np.divide(grid.extent, grid.header))

    def band(self, grid: Grid) -> Tensor:
        """The flat indices of the samples within the grid's band."""
        return self.in_band(grid).flatten().nonzero()[:, 0].int()

    def points(self, band: Tensor) -> Tensor:
        """(samples, 3) the trajectory at these indices."""
        points = self.trajectory.flatten(0, 1)
        return points if len(band) == len(points) else points.index_select(0, band)

    def counts_at(self, band: Tensor) -> Tensor:
        """(samples,) how much those at these indices count."""
        if self.weights is None:
            return torch.ones((), device=band.device).expand(len(band))
        return torch.from_numpy(self.weights).to(band.device).index_select(0, band // self.samples.shape[2])

    def spacing(self, grid: Grid) -> float:
        some = self.trajectory[:: max(1, len(self.rows) // 64)]
        return sample_spacing(grid.trajectory(some).cpu().numpy())

    def central_part(self, grid: Grid) -> slice:
        """The stretch of the readouts that any of them has within the grid's band."""
        kept = self.in_band(grid).any(0).nonzero()
        return slice(int(kept[0]), int(kept[-1]) + 1) if len(kept) else slice(None)

    def cut(self, part: slice) -> SpokeSet:
        return SpokeSet(
            self.rows, self.trajectory[:, part].clone(), self.samples[..., part].clone(), None, self.weights
        )

    def measurements(self, grid: Grid) -> tuple[Tensor, Tensor, Tensor]:
        """The (samples, 3) trajectory, (coils, samples) data and (samples,) weights in the grid's band."""
        band = self.band(grid)
        (trajectory, samples), counts = self.flat(grid, band), self.counts_at(band)
        weights = weights_at(trajectory, counts, grid.matrix, self.spacing(grid))
        if self.density is not None:
            given = torch.tensor(self.density, dtype=torch.float64).flatten().to(band.device)[band] * counts
            # The user's weights come in any unit; the regulariser's weights assume ours.
            weights = (given * (weights.sum() / (float(given.sum()) or 1))).float()
        return trajectory, samples, weights

    def flat(self, grid: Grid, band: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """As ``measurements``, without the weights."""
        band = self.band(grid) if band is None else band
        trajectory = self.points(band)
        samples = torch.stack([coil.flatten().index_select(0, band) for coil in self.samples])
        return grid.trajectory(trajectory), samples.mul_(grid.factor(trajectory))

    def narrowed(self, grid: Grid, length: int) -> SpokeSet:
        """Straight, even readouts cut to the ``length`` voxels of their projections round a grid's centre."""
        if length >= (count := self.samples.shape[2]) or not len(self.rows):
            return self
        spectrum = torch.fft.ifft(self.samples * grid.factor(self.trajectory))
        kept = torch.cat([spectrum[..., : length // 2], spectrum[..., length // 2 - length :]], -1)
        first, last = self.trajectory[:, :1], self.trajectory[:, -1:]
        along = torch.arange(length).to(first) * (count / length / (count - 1))
        trajectory = first + (last - first) * along[:, None]
        samples, density = torch.fft.fft(kept).mul_(1 / grid.factor(trajectory)), self.density
        if density is not None:
            # The mean over the stretch of each new sample, as a ramp's own value is zero at the centre.
            places = np.rint(np.arange(length) * (count / length)).astype(int)
            density = uniform_filter1d(density, 2 * round(count / length / 2) + 1)[:, places]
        return replace(self, trajectory=trajectory, samples=samples, density=density)


def even_step(trajectory: Tensor) -> Tensor | None:
    """(readouts, 3) from one sample to the next, if all readouts are straight and evenly sampled."""
    count = trajectory.shape[1]
    if count < 2:
        return None
    step = (trajectory[:, -1] - trajectory[:, 0]) / (count - 1)
    line = trajectory[:, :1] + step[:, None] * torch.arange(count)[:, None]
    return step if (trajectory - line).abs().max() < _STRAIGHT else None
