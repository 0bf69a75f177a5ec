"""The fine detail that does not beat: one image of the whole grid for each respiratory state."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import reduce

import torch
from torch import Tensor

from recon.calibration.coil_fit import magnitude, power_of, wiener
from recon.calibration.coil_maps import resize_maps
from recon.calibration.spoke_store import SpokeStore
from recon.io.scan.grids import Grid, coarser, low_pass, smoothed
from recon.model.start import on_coarser_grid
from recon.operators.coils import one_by_one
from recon.operators.convolution import convolved, fast_length
from recon.operators.resample import fourier_resize
from recon.runtime.frames import FrameSet, divide
from recon.runtime.storage import Store
from recon.solvers import VPAL, Regularizer, VPALSettings, solve
from recon.solvers.problem.measurements import noisy

_FIRST_SHARE, _SMALLEST_SIZE = 0.5, 76
_DENOISING = VPALSettings(max_iterations=6, tolerance=0, preconditioner_shift=1)
# Images are denoised in slabs of about so many voxels, which overlap by so many planes.
_SLAB_VOXELS, _OVERLAP = 2**21, 4
# From a torso phantom.
# Detail begins between these shares of the band, and is faint below this many times its median power.
_DETAIL_FROM, _DETAIL_TO, _FAINT = 0.4, 0.7, 6.0
# The same for what a state adds to the mean of them all.
_FAINT_CHANGE = 1.5


def static_states(
    store: SpokeStore, states: FrameSet, grid: Grid, maps: Tensor | None, weights: Regularizer
) -> tuple[list[Tensor], list[Tensor]]:
    """The images, and their magnitudes before the last denoising, which draws the states together.

    They come from two proximal gradient steps, which hold nothing as large as the data. Density weights make
    A^H W A nearly the identity, so those are enough.
    """
    density = store.weights_on(grid.header).within_state
    maps = None if maps is None else maps.to(store.device)
    # Processes meet in each state's sum, and so take the states in turn.
    each_state = states.each if store.frames.processes == 1 else store.each_state

    def stepped(
        on: Grid, start: Callable[[int], Tensor | None], tidy: Callable[[], None] = lambda: None
    ) -> list[Tensor]:
        own = maps if maps is None or on == grid else resize_maps(maps, on.matrix)
        return each_state(lambda state: _stepped(store, state, on, own, density, start(state), tidy))

    # Together the states fill k-space, which each alone leaves gaps in.
    totals = [sum(float(density[f].float().sum()) for f in store.of_state(state)) for state in states.owned]
    shares = store.frames.sum_over_processes(torch.tensor(totals, dtype=torch.float32))
    whole = reduce(Tensor.add_, map(Tensor.mul_, stepped(grid, lambda _: None), shares / shares.sum()))

    # What the first step finds of the breath is coarse, so a large matrix takes it on a smaller one.
    coarse = coarser(grid, _FIRST_SHARE, _SMALLEST_SIZE)
    blurred, wider = fourier_resize(whole, coarse.matrix), (grid.voxels / coarse.voxels) ** (1 / 3)
    first = _denoised(stepped(coarse, lambda _: blurred), states, on_coarser_grid(weights, wider))
    # This is a run's peak of memory, to which the gaps that each batch leaves would add.
    second = stepped(
        grid,
        lambda state: fourier_resize(first[state] - blurred, grid.matrix).add_(whole),
        states.storage.tidy,
    )
    images = _denoised(second, states, weights)
    _share_faint_changes(images)
    return [image.cpu() for image in images], [magnitude(image[None]) for image in second]


def faint_detail(image: Tensor) -> Tensor:
    """The fine part of a static image that is no stronger than its noise and streaks."""
    lengths = [fast_length(size) if size > 1 else 1 for size in image.shape]
    detail = convolved(image, 1 - low_pass(lengths, _DETAIL_FROM, _DETAIL_TO, image.device))
    power = power_of(detail[None])
    for axis, size in enumerate(power.shape):
        wider = torch.cat([power.narrow(axis, 0, 1), power, power.narrow(axis, -1, 1)], axis)
        power.add_(wider.narrow(axis, 0, size)).add_(wider.narrow(axis, 2, size))
    power.clamp_(min=1e-30)
    return detail.mul_((_FAINT * power[::2, ::2, ::2].median() / power).clamp_(max=1))


def _share_faint_changes(images: list[Tensor]) -> None:
    """Breathing changes the body at its edges. A faint difference between the states is the beat, aliased."""
    mean = sum(images[1:], images[0]) / len(images)
    for image in images:
        power = smoothed(power_of(image.sub_(mean)[None]), 0.8)
        image.mul_(wiener(power, _FAINT_CHANGE * power[::2, ::2, ::2].median())).add_(mean)


def _stepped(
    store: SpokeStore,
    state: int,
    grid: Grid,
    maps: Tensor | None,
    weights: Store,
    image: Tensor | None,
    tidy: Callable[[], None],
) -> Tensor:
    """x + A^H W (b - A x) of one respiratory state; None stands for an image of zeros."""
    total = torch.zeros(grid.matrix, dtype=torch.complex64, device=store.device)
    for batch, density in store.batches(store.of_state(state), grid, weights):
        tidy()
        for index, coil in enumerate(one_by_one(maps, grid.matrix)):
            encoding, values = batch.nufft @ coil, batch.samples(index)[None]
            if image is not None:
                values -= encoding(image)
            total += encoding.adjoint(values.mul_(density))
        del batch, density, encoding, values  # before the next are made
    total = store.frames.sum_over_processes(total)
    return total if image is None else total.add_(image)


def _denoised(images: list[Tensor], states: FrameSet, weights: Regularizer) -> list[Tensor]:
    """Slab by slab, as a solver's state is several times its image, and all spokes are held besides."""
    results, planes = [torch.empty_like(image) for image in images], len(images[0])
    for own in divide(planes, math.ceil(images[0].numel() / _SLAB_VOXELS)):
        start = max(own.start - _OVERLAP, 0)
        slabs = [image[start : own.stop + _OVERLAP] for image in images]
        data = noisy(slabs.__getitem__, slabs[0].shape, states)
        frames = solve(VPAL(weights, _DENOISING), data, slabs.__getitem__).frames
        for state, result in enumerate(results):
            result[own.start : own.stop] = frames[state][own.start - start : own.stop - start]
    return results
