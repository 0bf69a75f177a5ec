"""The heart's respiratory motion, against the closed form that it was put into."""

from functools import cache
from unittest.mock import patch

import numpy as np
import pytest

import recon
from recon.calibration import roi
from recon.settings import CorrectionSettings
from recon.workflows.config.composing import load_settings
from tests.ball import quick_settings
from tests.calibration.motion.patient import (
    BEAD,
    FOV,
    HEART,
    STILL,
    TRAVEL,
    breath,
    centre_of,
    patient,
    true_gating,
)
from tests.dense import relative_error

SIZE = 28
VOXEL = FOV / SIZE


@cache
def solved(motion=True, states=4, **how):
    scan = patient(**how)
    settings = quick_settings(8, corrections=CorrectionSettings(False, False, False, False, motion))
    # The bead does not beat, and lies further from what does than a heart's own parts.
    with patch.object(roi, "_LEAST_MM", 135):
        result = recon.reconstruct(scan, settings, true_gating(scan, states))
    size = scan.geometry.matrix[0]
    return result, result.image.abs().numpy() / (FOV**3 / size**1.5)


def depths():
    scan = patient()
    states = true_gating(scan).respiratory_bin
    return np.array([breath(scan.time_s)[states == state].mean() for state in range(4)])


def distance_from(place):
    return np.linalg.norm((np.stack(np.indices((SIZE,) * 3), -1) - SIZE // 2) * VOXEL - place, axis=-1)


def bead_energy(image, depth, stretch=0.0):
    """It falls with blur, wherever the bead lies between the voxels."""
    place = HEART + depth * TRAVEL + (BEAD - HEART) * [1, 1, 1 + stretch * depth]
    return np.square(image.mean(0)[distance_from(place) < 13] - 0.3).sum()


def test_the_motion_is_measured_in_millimetres_in_three_directions():
    facts = solved()[0].facts["corrections"]["motion"]
    assert np.allclose(facts["states_lps_mm"], np.outer(depths() - depths()[0], TRAVEL), atol=0.6)
    assert facts["travel_lps_mm"] == pytest.approx(TRAVEL, abs=1)
    assert not facts["deformed"]
    assert "chest wall" in facts["note"]


def test_each_state_shows_the_heart_where_it_was_and_the_chest_at_rest():
    image = solved()[1].mean(0)
    for state, depth in enumerate(depths()):
        place = HEART + depth * TRAVEL
        assert centre_of(image[state], place + BEAD - HEART, 13) == pytest.approx(place + BEAD - HEART, abs=1)
        assert centre_of(image[state], STILL, 22) == pytest.approx(STILL, abs=0.5)


@pytest.mark.slow
def test_detail_in_the_deepest_state_is_sharper_than_without():
    on, off = (bead_energy(solved(motion)[1][:, 3], depths()[3]) for motion in (True, False))
    assert on > 1.04 * off
    assert on == pytest.approx(bead_energy(solved()[1][:, 0], depths()[0]), rel=0.1)


@pytest.mark.slow
def test_states_that_share_their_data_flicker_little_more_than_those_that_do_not():
    beside_heart = abs(distance_from(HEART) - 44) < 6
    on, off = (solved(motion)[1][:, 0, beside_heart].var(0).mean() ** 0.5 for motion in (True, False))
    assert on < 1.4 * off


@pytest.mark.slow
def test_most_of_a_change_of_filling_with_the_breath_survives_the_sharing():
    gained = (solved(filling=1)[1] - solved()[1]).mean(0) * VOXEL**3
    seen = [gained[state][distance_from(HEART + depths()[state] * TRAVEL) < 36].sum() for state in (0, 3)]
    radii = np.array([28, 22, 22])
    true = [4 / 3 * np.pi * np.mean((radii + depths()[state]) ** 3) for state in (0, 3)]
    assert np.diff(seen) / np.diff(true) == pytest.approx(0.85, abs=0.04)


@pytest.mark.slow
def test_one_state_shows_end_expiration_from_all_readouts():
    assert load_settings(recon.RunSettings, ["experiment=fast"]).gating.respiratory_bins == 1
    (result, image), plain = solved(states=1), solved(False, states=1)[1]
    assert np.array_equal(result.gating.respiratory_bin, np.where(patient().navigator, -1, 0))
    assert centre_of(image[:, 0].mean(0), BEAD, 13) == pytest.approx(BEAD, abs=0.7)
    wanted = solved()[1][:, :1]
    assert relative_error(image, wanted) < 0.5 * relative_error(plain, wanted)


@pytest.mark.slow
def test_a_heart_that_stretches_is_warped_and_is_as_sharp_as_one_that_does_not():
    stretch, depth = 0.2, depths()[3]
    result, image = solved(True, stretch=stretch)
    assert result.facts["corrections"]["motion"]["deformed"]
    place = HEART + depth * TRAVEL + (BEAD - HEART) * [1, 1, 1 + stretch * depth]
    assert centre_of(image[:, 3].mean(0), place, 13) == pytest.approx(place, abs=VOXEL / 4)
    on, off = (bead_energy(solved(each, stretch=stretch)[1][:, 3], depth, stretch) for each in (True, False))
    assert on > off
    assert on / (1 + stretch * depth) == pytest.approx(bead_energy(solved()[1][:, 3], depth), rel=0.07)


@pytest.mark.slow
def test_a_signal_that_moves_no_heart_corrects_nothing():
    (result, image), plain = solved(depth=0), solved(False, depth=0)[1]
    assert not result.facts["corrections"]["motion"]["applied"]
    assert relative_error(image, plain) < 0.02
