"""The project's own transform, against a direct sum."""

import pytest
import torch

from recon.operators import NUFFT, CoilSensing
from recon.operators.backends import planewise
from tests.dense import fourier_matrix, random_complex, random_trajectory, relative_error

SINGLE = {"dtype": torch.complex64}


@pytest.fixture(autouse=True)
def _at_any_size(monkeypatch):
    monkeypatch.setattr(planewise, "_FEWEST_VOXELS", 0)


@pytest.mark.parametrize(("tolerance", "limit"), [(1e-3, 1e-3), (1e-2, 2e-2)])
@pytest.mark.parametrize("shape", [(8, 8, 8), (9, 21, 11), (36, 10, 15), (12, 24, 40)])
def test_both_directions_are_the_direct_sum_up_to_the_edge_of_the_band(shape, tolerance, limit):
    corners = torch.cartesian_prod(*(torch.tensor([-0.52, 0, 0.5]) * size for size in shape))
    k = torch.cat([random_trajectory(60, shape).float(), corners])
    nufft, dense = NUFFT(k, shape, "planewise", tolerance), fourier_matrix(k.double(), shape)
    x, y = random_complex(*shape, **SINGLE), random_complex(len(k), seed=1, **SINGLE)
    assert relative_error(nufft(x), dense @ x.numpy().ravel()) < limit
    assert relative_error(nufft.H(y).flatten(), dense.conj().T @ y.numpy()) < limit
    assert complex((y.conj() * nufft(x)).sum()) == pytest.approx(complex((nufft.H(y).conj() * x).sum()), 1e-4)


def test_coil_maps_are_applied_on_the_way():
    shape = (10, 9, 13)
    nufft, maps = NUFFT(random_trajectory(50, shape).float(), shape), random_complex(3, *shape, **SINGLE)
    x, y = random_complex(*shape, seed=1, **SINGLE), random_complex(3, 50, seed=2, **SINGLE)
    both = nufft @ CoilSensing(maps)
    assert relative_error(both(x), nufft(maps * x)) < 1e-5
    assert relative_error(both.H(y), (maps.conj() * nufft.H(y)).sum(0)) < 1e-5


def test_the_number_of_threads_changes_no_bit():
    shape, before, results = (40, 48, 64), torch.get_num_threads(), []
    nufft, x = NUFFT(random_trajectory(90000, shape).float(), shape), random_complex(*shape, **SINGLE)
    try:
        for threads in (1, 3):
            torch.set_num_threads(threads)
            results.append(nufft.H(nufft(x)))
    finally:
        torch.set_num_threads(before)
    assert torch.equal(*results)
