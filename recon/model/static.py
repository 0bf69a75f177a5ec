"""The fine detail that does not beat: one image of the whole grid for each respiratory state."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from recon.calibration.coil_fit import magnitude, power_of
from recon.calibration.spoke_store import SpokeStore
from recon.io.scan.grids import Grid, low_pass, smoothed
from recon.model.shrinkage import wiener
from recon.operators.coils import one_by_one
from recon.runtime import machine
from recon.runtime.frames import FrameSet
from recon.solvers import VPAL, Regularizer, VPALSettings, solve
from recon.solvers.problem.footprint import is_large
from recon.solvers.problem.measurements import noisy

_PASSES = 2
_DENOISING = VPALSettings(max_iterations=6, tolerance=0, preconditioner_shift=1)
# From a torso phantom.
# Detail begins between these shares of the band, and is faint below this many times its median power.
_DETAIL_FROM, _DETAIL_TO, _FAINT = 0.4, 0.7, 6.0
# The same for what a state adds to the mean of them all.
_FAINT_CHANGE = 1.5


def static_states(
    store: SpokeStore, states: FrameSet, grid: Grid, maps: Tensor | None, weights: Regularizer
) -> tuple[list[Tensor], list[Tensor]]:
    """The images, and their magnitudes before the last denoising, which draws the states together.

    They come from proximal gradient steps, which hold nothing as large as the data.
    Density weights make A^H W A nearly the identity, so a few are enough.
    """
    density = store.each_state(lambda state: store.joint_weights(store.of_state(state), grid))
    maps = None if maps is None else maps.to(store.device)

    def stepped(images: Sequence[Tensor | None]) -> list[Tensor]:
        steps = states.each(lambda state: _gridded_residual(store, grid, maps, density[state], images[state]))
        steps = [store.frames.sum_over_processes(step) for step in steps]
        return [
            step if image is None else step.add_(image) for step, image in zip(steps, images, strict=True)
        ]

    # Together the states fill k-space, which each alone leaves gaps in.
    totals = store.frames.sum_over_processes(
        torch.tensor([float(sum(w.sum() for w in each.values())) for each in density])
    )
    whole = torch.zeros(grid.matrix, dtype=torch.complex64, device=store.device)
    for image, share in zip(stepped([None] * states.count), (totals / totals.sum()).tolist(), strict=True):
        whole += image.mul_(share)
    images = [whole] * states.count
    for _ in range(_PASSES):
        undenoised = stepped(images)
        del images
        images = _denoised(undenoised, states, weights)
    _share_faint_changes(images)
    return [image.cpu() for image in images], [magnitude(image[None]) for image in undenoised]


def faint_detail(image: Tensor) -> Tensor:
    """The fine part of a static image that is no stronger than its noise and streaks."""
    rise = 1 - low_pass(image.shape, _DETAIL_FROM, _DETAIL_TO, image.device)
    detail = torch.fft.ifftn(torch.fft.fftn(image).mul_(rise))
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


def _gridded_residual(
    store: SpokeStore, grid: Grid, maps: Tensor | None, weights: dict[int, Tensor], image: Tensor | None
) -> Tensor:
    """A^H W (b - A x) over the frames that ``weights`` has; None stands for an image of zeros."""
    total = torch.zeros(grid.matrix, dtype=torch.complex64, device=store.device)
    for frames, batch in store.batches(list(weights), grid):
        density = torch.cat([weights[frame] for frame in frames])
        for index, coil in enumerate(one_by_one(maps, grid.matrix)):
            encoding, values = batch.nufft @ coil, batch.samples(index)[None]
            if image is not None:
                values -= encoding(image)
            total += encoding.adjoint(values.mul_(density))
    return total


def _denoised(images: list[Tensor], states: FrameSet, weights: Regularizer) -> list[Tensor]:
    machine.return_freed_memory()  # the gaps that the batches left are too small for frames
    data = noisy(images.__getitem__, images[0].shape, states)
    # Here the residual and A d are as large as the image, and all spokes are held besides.
    data.mixed_precision = is_large(3 * math.prod(data.shape), data.tolerance)
    frames = solve(VPAL(weights, _DENOISING), data, images.__getitem__).frames
    return [frames[state] for state in states.owned]
