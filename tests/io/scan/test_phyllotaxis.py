import numpy as np
import pytest

from recon.errors import ReconError
from recon.io.scan.phyllotaxis import VARIANTS, phyllotaxis


@pytest.mark.parametrize(
    ("shot", "segment", "polar", "azimuth"),
    [(0, 1, 0.266578, 137.507764), (1, 1, 0.376998, 275.015528), (0, 2, 27.137330, 112.958851)],
)
def test_angles_of_the_published_protocol(shot, segment, polar, azimuth):
    x, y, z = phyllotaxis(10362, 12)[12 * shot + segment]
    assert np.degrees([np.arccos(z), np.arctan2(y, x) % (2 * np.pi)]) == pytest.approx(
        [polar, azimuth], abs=1e-6
    )


def piecewise_polar_angle(n, m, variant):
    if variant == "original":
        return np.pi / 2 * (n / m) ** 0.5
    if variant == "uniform":
        return np.arccos(1 - n / m)
    if variant == "pole_to_pole":
        return np.pi / 2 * (2 * n / m) ** 0.5 if n <= m / 2 else np.pi - np.pi / 2 * (2 * (m - n) / m) ** 0.5
    start, sign, distance = [(0, 1, n), (1, -1, m / 2 - n), (1, 1, n - m / 2), (2, -1, m - n)][
        int(np.ceil(4 * n / m)) - 1
    ]
    return np.pi * (start + sign * (distance / m) ** 0.5)


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize("si_readout", [True, False])
def test_variants_follow_their_piecewise_definitions(variant, si_readout):
    shots, segments = 13, 5
    wanted = []
    for shot in range(shots):
        wanted += [[0, 0, 1]] * si_readout
        for segment in range(segments - si_readout):
            n = segment * shots + shot + 1
            polar = piecewise_polar_angle(n, shots * (segments - si_readout), variant)
            azimuth = np.radians(137.50776405) * n
            wanted.append([np.sin(polar) * np.cos(azimuth), np.sin(polar) * np.sin(azimuth), np.cos(polar)])
    np.testing.assert_allclose(phyllotaxis(shots, segments, variant, si_readout), wanted, atol=1e-7)


@pytest.mark.parametrize("arguments", [(0, 12), (10, 1), (10, 12, "spiral")])
def test_impossible_protocols_are_refused(arguments):
    with pytest.raises(ReconError):
        phyllotaxis(*arguments)
