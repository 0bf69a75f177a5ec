import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage
from skimage.metrics import normalized_root_mse

from recon.errors import ReconError
from recon.evaluation import find_phases, relative_error, ssim, ssim_at_phases
from recon.simulation import FrameSettings, simulate_frames


def pair(shape):
    rng = np.random.default_rng(0)
    reference = ndimage.gaussian_filter(rng.random(shape), 1)
    return reference + 0.03 * rng.normal(size=shape), reference


def test_relative_error():
    image, truth = pair((3, 2, 8, 9, 10))
    mask = truth[0, 0] > 0.5
    assert relative_error(image, truth) == pytest.approx(normalized_root_mse(truth, image))
    assert relative_error(image, truth, mask) == pytest.approx(
        normalized_root_mse(truth[..., mask], image[..., mask])
    )
    assert relative_error(1j * truth, truth) == pytest.approx(np.sqrt(2))
    assert relative_error(np.full(4, 100, "u1"), np.full(4, 200, "u1")) == pytest.approx(0.5)


@pytest.mark.parametrize("shape", [(14, 16, 13), (30, 25, 1)])
def test_ssim_is_wangs_formula_window_by_window(shape):
    image, reference = pair(shape)
    axes = reference.squeeze().ndim
    weights = np.exp(-((np.indices([11] * axes) - 5) ** 2).sum(0) / (2 * 1.5**2)).ravel()
    weights /= weights.sum()
    a, b = (
        sliding_window_view(np.pad(each.squeeze(), 5, "symmetric"), [11] * axes).reshape(-1, 11**axes)
        for each in (image, reference)
    )
    mean_a, mean_b = a @ weights, b @ weights
    a, b = a - mean_a[:, None], b - mean_b[:, None]
    c1, c2 = (0.01 * reference.max()) ** 2, (0.03 * reference.max()) ** 2
    luminance = (2 * mean_a * mean_b + c1) / (mean_a**2 + mean_b**2 + c1)
    structure = (2 * (a * b) @ weights + c2) / ((a**2 + b**2) @ weights + c2)
    local = (luminance * structure).reshape(reference.squeeze().shape)
    expected = local[(slice(5, -5),) * axes].mean()
    mask = reference > 0.5
    assert ssim(1e-6 * image, 1e-6 * reference) == pytest.approx(expected)
    assert ssim(image, reference, mask) == pytest.approx(local[mask.squeeze()].mean())


@pytest.mark.parametrize("measure", [ssim, relative_error])
def test_what_cannot_be_compared_is_refused(measure):
    image, truth = pair((12, 12, 12))
    for arguments in [
        (image, truth[:1]),
        (image, 0 * truth),
        (image, truth, truth > 9),
        (image, truth, truth[:3] > 0),
    ]:
        with pytest.raises(ReconError):
            measure(*arguments)


@pytest.fixture(scope="module")
def cine():
    return simulate_frames(FrameSettings(matrix=24, cardiac_frames=20, respiratory_frames=1)).truth.image()[
        :, 0
    ]


@pytest.mark.parametrize("start", [0, 7, 13])
def test_phases_are_found_wherever_the_beat_starts(cine, start):
    noisy = cine + 0.05 * np.random.default_rng(start).normal(size=cine.shape)
    rest, systole = ((np.array(find_phases(np.roll(noisy, -start, axis=0))) + start) % 20) / 20
    assert 0.35 <= systole <= 0.41
    assert 0.64 <= rest <= 0.84 or rest == 0


def test_ssim_at_phases_looks_at_each_phase(cine):
    spoilt = cine.copy()
    spoilt[6:10] = cine[0]
    result = ssim_at_phases(spoilt, cine)
    assert result.rest == pytest.approx(1)
    assert result.systole < 0.9
    with pytest.raises(ReconError, match="all alike"):
        find_phases(np.ones((4, 3, 3, 3)))
