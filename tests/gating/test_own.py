"""A gating that is made by hand, the user's own respiratory signal, and soft bins."""

from dataclasses import replace

import numpy as np
import pytest

import recon
from recon.gating import Gating, GatingSettings, gate
from recon.io.tables import read_respiration
from recon.model.gated import gate_scan
from tests.ball import ball_scan
from tests.calibration.motion.patient import breath, patient


@pytest.mark.parametrize(
    ("cardiac", "respiratory", "named"),
    [
        ([0, 1, 2], [0, 0, 0], "cardiac_bin is 2 at readout 2"),
        ([0, 0, 1], [0, 3, 0], "respiratory_bin is 3 at readout 1"),
        ([0, -2, 1], [0, 0, 0], "cardiac_bin is -2"),
        ([0, 0.5, 1], [0, 0, 0], "cardiac_bin is 0.5"),
        ([0, np.nan, 1], [0, 0, 0], "cardiac_bin is nan"),
        ([0, 1, 1], [0, -1, 0], "its respiratory_bin is -1"),
        ([0, 1, 1], [0, 0], "each of 3 readouts"),
    ],
)
def test_bins_out_of_range_are_refused(cardiac, respiratory, named):
    with pytest.raises(recon.ReconError, match=named):
        Gating("mine", np.array(cardiac), np.array(respiratory), (2, 3))


def test_bins_in_any_type_sort_the_readouts_alike():
    wanted = [[0], [], [], [2]] + [[]] * 395 + [[3]]
    for kind in (list, np.int16, np.float32):
        cardiac, respiratory = kind([0, -1, 1, 199]), kind([0, 1, 1, 1])
        gating = Gating("mine", cardiac, respiratory, [200, 2])
        assert [rows.tolist() for rows in gating.frames()] == wanted
        assert gating.respiratory_bin[1] == -1


def test_bins_that_were_changed_later_are_checked_again():
    gating = gate(ball := ball_scan())
    gating.respiratory_bin[7] = 1
    with pytest.raises(recon.ReconError, match="at readout 7"):
        recon.prepare(ball, gating)


def test_a_belt_sorts_the_readouts_of_a_scan_without_si_readouts(tmp_path):
    ball, time = ball_scan(time_s=np.linspace(0, 20, 600)), np.arange(-1, 15, 0.04)
    np.savetxt(
        path := tmp_path / "belt.csv",
        np.c_[1e3 * time, 80 * breath(time) - 5],
        "%.3f",
        ";",
        header="Time (ms);Respiratory",
        comments="",
    )
    assert read_respiration(path)[:, 0] == pytest.approx(time)
    gating = gate_scan(ball, recon.RunSettings(respiratory_file=str(path)))
    used = gating.cardiac_bin >= 0
    assert (gating.method, gating.shape) == ("signal", (1, 4))
    assert np.array_equal(used, ball.time_s <= 15) and "misses 150 readouts" in gating.warnings[0]
    ranks = breath(ball.time_s[used]).argsort().argsort() * 4 // used.sum()
    assert np.mean(gating.respiratory_bin[used] == ranks) > 0.97


def test_a_signal_replaces_the_measured_one_and_a_wrong_sign_is_noticed():
    scan, triggers = patient(16, 600), np.arange(0, 41, 0.83)
    right, wrong = (gate(scan, None, triggers, sign * breath(scan.time_s)) for sign in (1, -1))
    used = right.cardiac_bin >= 0
    assert np.mean(right.respiratory_bin[used] == 3 - wrong.respiratory_bin[used]) > 0.99
    assert not right.warnings and "Check its sign" in wrong.warnings[0]


@pytest.mark.parametrize(
    ("signal", "named"),
    [
        (np.arange(5.0), "each of the 600 readouts"),
        (np.ones(600), "constant"),
        (np.c_[np.arange(0, 2e4, 40), np.arange(500)], "in seconds from the first readout"),
        (np.c_[np.arange(500, 520, 0.04), np.arange(500)], "in seconds from the first readout"),
        (np.c_[[0, 2, 1], [0, 1, 2]], "must ascend"),
    ],
)
def test_a_signal_that_does_not_fit_is_refused(signal, named):
    with pytest.raises(recon.ReconError, match=named):
        gate(ball_scan(time_s=np.linspace(0, 20, 600)), respiratory_signal=signal)


def test_soft_weights_fall_with_the_distance_from_each_bin():
    ball, settings = ball_scan(), GatingSettings(respiratory_bins=3, soft_width=0.5)
    weights = gate(ball, settings, respiratory_signal=np.arange(600.0) ** 3).respiratory_weights
    assert weights[100] == pytest.approx([1, np.exp(-1), 0], abs=1e-6)
    assert weights[300] == pytest.approx([np.exp(-1), 1, np.exp(-1)])
    assert "soft_width has no effect" in gate(ball, settings).warnings[0]
    with pytest.raises(recon.ReconError, match="between 0 and 1"):
        replace(gate(ball), respiratory_weights=np.full((600, 1), 2))
