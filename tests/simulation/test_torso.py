from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from recon.gating.binning import gate
from recon.simulation import SimulationSettings, encoding, signals, simulate_scan
from recon.simulation.canvas import centred
from recon.simulation.heart import Heart
from recon.simulation.loops import WIRE_MM, SurfaceCoils, loop_field
from recon.simulation.settings import demo_settings
from recon.simulation.subjects import SUBJECTS, choose_subject
from recon.simulation.textured import TexturedTorso
from recon.simulation.torso import Torso, whole_extent
from recon.workflows.config.composing import load_settings

SMALL = SimulationSettings(matrix=16, shots=89, coils=2, grid_refinement=1, noise=0, body="wide")


def everything(readouts):
    return readouts[np.arange(readouts.shape[0])]


def wire_sum(points, centre, normal, radius, pieces=90):
    """Biot and Savart's law, piece by piece along the wire."""
    u = np.cross(normal, [0.3, 0.1, 1])
    u /= np.linalg.norm(u)
    v, field = np.cross(normal, u), np.zeros(points.shape)
    for angle in 2 * np.pi * np.arange(pieces) / pieces:
        apart = points - centre - radius * (np.cos(angle) * u + np.sin(angle) * v)
        piece = 2 * np.pi * radius / pieces * (np.cos(angle) * v - np.sin(angle) * u)
        field += np.cross(piece, apart) / np.linalg.norm(apart, axis=-1, keepdims=True) ** 3
    return field / (4 * np.pi)


