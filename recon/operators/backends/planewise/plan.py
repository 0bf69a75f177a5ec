"""The tables of one shape and one kernel width. Offsets count single-precision numbers."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from recon.operators.backends.planewise import fft
from recon.runtime.simd import LANES, ROW, aligned

_UPSAMPLING = 1.25
#: The kernel is tabulated at so many steps between two cells, and is linear over the ticks of a step.
STEPS, TICKS = 128, 512


class Axis(NamedTuple):
    """An FFT from ``size`` voxels to ``length`` cells.

    Attributes
    ----------
    voxel_rows, cell_rows
        The rows at which the voxels go in, and at which the cells come out. The transposed transform takes
        the cells in their own order, and gives a voxel in ``cell_rows[voxel_rows // ROW]``: ``return_rows``.
    gains
        What undoes the kernel's taper in each voxel.
    """

    size: int
    length: int
    radices: np.ndarray
    twiddles: np.ndarray
    voxel_rows: np.ndarray
    cell_rows: np.ndarray
    return_rows: np.ndarray
    gains: np.ndarray


class TransformPlan(NamedTuple):
    """``taps`` has a row of zeros, and then a row for each step: eight weights, and their slopes.

    ``in_order`` is the rows of y's cells, and then a spare one.
    """

    x: Axis
    y: Axis
    z: Axis
    width: int
    taps: np.ndarray
    in_order: np.ndarray


@lru_cache(maxsize=32)
def plan_for(shape: tuple[int, ...], width: int) -> TransformPlan:
    x, y, z = (_upsampled(size, width) for size in shape)
    places = np.arange(LANES) - np.linspace(0, 1, STEPS + 1)[:, None] + 1 - width / 2
    weights = _kaiser_bessel(places, width) * (np.arange(LANES) < width)
    taps = aligned(STEPS + 1, ROW)
    taps[0], taps[1:] = 0, np.hstack([weights[:-1], np.diff(weights, axis=0) / TICKS])
    return TransformPlan(x, y, z, width, taps, _in_order(y))


@lru_cache(maxsize=32)
def plan_for_convolution(shape: tuple[int, ...], lengths: tuple[int, ...]) -> TransformPlan:
    """It has no kernel, and nothing to undo."""
    x, y, z = (_axis(length, np.ones(size)) for size, length in zip(shape, lengths, strict=True))
    return TransformPlan(x, y, z, 0, aligned(0, ROW), _in_order(y))


def _in_order(y: Axis) -> np.ndarray:
    return ROW * np.arange(y.length + LANES).clip(max=y.length)


def _upsampled(size: int, width: int) -> Axis:
    length, voxels = fft.fast_length(_UPSAMPLING * size), np.arange(size) - size // 2
    nodes, weights = np.polynomial.legendre.leggauss(32)
    places = nodes * width / 2
    waves = np.cos(2 * np.pi / length * np.outer(voxels, places))
    return _axis(length, 1 / (waves @ (_kaiser_bessel(places, width) * weights) * width / 2))


def _axis(length: int, gains: np.ndarray) -> Axis:
    (radices, twiddles, rows), size = fft.plan(length), len(gains)
    voxels = np.arange(size) - size // 2
    places = ROW * (voxels % length), ROW * np.resize(rows, length + LANES), ROW * rows[voxels]
    return Axis(size, length, radices, twiddles, *places, gains.astype(np.float32))


def _kaiser_bessel(places: np.ndarray, width: int) -> np.ndarray:
    """With Beatty's shape parameter, and lowered so that it ends at zero and so has no step."""
    shape = math.pi * math.sqrt((width * (1 - 0.5 / _UPSAMPLING)) ** 2 - 0.8)
    root = np.sqrt(np.clip(1 - (2 * places / width) ** 2, 0, 1))
    return (np.i0(shape * root) - 1) / np.i0(shape)
