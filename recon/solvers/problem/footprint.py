"""The memory that a regulariser's terms need in a solve."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch

from recon.solvers.problem.forms import Centred, Denoised
from recon.solvers.problem.measurements import Measurements, shapes_of, terms_by_component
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
    state, scratch
        What components add: to the solver's state, and in frames to each worker's scratch.
    """

    multipliers: float
    whole: float
    fused: bool
    state: float = 0
    scratch: float = 0


def is_large(voxels: int, tolerance: float) -> bool:
    """Whether an x of so many voxels, in all frames, is large enough for a state in bfloat16."""
    return 8 * voxels >= _MIXED_FROM_BYTES and tolerance >= _MIXED_FROM_TOLERANCE


def wants_mixed_precision(data: Measurements) -> bool:
    by_size = is_large(sum(map(math.prod, shapes_of(data).values())), data.tolerance)
    return data.dtype == torch.complex64 and (
        by_size if data.mixed_precision is None else data.mixed_precision
    )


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
        elif isinstance(form, Centred):
            whole = max(whole, form.distance.held / (shape[0] * shape[1]))
        elif blocks.whole:
            whole = max(whole, _WHOLE_IMAGE_COPIES * rows)
        else:
            fused &= blocks.stencil is not None and form.fusable and isinstance(term.weight, int | float)
    return Footprint(multipliers, whole, fused)


def footprint_of(data: Measurements, terms: Sequence[Term], mixed_precision: bool) -> Footprint:
    """For a solve of these data, with their components' own terms."""
    shapes = shapes_of(data)
    shares = {name: math.prod(shape) / math.prod(data.shape) for name, shape in shapes.items()}
    each = {
        name: footprint(own, shapes[name], data.device, mixed_precision)
        for name, own in terms_by_component(data, terms).items()
    }
    found = Footprint(
        sum(shares[name] * own.multipliers for name, own in each.items()),
        sum(shares[name] * own.whole for name, own in each.items()),
        all(own.fused for own in each.values()),
    )
    if not data.components:
        return found
    # Six arrays like x and the image, in place of three like the image. Each worker holds its
    # frame's share of A^H until that is added.
    sources = sum(len(placed.sources((0, 0))) for placed in data._components.values())
    return found._replace(state=max(0, 6 * sum(shares.values()) - 2), scratch=2 * sources + 2)
