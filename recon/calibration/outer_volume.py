"""The outer volume, or signal from beyond the solver's grid. It is fitted coil by coil, and subtracted."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from recon.calibration.batch import Batch
from recon.calibration.coil_fit import NormalEquations, power_of, support_of, wiener
from recon.calibration.spoke_store import SpokeStore
from recon.calibration.spokes import SpokeSet
from recon.gating import Gating
from recon.io.scan.grids import Grid, interpolate, low_pass, separable, smoothed
from recon.operators import Toeplitz
from recon.operators.convolution import convolved, fast_length
from recon.operators.resample import fourier_resize
from recon.runtime.storage import Store

# A fit that the spokes only just determine explains away the beat, which the heart then lacks. So its grid
# is sampled several times over, and spans only the middle of k-space, which has most of the body's signal and
# none of the coronaries'. Both figures come from a torso phantom and a chest from CT.
_OVERSAMPLING, _BAND_SHARE = 3, 0.3
_SMALLEST_SIZE, _LARGEST_SIZE = 24, 108
_ITERATIONS = 5
# The share of the fit's band from which on it fades out.
_TAPER_FROM = 0.5


@dataclass(frozen=True, eq=False)
class OuterVolume:
    """For each respiratory state, (coils, x, y, z) images on a wide, coarse grid, zero in its middle."""

    grid: Grid
    images: list[Tensor]
    state_of: np.ndarray

    def removed(self, spokes: SpokeSet) -> SpokeSet:
        """The spokes of one frame, used or held out, without this signal."""
        state = int(np.bincount(self.state_of[spokes.rows], minlength=1).argmax())
        Batch([spokes], self.grid).subtract(self.images[state])
        return spokes

    def times(self, factor: Tensor) -> OuterVolume:
        """With each voxel multiplied. States that share their images go on doing so."""
        products = {id(images): images for images in self.images}
        products = {key: images * factor for key, images in products.items()}
        return replace(self, images=[products[id(images)] for images in self.images])

    def remove_from(self, store: SpokeStore) -> None:
        store.subtract(self.grid, self.images.__getitem__)


def fit_outer_volume(store: SpokeStore, gating: Gating, wide: Grid, kept: Grid) -> OuterVolume:
    """Fit the body on ``wide``, then more coarsely each state's change, and keep what ``kept`` lacks."""
    states, spokes = range(store.frames.shape[1]), int((gating.cardiac_bin >= 0).sum())
    grid, coarse = _filled_by(spokes, wide), _filled_by(spokes / len(states), wide)
    weights = store.weights_on(wide.header)
    whole = _equations(store, store.frames.owned, weights.among_all, grid)
    support = support_of(whole.gridded)
    static = whole.solve(_ITERATIONS, support)
    del whole
    beyond = 1 - separable([_kept_share(grid, kept, axis) for axis in range(3)], store.device)

    def outside(images: Tensor) -> Tensor:
        return tapered(images.mul_(beyond), grid).cpu()

    if len(states) == 1:
        return OuterVolume(grid, [outside(static)], nearest_states(gating))
    support = interpolate(support, coarse.matrix)

    def of_state(state: int) -> Tensor:
        equations = _equations(store, store.of_state(state), weights.within_state, coarse, (grid, static))
        change = equations.solve(_ITERATIONS, support)
        return outside(fourier_resize(_where_clear(change, support), grid.matrix).add_(static))

    return OuterVolume(grid, store.each_state(of_state), nearest_states(gating))


def nearest_states(gating: Gating) -> np.ndarray:
    """Each readout's respiratory state; for an unused one, that of the next used readout."""
    used = np.flatnonzero(gating.respiratory_bin >= 0)
    following = np.searchsorted(used, np.arange(len(gating.respiratory_bin))).clip(max=len(used) - 1)
    return gating.respiratory_bin[used[following]]


def _filled_by(spokes: float, wide: Grid) -> Grid:
    """The finest grid that so many spokes sample several times over."""
    widened = [m > n for m, n in zip(wide.matrix, wide.header, strict=True)]
    lines = spokes / math.prod(n for n, is_wide in zip(wide.matrix, widened, strict=True) if not is_wide)
    size = (2 / math.pi * lines / _OVERSAMPLING) ** (1 / (sum(widened) - 1)) if sum(widened) > 1 else math.inf
    # A small matrix has little beyond the middle of k-space.
    band = min(max(_BAND_SHARE, _SMALLEST_SIZE / max(wide.matrix)), 0.5)
    shrink = min(band, min(max(size, _SMALLEST_SIZE), _LARGEST_SIZE) / max(wide.matrix))
    sizes = zip(wide.matrix, widened, strict=True)
    return wide.coarsened([fast_length(shrink * n) if is_wide else n for n, is_wide in sizes])


def _equations(
    store: SpokeStore,
    frames: Sequence[int],
    weights: Store,
    grid: Grid,
    less: tuple[Grid, Tensor] | None = None,
) -> NormalEquations:
    """Of these frames and their like in other processes, ``less`` the signal of finer coil images."""
    kernel = torch.zeros([2 * n if n > 1 else 1 for n in grid.matrix], device=store.device)
    gridded = torch.zeros((store.coils, *grid.matrix), dtype=torch.complex64, device=store.device)
    for batch, density in store.batches(frames, grid, weights):
        kernel += Toeplitz.kernel_of(batch.nufft, density)
        if less:
            finer, images = less
            signal_of = batch.transform(finer.matrix)
        for coil, total in enumerate(gridded):
            samples = batch.samples(coil)
            if less:
                samples.sub_(signal_of(images[coil]), alpha=math.sqrt(grid.voxels / finer.voxels))
            total += batch.nufft.adjoint(samples.mul_(density))
    return NormalEquations(*map(store.frames.sum_over_processes, (kernel, gridded)))


def _where_clear(change: Tensor, support: Tensor) -> Tensor:
    """Breathing changes the body at its edges. What is spread evenly over it has leaked from the beat."""
    power = smoothed(power_of(change), 0.6, "reflect")
    usual = power[support >= min(0.2, float(support.max()))].median()
    return change * wiener(power, usual)


def tapered(images: Tensor, grid: Grid) -> Tensor:
    """Subtracted up to a sharp end of its band, the bright back would ring through the chest as stripes."""
    if grid.matrix == grid.extent:
        return images
    profiles = [
        low_pass((size, 1, 1), _TAPER_FROM, 1).flatten() if size < extent else torch.ones(size)
        for size, extent in zip(grid.matrix, grid.extent, strict=True)
    ]
    return convolved(images, separable(profiles, images.device))


def _kept_share(grid: Grid, kept: Grid, axis: int) -> Tensor:
    """1 within the header's grid, and falling to 0 across the margin that ``kept`` adds to it."""
    if grid.extent[axis] == grid.header[axis]:
        return torch.ones(grid.matrix[axis])
    inner, outer = grid.header[axis] / 2, kept.extent[axis] / 2
    width = max(outer - inner, grid.extent[axis] / grid.matrix[axis])
    return (0.5 + ((inner + outer) / 2 - (grid.positions(axis) + 0.5).abs()) / width).clamp(0, 1)
