"""Fused kernels over the differences of a batch of frames, for any device that has a compiler.

Frames are (batch, x, y, z, 2), with real and imaginary parts last. The differences are ``after - x``, or if
``after`` is None, those of ``x`` along its three axes. ``u`` holds an l1 term's multipliers, as (batch,
differences, x, y, z, 2), and is None for an l2 term. ``gain`` is rho / weight. Sums are added to ``total``.
"""

from __future__ import annotations  # the compiler cannot evaluate those of an inner function

import torch
from torch import Tensor

from recon.runtime.fusion import fused

#: A bounded multiplier in single precision is kept as integers, which are multiples of 1 / this.
FIXED_POINT_ONE = {torch.int16: 32767, torch.int8: 127}
_AXES = (1, 2, 3)

#: Real and imaginary parts. The compiler fuses them apart, but does not take complex numbers.
Pair = tuple[Tensor, Tensor]


@fused
def add_gradient(
    total: Tensor, x: Tensor, after: Tensor | None, u: Tensor | None,
    gain: Tensor, of_clipped: Tensor, of_multiplier: Tensor,
) -> Tensor:  # fmt: skip
    """total + the part of D^H (of_clipped clip(gain D x + u) + of_multiplier u) that falls on ``x``."""

    def gradient(rows: Pair, held: Pair | None) -> Pair:
        real, imag = _clipped(rows, held, gain)
        if held is None:
            return of_clipped * real, of_clipped * imag
        return of_clipped * real + of_multiplier * held[0], of_clipped * imag + of_multiplier * held[1]

    real, imag = _parts(total)
    for index, rows in enumerate(_differences(x, after)):
        ahead = gradient(rows, _multiplier(u, index, x))
        real, imag = real - ahead[0], imag - ahead[1]
        if after is None:
            # Computed again from shifted inputs: shifting the result would write it out first.
            axis = _AXES[index]
            held = None if u is None else _multiplier(u.roll(1, axis + 1), index, x)
            behind = gradient(_subtracted(x, x.roll(1, axis)), held)
            inner = _position(x, axis) > 0
            real, imag = real + torch.where(inner, behind[0], 0), imag + torch.where(inner, behind[1], 0)
    return torch.stack([real, imag], -1)


@fused
def add_squares(total: Tensor, x: Tensor, after: Tensor | None, weight: Tensor) -> Tensor:
    """weight |D x|^2."""
    return total + weight * _summed([real * real + imag * imag for real, imag in _differences(x, after)])


@fused
def add_slope(
    total: Tensor, x: Tensor, after: Tensor | None, u: Tensor | None, gain: Tensor, weight: Tensor,
    along: Tensor, along_after: Tensor | None, step: Tensor,
) -> Tensor:  # fmt: skip
    """weight <D along, clip(gain D (x + step along) + u)>."""
    products, pairs = [], zip(_differences(x, after), _differences(along, along_after), strict=True)
    for index, (rows, change) in enumerate(pairs):
        moved = rows[0] + step * change[0], rows[1] + step * change[1]
        real, imag = _clipped(moved, _multiplier(u, index, x), gain)
        products.append(real * change[0] + imag * change[1])
    return total + weight * _summed(products)


@fused
def update_multipliers(
    total: Tensor, x: Tensor, after: Tensor | None, u: Tensor, gain: Tensor, weight: Tensor, damping: Tensor
) -> tuple[Tensor, Tensor]:
    """weight |D x|_1, and u + damping (clip(gain D x + u) - u)."""
    moduli, updated = [], []
    for index, rows in enumerate(_differences(x, after)):
        moduli.append((rows[0] * rows[0] + rows[1] * rows[1]).sqrt())
        held = _held(u, index, x)
        full = _clipped(rows, held, gain)
        parts = [held[part] + damping * (full[part] - held[part]) for part in (0, 1)]
        if not u.is_floating_point():
            parts = [(each * FIXED_POINT_ONE[u.dtype]).round().to(u.dtype) for each in parts]
        updated.append(torch.stack(parts, -1))
    return total + weight * _summed(moduli), torch.stack(updated, 1)


def _parts(values: Tensor) -> Pair:
    return values[..., 0], values[..., 1]


def _subtracted(a: Tensor, b: Tensor) -> Pair:
    return a[..., 0] - b[..., 0], a[..., 1] - b[..., 1]


def _position(x: Tensor, axis: int) -> Tensor:
    return torch.arange(x.shape[axis], device=x.device).view(-1, *[1] * (3 - axis))


def _differences(x: Tensor, after: Tensor | None) -> list[Pair]:
    if after is not None:
        return [_subtracted(after, x)]
    found = []
    for axis in _AXES:
        (real, imag), inner = _subtracted(x.roll(-1, axis), x), _position(x, axis) < x.shape[axis] - 1
        found.append((torch.where(inner, real, 0), torch.where(inner, imag, 0)))
    return found


def _held(u: Tensor, index: int, like: Tensor) -> Pair:
    real, imag = _parts(u[:, index])
    if u.is_floating_point():
        return real, imag
    unit = 1 / FIXED_POINT_ONE[u.dtype]
    return real.to(like.dtype) * unit, imag.to(like.dtype) * unit


def _multiplier(u: Tensor | None, index: int, like: Tensor) -> Pair | None:
    return None if u is None else _held(u, index, like)


def _clipped(rows: Pair, held: Pair | None, gain: Tensor) -> Pair:
    if held is None:
        return rows
    real, imag = gain * rows[0] + held[0], gain * rows[1] + held[1]
    factor = (real * real + imag * imag).clamp(min=1).rsqrt()
    return real * factor, imag * factor


def _summed(parts: list[Tensor]) -> Tensor:
    total = parts[0]
    for part in parts[1:]:
        total = total + part
    return total.sum(dtype=torch.float64)
