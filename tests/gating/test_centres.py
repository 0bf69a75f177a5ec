"""Gating by the centres of the spokes, against the truth of an independent phantom."""

from dataclasses import replace
from functools import cache
from importlib import import_module
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import recon
from recon.gating import GatingSettings, gate
from recon.io import ReadSettings
from recon.io.scan.phyllotaxis import phyllotaxis
from tests.ball import ball_signal, full_spokes
from tests.gating.screening.faults import white
from tests.gating.test_pilot_tone import assert_follows
from tests.phantoms import reference_scan as phantom

ROWS = np.arange(6000)
TIME_S = ROWS * 0.004


def in_plane(angle):
    return np.stack([np.cos(angle), np.sin(angle), 0 * angle], 1)


HEIGHT = ROWS * 0.465571232 % 1
ORDERS = {
    "golden means": in_plane(2 * np.pi * 0.682327804 * ROWS) * np.sqrt(1 - HEIGHT**2)[:, None]
    + np.outer(HEIGHT, [0, 0, 1]),
    "phyllotaxis": phyllotaxis(500, 12, si_readout=False),
    "a half turn each second": in_plane(ROWS % 256 * np.pi / 256),
}


def scan_of(order, matrix, signal, delay=0.6):
    """``signal`` is given the delayed spokes, in cycles per millimetre."""
    unit = ORDERS[order] if isinstance(order, str) else order
    geometry = recon.Geometry((matrix,) * 3, (phantom.FOV,) * 3)
    points = full_spokes(unit, geometry.matrix)
    error = delay * unit * [1, 1.2, 0.7] + 0.15 * np.roll(unit, 1, 0)
    samples = signal((points + error[:, None] / 2) / phantom.FOV)
    samples = samples / abs(samples).max() + 1e-3 * white(np.random.default_rng(0), samples.shape)
    return recon.RawScan(samples.astype("c8"), points, geometry, ROWS, ROWS < 0, TIME_S)


@cache
def living(order="golden means"):
    rng = np.random.default_rng(0)
    rates = SimpleNamespace(heart_rate=72, breath_rate=16, breath_mm=10, beats=None, breathing=None)
    beats, squeeze, breath = phantom.physiology(TIME_S, rates, rng)
    scan = scan_of(order, 16, lambda k: phantom.signal(k, squeeze, breath, phantom.coil_weights(4, rng)))
    return scan, {"beats": beats, "breath": breath}


def lifeless(order, change=1, delay=0.6, first=1, matrix=4):
    """Three balls off centre under three coils, whose signal ``change`` multiplies in each readout.

    ``first`` multiplies only the first ball's.
    """
    balls = ([90, 10, -20], 50), ([-60, 70, 30], 40), ([0, -30, 80], 45)
    nearness = 1.5 + white(np.random.default_rng(1), (3, 3))

    def signal(k):
        parts = np.stack([ball_signal(k, np.array(centre), radius) for centre, radius in balls], 1)
        parts[:, 0] *= np.reshape(first, (-1, 1))
        return nearness @ parts * np.reshape(change, (-1, 1, 1))

    return replace(scan_of(order, matrix, signal, delay), screening=recon.Screening())


@pytest.mark.parametrize("order", ["golden means", "phyllotaxis"])
def test_they_are_chosen_unasked_where_there_are_no_si_readouts(order):
    scan, truth = living(order)
    gating = gate(scan)
    assert (gating.method, gating.shape, gating.warnings) == ("spoke_centres", (17, 4), ())
    assert_follows(gating, truth)


def test_one_coil_shows_the_heart():
    scan, truth = living()
    triggers = gate(replace(scan, samples=scan.samples[:, :1])).triggers_s
    delays = triggers[abs(triggers - truth["beats"][2:-2, None]).argmin(1)] - truth["beats"][2:-2]
    assert abs(delays.mean()) < 0.1 and delays.std() < 0.012


def test_of_a_stack_only_the_central_partition_counts():
    scan, truth = living()
    kz = np.outer(ROWS % 4 * 12, [0, 0, 1])[:, None].astype("f4")
    samples = np.where(kz.any(2)[..., None], 0.01 * scan.samples, scan.samples)
    gating = gate(replace(scan, trajectory=scan.trajectory + 2 * kz, samples=samples))
    assert len(gating.signals.time_s) <= len(ROWS) / 4
    assert_follows(gating, truth)


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize(
    ("change", "delay"),
    [
        (1, 2),
        ((1 - 0.1 * TIME_S / 24) * np.exp(1j * TIME_S / 24), 0.6),
        (1 - 0.05 * np.exp(-(ROWS % 200) / 50), 0.6),
        (1 - 1.8 * np.exp(-(ROWS % 700) / 150), 0.6),
    ],
    ids=["long delays", "drift", "saturation", "inversion"],
)
def test_a_phantom_gets_no_beats_and_no_breaths(order, change, delay):
    gating = gate(lifeless(order, change, delay))
    assert (gating.method, gating.shape) == ("none", (1, 1))
    assert "The image is static" in gating.warnings[0]


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize(("period", "depth"), [(850, 0.006), (520.4, 0.01), (1130, 0.03)])
def test_faint_pulses_are_no_breaths(order, period, depth):
    gating = gate(lifeless(order, 1 - depth * np.exp(-(ROWS % period) / 60)))
    assert (gating.method, gating.shape) == ("none", (1, 1))


