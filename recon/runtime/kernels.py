"""Compiled loops over the differences b - a of two runs of voxels, real and imaginary parts alternating.

``mask`` is zero where the two voxels are not neighbours. ``u`` holds an l1 term's multipliers as multiples of
``unit``, and ``gain`` is rho / weight; for an l2 term ``u`` is None. Scalars come in the arrays' precision.
"""

from typing import Any

import numba
import numpy as np

_compiled: Any = numba.njit(nogil=True, fastmath=True, error_model="numpy", cache=True)
_ONE: Any = np.float32(1)  # so that single precision is not promoted


@numba.njit(inline="always", fastmath=True, error_model="numpy", cache=True)
def _clip(real: float, imag: float) -> tuple[float, float]:
    factor = _ONE / np.sqrt(max(real * real + imag * imag, _ONE))
    return real * factor, imag * factor


@_compiled
def gradient(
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
def squared_norm(a: np.ndarray, b: np.ndarray, mask: np.ndarray) -> float:
    total = a.dtype.type(0)
    for i in range(len(a) // 2):
        real, imag = b[2 * i] - a[2 * i], b[2 * i + 1] - a[2 * i + 1]
        total += (real * real + imag * imag) * mask[i]
    return total


@_compiled
def slope(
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
def update_multipliers(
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