def coils_and_ticks(count, subject, matrix=45, voxel_mm=10, rng=None):
    ticks = (np.arange(matrix) - matrix // 2) * voxel_mm
    bounds = np.array([ticks[[0, -1]]] * 3)
    return SurfaceCoils(count, subject, bounds, rng or np.random.default_rng(0)), [ticks] * 3


def test_a_loop_has_the_textbook_field():
    centre, normal = np.array([10.0, -120, 30]), np.array([0.36, -0.8, 0.48])
    depth = np.linspace(0, 200, 9)
    on_axis = loop_field(centre - depth[:, None] * normal, centre, normal, 60)
    np.testing.assert_allclose(on_axis, np.outer(60**2 / 2 / (60**2 + depth**2) ** 1.5, normal), rtol=5e-3)
    points = np.random.default_rng(0).uniform(-70, 200, (200, 3))
    points = points[(points - centre) @ normal < -30]
    expected = wire_sum(points, centre, normal, 60)
    errors = np.linalg.norm(loop_field(points, centre, normal, 60) - expected, axis=1)
    assert (errors < 0.015 * np.linalg.norm(expected, axis=1)).all()


@pytest.mark.slow
@pytest.mark.parametrize(("matrix", "refinement"), [(17, 1), (12, 1.5)])
def test_spokes_are_the_fourier_sum_of_the_whole_torso_under_wire_loops(matrix, refinement):
    settings = replace(SMALL, matrix=matrix, grid_refinement=refinement, shots=233, subject=3)
    scan, truth = simulate_scan(settings)
    fine = settings.fine_matrix
    coil_rng = np.random.default_rng(0).spawn(4)[2]
    coils, ticks = coils_and_ticks(2, truth.subject, 2 * fine + 3, 220 / fine, coil_rng)
    torso = Torso(truth.subject, fine, 220, 220, centred(*map(len, ticks)))
    points = np.stack(np.meshgrid(*ticks, indexing="ij"), axis=-1).reshape(-1, 3)
    maps = np.array([wire_sum(points, *loop) @ [1, -1j, 0] for loop in coils.loops])
    maps /= np.linalg.norm(maps[:, len(points) // 2])
    drawn = np.array(list(coils.sensitivities(ticks))).reshape(2, -1)
    maps *= np.exp(1j * np.angle(drawn / maps)[:, [len(points) // 2]])  # each cable has its own phase
    tissue = torso.image(0, 0).ravel() > 0
    assert np.linalg.norm((drawn - maps)[:, tissue]) < 0.015 * np.linalg.norm(maps[:, tissue])

    levels = np.linspace(truth.breath_mm.min(), truth.breath_mm.max(), int(np.ptp(truth.breath_mm) / 2) + 2)
    late = ~scan.navigator & (scan.time_s > 2.5)
    for contraction, phase in [(0, 0.015), (1, 0.38)]:
        rows = np.flatnonzero(late & (abs(truth.cardiac_phase - phase) < 0.015))
        for row in rows[[truth.breath_mm[rows].argmin(), truth.breath_mm[rows].argmax()]]:
            breath_mm = float(levels[abs(levels - truth.breath_mm[row]).argmin()])
            waves = np.exp(-2j * np.pi * points @ scan.trajectory[np.array([row])][0].T / 220)
            expected, other = (
                (drawn * torso.image(each, breath_mm).ravel()) @ waves * matrix**1.5 / fine**3
                for each in (contraction, 1 - contraction)
            )
            error = np.linalg.norm(scan.samples[np.array([row])][0] - expected)
            assert error < 2e-3 * np.linalg.norm(expected)
            assert error < 0.2 * np.linalg.norm(other - expected)


def test_the_fat_outshines_the_heart_and_much_lies_outside():
    coils, ticks = coils_and_ticks(8, SUBJECTS[1], 89, 5)
    torso = Torso(SUBJECTS[1], 44, 220, 220, centred(89, 89, 89))
    image, shading = torso.image(0, 0), np.linalg.norm(list(coils.sensitivities(ticks)), axis=0)
    seen = image * shading
    assert shading[44, 44, 44] == pytest.approx(1)
    assert 5 < np.percentile(seen[image > 1.2], 90) / seen[torso.masks(0, 0)["lv"]].mean() < 7
    assert seen[22:66, 22:66, 22:66].sum() < 0.6 * seen.sum()
    assert np.ptp(ticks[0][image.any(axis=(1, 2))]) > 400


@pytest.mark.parametrize("count", [2, 3, 8, 18, 32, 128])
def test_no_wire_touches_the_body(count):
    subject = SUBJECTS[3]
    coils = SurfaceCoils(count, subject, np.zeros((3, 2)), np.random.default_rng(count))
    air = Torso(subject, 44, 220, 220, centred(89, 89, 89)).image(0, 1.2 * subject.breath_mm) < 0.1
    body = np.array(np.nonzero(~air)).T[::3] * 5.0 - 220
    assert len(coils.loops) == count
    for centre, normal, radius in coils.loops[:: count // 16 + 1]:
        height = (body - centre) @ normal
        rho = np.sqrt(((body - centre) ** 2).sum(axis=1) - height**2)
        assert np.hypot(rho - radius, height).min() > 2 * WIRE_MM


def test_the_wall_breathes_otherwise_than_the_heart():
    torso = Torso(SUBJECTS[1], 110, 220, 220, (range(-30, 50), range(-75, 65), range(-80, 40)))
    out, inhaled = (2 * np.array(ndimage.center_of_mass(torso.masks(0, mm)["heart"])) for mm in (0, 12))
    np.testing.assert_allclose(inhaled - out, [0, -3.6, -12], atol=0.2)
    out, inhaled = (torso.image(0, mm)[30] for mm in (0, 12))
    forward = 2 * ((out > 0.6).argmax(axis=0) - (inhaled > 0.6).argmax(axis=0))
    assert forward[80] == pytest.approx(6, abs=1)
    assert forward[10] == pytest.approx(10.5, abs=1.5)
    np.testing.assert_array_equal(out[102:], inhaled[102:])


@pytest.mark.parametrize("subject", [*SUBJECTS.values(), choose_subject(2, 1), choose_subject(5, 2)])
def test_the_wall_hides_none_of_the_heart(subject):
    torso = Torso(subject, 55, 220, 220)
    for breath_mm in (0, 1.2 * subject.breath_mm):
        masks, image = torso.masks(0, breath_mm), torso.image(0, breath_mm)
        assert image[masks["lv"]].mean() > 0.88
        assert image[masks["heart"]].max() < 1.001
        assert torso._breath(breath_mm).window[masks["heart"]].mean() > 0.995


@pytest.mark.parametrize("radius_mm", [110, 220])
def test_the_drawn_box_holds_the_whole_torso(radius_mm):
    subject = SUBJECTS[3]
    box = Torso(subject, 25, 220, radius_mm, whole_extent(subject, 8.8, radius_mm, 36)).image(1, 36)
    ample = Torso(subject, 25, 220, radius_mm, centred(60, 60, 60)).image(1, 36)
    assert box.sum() == pytest.approx(ample.sum(), rel=1e-5)


def test_nothing_folds_along_a_readout_without_oversampling():
    scan, truth = simulate_scan(replace(SMALL, matrix=17, coils=1, readout_oversampling=1, breath_mm=0))
    row = np.flatnonzero(scan.navigator & (scan.time_s > 2) & (abs(truth.cardiac_phase - 0.38) < 0.03))[:1]
    profile = np.fft.fftshift(np.fft.ifft(np.fft.ifftshift(scan.samples[row][0, 0]))) * 17**1.5
    expected = truth.image(0.38).sum(axis=(0, 1))
    np.testing.assert_allclose(profile, expected, atol=3e-3 * expected.max())


def test_a_scan_too_large_for_memory_is_the_same(monkeypatch):
    settings = replace(SMALL, breath_mm=2)
    in_memory = everything(simulate_scan(settings).scan.samples)
    for module in (encoding, signals):
        monkeypatch.setattr(module, "MEMORY_LIMIT_BYTES", 100_000)
    np.testing.assert_allclose(everything(simulate_scan(settings).scan.samples), in_memory, atol=1e-4)


@pytest.mark.slow
def test_self_gating_finds_the_motion_under_the_fat():
    scan, truth = simulate_scan(replace(demo_settings(), matrix=24, shots=610))
    gating = gate(scan)
    beats = np.interp(gating.triggers_s[1:-1], truth.beats_s, np.arange(len(truth.beats_s)))
    np.testing.assert_allclose(np.diff(beats), 1, atol=0.05)
    used = gating.respiratory_bin >= 0
    assert np.corrcoef(gating.respiratory_bin[used], truth.breath_mm[used])[0, 1] > 0.85


def test_the_command_differs_from_python_in_its_body_and_heart_alone():
    assert load_settings(SimulationSettings) == SimulationSettings(body="wide", heart="deforming")
    assert load_settings(SimulationSettings, ["body=compact", "heart=smooth"]) == SimulationSettings()


def test_a_deforming_heart_twists_and_carries_its_arteries_along():
    smooth = choose_subject(1)
    deforming = replace(smooth, twist_deg=16, coronary_mm=4)
    hearts = [Heart(deforming, contraction, 0) for contraction in (0, 1)]
    apex, base = (
        [
            np.angle(complex(*(h.axes[:2] @ (h._twisted(10, 0, h.descent + mm * h.length) - h.origin))))
            for h in hearts
        ]
        for mm in (50, -24)
    )
    assert np.degrees(np.diff(apex) - np.diff(base)) == pytest.approx(16, abs=0.1)
    arteries = [
        Torso(replace(deforming, coronary_mm=0), 64, 220, 220).image(each, 0)
        != Torso(deforming, 64, 220, 220).image(each, 0)
        for each in (0, 1)
    ]
    assert min(each.sum() for each in arteries) > 200
    assert (arteries[0] & arteries[1]).sum() < 0.6 * arteries[0].sum()


def test_the_textured_torso_has_no_flat_tissue_and_no_rigid_breath_and_is_the_same_on_any_extent():
    def torso(extent=None):
        return TexturedTorso(SUBJECTS[1], 32, 256, 220, 3, extent)

    textured, plain = torso(), Torso(SUBJECTS[1], 32, 256, 220)
    image, masks = textured.image(0, 0), plain.masks(0, 0)
    liver = ndimage.binary_erosion(masks["diaphragm"])
    steps = [np.median(abs(np.diff(abs(each), axis=0))[liver[1:]]) for each in (plain.image(0, 0), image)]
    assert steps[0] < 1e-4 < 3e-3 < steps[1] and np.angle(image[masks["heart"]]).std() > 0.05
    assert abs(textured.image(1, 0))[masks["lv"]].mean() < 0.9 * abs(image)[masks["lv"]].mean()
    downwards = -textured._travel[2]
    assert downwards[masks["heart"]].mean() == pytest.approx(1, abs=0.3) and np.mean(downwards == 0) > 0.1
    inner = (slice(4, -4),) * 3
    np.testing.assert_allclose(
        torso(centred(24, 24, 24)).image(0.5, 6), textured.image(0.5, 6)[inner], atol=1e-3
    )
