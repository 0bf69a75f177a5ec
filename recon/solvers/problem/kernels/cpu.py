"""The regulariser's differences on a CPU, in compiled loops that pass over memory once.

``mask`` is zero where the two voxels are not neighbours. ``u`` holds an l1 term's multipliers as multiples of
``unit``, and ``gain`` is rho / weight; for an l2 term ``u`` is None. Scalars come in the arrays' precision.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any

import numba
import numpy as np
import torch
from torch import Tensor

from recon.runtime.storage import Store
from recon.runtime.vectors import flat
from recon.solvers.problem.kernels.plain import FIXED_POINT_ONE, ActiveTerm, Kernels

_compiled: Any = numba.njit(nogil=True, fastmath=True, error_model="numpy", cache=True)
_ONE: Any = np.float32(1)  # so that single precision is not promoted

# Every term visits a slab of about this many voxels before the next slab, while it is in cache.
_SLAB_VOXELS = 2**16


@numba.njit(inline="always", fastmath=True, error_model="numpy", cache=True)
def _clip(real: float, imag: float) -> tuple[float, float]:
    factor = _ONE / np.sqrt(max(real * real + imag * imag, _ONE))
    return real * factor, imag * factor


@_compiled
def _difference_gradient(
    a: np.ndarray, b: np.ndarray, mask: np.ndarray, u: np.ndarray | None, unit: float, gain: float,
    of_clipped: float, of_multiplier: float, result: np.ndarray,
) -> None:  # fmt: skip
    for i in range(len(a) // 2):
        real, imag = (b[2 * i] - a[2 * i]) * mask[i], (b[2 * i + 1] - a[2 * i + 1]) * mask[i]
        if u is None:
            result[2 * i], result[2 * i + 1] = of_clipped * real, of_clipped * imag
        else:
            u_real, u_imag = unit * u[2 * i], unit * u[2 * i + 1]
            real, imag = _clip(gain * real + u_real, gain * imag + u_imag)
            result[2 * i] = of_clipped * real + of_multiplier * u_real
            result[2 * i + 1] = of_clipped * imag + of_multiplier * u_imag


@_compiled
def _squared_norm(a: np.ndarray, b: np.ndarray, mask: np.ndarray) -> float:
    total = a.dtype.type(0)
    for i in range(len(a) // 2):
        real, imag = b[2 * i] - a[2 * i], b[2 * i + 1] - a[2 * i + 1]
        total += (real * real + imag * imag) * mask[i]
    return total


@_compiled
def _slope(
    a: np.ndarray, b: np.ndarray, mask: np.ndarray, u: np.ndarray | None, unit: float, gain: float,
    along_a: np.ndarray, along_b: np.ndarray, step: float,
) -> float:  # fmt: skip
    total = a.dtype.type(0)
    for i in range(len(a) // 2):
        change_real, change_imag = along_b[2 * i] - along_a[2 * i], along_b[2 * i + 1] - along_a[2 * i + 1]
        real = b[2 * i] - a[2 * i] + step * change_real
        imag = b[2 * i + 1] - a[2 * i + 1] + step * change_imag
        if u is not None:
            real, imag = _clip(gain * real + unit * u[2 * i], gain * imag + unit * u[2 * i + 1])
        total += (real * change_real + imag * change_imag) * mask[i]
    return total


@_compiled
def _update_multipliers(
    a: np.ndarray, b: np.ndarray, mask: np.ndarray, u: np.ndarray, unit: float, gain: float, damping: float
) -> float:
    """Returns the l1 norm of the differences."""
    total = a.dtype.type(0)
    keep, add = _ONE - damping, damping / unit
    for i in range(len(a) // 2):
        real, imag = (b[2 * i] - a[2 * i]) * mask[i], (b[2 * i + 1] - a[2 * i + 1]) * mask[i]
        total += np.sqrt(real * real + imag * imag)
        real, imag = _clip(gain * real + unit * u[2 * i], gain * imag + unit * u[2 * i + 1])
        real, imag = keep * u[2 * i] + add * real, keep * u[2 * i + 1] + add * imag
        u[2 * i], u[2 * i + 1] = (np.rint(real), np.rint(imag)) if u.itemsize <= 2 else (real, imag)
    return total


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


class CpuKernels(Kernels):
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
            total += float(each.curvature) * _squared_norm(*each.arguments(d, low, high)[:3])
        return self._zero + total

    def slope(self, frame: int, images: Store, directions: Store, step: Tensor) -> Tensor:
        total, x, d, length = 0.0, _reader(images), _reader(directions), self._real(float(step))
        for each, low, high in self._slabs(self._differences(frame)):
            along = d(each.owner)[low], d(each.after)[high]
            total += float(each.weight) * _slope(*each.arguments(x, low, high), *along, length)
        return self._zero + total

    def update_multipliers(self, frame: int, images: Store, damping: float) -> Tensor:
        total, x = 0.0, _reader(images)
        held = {
            term: term.multipliers[frame] for term in self._owned_by(frame) if term.multipliers is not None
        }
        for each, low, high in self._slabs(self._differences(frame, held=held)):
            arguments = each.arguments(x, low, high)
            if each.multipliers is None:
                total += float(each.weight) * _squared_norm(*arguments[:3]) / 2
            else:
                total += float(each.weight) * _update_multipliers(*arguments, self._real(damping))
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
            _difference_gradient(*each.arguments(x, low, high), *factors, gradient)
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
