import logging
from dataclasses import replace

import numpy as np
import pytest

from recon.errors import ReconError
from recon.io import read_scan
from recon.io.scan.phyllotaxis import VARIANTS
from tests.io import builders as build

SMALL = ("--matrix", 16, "--shots", 89, "--coils", 2)


def read(tmp_path, lines, xml=None, **options):
    return read_scan(build.write_ismrmrd(tmp_path / "scan.h5", lines, xml), build.with_trajectory(**options))


@pytest.mark.slow
@pytest.mark.parametrize("options", [(), ("--unflagged", "--segments", 22, "--delay", 0.8, "--eddy", 0.2)])
def test_computed_trajectory_equals_the_reference_scans_own(reference_scan, options, caplog):
    stored = read_scan(reference_scan(*SMALL, *options))
    with caplog.at_level(logging.INFO):
        computed = read_scan(reference_scan(*SMALL, *options, "--trajectory", "none"))
    np.testing.assert_allclose(computed.trajectory[:], stored.trajectory[:], atol=1e-6)
    np.testing.assert_allclose(computed.time_s, 2.847e-3 * np.arange(stored.readouts), atol=5e-5)
    assert computed.acquisition[0] == 16 and "computed original phyllotaxis, 89 shots" in caplog.text


@pytest.mark.parametrize("marks", ["counter", "flags", "counter within the shot", "settings"])
@pytest.mark.parametrize("dummies", ["first shots", "on top"])
def test_noise_and_dummy_shots_do_not_shift_the_spokes(tmp_path, marks, dummies):
    lines = build.scan_lines(34, 6, stored=False)
    for n, line in enumerate(lines):
        line.idx = {"counter": line.idx, "counter within the shot": {"segment": n % 6}}.get(marks, {})
        line.flags = line.flags if marks == "flags" else []
    first = 18 if dummies == "first shots" else 0
    lines = build.noise_lines() + [replace(line, flags=[build.DUMMY]) for line in lines[:18]] + lines[first:]
    scan = read(tmp_path, lines, segments=6 if marks == "settings" else None)
    np.testing.assert_allclose(scan.trajectory[:], build.spokes(34, 6)[first:], atol=1e-6)
    assert scan.acquisition[0] == 20 and scan.noise.shape == (2, 100)
    assert scan.navigator.sum() == (scan.readouts // 6 if marks == "flags" else 0)


def test_the_clock_starts_with_the_dummies(tmp_path):
    lines = build.scan_lines(stored=False)
    for line in lines[:18]:
        line.flags = [build.DUMMY]
    assert read(tmp_path, build.noise_lines() + lines).time_s[0] == pytest.approx(18 * 2.847e-3, abs=1e-4)


def test_a_scan_that_was_stopped_follows_the_planned_spiral(tmp_path):
    lines = build.scan_lines(55, 6, stored=False)[:200]
    with pytest.raises(ReconError, match=r"trajectory\.shots"):
        read(tmp_path, lines)
    limits = "<encodingLimits><segment><maximum>54</maximum></segment></encodingLimits>"
    for how in ({"shots": 55}, {"xml": build.xml_header(limits=limits)}):
        (folder := tmp_path / next(iter(how))).mkdir()
        np.testing.assert_allclose(
            read(folder, lines, **how).trajectory[:], build.spokes(55, 6)[:200], atol=1e-6
        )


@pytest.mark.parametrize("variant", VARIANTS[1:])
def test_variants_by_setting(tmp_path, variant):
    scan = read(tmp_path, build.scan_lines(34, 6, variant, stored=False), variant=variant)
    np.testing.assert_allclose(scan.trajectory[:], build.spokes(34, 6, variant), atol=1e-6)


@pytest.mark.parametrize("variant", ["pole_to_pole", "continuous"])
def test_the_data_betray_another_variant(tmp_path, variant):
    with pytest.raises(ReconError, match=f"variant={variant}"):
        read(tmp_path, build.scan_lines(34, 6, variant, stored=False))


def test_spokes_in_another_order_are_not_taken_for_a_phyllotaxis(tmp_path, caplog):
    lines = build.scan_lines(34, 6, stored=False)
    shuffled = np.random.default_rng(0).permutation([line.data for line in lines])
    path = build.write_ismrmrd(
        tmp_path / "a.h5", [replace(a, data=b) for a, b in zip(lines, shuffled, strict=True)]
    )
    with pytest.raises(ReconError, match="do not fit"):
        read_scan(path)
    read_scan(path, build.with_trajectory(kind="phyllotaxis"))
    assert "do not fit" in caplog.text


def test_a_noisy_ball_at_the_centre_is_no_evidence_against_the_trajectory(tmp_path):
    noise = np.random.default_rng(0).normal(0, 0.01, (204, 1, 32))
    balls = np.exp(-((np.arange(32) - 16) ** 2) / 9) + noise
    lines = [replace(a, data=b) for a, b in zip(build.scan_lines(34, stored=False), balls, strict=True)]
    np.testing.assert_allclose(read(tmp_path, lines).trajectory[:], build.spokes(34), atol=1e-6)


def test_computed_spokes_cover_a_cube_whatever_the_header_says(tmp_path):
    scan = read(tmp_path, build.scan_lines(stored=False), build.xml_header((16, 126, 1), (200, 100, 5)))
    assert (scan.geometry.matrix, scan.geometry.fov_mm) == ((16, 16, 16), (200, 200, 200))


@pytest.mark.parametrize(
    ("options", "step"),
    [
        ({"kind": "radial"}, 6),
        ({"kind": "golden_radial"}, 111.246118),
        ({"kind": "radial", "angle_step_deg": -12}, -12),
    ],
)
def test_2d_spokes(tmp_path, options, step):
    points = np.exp(1j * np.radians(step) * np.arange(30))[:, None] * (np.arange(32) - 16) / 2
    points = np.stack([points.real, points.imag, 0 * points.real], -1)
    lines = [build.Line(data) for data in build.blob(points)]
    scan = read(tmp_path, lines, build.xml_header((16, 16, 1), (200, 200, 8)), **options)
    np.testing.assert_allclose(scan.trajectory[:], points, atol=1e-5)
    assert scan.geometry.fov_mm == (200, 200, 8)


def test_centre_out_spokes_are_not_computed(tmp_path):
    lines = [replace(line, data=line.data[:, 16:], head={}) for line in build.scan_lines(stored=False)]
    with pytest.raises(ReconError, match="not full spokes"):
        read(tmp_path, lines)


@pytest.mark.parametrize("cover", [slice(2, None), slice(20, None), slice(None)])
@pytest.mark.parametrize("order", [(0, 1, 2), (2, 1, 0)])
def test_a_trajectory_file_with_or_without_noise_and_dummies(tmp_path, cover, order):
    lines = build.scan_lines(stored=False)
    for line in lines[:18]:
        line.flags = [build.DUMMY]
    points = np.concatenate([np.zeros((2, 32, 3)), -build.spokes()])
    np.save(tmp_path / "points.npy", points[cover].transpose(order) / 16)
    path = build.write_ismrmrd(tmp_path / "scan.h5", build.noise_lines() + lines)
    np.testing.assert_allclose(
        read_scan(path, None, tmp_path / "points.npy").trajectory[:], points[20:], atol=1e-6
    )


def test_a_trajectory_file_of_another_scan_is_refused(tmp_path):
    np.save(tmp_path / "points.npy", build.spokes(20))
    with pytest.raises(ReconError, match="120 x 32 points, but the scan has 126 readouts"):
        read_scan(
            build.write_ismrmrd(tmp_path / "scan.h5", build.scan_lines()), None, tmp_path / "points.npy"
        )
