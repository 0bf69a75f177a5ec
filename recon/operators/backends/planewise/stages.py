"""The stages of one coil's transform and of its adjoint, in which the fine grid is never whole.

Each of the image's planes is transformed along y and z, into the ``middle``. Then each plane of one kz is
transformed along x, into a ring that holds as many as the kernel is wide, and its samples are interpolated
while it is in cache. No FFT is taken of the zeros that pad the image. The adjoint is the conjugate of the
transposed transform, so one FFT serves both.
"""

from typing import NamedTuple

import numpy as np

from recon.operators.backends.planewise.fft import fft, times_i
from recon.operators.backends.planewise.interpolation import Sorted, interpolate, spread
from recon.operators.backends.planewise.plan import Axis, TransformPlan
from recon.runtime.simd import (
    LANES,
    ROW,
    Pointer,
    Vector,
    add_to,
    address,
    aligned,
    beyond,
    doubled,
    imaginary_parts,
    inlined,
    kernel,
    load,
    load_row,
    real_parts,
    row_of,
    store,
    transpose,
)


class Buffers(NamedTuple):
    """Scratch memory.

    Attributes
    ----------
    middle
        (x, kz, blocks of eight ky) rows, which the threads of one transform share.
    column, plane
        Rows for the FFTs along x and y, and (blocks, rows) for those along z.
    ring, slots
        (width, kx, ky) complex numbers, with margins; and the offsets of its planes, in the order of kz.
    """

    middle: np.ndarray
    column: np.ndarray
    plane: np.ndarray
    ring: np.ndarray
    slots: np.ndarray


