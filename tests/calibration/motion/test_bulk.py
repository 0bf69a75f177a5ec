"""Shifts of the whole body and fading, against those that were put in."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import recon
from recon.calibration.motion.bulk import estimate_bulk_motion, find_steps
from recon.model.notes import of_shifts
from tests.ball import ball_scan, quick_settings
from tests.calibration.motion.patient import SECONDS, breath, disturbed, patient
from tests.dense import relative_error
from tests.gating.test_centres import TIME_S, lifeless, living, phantom
from tests.gating.test_pilot_tone import assert_follows

SMALL = {"size": 16, "shots": 600}


@pytest.mark.parametrize(
    "shifts",
    [
        [(24, (4, -3, 9))],
        [(6, (-5, 0, 0))],
        [(9, (0, 6, -14)), (21, (3, 0, 4)), (33, (-3, -6, 10))],
    ],
    ids=["once", "sideways and early", "and back again"],
)
def test_a_patient_who_shifts_and_fades_is_brought_back_to_the_start(shifts):
    still = patient(**SMALL)
    moved = disturbed(still, shifts, fade=0.3)
    motion = estimate_bulk_motion(moved)
    found = of_shifts(motion, moved)["shifts"]
    assert [each["time_s"] for each in found] == pytest.approx([at for at, _ in shifts], abs=0.1)
    assert np.allclose([each["shift_lps_mm"] for each in found], [by for _, by in shifts], atol=0.6)
    assert motion.signal_lost == pytest.approx(0.3, abs=0.02)
    kept = np.setdiff1d(np.arange(still.readouts), motion.unfit)
    assert len(kept) > 0.95 * still.readouts
    assert relative_error(motion.undone_in(moved).samples[kept] / 0.7**0.5, still.samples[kept]) < 0.02


@pytest.mark.slow
@pytest.mark.parametrize(
    "shifts",
    [
        [(2.5, (4, -3, 9))],
        [(118.2, (0, 0, -8))],
        [(36, (6, -3, 12)), (41, (-6, 3, -12))],
        [(50, (0, 9, 0)), (52, (0, -9, 0))],
        [(70, (15, 1, 0)), (75, (-15, -1, 0))],
    ],
    ids=["at the start", "at the end", "for half a breath", "for a moment", "further than any breath"],
)
def test_a_brief_position_is_told_from_slow_breaths(shifts):
    still = patient(**SMALL, depth=1.5)
    slow = replace(still, time_s=3 * still.time_s)
    found = of_shifts(estimate_bulk_motion(disturbed(slow, shifts)), slow)["shifts"]
    assert [each["time_s"] for each in found] == pytest.approx([at for at, _ in shifts], abs=0.2)
    assert np.allclose([each["shift_lps_mm"] for each in found], [by for _, by in shifts], atol=1)


@pytest.mark.slow
@pytest.mark.parametrize("how", [{"depth": 0}, {"depth": 1.5}, {"held_after": 26}], ids=str)
def test_breathing_and_a_held_breath_are_no_shift(how):
    scan = patient(**SMALL, **how)
    motion = estimate_bulk_motion(scan)
    assert motion.undone_in(scan) is scan
    assert not len(motion.unfit)


@pytest.mark.slow
def test_slow_breaths_under_a_slow_heartbeat_are_no_shifts(reference_scan):
    path = reference_scan("--matrix", 24, "--heart-rate", 40, "--breath-rate", 5, "--seed", 4)
    assert estimate_bulk_motion(recon.read_scan(path)).shifts_mm is None


def test_readouts_that_no_shift_brings_back_are_left_out():
    scan = disturbed(patient(**SMALL), [(30, (8, 0, 0))])
    late = scan.time_s >= 30
    mirrored = replace(scan, samples=np.where(late[:, None, None], scan.samples.conj(), scan.samples))
    left_out = np.isin(np.arange(scan.readouts), estimate_bulk_motion(mirrored).unfit)
    assert left_out[late].mean() > 0.95
    assert left_out[~late].mean() < 0.05


@pytest.mark.slow
def test_a_shift_is_reported_in_the_patients_axes_and_leaves_the_gating_as_it_was():
    axes = Rotation.from_euler("z", 90, degrees=True).as_matrix()
    still = patient(**SMALL)
    still = replace(still, geometry=replace(still.geometry, axes=axes))
    settings = quick_settings(0)
    settings.gating.cardiac_bins = 1
    result = recon.reconstruct(disturbed(still, [(17, (6, 0, 12))], fade=0.25), settings)
    [shift] = result.facts["corrections"]["shifts"]["shifts"]
    assert shift["shift_lps_mm"] == pytest.approx([0, 6, 12], abs=0.6)
    used = result.gating.respiratory_bin >= 0
    assert 0.8 < used.mean() < 0.9
    assert np.corrcoef(result.gating.respiratory_bin[used], breath(still.time_s)[used])[0, 1] > 0.9


def test_a_patient_who_is_gated_by_the_spokes_alone_is_followed_too():
    (still, truth), shift = living(), np.array([4, -3, 9])
    assert estimate_bulk_motion(still).undone_in(still) is still
    turn = np.exp(-2j * np.pi * (still.trajectory @ shift) / phantom.FOV * (TIME_S >= 14)[:, None])
    fading = 0.75 ** (TIME_S / TIME_S[-1])[:, None]
    moved = replace(still, samples=(still.samples * (turn * fading)[:, None]).astype("c8"))
    motion = estimate_bulk_motion(moved)
    [found] = of_shifts(motion, moved)["shifts"]
    assert found["time_s"] == pytest.approx(14, abs=0.1)
    assert found["shift_lps_mm"] == pytest.approx(shift, abs=0.6)
    assert motion.signal_lost == pytest.approx(0.25, abs=0.02)
    assert_follows(recon.gate(motion.undone_in(moved)), truth)


@pytest.mark.parametrize("case", ["runs out", "is triggered", "shows no motion"])
def test_spokes_that_will_not_be_gated_are_left_alone(case):
    scan = lifeless("golden means", matrix=16) if case == "shows no motion" else living()[0]
    left = 0.2 if case == "runs out" else 0.75
    scan = replace(scan, samples=(scan.samples * left ** (TIME_S / TIME_S[-1])[:, None, None]).astype("c8"))
    if case == "is triggered":
        scan = replace(scan, time_s=TIME_S + np.arange(scan.readouts) // 30 * 0.7)
    motion = estimate_bulk_motion(scan)
    assert motion.obstacle == "not_free_running" and motion.undone_in(scan) is scan


def test_a_scan_that_is_not_free_running_is_left_alone():
    scan = ball_scan(time_s=np.linspace(0, SECONDS, 600))
    fading = disturbed(scan, fade=0.8)
    assert estimate_bulk_motion(fading).undone_in(fading) is fading


@pytest.mark.parametrize("seed", range(5))
def test_slow_deep_breaths_that_move_everything_are_no_steps(seed):
    random, time = np.random.default_rng(seed), np.arange(0, 120, 0.3)
    positions = breath(time * 0.5 + 9 * random.random())[:, None] * [0, -3, -12]
    positions += random.normal(0, 0.2, positions.shape)
    assert find_steps(positions, time) == []
    assert find_steps(positions + (time >= 45)[:, None] * [4, 0, 0], time) == [150]
