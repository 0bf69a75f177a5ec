"""Gating by the centres of the spokes, against the truth of an independent phantom."""

from dataclasses import replace
from functools import cache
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
    unit, geometry = ORDERS[order], recon.Geometry((matrix,) * 3, (phantom.FOV,) * 3)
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


def lifeless(order, change=1, delay=0.6):
    """Three balls off centre under three coils, whose signal ``change`` multiplies in each readout."""
    balls = ([90, 10, -20], 50), ([-60, 70, 30], 40), ([0, -30, 80], 45)
    nearness = 1.5 + white(np.random.default_rng(1), (3, 3))

    def signal(k):
        parts = np.stack([ball_signal(k, np.array(centre), radius) for centre, radius in balls], 1)
        return nearness @ parts * np.reshape(change, (-1, 1, 1))

    return replace(scan_of(order, 4, signal, delay), screening=recon.Screening())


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