def middle_shape(plan: TransformPlan) -> tuple[int, int]:
    """Here and below, strides of an odd number of rows spread over the cache."""
    return plan.x.size, ROW * (plan.z.length * -(-plan.y.length // LANES) | 1)


def buffers_for(plan: TransformPlan, middle: np.ndarray) -> Buffers:
    x, y, z = plan[:3]
    blocks = -(-y.length // LANES)
    column = aligned(ROW * max(3 * x.length, y.length + 1))
    plane = aligned(blocks, ROW * (z.length | 1))
    ring = aligned(plan.width, x.length + plan.width | 1, ROW * (blocks + 1 | 1))
    return Buffers(middle, column, plane, ring, np.zeros(plan.width, np.int64))


@inlined
def _transform(rows: Pointer, axis: Axis, ahead: tuple) -> None:
    fft(rows, axis.length, address(axis.radices), address(axis.twiddles), ahead)


@inlined
def _clear(numbers: Pointer, start: int, stop: int) -> None:
    for at in range(start, stop):
        numbers[at] = 0


@inlined
def _pad_and_transform(rows: Pointer, axis: Axis, ahead: tuple) -> None:
    _clear(rows, ROW * (axis.size - axis.size // 2), ROW * (axis.length - axis.size // 2))
    _transform(rows, axis, ahead)


@inlined
def _product(a: Vector, b: Vector) -> Vector:
    return a * real_parts(b) + times_i(a, 1) * imaginary_parts(b)


@inlined
def _next_voxels(voxels: Pointer, maps: Pointer, plan: TransformPlan, i: int, block: int) -> tuple:
    """For the FFT of a block along y to fetch: its share of the image's next plane, and of the map's."""
    at = 2 * plan.y.size * ((i + 1) * plan.z.size + block)
    return beyond(voxels, at), beyond(maps, at), np.int64(ROW), plan.y.size


@inlined
def _next_rows(middle: Pointer, at: int, stride: int, count: int) -> tuple:
    """For an FFT along z or x to fetch."""
    return beyond(middle, at), beyond(middle, at), np.int64(stride), count


@kernel
def into_middle(
    image: np.ndarray, coil: np.ndarray, plan: TransformPlan, space: Buffers, start: int, stop: int
) -> None:
    """From these planes of the image, times the coil's map unless that is empty."""
    x, y, z = plan.x, plan.y, plan.z
    column, plane, (blocks, apart) = address(space.column), address(space.plane), space.plane.shape
    y_rows, y_gains, z_cells = address(y.voxel_rows), address(y.gains), address(z.cell_rows)
    voxels, has_map, size = address(image), coil.size > 0, space.middle.shape[1]
    maps = address(coil) if has_map else voxels
    for i in range(start, stop):
        for block in range(0, z.size, LANES):
            # The last block overlaps the one before it.
            k = min(block, z.size - LANES)
            gain = doubled(x.gains[i] * load(address(z.gains), k))
            for j in range(y.size):
                at = 2 * ((i * y.size + j) * z.size + k)
                values = load_row(voxels, at)
                if has_map:
                    values = _product(values, load_row(maps, at))
                store(column, y_rows[j], gain * y_gains[j] * values)
            _pad_and_transform(column, y, _next_voxels(voxels, maps, plan, i, block))
            for b in range(blocks):
                cells = beyond(address(y.cell_rows), LANES * b)
                transpose(column, cells, beyond(plane, b * apart), beyond(address(z.voxel_rows), k))
        middle = beyond(address(space.middle), i * size)
        for b in range(blocks):
            rows = beyond(plane, b * apart)
            _pad_and_transform(rows, z, _next_rows(middle, size + ROW * b * z.length, ROW, z.length))
            for k in range(z.length):
                store(middle, ROW * (k * blocks + b), load_row(rows, z_cells[k]))


@kernel
def out_of_middle(
    image: np.ndarray, coil: np.ndarray, plan: TransformPlan, space: Buffers, start: int, stop: int
) -> None:
    """Add to these planes of the image, times the conjugate of the coil's map unless that is empty."""
    x, y, z = plan.x, plan.y, plan.z
    column, plane, (blocks, apart) = address(space.column), address(space.plane), space.plane.shape
    y_rows, y_gains = address(y.return_rows), address(y.gains)
    voxels, has_map, size = address(image), coil.size > 0, space.middle.shape[1]
    maps = address(coil) if has_map else voxels
    for i in range(start, stop):
        middle = beyond(address(space.middle), i * size)
        for b in range(blocks):
            rows = beyond(plane, b * apart)
            for k in range(z.length):
                store(rows, ROW * k, load_row(middle, ROW * (k * blocks + b)))
            _transform(rows, z, _next_rows(middle, size + ROW * b * z.length, ROW, z.length))
        for block in range(0, z.size, LANES):
            k = min(block, z.size - LANES)
            for b in range(blocks):
                cells = beyond(address(plan.in_order), LANES * b)
                transpose(beyond(plane, b * apart), beyond(address(z.return_rows), k), column, cells)
            _transform(column, y, _next_voxels(voxels, maps, plan, i, block))
            # Where the last block overlaps, it adds nothing.
            spare = beyond(column, ROW * y.length)
            store(spare, 0, x.gains[i] * load(address(z.gains), k))
            _clear(spare, 0, block - k)
            conjugating_gain = doubled(load(spare, 0)) * row_of(1, -1)
            for j in range(y.size):
                at, values = 2 * ((i * y.size + j) * z.size + k), load_row(column, y_rows[j])
                if has_map:
                    values = _product(values, load_row(maps, at))
                add_to(voxels, at, conjugating_gain * y_gains[j] * values)


@inlined
def _turn_ring(space: Buffers, first: int) -> None:
    width, rows, row = space.ring.shape
    for k in range(width):
        address(space.slots)[k] = (first + k) % width * rows * row


@kernel
def middle_to_samples(
    samples: np.ndarray, points: Sorted, plan: TransformPlan, space: Buffers, start: int, stop: int
) -> None:
    """The samples whose first plane is one of these. Planes count from the band's edge, which has few."""
    x, y, z = plan.x, plan.y, plan.z
    column, blocks, apart = address(space.column), len(space.plane), space.middle.shape[1]
    (width, rows, row), x_rows, x_cells = space.ring.shape, address(x.voxel_rows), address(x.cell_rows)
    ring = address(space.ring), address(space.slots), row
    own = address(points.order), address(points.places), address(points.starts)
    for k in range(start, stop + width - 1):
        plane = beyond(ring[0], k % width * rows * row)
        for b in range(blocks):
            middle = beyond(address(space.middle), ROW * ((k + z.length // 2) % z.length * blocks + b))
            for i in range(x.size):
                store(column, x_rows[i], load_row(middle, i * apart))
            _pad_and_transform(column, x, _next_rows(middle, 2 * ROW, apart, x.size))
            for i in range(x.length + width - 1):
                store(plane, i * row + ROW * b, load_row(column, x_cells[i]))
        for i in range(x.length + width - 1):
            store(plane, i * row + 2 * y.length, load_row(plane, i * row))
        first = k - width + 1
        if first >= start:
            _turn_ring(space, first)
            interpolate(ring, address(plan.taps), width, own, first, address(samples))


@kernel
def samples_to_middle(
    samples: np.ndarray, points: Sorted, plan: TransformPlan, space: Buffers, start: int, stop: int
) -> None:
    """These planes, from all samples that reach them. However they are shared out, the sums are the same."""
    x, y, z = plan.x, plan.y, plan.z
    column, blocks, apart = address(space.column), len(space.plane), space.middle.shape[1]
    (width, rows, row), x_rows = space.ring.shape, address(x.return_rows)
    ring = address(space.ring), address(space.slots), row
    own = address(points.order), address(points.places), address(points.starts)
    _clear(ring[0], 0, space.ring.size)
    for k in range(start - width + 1, stop):
        _turn_ring(space, k)
        spread(ring, address(plan.taps), width, own, k % z.length, address(samples))
        plane = beyond(ring[0], k % width * rows * row)
        if k < start:
            _clear(plane, 0, rows * row)
            continue
        for at in range(0, (width - 1) * row, ROW):
            add_to(plane, at, load_row(plane, at + x.length * row))
        for i in range(x.length):
            add_to(plane, i * row, load_row(plane, i * row + 2 * y.length))
        for b in range(blocks):
            middle = beyond(address(space.middle), ROW * ((k + z.length // 2) % z.length * blocks + b))
            for i in range(x.length):
                store(column, ROW * i, load_row(plane, i * row + ROW * b))
            _transform(column, x, _next_rows(middle, 2 * ROW, apart, x.size))
            for i in range(x.size):
                store(middle, i * apart, load_row(column, x_rows[i]))
        _clear(plane, 0, rows * row)


@kernel
def filter_middle(spectrum: np.ndarray, plan: TransformPlan, space: Buffers, start: int, stop: int) -> None:
    """For a convolution: these blocks of ky along x, times the real (kx, ky, kz) spectrum, and back."""
    x, y, z = plan.x, plan.y, plan.z
    column, blocks, apart = address(space.column), len(space.plane), space.middle.shape[1]
    x_rows, x_cells, return_rows = address(x.voxel_rows), address(x.cell_rows), address(x.return_rows)
    factors, product = beyond(column, ROW * x.length), beyond(column, 2 * ROW * x.length)
    conjugating_gain = row_of(1 / spectrum.size, -1 / spectrum.size)
    for b in range(start, stop):
        for k in range(z.length):
            middle = beyond(address(space.middle), ROW * (k * blocks + b))
            for j in range(min(LANES, y.length - LANES * b)):
                line = beyond(address(spectrum), (LANES * b + j) * z.length + k)
                for i in range(x.length):
                    factors[LANES * i + j] = line[i * y.length * z.length]
            for i in range(x.size):
                store(column, x_rows[i], load_row(middle, i * apart))
            _pad_and_transform(column, x, _next_rows(middle, ROW * blocks, apart, x.size))
            for i in range(x.length):
                gain = conjugating_gain * doubled(load(factors, LANES * i))
                store(product, ROW * i, gain * load_row(column, x_cells[i]))
            _transform(product, x, _next_rows(middle, 0, 0, 0))
            for i in range(x.size):
                store(middle, i * apart, load_row(product, return_rows[i]))
