from dataclasses import replace

import numpy as np
import pytest

from recon.errors import ReconError
from recon.gating import GatingSettings, gate
from tests.gating.patient import MATRIX, OnDemand, breathing_correlation, patient, spokes


@pytest.fixture(scope="module")
def subject():
    return patient(seconds=25)


def without_si(scan):
    unit, radius = spokes(scan.readouts // 12, 12, si=False), np.arange(-MATRIX, MATRIX)[:, None] / 2
    trajectory = OnDemand(scan.trajectory.shape, lambda rows: unit[rows, None] * radius)
    return replace(scan, trajectory=trajectory, navigator=np.zeros(scan.readouts, bool))


def test_none_is_one_frame_without_si_readouts_or_transient(subject):
    gating = gate(subject.scan, GatingSettings(mode="none"))
    (rows,) = gating.frames()
    assert gating.method == "none"
    assert not np.isin(rows, subject.si_rows).any()
    # The excess exp(-t / 0.4 s) falls to 3 % at 1.4 s.
    assert 0.9 < subject.scan.time_s[rows[0]] < 2


@pytest.mark.parametrize("source", ["ecg", "triggers"])
def test_given_triggers_divide_each_beat_evenly_where_no_beat_is_seen(source):
    subject = patient(seconds=30, heart=0)
    if source == "ecg":
        gating = gate(
            replace(subject.scan, ecg_triggers_s=subject.beats_s), GatingSettings("ecg", cardiac_bins=10)
        )
    else:
        shuffled = np.concatenate([subject.beats_s[::-1], subject.beats_s[:3]])
        gating = gate(subject.scan, GatingSettings(cardiac_bins=10), shuffled)
    used = gating.cardiac_bin >= 0
    phase = np.interp(subject.scan.time_s, subject.beats_s, np.arange(len(subject.beats_s))) % 1
    assert (gating.method, gating.shape) == (source, (10, 4))
    assert np.array_equal(gating.triggers_s, subject.beats_s)
    assert np.array_equal(gating.cardiac_bin[used], (10 * phase[used]).astype(int))
    assert breathing_correlation(gating, subject) > 0.88


@pytest.fixture(scope="module")
def lifeless():
    return without_si(patient(seconds=12, heart=0, breath_mm=0).scan)


def test_ecg_without_si_readouts_or_breathing_has_one_respiratory_bin(subject, lifeless):
    scan = replace(lifeless, ecg_triggers_s=subject.beats_s)
    gating = gate(scan, GatingSettings("ecg"))
    assert gating.shape == (17, 1)
    assert "Breathing is not resolved" in gating.warnings[0]
    assert "gating=ecg" in gate(scan).warnings[0]


def test_auto_falls_back_on_the_ecg_and_self_does_not():
    silent = patient(seconds=25, heart=0)
    scan = replace(silent.scan, ecg_triggers_s=silent.beats_s)
    assert gate(scan).method == "ecg"
    assert gate(scan, GatingSettings("self")).shape == (1, 4)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: patient(seconds=40, heart=0, breath_mm=0).scan, "No usable cardiac or respiratory"),
        (lambda: patient(seconds=40, noise=30).scan, "No usable cardiac or respiratory"),
        (lambda: patient(seconds=3).scan, "at least"),
        (lambda: replace(patient(seconds=8).scan, time_s=None), "time stamps"),
    ],
)
def test_without_a_signal_auto_is_static_and_self_refuses(make, cause):
    scan = make()
    gating = gate(scan)
    assert (gating.method, gating.shape) == ("none", (1, 1))
    assert cause in gating.warnings[0]
    with pytest.raises(ReconError, match=cause):
        gate(scan, GatingSettings("self"))


def test_a_scan_of_zeros_is_static(subject):
    shape = subject.scan.samples.shape
    zeros = OnDemand(shape, lambda rows: np.zeros((len(rows), *shape[1:]), np.complex64))
    assert gate(replace(subject.scan, samples=zeros, screening=None)).method == "none"


def test_without_si_readouts_or_motion(lifeless):
    gating = gate(lifeless)
    assert gating.method == "none" and "no heartbeat or breathing" in gating.warnings[0]
    with pytest.raises(ReconError, match="no SI readouts"):
        gate(lifeless, GatingSettings("self"))


def test_flagged_readouts_that_are_no_si_line_stay_out_of_the_image(subject):
    gating = gate(replace(without_si(subject.scan), navigator=subject.scan.navigator))
    assert gating.method == "spoke_centres"
    assert np.all(gating.cardiac_bin[subject.si_rows] == -1)


def test_settings_choose_the_bins_and_the_start(subject):
    gating = gate(subject.scan, GatingSettings(cardiac_bin_ms=95, respiratory_bins=3, startup_s=5))
    assert gating.shape == (9, 3)
    assert 5 <= subject.scan.time_s[gating.cardiac_bin >= 0][0] < 6.5


def test_the_scans_own_bins_are_kept_and_an_empty_one_is_reported(subject):
    bins = np.stack([np.arange(subject.scan.readouts) % 2 * 2, np.zeros(subject.scan.readouts, int)], 1)
    bins[5, 1] = -1
    gating = gate(replace(subject.scan, bins=bins))
    assert (gating.method, gating.shape) == ("binned", (3, 1))
    assert list(gating.cardiac_bin[:7]) == [0, 2, 0, 2, 0, -1, 0]
    assert "1 of 3 frames" in gating.warnings[0]
    with pytest.raises(ReconError, match="whole numbers"):
        gate(replace(subject.scan, bins=bins + 0.5))


@pytest.mark.parametrize(
    ("triggers", "cause"),
    [
        (np.arange(10, 25000, 800.0), "not a heartbeat"),
        (np.arange(36000, 36025.0), "no whole beat"),
        ([1.0, np.nan, 3.0], "finite"),
        ([], "no whole beat"),
    ],
)
def test_unusable_triggers_are_refused(subject, triggers, cause):
    with pytest.raises(ReconError, match=cause):
        gate(subject.scan, triggers_s=np.array(triggers))


def test_requests_that_cannot_be_met(subject):
    with pytest.raises(ReconError, match="no ECG"):
        gate(subject.scan, GatingSettings("ecg"))
    with pytest.raises(ReconError, match="gating=none"):
        gate(subject.scan, GatingSettings("none"), subject.beats_s)
    with pytest.raises(ReconError, match="no readout"):
        gate(subject.scan, GatingSettings(startup_s=100))


@pytest.mark.parametrize(
    "options",
    [
        {"mode": "pulse"},
        {"cardiac_bins": 0},
        {"cardiac_bin_ms": 0.05},
        {"rr_tolerance": np.nan},
        {"startup_s": -1},
    ],
)
def test_bad_settings_are_named(options):
    with pytest.raises(ReconError, match=next(iter(options))):
        GatingSettings(**options)
