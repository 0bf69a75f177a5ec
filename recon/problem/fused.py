"""The regulariser's differences on a CPU, in compiled loops that pass over memory once."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np
import torch
from torch import Tensor

from recon.problem.active import ActiveTerm
from recon.problem.regularization import Regularization
from recon.runtime import kernels
from recon.runtime.stencils import FIXED_POINT_ONE
from recon.runtime.storage import Store
from recon.runtime.vectors import flat

# Every term visits a slab of about this many voxels before the next slab, while it is in cache.
_SLAB_VOXELS = 2**16


def can_fuse(term: ActiveTerm) -> bool:
    """Whether the operator offers a stencil and the penalty a kernel, and the weight is one number."""
    scalar = term.weight.ndim == term.curvature.ndim == 0
    return term.blocks.stencil is not None and term.form.fusable and scalar


@dataclass(frozen=True)
class _Difference:
    """Voxel i + offset of frame ``after`` minus voxel i of frame ``owner``: one axis of one term."""

    owner: int
    after: int
    offset: int
    mask: np.ndarray
    multipliers: np.ndarray | None
    unit: np.floating
    weight: np.floating
    curvature: np.floating
    gain: np.floating

    def arguments(self, arrays: Callable[[int], np.ndarray], low: slice, high: slice) -> tuple:
        """What every kernel takes first."""
        u = None if self.multipliers is None else self.multipliers[low]
        return arrays(self.owner)[low], arrays(self.after)[high], self.mask, u, self.unit, self.gain


class FusedRegularization(Regularization):
    """The same results as its parent's, for scalar weights on operators that offer a stencil."""

    def __init__(self, terms: Sequence[ActiveTerm], matrix: tuple[int, ...], dtype: torch.dtype) -> None:
        super().__init__(terms, torch.device("cpu"))
        self._matrix = matrix
        self._real = np.float32 if dtype == torch.complex64 else np.float64
        self._masks = _masks(matrix)
        self._scalars = {
            term: [self._real(float(each)) for each in (term.weight, term.curvature, term.gain)]
            for term in terms
        }

    def add_gradient(self, total: Tensor, frame: int, images: Store, reflected: bool) -> Tensor:
        return self._add_gradients(total, frame, images, reflected, linear=False)

    def add_hessian_product(self, total: Tensor, frame: int, images: Store, directions: Store) -> Tensor:
        return self._add_gradients(total, frame, directions, reflected=False, linear=True)

    def curvature(self, frame: int, images: Store, directions: Store) -> Tensor:
        total, d = 0.0, _reader(directions)
        for each, low, high in self._slabs(self._differences(frame, with_multipliers=False)):
            total += float(each.curvature) * kernels.squared_norm(*each.arguments(d, low, high)[:3])
        return self._zero + total

    def slope(self, frame: int, images: Store, directions: Store, step: Tensor) -> Tensor:
        total, x, d, length = 0.0, _reader(images), _reader(directions), self._real(float(step))
        for each, low, high in self._slabs(self._differences(frame)):
            along = d(each.owner)[low], d(each.after)[high]
            total += float(each.weight) * kernels.slope(*each.arguments(x, low, high), *along, length)
        return self._zero + total

    def update_multipliers(self, frame: int, images: Store, damping: float) -> Tensor:
        total, x = 0.0, _reader(images)
        held = {
            term: term.multipliers[frame] for term in self._owned_by(frame) if term.multipliers is not None
        }
        for each, low, high in self._slabs(self._differences(frame, held=held)):
            arguments = each.arguments(x, low, high)
            if each.multipliers is None:
                total += float(each.weight) * kernels.squared_norm(*arguments[:3]) / 2
            else:
                total += float(each.weight) * kernels.update_multipliers(*arguments, self._real(damping))
        for term, multipliers in held.items():
            term.multipliers[frame] = multipliers  # type: ignore[index]
        return self._zero + total

    def _add_gradients(
        self, total: Tensor, frame: int, images: Store, reflected: bool, linear: bool
    ) -> Tensor:
        x, result = _reader(images), flat(total)
        scratch = np.empty(2 * len(self._masks[0]), self._real)
        differences = self._differences(frame, touching=True, with_multipliers=not linear)
        for each, low, high in self._slabs(differences):
            gradient = scratch[: low.stop - low.start]
            if each.multipliers is None:
                factors = each.curvature, self._real(0)
            else:
                factors = (2 * each.weight, -each.weight) if reflected else (each.weight, self._real(0))
            kernels.gradient(*each.arguments(x, low, high), *factors, gradient)
            if each.owner == frame:
                result[low] -= gradient
            if each.after == frame:
                result[high] += gradient
        return total

    def _differences(
        self,
        frame: int,
        touching: bool = False,
        with_multipliers: bool = True,
        held: dict[ActiveTerm, Tensor] | None = None,
    ) -> list[_Difference]:
        _, ny, nz = self._matrix
        found = []
        for term in self.terms if touching else self._owned_by(frame):
            successor = term.blocks.successor
            offsets = [0] if successor else [ny * nz, nz, 1]
            for owner in term.blocks.touching(frame) if touching else [frame]:
                parts: Sequence[np.ndarray | None] = [None] * len(offsets)
                unit = self._real(1)
                if with_multipliers and term.multipliers is not None:
                    multipliers = held[term] if held else term.multipliers[owner]
                    parts = list(flat(multipliers).reshape(len(offsets), -1))
                    unit = self._real(1 / FIXED_POINT_ONE.get(multipliers.dtype, 1))
                after = successor.get(owner, owner)
                found += [
                    _Difference(owner, after, offset, self._masks[axis], part, unit, *self._scalars[term])
                    for axis, (offset, part) in enumerate(zip(offsets, parts, strict=True))
                    if successor or self._matrix[axis] > 1
                ]
        return found

    def _slabs(self, differences: list[_Difference]) -> Iterator[tuple[_Difference, slice, slice]]:
        """Each difference on each slab, with the ranges of its two ends in a flattened frame."""
        voxels, width = int(np.prod(self._matrix)), len(self._masks[0])
        for start in range(0, voxels, width):
            for each in differences:
                stop = max(start, min(start + width, voxels - each.offset))
                yield (
                    each,
                    slice(2 * start, 2 * stop),
                    slice(2 * (start + each.offset), 2 * (stop + each.offset)),
                )


def _reader(store: Store) -> Callable[[int], np.ndarray]:
    """Fetch each frame once, as it may come from disk."""
    return cache(lambda frame: flat(store[frame]))


@lru_cache(maxsize=4)
def _masks(matrix: tuple[int, ...]) -> np.ndarray:
    """For each axis, which voxels of a slab of whole planes have a next neighbour."""
    masks = np.ones((3, max(1, _SLAB_VOXELS // (matrix[1] * matrix[2])), *matrix[1:]), np.float32)
    masks[1, :, -1] = masks[2, :, :, -1] = 0
    return masks.reshape(3, -1)