@pytest.mark.parametrize(("spokes", "delay"), [(250, 0.6), (290.4, 0.6), (240, 1), (360.4, 1)])
def test_spokes_that_repeat_while_a_phase_drifts_are_no_beats(spokes, delay):
    warming = np.exp(1j * (1 - np.exp(-TIME_S / 6)))
    gating = gate(lifeless(in_plane(2 * np.pi * ROWS / spokes), delay=delay, first=warming))
    assert (gating.method, gating.shape) == ("none", (1, 1))


@pytest.mark.parametrize(
    ("depth", "mode", "bins"), [(0.002, "auto", 1), (0.002, "self", 4), (0.02, "auto", 4)]
)
def test_a_ventilators_breath_alone_is_used_unless_it_is_faint(depth, mode, bins):
    scan = lifeless("golden means", 1 + depth * np.sin(np.pi * TIME_S / 3) ** 4)
    assert gate(scan, GatingSettings(mode)).shape == (1, bins)


@pytest.mark.parametrize("beat_s", [0.816, 0.87])
def test_a_heart_that_keeps_step_with_a_few_neighbouring_spokes_is_found(beat_s):
    change = 1 + 0.02 * phantom.contraction(TIME_S / beat_s % 1)
    scan = lifeless("phyllotaxis", change, first=1 + 0.05 * np.sin(np.pi * TIME_S / 3.7) ** 4)
    assert np.median(np.diff(gate(scan).triggers_s)) == pytest.approx(beat_s, abs=0.005)


@pytest.mark.parametrize(("breath", "mode"), [(0.05, "auto"), (0, "self")])
def test_a_heart_near_a_harmonic_of_the_spokes_counts_beside_a_breath_or_if_asked_for(breath, mode):
    order, beat_s = in_plane(2 * np.pi * TIME_S / 3), 3 / 5 * 1.02
    change = 1 + 0.01 * np.sin(2 * np.pi * TIME_S / beat_s) + breath * np.sin(np.pi * TIME_S / 4.7) ** 4
    triggers_s = gate(lifeless(order, change, delay=0), GatingSettings(mode)).triggers_s
    assert np.median(np.diff(triggers_s)) == pytest.approx(beat_s, abs=0.01)


@pytest.mark.parametrize("period", [589, 850])
def test_pulses_under_long_delays_are_no_breaths(period):
    fat = 1 - 0.25 * np.exp(-(ROWS % period) / 60)
    assert gate(lifeless(in_plane(ROWS * np.radians(23.63)), delay=2, first=fat)).method == "none"


@pytest.mark.parametrize(
    ("heart_rate", "breath_rate", "sinus", "irregular", "bend", "seed"),
    [(140, 35, 0.04, 0.02, 0.5, 1), (140, 35, 0.04, 0.02, 0.5, 2), (50, 12, 0.1, 0.03, -0.5, 1)],
    ids=["an infant", "another", "a slow pulse that follows the breath"],
)
def test_triggers_follow_the_r_wave_closely(
    monkeypatch, heart_rate, breath_rate, sinus, irregular, bend, seed
):
    monkeypatch.syspath_prepend(Path(phantom.__file__).parent)
    rates = SimpleNamespace(heart_rate=heart_rate, breath_rate=breath_rate, sinus=sinus, irregular=irregular)
    vars(rates).update(breath_mm=10, beats=None, breathing=None)
    beats, squeeze, breath, _ = import_module("patient_scan").rhythm(
        TIME_S, rates, np.random.default_rng(seed)
    )
    # A coil need not see the contraction in proportion, so it may show systole as the longer part.
    seen = (squeeze + bend * squeeze * (1 - squeeze)) * (1 - 0.02 * breath)
    change = 1 + np.outer(0.003 * breath, [1, -0.5, 0.3]) + np.outer(0.02 * seen, [0.2, 1, -0.7])
    scan = lifeless("golden means")
    triggers = gate(replace(scan, samples=(scan.samples * change[..., None]).astype("c8"))).triggers_s
    delays = triggers[abs(triggers - beats[2:-2, None]).argmin(1)] - beats[2:-2]
    assert 0 < delays.mean() < 0.15 and delays.std() < 0.007


def test_a_rhythm_like_a_clocks_is_used_only_if_asked_for():
    scan = lifeless("golden means", 1 + 0.01 * np.sin(2 * np.pi * 1.3 * TIME_S))
    gating = gate(scan)
    assert gating.method == "none" and "gating=self" in gating.warnings[0]
    triggers_s = gate(scan, GatingSettings("self")).triggers_s
    assert np.median(np.diff(triggers_s)) == pytest.approx(1 / 1.3, abs=0.005)


def test_a_triggered_scan_and_a_long_one_without_a_clock_are_static():
    scan = living()[0]
    assert gate(replace(scan, time_s=TIME_S + ROWS // 30 * 0.7)).method == "none"
    gating = gate(replace(scan, time_s=None))
    assert gating.method == "none" and "tr_ms" in gating.warnings[0]


@pytest.mark.parametrize("tr_ms", [None, 8, 15])
def test_the_measured_lung_stays_one_frame(shared, tr_ms):
    lung = shared / "data/lung_3d_radial"
    gating = gate(recon.read_scan(lung / "ksp_g.npy", ReadSettings(56, tr_ms=tr_ms), lung / "coord_g.npy"))
    assert (gating.method, gating.warnings) == ("none", ())
    assert (gating.cardiac_bin == 0).all()
