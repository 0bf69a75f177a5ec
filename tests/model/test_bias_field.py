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


def test_an_image_of_air_gets_no_gain():
    gain = estimate_bias_field(np.zeros(HEART.shape), HEART).gain((7, 8, 9))
    assert abs(gain - 1).max() < 0.01
