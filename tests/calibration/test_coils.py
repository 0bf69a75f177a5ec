import tracemalloc

import numpy as np
import pytest
import torch

from recon.calibration.channels import compression_matrix, virtual_coil_matrix, whitening_matrix
from recon.calibration.coil_maps import estimate_maps, resize_maps
from recon.io.scan.grids import interpolate
from recon.operators.resample import fourier_resize
from recon.settings import CoilSettings
from tests.dense import random_complex, relative_error


def gaussian(*shape, seed):
    return random_complex(*shape, seed=seed).numpy()


def test_two_virtual_coils_keep_all_of_two_sources():
    mixtures = gaussian(8, 2, seed=1) @ (gaussian(2, 500, seed=2) + 3)  # a mean, which is signal too
    matrix = compression_matrix(mixtures, CoilSettings(energy=0.999999))
    assert matrix.shape == (2, 8)
    assert np.linalg.norm(matrix @ mixtures) == pytest.approx(np.linalg.norm(mixtures))


def test_whitening_gives_unit_covariance_and_drops_a_dead_channel():
    mixing = np.eye(5) + 0.3 * gaussian(5, 5, seed=1)
    mixing[2] = 0
    matrix = whitening_matrix(1e-9 * mixing @ gaussian(5, 40_000, seed=2))
    white = matrix @ (1e-9 * mixing)
    assert np.allclose(white @ white.conj().T, np.eye(4), atol=0.03)


def test_the_level_of_the_noise_scan_does_not_matter():
    """As when it was taken with another dwell time."""
    samples, noise = gaussian(4, 300, seed=1), gaussian(4, 4, seed=2) @ gaussian(4, 300, seed=3)
    first, second = (virtual_coil_matrix(samples, level * noise, CoilSettings()) for level in (1, 3))
    assert relative_error(abs(first @ samples), abs(second @ samples)) < 1e-9


@pytest.mark.slow
def test_many_samples_need_only_a_few_copies_of_themselves():
    samples = gaussian(32, 200_000, seed=1).astype(np.complex64)
    tracemalloc.start()
    virtual_coil_matrix(samples, samples[:, :4000], CoilSettings())
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * samples.nbytes


def smooth_coils(size):
    position = (torch.arange(size) - size // 2) / size
    x, y, z = torch.meshgrid(position, position, position, indexing="ij")
    coils = torch.stack([1.5 + x, (1 - x + y) * torch.exp(2j * z), (1 + z) * torch.exp(-1j * y)])
    return coils / torch.linalg.vector_norm(coils, dim=0), x**2 + y**2 + z**2 < 0.15


def test_estimated_maps_are_the_coils_whatever_the_objects_phase():
    (coarse, inside), (fine, within) = smooth_coils(24), smooth_coils(37)
    maps = estimate_maps(coarse * inside * random_complex(24, 24, 24, dtype=torch.complex64).sgn())
    assert relative_error(resize_maps(maps, (37, 37, 37))[:, within], fine[:, within]) < 0.02


@pytest.mark.parametrize(("old", "new"), [(8, 16), (9, 17), (16, 8), (17, 9), (8, 15)])
def test_resampling_keeps_the_centre_in_place(old, new):
    def along_y(function, size):
        return function((torch.arange(size) - size // 2) / size).reshape(1, size, 1).to(torch.complex64)

    def wave(y):
        return torch.exp(-4j * torch.pi * y) + torch.cos(2 * torch.pi * y)

    assert relative_error(fourier_resize(along_y(wave, old), (1, new, 1)), along_y(wave, new)) < 1e-5
    ramp = interpolate(along_y(torch.clone, old), (1, new, 1))
    assert relative_error(ramp[:, 2:-2], along_y(torch.clone, new)[:, 2:-2]) < 1e-5
