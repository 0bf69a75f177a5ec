"""The kernels on raw pointers stay within their arrays, for seeded shapes, trajectories and fields."""

import math
from collections import Counter
from itertools import pairwise

import numpy as np
import pytest
import torch

from recon.errors import ReconError
from recon.operators import NUFFT, CardiacWarp, CoilSensing, DensityWeighting, Warp, separable_kernels
from recon.operators.backends import load_backend, planewise
from recon.operators.backends.base import Transform
from recon.operators.backends.planewise import interpolation, plan, running, stages
from recon.operators.convolution import convolved, fast_length
from recon.operators.separable_warp import SeparableWarp
from recon.runtime.simd import aligned
from tests.dense import random_complex, random_trajectory, relative_error

SINGLE = {"dtype": torch.complex64}
CUBE = (16, 16, 16)
STAGES = "into_middle", "middle_to_samples", "samples_to_middle", "out_of_middle"
# A signalling NaN. Reading it spoils the result, and even adding zero to it changes its bits.
CANARY, GUARD = np.uint32(0x7FA00000), 2**13


def between_guards(value, copies):
    """The same argument, with a copy between two bands of canaries for each of its arrays."""
    if isinstance(value, tuple):
        parts = [between_guards(each, copies) for each in value]
        return value._make(parts) if hasattr(value, "_make") else tuple(parts)
    if not isinstance(value, np.ndarray):
        return value
    memory = np.full(2 * GUARD + value.nbytes // 4, CANARY)
    copy = memory[GUARD:-GUARD].view(value.dtype).reshape(value.shape)
    copy[...] = value
    copies.append((value, copy, memory))
    return copy


@pytest.fixture
def calls(monkeypatch):
    """Puts guards round all that a kernel gets, and counts the calls of each."""
    counts = Counter()

    def guard(module, name):
        kernel = getattr(module, name)

        def call(*arguments):
            *inside, start, stop = between_guards(arguments, copies := [])
            # A stage's planes are shared out, as among threads.
            ends = (start, 1, stop // 2, stop - 1, stop) if module is stages else (start, stop)
            for share in pairwise(sorted(set(ends)) if module is stages else ends):
                kernel(*inside, *share)
            for own, copy, memory in copies:
                assert (memory[:GUARD] == CANARY).all(), f"{name} wrote before an array"
                assert (memory[-GUARD:] == CANARY).all(), f"{name} wrote beyond an array"
                own[...] = copy
            counts[name] += 1

        monkeypatch.setattr(module, name, call)

    def unwritten(*shape):
        scratch = aligned(*shape)
        scratch.fill(np.nan)
        return scratch

    for name in (*STAGES, "filter_middle"):
        guard(stages, name)
    guard(interpolation, "_sort")
    guard(separable_kernels, "warp")
    guard(separable_kernels, "add_transposed")
    for module in (running, stages, separable_kernels):
        monkeypatch.setattr(module, "aligned", unwritten)
    monkeypatch.setattr(planewise, "_FEWEST_VOXELS", 0)
    return counts


def disguised(values, random):
    """The same values: as they are, with strides, with other axes' strides, or lazily conjugated."""
    kind = random.integers(4)
    if kind == 1:
        return values.repeat_interleave(2, -1)[..., ::2]
    if kind == 2:
        return values.transpose(0, -1).contiguous().transpose(0, -1)
    return values.conj().resolve_conj().conj() if kind == 3 else values


def hard_trajectory(shape, random):
    """Each coordinate is anywhere, at the band's edge, just beyond it, or on a cell of a fine grid."""
    count = random.choice([1, 2, 17, 150])
    edges = random.choice([-0.55, -0.5001, -0.5, -0.4999, 0, 0.4999, 0.5, 0.5001, 0.55], (count, 3))
    cells = random.integers(-24, 25, (count, 3)) / 48 + random.choice([-1e-8, 0, 1e-8], (count, 3))
    shares = np.choose(random.integers(3, size=(count, 3)), [random.random((count, 3)) - 0.5, edges, cells])
    return shares * shape * (np.array(shape) > 1)


def check_transform(shape, random):
    k, coils, tolerance = hard_trajectory(shape, random), random.integers(1, 4), random.choice([1e-3, 1e-2])
    x, maps = random_complex(*shape, **SINGLE), random_complex(coils, *shape, seed=1, **SINGLE)
    y = random_complex(coils, len(k), seed=2, **SINGLE)
    waves = [
        np.exp(-2j * np.pi * np.outer(along, np.arange(size) - size // 2) / size) / math.sqrt(size)
        for along, size in zip(k.T, shape, strict=True)
    ]
    samples = np.einsum("cxyz,jx,jy,jz->cj", (maps * x).numpy(), *waves, optimize="optimal")
    images = np.einsum("cj,jx,jy,jz->cxyz", y.numpy(), *map(np.conj, waves), optimize="optimal")

    trajectory = torch.from_numpy(k).to((torch.float32, torch.float64)[random.integers(2)])
    nufft = NUFFT(disguised(trajectory, random), shape, "planewise", tolerance)
    both = nufft @ CoilSensing(disguised(maps, random))
    # A sample's size is about 1, but a single one may be near zero.
    for found in (both(disguised(x, random)), nufft(disguised(maps * x, random))):
        assert abs(found.numpy() - samples).max() < 10 * tolerance
    assert relative_error(nufft.H(disguised(y, random)), images) < 5 * tolerance
    assert relative_error(both.H(disguised(y, random)), (maps.numpy().conj() * images).sum(0)) < 5 * tolerance


@pytest.mark.parametrize("seed", range(40))
def test_a_transform_is_the_direct_sum_and_touches_nothing_else(seed, calls):
    random = np.random.default_rng(seed)
    # Each size from 8 to 47 comes once, and the other two are small.
    shape = random.permutation([8 + seed, *random.integers(8, 20, 2)])
    check_transform(tuple(shape.tolist()), random)
    assert set(calls) == {*STAGES, "_sort"}


@pytest.mark.parametrize("seed", range(24))
def test_a_convolution_is_numpys_and_touches_nothing_else(seed, calls):
    random = np.random.default_rng(seed)
    shape = random.permutation([8 + seed, *random.integers(8, 20, 2)]).tolist()
    lengths = [fast_length(size + random.choice([0, 3, size])) for size in shape]
    images, spectrum = random_complex(2, *shape, **SINGLE), random.standard_normal(lengths)
    wanted = np.fft.ifftn(np.fft.fftn(images.numpy(), lengths, (1, 2, 3)) * spectrum, axes=(1, 2, 3))
    with torch.no_grad():
        found = convolved(disguised(images, random), disguised(torch.from_numpy(spectrum).float(), random))
    assert relative_error(found, wanted[:, *map(slice, shape)]) < 1e-5
    assert calls["filter_middle"] == 2


@pytest.mark.parametrize("shape", [(1, 9, 31), (16, 2, 16), (13, 11, 3), (5, 8, 8), (8, 8, 7), (1, 1, 2)])
def test_sizes_below_a_vector_are_left_to_a_library(shape, calls):
    check_transform(shape, np.random.default_rng(sum(shape)))
    assert not calls


@pytest.mark.parametrize(("samples", "coils"), [(0, 2), (5, 0)])
def test_no_samples_or_no_coils_give_zeros(samples, coils, calls):
    nufft, maps = NUFFT(torch.zeros(samples, 3), CUBE), random_complex(coils, *CUBE, **SINGLE)
    both = nufft @ CoilSensing(maps)
    y = both(random_complex(*CUBE, **SINGLE))
    assert y.shape == (coils, samples)
    assert torch.equal(both.H(y), torch.zeros(CUBE, **SINGLE))


def test_any_point_at_all_is_placed_within_the_grid(calls):
    values = [np.nan, np.inf, -np.inf, 3e38, -3e38, 1e9, -1e-30, np.pi, -np.pi]
    points = np.random.default_rng(0).choice(values, (3, 200)).astype(np.float32)
    order, places, starts = interpolation.sort(points, (10, 12, 18), 6)
    cells = places // (plan.STEPS * plan.TICKS)
    assert (cells < (10, 12, 18)).all()
    assert sorted(order) == list(range(200))
    assert np.array_equal(np.diff(starts[:19]), np.bincount(cells[:, 2], minlength=18))


@pytest.mark.parametrize("backend", ["planewise", "finufft"])
@pytest.mark.parametrize(("value", "message"), [(np.nan, "NaN"), (-np.inf, "infinite"), (1e30, "wrap round")])
def test_points_that_are_spoilt_after_a_plan_was_made_are_refused(backend, value, message):
    nufft, x = NUFFT(random_trajectory(9, CUBE).float(), CUBE, backend), random_complex(*CUBE, **SINGLE)
    y = nufft(x)
    nufft.points[1, 4] = value
    for apply, values in ((nufft, x), (nufft.H, y)):
        with pytest.raises(ReconError, match=message):
            apply(values)


def test_points_that_are_moved_after_a_plan_was_made_are_followed(calls):
    k, x = random_trajectory(9, CUBE).float(), random_complex(*CUBE, **SINGLE)
    nufft = NUFFT(k, CUBE)
    nufft(x)
    nufft.points.neg_()
    assert relative_error(nufft(x), NUFFT(-k, CUBE)(x)) < 1e-6


def test_arrays_that_do_not_fit_the_plan_are_refused():
    nufft = NUFFT(random_trajectory(9, CUBE).float(), CUBE)
    coils, x, y = CoilSensing(torch.ones(2, *CUBE, **SINGLE)), torch.ones(CUBE, **SINGLE), torch.ones(2, 9)
    both, coils.maps = nufft @ coils, coils.maps[:, 1:]
    for apply, values in ((both, x), (both.H, y.to(x))):
        with pytest.raises(ReconError, match=r"not \(15, 16, 16\)"):
            apply(values)
    with pytest.raises(ReconError, match=r"points of shape \(3, samples\)"):
        NUFFT._from_points(nufft.points[:2], CUBE, "planewise", 1e-3)(x)
    nufft.points.resize_(3, 20).zero_()
    with pytest.raises(ReconError, match=r"samples of shape \(20,\)"):
        nufft.H(y)


def test_weights_in_double_precision_do_not_reach_the_kernels():
    nufft, maps = NUFFT(random_trajectory(9, CUBE).float(), CUBE), random_complex(2, *CUBE, **SINGLE)
    y, weighted = random_complex(2, 9, **SINGLE), DensityWeighting(torch.full((9,), 4.0).double()) @ nufft
    assert relative_error((weighted @ CoilSensing(maps)).H(y), 2 * (maps.conj() * nufft.H(y)).sum(0)) < 1e-5


@pytest.mark.parametrize(
    ("samples", "size", "taken"), [(2**32, 2**15, True), (2**32 + 1, 16, False), (9, 2**15 + 1, False)]
)
def test_what_32_bits_cannot_number_is_left_to_a_library(samples, size, taken):
    backend, points = load_backend("planewise", torch.device("cpu")), torch.zeros(1).expand(3, samples)
    assert backend.takes_maps(torch.ones(1, **SINGLE), Transform(points, (8, size, 8), 1e-3, True)) == taken


def test_the_longest_axis_has_room_for_its_places():
    shape = (interpolation.LONGEST_AXIS, 8, 8)
    # These begin in the fine grid's last cells, whose places need all 32 bits.
    points, x = torch.zeros(3, 2), torch.zeros(shape, **SINGLE)
    points[0], x[100, 4, 4] = torch.tensor([-(2.0**-10), 2.0**-12]), math.sqrt(x.numel())
    wanted = np.exp(-1j * points[0].double().numpy() * (100 - shape[0] // 2))
    assert relative_error(NUFFT._from_points(points, shape, "planewise", 1e-3)(x), wanted) < 5e-3


@pytest.mark.parametrize("seed", range(24))
@torch.no_grad()
def test_a_warp_is_that_of_torch_and_touches_nothing_else(seed, calls):
    random = np.random.default_rng(seed)
    shape = (*random.choice([1, 2, 3, 7, 9, 13], 2).tolist(), separable_kernels.VOXELS + seed)
    field = random.choice([0.3, 3, 40]) * random.normal(size=(3, *random.integers(1, 6, 3)))
    # Whole steps, and the furthest that are allowed.
    field = field.round() if seed % 3 == 0 else field + 800 * (seed % 4 - 1.5) / 1.5
    warp, x = SeparableWarp(shape, torch.from_numpy(field)), random_complex(2, *shape)
    for adjoint, apply in enumerate((warp, warp.H)):
        found = apply(disguised(x.to(torch.complex64), random))
        assert relative_error(found, warp._in_torch(x, adjoint)) < 1e-3
    assert calls == {"warp": 2, "add_transposed": 2}


@pytest.mark.parametrize(("value", "message"), [(np.nan, "NaN"), (np.inf, "infinite"), (-1e30, "reach")])
@torch.no_grad()
def test_displacements_that_are_spoilt_in_place_are_refused(value, message):
    beat, x = CardiacWarp((1, 1, *CUBE), torch.zeros(1, 3, 2, 2, 2)), torch.ones(1, 1, *CUBE, **SINGLE)
    beat(x)
    beat.displacement[0, 2] = value
    for apply in (beat, beat.H):
        with pytest.raises(ReconError, match=f"{message}.*displacements|displacements {message}"):
            apply(x)


def test_a_warp_by_its_series_refuses_nan_and_takes_any_finite_step(calls):
    warp, x = Warp(torch.zeros(3, *CUBE)), random_complex(*CUBE, **SINGLE)
    warp.displacement[0, 3, 3, 3] = 3e38
    assert warp(x).isfinite().all()
    warp.displacement[0, 3, 3, 3] = np.nan
    with pytest.raises(ReconError, match="NaN or infinite values in the displacements"):
        warp(x)


@pytest.mark.parametrize("knots", [(2, 4, 4, 4), (3, 0, 4, 4), (3, 4, 4)])
def test_knots_of_another_shape_are_refused(knots):
    with pytest.raises(ReconError, match="knots"):
        SeparableWarp(CUBE, torch.zeros(knots))
