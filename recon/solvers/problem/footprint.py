"""The memory that a regulariser's terms need in a solve."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch

from recon.solvers.problem.forms import Denoised
from recon.solvers.problem.terms import Term, is_off

# The stacked image and direction, and the rows, shifted rows, their copy, the proximal map and its result.
_WHOLE_IMAGE_COPIES = 9
# Rounding to bfloat16 errs by about this tolerance.
_MIXED_FROM_BYTES, _MIXED_FROM_TOLERANCE = 5e8, 1e-3


class Footprint(NamedTuple):
    """In copies of the complex image.

    Attributes
    ----------
    multipliers
        They may go to disk.
    whole
        Scratch for terms on the whole image, which every process holds in memory.
    fused
        Whether all terms have compiled kernels, which need almost no scratch.
    """

    multipliers: float
    whole: float
    fused: bool


def wants_mixed_precision(voxels: int, tolerance: float) -> bool:
    """Whether an image of so many voxels, in all frames, is large enough for a state in bfloat16."""
    return 8 * voxels >= _MIXED_FROM_BYTES and tolerance >= _MIXED_FROM_TOLERANCE


def footprint(
    terms: Sequence[Term], shape: tuple[int, ...], device: torch.device, mixed_precision: bool = False
) -> Footprint:
    """For an image of this shape."""
    multipliers, whole, fused = 0.0, 0.0, True
    for term in terms:
        blocks, form = term.fitted(shape, device)
        if is_off(term.weight) or not blocks.owners:
            continue
        rows = math.prod(blocks.shape) / math.prod(shape if blocks.whole else shape[2:])
        multipliers += (
            (form.split + form.denoises) * rows / ((4 if mixed_precision else 2) if form.bounded else 1)
        )
        if isinstance(form, Denoised):
            # The first image, too, is a store of frames.
            multipliers, whole = multipliers + 1, max(whole, form.denoiser.scratch(shape))
        elif blocks.whole:
            whole = max(whole, _WHOLE_IMAGE_COPIES * rows)
        else:
            fused &= blocks.stencil is not None and form.fusable and isinstance(term.weight, int | float)
    return Footprint(multipliers, whole, fused)
