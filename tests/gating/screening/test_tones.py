"""Steady tones, against the samples that they were added to."""

from dataclasses import replace

import numpy as np
import pytest

import recon
from recon.gating.screening.judging import faults_left_in, screened
from recon.gating.screening.record import notes
from recon.io import ReadSettings, read_scan
from recon.io.scan.geometry import Geometry
from recon.io.scan.raw import RawScan
from recon.io.scan.tones import find_tones
from tests.io import builders as build

MATRIX, NOISE = 32, 1e-3
POINTS = build.spokes(34, 6, matrix=MATRIX).astype("f4")
CLEAN = build.body(POINTS, 4, NOISE)


def scan_of(samples, points=POINTS):
    rows = np.arange(len(samples))
    return RawScan(samples.astype("c8"), points, Geometry((MATRIX,) * 3, (200.0,) * 3), rows, rows < 0)


def tone(cycles, level, seed=0, locked=False):
    rng, cycles = np.random.default_rng(seed), np.reshape(cycles, (-1, 1, 1))
    phases = rng.random((4, 1)) + rng.random((len(CLEAN), 1, 1)) * (not locked)
    gains = level * abs(CLEAN).max() * np.array([[1], [0.2], [0.5], [0.1]])
    return gains * np.exp(2j * np.pi * (phases + cycles * np.arange(2 * MATRIX)))


def left_in(scan):
    """In units of the noise, of which a fit takes a little along."""
    return np.sqrt(np.mean(abs(scan.samples[np.arange(scan.readouts)] - CLEAN) ** 2)) / NOISE


@pytest.mark.parametrize("level", [1e-3, 0.1, 10])
@pytest.mark.parametrize("cycles", [0.413, -0.47, 0.5])
def test_a_pilot_tone_is_taken_out_and_is_no_fault(cycles, level, caplog):
    added = tone(cycles + np.linspace(0, 2e-3, len(CLEAN)), level)
    scan = screened(scan_of(CLEAN + added))
    assert left_in(scan) < 0.4
    assert not scan.screening.findings and not caplog.text
    np.testing.assert_allclose(abs(scan.pilot_tone), abs(added[..., 0]), atol=2 * NOISE, rtol=1e-4)


@pytest.mark.parametrize("length", [64, 50])
def test_it_is_taken_out_of_the_noise_scan_too(length):
    white = NOISE * (np.random.default_rng(1).normal(size=(60, 4, length, 2)) @ [1, 1j])
    noise = np.hstack(white + tone(0.21, 1)[:60, :, :length]).astype("c8")
    mended = screened(replace(scan_of(CLEAN + tone(0.42, 1)), noise=noise)).noise
    np.testing.assert_allclose(np.cov(mended) / (2 * NOISE**2), np.eye(4), atol=0.25)


def test_a_tone_is_followed_where_an_off_centre_field_of_view_moves_it_with_the_spoke():
    cycles = 0.42 + (POINTS[:, 1] - POINTS[:, 0]) @ [0.2, -0.1, 0.1]
    assert np.ptp(cycles) > 10 / (2 * MATRIX)
    scan = screened(scan_of(CLEAN + tone(cycles, 1)))
    assert left_in(scan) < 0.4
    assert scan.pilot_tone is not None


@pytest.mark.parametrize("locked", [False, True])
def test_other_interference_is_taken_out_beside_it_and_warned_of(locked, caplog):
    raw = scan_of(CLEAN + tone(0.44, 3) + tone(-0.11, 0.05, 1, locked) + tone(0.2, 0.5, 2, locked))
    scan = screened(raw)
    assert left_in(scan) < 3
    assert "a tone of +0.200 and -0.110 cycles per sample" in caplog.text
    assert abs(scan.pilot_tone[:, 0]).mean() == pytest.approx(3 * abs(CLEAN).max(), rel=1e-3)
    assert not faults_left_in(scan)
    assert len(faults_left_in(screened(raw, recon.Screening()))) == 3


