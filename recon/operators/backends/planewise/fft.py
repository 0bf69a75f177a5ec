"""An FFT of eight columns at once, for lengths whose factors are 2, 3 and 5.

A *row* is sixteen numbers: the real parts of the eight columns, and then their imaginary parts. The transform
works in place by decimation in frequency, and leaves its rows in the order that ``plan`` gives.
"""

import math
from functools import lru_cache

import numpy as np

from recon.runtime.simd import LANES, Pointer, Vector, beyond, inlined, load, part, splat, store

ROW = 2 * LANES
_SIN_THIRD = math.sin(2 * math.pi / 3)
_COS_FIFTH, _COS_TWO_FIFTHS = math.cos(2 * math.pi / 5), math.cos(4 * math.pi / 5)
_SIN_FIFTH, _SIN_TWO_FIFTHS = math.sin(2 * math.pi / 5), math.sin(4 * math.pi / 5)


@lru_cache(maxsize=64)
def plan(length: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The radices; the twiddle factors of each pass; and the row of each frequency."""
    radices, twiddles, rows, span = [], [], np.zeros(1, np.int64), length
    while span > 1:
        radix = next(each for each in (4, 2, 3, 5) if span % each == 0)
        twiddles.append(np.exp(-2j * np.pi / span * np.outer(range(span // radix), range(1, radix))).ravel())
        span //= radix
        rows = (span * np.arange(radix)[:, None] + rows).ravel()
        radices.append(radix)
    return np.array(radices), np.concatenate(twiddles).astype(np.complex64).view(np.float32), rows


@inlined
def read(rows: Pointer, at: int) -> tuple[Vector, Vector]:
    return load(rows, at), load(rows, at + LANES)


@inlined
def write(rows: Pointer, at: int, first: Vector, second: Vector) -> None:
    store(rows, at, first)
    store(rows, at + LANES, second)


@inlined
def _write_turned(rows: Pointer, step: int, index: int, real: Vector, imag: Vector, by: Pointer) -> None:
    """The last pass, whose rows are neighbours, has no twiddle factors."""
    if step != ROW:
        cos, sin = splat(by[2 * index - 2]), splat(by[2 * index - 1])
        real, imag = real * cos - imag * sin, real * sin + imag * cos
    write(rows, index * step, real, imag)


@inlined
def _butterfly2(rows: Pointer, step: int, by: Pointer) -> None:
    (ar, ai), (br, bi) = read(rows, 0), read(rows, step)
    write(rows, 0, ar + br, ai + bi)
    _write_turned(rows, step, 1, ar - br, ai - bi, by)


@inlined
def _butterfly3(rows: Pointer, step: int, by: Pointer) -> None:
    (ar, ai), (br, bi), (cr, ci) = read(rows, 0), read(rows, step), read(rows, 2 * step)
    sr, si, dr, di, half, sin = br + cr, bi + ci, br - cr, bi - ci, splat(0.5), splat(_SIN_THIRD)
    write(rows, 0, ar + sr, ai + si)
    ar, ai = ar - half * sr, ai - half * si
    _write_turned(rows, step, 1, ar + sin * di, ai - sin * dr, by)
    _write_turned(rows, step, 2, ar - sin * di, ai + sin * dr, by)


@inlined
def _butterfly4(rows: Pointer, step: int, by: Pointer) -> None:
    (ar, ai), (br, bi) = read(rows, 0), read(rows, step)
    (cr, ci), (dr, di) = read(rows, 2 * step), read(rows, 3 * step)
    ar, ai, cr, ci = ar + cr, ai + ci, ar - cr, ai - ci
    br, bi, dr, di = br + dr, bi + di, br - dr, bi - di
    write(rows, 0, ar + br, ai + bi)
    _write_turned(rows, step, 1, cr + di, ci - dr, by)
    _write_turned(rows, step, 2, ar - br, ai - bi, by)
    _write_turned(rows, step, 3, cr - di, ci + dr, by)


@inlined
def _butterfly5(rows: Pointer, step: int, by: Pointer) -> None:
    (ar, ai), (br, bi), (cr, ci) = read(rows, 0), read(rows, step), read(rows, 2 * step)
    (dr, di), (er, ei) = read(rows, 3 * step), read(rows, 4 * step)
    br, bi, er, ei = br + er, bi + ei, br - er, bi - ei
    cr, ci, dr, di = cr + dr, ci + di, cr - dr, ci - di
    write(rows, 0, ar + br + cr, ai + bi + ci)
    cos1, cos2 = splat(_COS_FIFTH), splat(_COS_TWO_FIFTHS)
    sin1, sin2 = splat(_SIN_FIFTH), splat(_SIN_TWO_FIFTHS)
    even_r, even_i = ar + cos1 * br + cos2 * cr, ai + cos1 * bi + cos2 * ci
    odd_r, odd_i = sin1 * er + sin2 * dr, sin1 * ei + sin2 * di
    _write_turned(rows, step, 1, even_r + odd_i, even_i - odd_r, by)
    _write_turned(rows, step, 4, even_r - odd_i, even_i + odd_r, by)
    even_r, even_i = ar + cos2 * br + cos1 * cr, ai + cos2 * bi + cos1 * ci
    odd_r, odd_i = sin2 * er - sin1 * dr, sin2 * ei - sin1 * di
    _write_turned(rows, step, 2, even_r + odd_i, even_i - odd_r, by)
    _write_turned(rows, step, 3, even_r - odd_i, even_i + odd_r, by)


@part
def fft(rows: Pointer, length: int, radices: Pointer, twiddles: Pointer) -> None:
    span = end = ROW * length
    for index in range(length):
        if span == ROW:
            break
        radix = radices[index]
        step, start = span // radix, 0
        while start < end:
            at, stop, by = start, start + step, twiddles
            if radix == 4:
                while at < stop:
                    _butterfly4(beyond(rows, at), step, by)
                    at, by = at + ROW, beyond(by, 6)
            elif radix == 2:
                while at < stop:
                    _butterfly2(beyond(rows, at), step, by)
                    at, by = at + ROW, beyond(by, 2)
            elif radix == 3:
                while at < stop:
                    _butterfly3(beyond(rows, at), step, by)
                    at, by = at + ROW, beyond(by, 4)
            else:
                while at < stop:
                    _butterfly5(beyond(rows, at), step, by)
                    at, by = at + ROW, beyond(by, 8)
            start += span
        span, twiddles = step, beyond(twiddles, 2 * (radix - 1) * (step // ROW))
