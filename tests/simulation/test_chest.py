import numpy as np
import pytest
from scipy import ndimage

from recon.simulation.canvas import Canvas
from recon.simulation.chest import Chest
from recon.simulation.heart import Heart
from recon.simulation.subjects import SUBJECTS, choose_subject


def test_solids_have_their_closed_form_volumes():
    egg, capsule = Canvas(80, 80), Canvas(80, 80)
    egg.ellipsoid(
        1, [3, -2, 1], [15, 20, 30], np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0], 12
    )
    capsule.tube(1, [[-10, -10, 0], [20, 10, 15]], 9)
    assert egg.image.sum() == pytest.approx(2 / 3 * np.pi * 15 * 20 * 42, rel=0.01)
    assert capsule.image.sum() == pytest.approx(np.pi * 81 * (np.linalg.norm([30, 20, 15]) + 12), rel=0.01)


@pytest.mark.parametrize("subject", [*SUBJECTS.values(), choose_subject(3, 1), choose_subject(4, 2)])
def test_the_drawn_cavity_has_the_stated_ejection_fraction(subject):
    chest = Chest(subject, 96, 192)
    full, empty = (chest.masks(contraction, 0)["lv"] for contraction in (0, 1))
    assert 1 - empty.sum() / full.sum() == pytest.approx(subject.ejection_fraction, abs=0.01)
    assert chest.image(0, 0)[full].mean() > 0.9
    assert np.median(chest.image(1, 0)[full & ~empty]) == pytest.approx(subject.myocardium, abs=0.02)


def test_the_cavity_is_open_to_the_atrium_and_the_aorta():
    chest = Chest(SUBJECTS[1], 110, 220)
    labels, _ = ndimage.label(chest.image(0, 0) > 0.95)
    pool = labels == labels[tuple(np.rint(Heart(SUBJECTS[1], 0, 0).lv_centre / 2 + 55).astype(int))]
    assert pool.sum() > 1.5 * chest.masks(0, 0)["lv"].sum()
    assert pool[:, :, 55 + 38].any()


def test_inspiration_lowers_the_heart_and_leaves_the_spine():
    chest = Chest(SUBJECTS[1], 110, 220)
    out, inhaled = (2 * np.array(ndimage.center_of_mass(chest.masks(0, mm)["heart"])) for mm in (0, 10))
    np.testing.assert_allclose(inhaled - out, [0, -3, -10], atol=0.2)
    assert out[0] > 110  # on the patient's left
    np.testing.assert_array_equal(chest.image(0, 0)[53:57, 83:], chest.image(1, 10)[53:57, 83:])


def test_variations_are_seeded_and_differ():
    assert choose_subject(2, 7) == choose_subject(2, 7)
    assert len({choose_subject(number, seed) for number in SUBJECTS for seed in (None, 0, 1)}) == 15
