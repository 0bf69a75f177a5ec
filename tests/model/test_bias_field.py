import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from recon.model.brightness import estimate_bias_field

X, Y, Z = np.ix_(*[np.linspace(-1, 1, 40)] * 3)
HEART = X**2 + Y**2 + Z**2 < 0.5**2


def tissues():
    """Blobs of three tissues with some texture, in a ball of air."""
    random = np.random.default_rng(1)
    kind, texture = (gaussian_filter(random.normal(size=HEART.shape), width) for width in (4, 1))
    values = np.array([0.3, 0.55, 1])[np.digitize(kind / kind.std(), [-0.4, 0.4])]
    return values * (1 + 0.04 * texture / texture.std()) * (X**2 + Y**2 + Z**2 < 0.9**2)


def spread(field):
    return np.percentile(field[HEART], 95) / np.percentile(field[HEART], 5)


@pytest.mark.slow
def test_the_fall_off_from_a_coil_is_evened_out_and_no_noise_is_raised_far():
    field = 2.5 / (1 + 0.3 * X**2 + (Y + 1.2) ** 2 + 0.2 * Z**2) ** 1.1
    gain = estimate_bias_field(tissues() * field, HEART).gain(HEART.shape).numpy()
    assert spread(field) > 2
    assert spread(field * gain) < 1.3
    assert gain.max() <= max(2, 1.4 * gain[HEART].max())


@pytest.mark.slow
def test_the_back_of_the_heart_is_raised_to_a_front_that_is_four_times_as_bright():
    field, front = np.exp(-1.9 * (Y + 0.3)) + 0 * X * Z, HEART & (Y < -0.2)
    gain = estimate_bias_field(tissues() * field, HEART, front).gain(HEART.shape).numpy()
    assert spread(field) > 4
    assert spread(field * gain) < 1.35
    assert np.median(gain[front]) == pytest.approx(1, abs=0.1)


@pytest.mark.slow
def test_an_even_image_stays_even():
    assert spread(estimate_bias_field(tissues(), HEART).gain(HEART.shape).numpy()) < 1.08


def child(size, depth, scale):
    """A small chest, a coil's shading, the heart, and the blood, the muscle, a lesion and the front wall.

    In the shaded image, the muscle at the front is as bright as the blood behind it.
    """
    x, y, z = np.meshgrid(
        *[(np.arange(n) - n // 2) * 2 / size / scale for n in (size, size, depth)], indexing="ij"
    )
    body, middle = np.hypot(x / 1.2, y), np.sqrt(x**2 + (y + 0.2) ** 2 + z**2)
    heart, wall = middle < 0.62, (body > 0.84) & (body < 1) & (abs(z) < 1)
    blood = (middle < 0.45) & (abs(x) > 0.06)
    lesion = np.sqrt((x - 0.53) ** 2 + (y + 0.2) ** 2 + z**2) < 0.09
    tissue = np.select([blood, lesion, heart, wall], [1, 0.8, 0.45, 1.6], 0.03)
    field = np.exp(-1.9 * (y.clip(-1, 0.4) + 0.2) - 0.3 * x**2)
    return (
        gaussian_filter(tissue, 0.5),
        field,
        heart,
        (blood, heart & ~blood & ~lesion, lesion, wall & (y < -0.8)),
    )


@pytest.mark.parametrize(
    ("shape", "limit"),
    [((64, 64, 0.5), 1.2), ((64, 1, 0.8), 1.2), ((32, 32, 0.9), 1.4)],
    ids=["volume", "slice", "coarse"],
)
def test_a_small_heart_behind_bright_fat_is_evened_out_and_keeps_its_contrast(shape, limit):
    tissue, field, heart, (blood, *others) = child(*shape)
    left = field * estimate_bias_field(tissue * field, heart).gain(heart.shape).numpy()
    assert np.divide(*np.percentile(field[heart], [95, 5])) > 4
    assert np.divide(*np.percentile(left[heart], [95, 5])) < limit
    muscle, lesion, wall = (left[part].mean() / left[blood].mean() for part in others)
    assert (muscle, lesion) == pytest.approx((1, 1), abs=0.1)
    # The wall is too thin for pairs, so its gain rests on how the field goes on.
    assert 0.8 < wall < limit**2


def test_rounding_errors_in_the_image_stay_small_in_the_gain():
    image = tissues() * np.exp(-Y)
    rounded = image * (1 + 1e-6 * np.random.default_rng(2).normal(size=image.shape))
    first, second = (estimate_bias_field(each, HEART).gain(HEART.shape) for each in (image, rounded))
    assert abs(first / second - 1)[HEART].max() < 1e-4


def test_an_image_of_air_gets_no_gain():
    gain = estimate_bias_field(np.zeros(HEART.shape), HEART).gain((7, 8, 9))
    assert abs(gain - 1).max() < 0.01
