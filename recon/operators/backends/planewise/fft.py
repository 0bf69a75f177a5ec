"""An FFT of eight columns at once, for lengths whose factors are 2, 3 and 5.

It works in place by decimation in frequency, and leaves its rows in the order that ``plan`` gives.
"""

import math
from functools import lru_cache

import numpy as np
from scipy.fft import next_fast_len

from recon.runtime.simd import (
    ROW,
    Pointer,
    Vector,
    beyond,
    inlined,
    load_row,
    part,
    prefetch,
    row_of,
    store,
    swapped,
)

_SIN_THIRD = math.sin(2 * math.pi / 3)
_COS_FIFTH, _COS_TWO_FIFTHS = math.cos(2 * math.pi / 5), math.cos(4 * math.pi / 5)
_SIN_FIFTH, _SIN_TWO_FIFTHS = math.sin(2 * math.pi / 5), math.sin(4 * math.pi / 5)


def fast_length(least: float) -> int:
    """The shortest even length that this FFT takes, and that any other does fast."""
    return 2 * next_fast_len(math.ceil(least / 2), real=True)


@lru_cache(maxsize=64)
def plan(length: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The radices; the (cos, -sin, sin) of each pass's twiddle factors; and the row of each frequency."""
    radices, twiddles, rows, span = [], [], np.zeros(1, np.int64), length
    while span > 1:
        radix = next(each for each in (4, 2, 3, 5) if span % each == 0)
        twiddles.append(np.exp(-2j * np.pi / span * np.outer(range(span // radix), range(1, radix))).ravel())
        span //= radix
        rows = (span * np.arange(radix)[:, None] + rows).ravel()
        radices.append(radix)
    turns = np.concatenate(twiddles)
    return np.array(radices), np.stack([turns.real, -turns.imag, turns.imag], 1, dtype=np.float32), rows


@inlined
def times_i(row: Vector, factor: float) -> Vector:
    """And times a real factor, which costs nothing more."""
    return swapped(row) * row_of(-factor, factor)


@inlined
def _store_turned(rows: Pointer, step: int, index: int, row: Vector, by: Pointer) -> None:
    """The last pass, whose rows are neighbours, has no twiddle factors."""
    if step != ROW:
        row = by[3 * index - 3] * row + row_of(by[3 * index - 2], by[3 * index - 1]) * swapped(row)
    store(rows, index * step, row)


@inlined
def _butterfly2(rows: Pointer, step: int, by: Pointer) -> None:
    a, b = load_row(rows, 0), load_row(rows, step)
    store(rows, 0, a + b)
    _store_turned(rows, step, 1, a - b, by)


@inlined
def _butterfly3(rows: Pointer, step: int, by: Pointer) -> None:
    a, b, c = load_row(rows, 0), load_row(rows, step), load_row(rows, 2 * step)
    b, c = b + c, b - c
    store(rows, 0, a + b)
    even = a - 0.5 * b
    _store_turned(rows, step, 1, even + times_i(c, -_SIN_THIRD), by)
    _store_turned(rows, step, 2, even + times_i(c, _SIN_THIRD), by)


@inlined
def _butterfly4(rows: Pointer, step: int, by: Pointer) -> None:
    a, b, c, d = load_row(rows, 0), load_row(rows, step), load_row(rows, 2 * step), load_row(rows, 3 * step)
    a, b, c, d = a + c, b + d, a - c, b - d
    store(rows, 0, a + b)
    _store_turned(rows, step, 1, c + times_i(d, -1), by)
    _store_turned(rows, step, 2, a - b, by)
    _store_turned(rows, step, 3, c + times_i(d, 1), by)


@inlined
def _butterfly5(rows: Pointer, step: int, by: Pointer) -> None:
    a, b, c = load_row(rows, 0), load_row(rows, step), load_row(rows, 2 * step)
    d, e = load_row(rows, 3 * step), load_row(rows, 4 * step)
    b, c, d, e = b + e, c + d, c - d, b - e
    store(rows, 0, a + b + c)
    even, odd = a + _COS_FIFTH * b + _COS_TWO_FIFTHS * c, times_i(e, _SIN_FIFTH) + times_i(d, _SIN_TWO_FIFTHS)
    _store_turned(rows, step, 1, even - odd, by)
    _store_turned(rows, step, 4, even + odd, by)
    even, odd = a + _COS_TWO_FIFTHS * b + _COS_FIFTH * c, times_i(e, _SIN_TWO_FIFTHS) - times_i(d, _SIN_FIFTH)
    _store_turned(rows, step, 2, even - odd, by)
    _store_turned(rows, step, 3, even + odd, by)


@part
def fft(rows: Pointer, length: int, radices: Pointer, twiddles: Pointer, ahead: tuple) -> None:
    """``ahead`` is two addresses, a stride and a count, of rows that the caller needs soon.

    They are fetched between the butterflies, so that memory and arithmetic work at the same time.
    """
    first, second, stride, count = ahead
    span, fetched = ROW * length, 0
    while span > ROW:
        radix = radices[0]
        step, start = span // radix, 0
        while start < ROW * length:
            at, by = start, twiddles
            while at < start + step:
                if radix == 4:
                    _butterfly4(beyond(rows, at), step, by)
                elif radix == 2:
                    _butterfly2(beyond(rows, at), step, by)
                elif radix == 3:
                    _butterfly3(beyond(rows, at), step, by)
                else:
                    _butterfly5(beyond(rows, at), step, by)
                if fetched < count * stride:
                    prefetch(first, fetched)
                    prefetch(second, fetched)
                at, by, fetched = at + ROW, beyond(by, 3 * (radix - 1)), fetched + stride
            start += span
        span, radices, twiddles = step, beyond(radices, 1), beyond(twiddles, 3 * (radix - 1) * (step // ROW))
