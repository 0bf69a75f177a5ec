"""Arithmetic on frames: in place in an ordinary run, and as new tensors where autograd is recording."""

import math
from collections.abc import Sequence

import numba
import numpy as np
import torch
from torch import Tensor

from recon.runtime.fusion import fused, fuses


def on_fast_path(values: Tensor) -> bool:
    """Whether compiled CPU kernels may work on the tensor's memory."""
    return type(values) is Tensor and values.is_cpu and not torch.is_grad_enabled()


def flat(values: Tensor) -> np.ndarray:
    """The memory of a contiguous CPU tensor, with real and imaginary parts alternating."""
    values = values.detach()
    return (torch.view_as_real(values) if values.is_complex() else values).view(-1).numpy()


def fresh_zeros(shape: Sequence[int]) -> Tensor:
    """Complex, on the host. NumPy asks for huge pages, which are several times cheaper than torch's."""
    values = np.empty(shape, np.complex64)
    values.fill(0)
    return torch.from_numpy(values)


def fresh(shape: Sequence[int], dtype: torch.dtype, device: torch.device) -> Tensor:
    """Empty. On the host it is NumPy's, as glibc cannot reuse the gap of one of torch's aligned arrays."""
    if device.type != "cpu" or not math.prod(shape):
        return torch.empty(tuple(shape), dtype=dtype, device=device)
    return torch.from_numpy(np.empty(shape, str(dtype).removeprefix("torch.")))


def own_copy(result: Tensor, dtype: torch.dtype) -> Tensor:
    """A copy that a solver may change in place: an operator may return its input, or a view."""
    return result.to(dtype, copy=True, memory_format=torch.contiguous_format).resolve_conj()


def dot(a: Tensor, b: Tensor) -> Tensor:
    """Re <a, b>, summed in float64."""
    if on_fast_path(a):
        a, b = (each.resolve_conj().contiguous() for each in (a, b))
        return torch.tensor(_dot(flat(a), flat(b)), dtype=torch.float64)
    a, b = (torch.view_as_real(each.resolve_conj()) for each in (a, b))
    return _sum_of_products(a.flatten(), b.flatten()) if fuses(a.device) else _sum_of_products(a, b)


def combine(keep: Tensor | float, y: Tensor, add: Tensor | float, x: Tensor) -> Tensor:
    """keep * y + add * x for real scalars. The result may take the place of ``y``."""
    if on_fast_path(y):
        target = flat(y)
        _combine(target.dtype.type(float(keep)), target, target.dtype.type(float(add)), flat(x))
        return y
    if torch.is_grad_enabled() or y.is_cpu:
        return keep * y + add * x
    own, other = torch.view_as_real(y), torch.view_as_real(x)
    if isinstance(keep, Tensor) or keep != 1:
        own.mul_(keep)
    if isinstance(add, Tensor):
        own.addcmul_(other, add)
    else:
        own.add_(other, alpha=add)
    return y


def add_conjugate_product(total: Tensor | None, image: Tensor, coil: Tensor) -> Tensor:
    """total + image * conj(coil). The result may take the place of ``total``."""
    alike = (image.dtype, image.shape) == (coil.dtype, coil.shape) and image.is_complex()
    alike = alike and all(x.is_contiguous() and not x.is_conj() for x in (image, coil))
    if alike and total is not None and fuses(image.device):
        pairs = (torch.view_as_real(each).view(-1, 2) for each in (total, image, coil))
        return torch.view_as_complex(_with_conjugate_product(*pairs)).view(image.shape)
    if alike and on_fast_path(image):
        total = torch.zeros_like(image) if total is None else total
        _add_conjugate_product(flat(total), flat(image), flat(coil))
        return total
    return image * coil.conj() if total is None else total + image * coil.conj()


def over_sum(values: Tensor, spectrum: Tensor, shift: Tensor) -> Tensor:
    """values / (spectrum + shift), for a real divisor. The result may take the place of ``values``."""
    if on_fast_path(values) and values.is_contiguous():
        divisor = flat(spectrum.contiguous())
        _divide_by_sum(flat(values), divisor, divisor.dtype.type(float(shift)))
        return values
    return values * (spectrum + shift).reciprocal()


def ratio(numerator: Tensor, denominator: Tensor) -> Tensor:
    """The quotient, or zero where the denominator is not positive, with a finite gradient either way."""
    usable = denominator > 0
    return torch.where(usable, numerator, 0) / torch.where(usable, denominator, 1)


@fused
def _sum_of_products(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(dtype=torch.float64)


@fused
def _with_conjugate_product(total: Tensor, a: Tensor, b: Tensor) -> Tensor:
    real, imag = a[:, 0] * b[:, 0] + a[:, 1] * b[:, 1], a[:, 1] * b[:, 0] - a[:, 0] * b[:, 1]
    return torch.stack([total[:, 0] + real, total[:, 1] + imag], 1)


@numba.njit(nogil=True, fastmath=True, cache=True)
def _dot(a: np.ndarray, b: np.ndarray) -> float:
    total = 0.0
    for i in range(len(a)):
        total += np.float64(a[i]) * np.float64(b[i])
    return total


@numba.njit(nogil=True, fastmath=True, cache=True)
def _add_conjugate_product(total: np.ndarray, a: np.ndarray, b: np.ndarray) -> None:
    for i in range(len(total) // 2):
        total[2 * i] += a[2 * i] * b[2 * i] + a[2 * i + 1] * b[2 * i + 1]
        total[2 * i + 1] += a[2 * i + 1] * b[2 * i] - a[2 * i] * b[2 * i + 1]


@numba.njit(nogil=True, fastmath=True, error_model="numpy", cache=True)
def _divide_by_sum(values: np.ndarray, spectrum: np.ndarray, shift: float) -> None:
    for i in range(len(spectrum)):
        values[2 * i] /= spectrum[i] + shift
        values[2 * i + 1] /= spectrum[i] + shift


@numba.njit(nogil=True, fastmath=True, cache=True)
def _combine(keep: float, y: np.ndarray, add: float, x: np.ndarray) -> None:
    for i in range(len(y)):
        y[i] = keep * y[i] + add * x[i]
