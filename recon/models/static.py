"""The fine detail that does not beat: one image of the whole grid for each respiratory state."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from scipy.ndimage import uniform_filter
from torch import Tensor

from recon.calibration.coil_fit import TOLERANCE
from recon.calibration.spoke_store import SpokeStore
from recon.operators import NUFFT
from recon.operators.coils import one_by_one
from recon.runtime.frames import FrameSet
from recon.scan.grids import Grid, low_pass
from recon.solvers import VPAL, Measurements, Regularizer, VPALSettings, solve

_PASSES = 2
_DENOISING = VPALSettings(max_iterations=6, tolerance=0, preconditioner_shift=1)
# From a torso phantom.
# Detail begins between these shares of the band, and is faint below this many times its median power.
_DETAIL_FROM, _DETAIL_TO, _FAINT = 0.4, 0.7, 6.0


class _Noisy(Measurements):
    """A = I. Unlike those from an operator, these keep their frames within the memory budget."""

    def forward(self, frame: int, image: Tensor) -> Tensor:
        return image.reshape(1, -1).clone()

    def adjoint(self, frame: int, samples: Tensor) -> Tensor:
        return samples.reshape(self.matrix).clone()


def static_states(
    store: SpokeStore, states: FrameSet, grid: Grid, maps: Tensor | None, weights: Regularizer
) -> tuple[list[Tensor], list[Tensor]]:
    """The images, and their magnitudes before the last denoising, which draws the states together.

    They come from proximal gradient steps, which hold nothing as large as the data.
    Density weights make A^H W A nearly the identity, so a few are enough.
    """
    density = [store.joint_weights(store.of_state(state), grid) for state in states.owned]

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
    whole = torch.zeros(grid.matrix, dtype=torch.complex64)
    for image, share in zip(stepped([None] * states.count), totals / totals.sum(), strict=True):
        whole += image.mul_(share)
    images = [whole] * states.count
    # In the whole problem, detail that stands still is penalised in every cardiac frame.
    more = math.sqrt(store.frames.shape[0])
    weights = replace(weights, spatial=more * weights.spatial, respiratory=more * weights.respiratory)
    for _ in range(_PASSES):
        noisy = stepped(images)
        images = _denoised(noisy, states, weights)
    return images, [image.abs() for image in noisy]


def faint_detail(image: Tensor) -> Tensor:
    """The fine part of a static image that is no stronger than its noise and streaks."""
    rise = 1 - low_pass(image.shape, _DETAIL_FROM, _DETAIL_TO)
    detail = torch.fft.ifftn(torch.fft.fftn(image).mul_(rise))
    power = torch.from_numpy(uniform_filter(detail.abs().square_().numpy(), 3)).clamp_(min=1e-30)
    return detail.mul_((_FAINT * power[::2, ::2, ::2].median() / power).clamp_(max=1))


def _gridded_residual(
    store: SpokeStore, grid: Grid, maps: Tensor | None, weights: dict[int, Tensor], image: Tensor | None
) -> Tensor:
    """A^H W (b - A x) over the frames that ``weights`` has; None stands for an image of zeros."""
    total = torch.zeros(grid.matrix, dtype=torch.complex64)
    for frames in store.batches(list(weights), grid):
        trajectory, samples = store.flat(frames, grid)
        nufft = NUFFT(trajectory, grid.matrix, tolerance=TOLERANCE)
        density = torch.cat([weights[frame] for frame in frames])
        for coil, values in zip(one_by_one(maps, grid.matrix), samples.split(1), strict=True):
            encoding = nufft @ coil
            if image is not None:
                values -= encoding(image)
            total += encoding.adjoint(values.mul_(density))
    return total


def _denoised(images: list[Tensor], states: FrameSet, weights: Regularizer) -> list[Tensor]:
    data = _Noisy(images[0].shape, states)
    for state, image in enumerate(images):
        data.samples[state] = image.reshape(1, -1)
    frames = solve(VPAL(weights, _DENOISING), data, images.__getitem__).frames
    return [frames[state] for state in states.owned]