@pytest.mark.parametrize("count", [1, 2])
def test_values_that_are_stored_in_the_end_samples_are_read_and_trimmed(count):
    values, samples = tone(0.3, 0.2), CLEAN.copy()
    samples[..., :count], samples[..., -count:] = values[..., :count], values[..., -count:]
    scan, rows = screened(scan_of(samples)), np.arange(len(CLEAN))
    np.testing.assert_array_equal(scan.samples[rows], CLEAN[..., count:-count])
    np.testing.assert_array_equal(scan.trajectory[rows], POINTS[:, count:-count])
    np.testing.assert_allclose(scan.pilot_tone, values[..., 0], rtol=1e-4)
    assert not notes(scan.screening, scan)


RADIUS = np.linalg.norm(POINTS, axis=-1) + 1e-6
LINES = (
    np.stack(np.meshgrid(np.arange(8), np.arange(8), np.arange(-16, 16)), -1).reshape(64, 32, 3).astype("f4")
)


@pytest.mark.parametrize(
    ("signal", "points"),
    [
        (np.sinc(0.8 * RADIUS), POINTS),
        (np.cos(0.8 * np.pi * RADIUS) / (1 + RADIUS**2), POINTS),
        (np.ones_like(RADIUS), POINTS),
        (np.exp(-2j * np.pi * POINTS @ [0.1, 0.2, 0.9]), POINTS),
        (np.exp(-2j * np.pi * LINES @ [0.1, 0.3, 0.4]), LINES),
    ],
    ids=["a shell", "an edge", "a point in the middle", "a point far out", "a point in parallel lines"],
)
def test_the_body_is_not_taken_for_a_tone(signal, points):
    found = recon.screen(scan_of(signal[:, None] * np.array([[1], [0.5j]]), points))
    assert not found.tones and not found.trimmed


def test_spokes_are_computed_for_a_scan_whose_tone_drowns_its_echo(tmp_path):
    lines = [
        replace(line, data=data.astype("c8"), head=line.head | {"center_sample": 0})
        for line, data in zip(build.scan_lines(34, stored=False), CLEAN + tone(0.43, 10), strict=True)
    ]
    scan = read_scan(build.write_ismrmrd(tmp_path / "a.h5", lines, build.xml_header((MATRIX,) * 3)))
    np.testing.assert_allclose(scan.trajectory[:], POINTS, atol=1e-5)


def test_a_key_trims_samples(tmp_path):
    path = build.write_ismrmrd(tmp_path / "a.h5", build.scan_lines())
    scan, rows = read_scan(path, ReadSettings(trim_samples=[3, 1])), np.arange(126)
    np.testing.assert_array_equal(scan.samples[rows], build.blob(build.spokes())[..., 3:-1])
    np.testing.assert_allclose(scan.trajectory[rows], build.spokes()[:, 3:-1], atol=1e-6)
    with pytest.raises(recon.ReconError, match="leaves nothing of 32 samples"):
        read_scan(path, ReadSettings(trim_samples=[16, 16]))


@pytest.mark.parametrize("noise", [0, 1e-4, 1e-3])
@pytest.mark.parametrize("place", [0.01, 0.03, 0.08])
@pytest.mark.parametrize("size", [0.19, 0.45])
def test_nor_is_a_ball_whose_near_and_far_edges_keep_their_places_in_a_hemisphere_of_spokes(
    size, place, noise
):
    turns = 2 * np.pi * size * RADIUS.astype(float) + 1e-3
    ball = (
        3
        * (np.sin(turns) - turns * np.cos(turns))
        / turns**3
        * np.exp(-2j * np.pi * place * POINTS @ [-1, 0.5, 1])
    )
    noisy = ball + noise * (np.random.default_rng(0).normal(size=(*ball.shape, 2)) @ [1, 1j])
    assert not find_tones(noisy[:96, None]).lines and not find_tones(noisy[::2, None]).lines
