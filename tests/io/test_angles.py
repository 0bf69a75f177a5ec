"""Computed spokes follow the counters, and are checked against the data."""

from dataclasses import replace

import numpy as np
import pytest

from recon.errors import ReconError
from recon.io import read_scan
from tests.io import builders as build

SLICE = build.xml_header((16, 16, 1), (200, 200, 8))
RATIO = (1 + 5**0.5) / 2
N = np.arange(61)
SCHEMES = {
    "half turn": 180 / 61 * N,
    "full turn": 360 / 61 * N,
    "full turn of an even number": 6.0 * N[:60],
    "alternating": (180 + 180 / 61) * N,
    "golden": 180 / RATIO * N,
    "golden, folded": 180 / RATIO * N % 180,
    "tiny golden 7": 180 / (RATIO + 6) * N,
    "tiny golden 5, doubled": 360 / (RATIO + 4) * N,
    "137.5": 360 / RATIO**2 * N,
}


def read(folder, degrees, counters=None, xml=SLICE, delay=0.0, gain=1.0, seed=0, **options):
    points = build.plane_spokes(degrees)
    data = build.body(points + delay * (points[:, 1:2] - points[:, :1]), noise=0.02, seed=seed) * gain
    path = build.write_ismrmrd(folder / "a.h5", build.counted(data, **counters or {}), xml)
    return read_scan(path, build.with_trajectory(**options))


def assert_angles(scan, degrees):
    np.testing.assert_allclose(scan.trajectory[:], build.plane_spokes(degrees), atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["auto", "radial", "golden_radial"])
@pytest.mark.parametrize("name", SCHEMES)
def test_the_usual_schemes_are_recognised_despite_delays_and_start_up(tmp_path, caplog, name, kind):
    degrees = SCHEMES[name]
    gain = (1 + np.exp(-np.arange(len(degrees)) / 8))[:, None, None]
    scan = read(tmp_path, degrees, delay=0.7, gain=gain, seed=len(name), kind=kind)
    assert_angles(scan, degrees)
    as_told = (name, kind) in [("half turn", "radial"), ("golden", "golden_radial")]
    assert ("fit" in caplog.text) == (not as_told)


@pytest.mark.slow
@pytest.mark.parametrize("line", [np.r_[0:60:2, 1:60:2], np.tile(N[:30], 3), N[::-1], np.r_[1:60:2, 2:61:2]])
def test_spokes_follow_the_line_counter(tmp_path, line):
    degrees = (line - line.min()) * 180 / len(set(line))
    assert_angles(read(tmp_path, degrees, {"kspace_encode_step_1": line}, kind="radial"), degrees)


def test_golden_angles_may_run_on_while_the_line_counter_starts_again(tmp_path):
    scan = read(tmp_path, SCHEMES["golden"], {"kspace_encode_step_1": N % 13}, kind="golden_radial")
    assert_angles(scan, SCHEMES["golden"])


@pytest.mark.slow
def test_repetitions_that_turn_into_the_gaps(tmp_path):
    repetition, line = np.divmod(np.arange(110), 11)
    degrees = (line + repetition % 5 / 5) * 360 / 11
    counters = {"kspace_encode_step_1": line, "repetition": repetition}
    assert_angles(read(tmp_path, degrees, counters, kind="radial"), degrees)


def test_another_step_is_refused_until_it_is_given(tmp_path, caplog):
    with pytest.raises(ReconError, match=r"disagree.*trajectory\.angle_step_deg"):
        read(tmp_path, 77.7 * N, kind="golden_radial")
    with pytest.raises(ReconError, match="no trajectory"):
        read(tmp_path, 77.7 * N)
    assert_angles(read(tmp_path, 77.7 * N, kind="radial", angle_step_deg=77.7), 77.7 * N)
    assert "disagree" not in caplog.text
    assert_angles(read(tmp_path, 77.7 * N, kind="radial", angle_step_deg=50), 50.0 * N)
    assert "disagree" in caplog.text


@pytest.mark.parametrize(
    ("degrees", "counters"),
    [
        (N[:60] % 20 * 9.0, {}),
        (N[:60] % 20 * 180 / RATIO, {"repetition": N // 20}),
        (N[:60] % 12 * 15.0 + N[:60] // 12 * 3, {"kspace_encode_step_1": N % 12, "segment": N // 12}),
    ],
    ids=["repeated unmarked", "golden in each repetition", "segments"],
)
def test_spokes_that_begin_again(tmp_path, degrees, counters):
    assert_angles(read(tmp_path, degrees, counters, kind="radial"), degrees)


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "step"), [("radial", 3.6), ("golden_radial", 110.8)])
def test_a_step_near_the_stated_one_is_named(tmp_path, caplog, kind, step):
    read(tmp_path, step * N, kind=kind)
    assert "slightly different step" in caplog.text


@pytest.mark.parametrize("kind", ["auto", "golden_radial"])
def test_unequal_delays_do_not_fold_the_spokes_of_a_nearly_round_object(tmp_path, kind):
    points = build.plane_spokes(SCHEMES["golden"])
    points += [1.2, -0.2, 0] * (points[:, 1:2] - points[:, :1])
    data = 8 * np.exp(-(points**2).sum(-1))[:, None] + build.body(points, noise=0.01) / 2
    path = build.write_ismrmrd(tmp_path / "a.h5", build.counted(data), SLICE)
    assert_angles(read_scan(path, build.with_trajectory(kind=kind)), SCHEMES["golden"])


def test_a_disc_at_the_centre_keeps_the_stated_angles_and_decides_none(tmp_path):
    noise = np.random.default_rng(0).normal(0, 0.01, (61, 1, 32))
    lines = build.counted(np.exp(-((np.arange(32) - 16) ** 2) / 9) + noise)
    path = build.write_ismrmrd(tmp_path / "a.h5", lines, SLICE)
    assert_angles(read_scan(path, build.with_trajectory(kind="golden_radial")), SCHEMES["golden"])
    with pytest.raises(ReconError, match=r"trajectory\.kind"):
        read_scan(path)


def test_the_measured_bottle_shows_its_own_angles(shared):
    path = next((shared / "data").glob("bottle*/*.dat"))
    for kind in ("auto", "golden_radial"):
        ends = read_scan(path, build.with_trajectory(kind=kind)).trajectory[:][:, -1]
        np.testing.assert_allclose(
            np.arctan2(ends[:, 1], ends[:, 0]), np.pi * np.arange(256) / 256, atol=1e-5
        )


@pytest.mark.parametrize("counter", ["segment", "kspace_encode_step_1"])
def test_shots_of_a_phyllotaxis_in_another_order(tmp_path, counter):
    order = (6 * np.r_[0:34:2, 1:34:2][:, None] + np.arange(6)).ravel()
    lines = build.scan_lines(34, 6, stored=False)
    lines = [replace(lines[n], head={}, idx={counter: n // 6 if counter == "segment" else n}) for n in order]
    scan = read_scan(build.write_ismrmrd(tmp_path / "a.h5", lines))
    np.testing.assert_allclose(scan.trajectory[:], build.spokes(34, 6)[order], atol=1e-5)
