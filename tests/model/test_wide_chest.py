"""A body wider than the field of view, against its closed form."""

import logging
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import torch
from scipy.special import j1

import recon
from recon.calibration.heart import BeatingHeart
from recon.io.scan.grids import Grid
from recon.model import memory
from recon.model.brightness import near_body
from recon.settings import CorrectionSettings, HeartSettings
from recon.workflows.config.composing import load_settings
from tests.ball import ball_signal, quick_settings
from tests.dense import relative_error
from tests.model import deforming
from tests.model.chest import FAT, FOV, HEART, PHASES, VESSEL, blood, chest_scan, distance, radius


@pytest.fixture(autouse=True)
def _as_a_small_chest(monkeypatch, request):
    if "doubled" not in request.node.name:
        deforming.as_a_small_chest(monkeypatch)


@cache
def solved(outside=True, box=True, **chest):
    settings = quick_settings(8, corrections=CorrectionSettings(False, False, outside, False))
    settings.heart = HeartSettings(box=box)
    result = recon.reconstruct(chest_scan(**chest), settings)
    return result, result.image.abs().numpy() / blood()


def volumes(image, centre, reach):
    """From the complex image, in which noise and ringing add up to nothing."""
    return abs(image.numpy()[:, 0][:, distance(centre) < reach].sum(1)) / blood() * 16**3


@pytest.mark.slow
def test_the_heart_has_its_volume_in_every_phase_and_a_far_vessel_still_pulses():
    result, image = solved()
    assert result.facts["solved_matrix"] < [16] * 3
    assert image.shape == (PHASES, 2, 24, 24, 24)
    wanted = 4 / 3 * np.pi * radius(np.arange(PHASES)) ** 3
    found = volumes(result.image, HEART, 62)
    assert found[0] - found[2] == pytest.approx(wanted[0] - wanted[2], rel=0.25)
    assert image[:, :, distance(HEART) < 18].mean() == pytest.approx(1, abs=0.06)
    pulse = volumes(result.image, VESSEL, 45)
    assert pulse[0] - pulse[2] > 0.6 * 4 / 3 * np.pi * (32**3 - 24**3)


@pytest.mark.slow
def test_fat_that_breathes_outside_leaves_no_trace_inside():
    air = (distance(HEART) > 80) & (distance(VESSEL) > 60)
    stray = [np.sqrt(np.mean(solved(**each)[1][..., air] ** 2)) for each in ({}, {"outside": False})]
    assert stray[0] < 0.03
    assert stray[0] < 0.4 * stray[1]
    assert solved()[0].facts["corrections"]["outside"]["method"] == "subtracted"
    assert distance(FAT).min() > 45


@pytest.mark.slow
def test_the_box_gives_the_whole_grids_image_with_no_seam():
    (result, boxed), (_, whole) = solved(), solved(box=False)
    inside = tuple(slice(*ends) for ends in result.facts["heart"]["box"])
    assert relative_error(boxed[..., *inside], whole[..., *inside]) < 0.13
    rim = np.zeros((24,) * 3, bool)
    rim[inside] = True
    rim[tuple(slice(each.start + 1, each.stop - 1) for each in inside)] = False
    assert abs(boxed - whole)[..., rim].mean() < 0.02


@pytest.mark.slow
@pytest.mark.parametrize("place", [HEART, (-120, -110, 125)])
def test_the_heart_is_found_wherever_it_lies_and_chooses_the_coils_and_the_scale(place):
    scan = chest_scan(place)
    result = recon.reconstruct(scan, quick_settings(0))
    assert np.allclose(result.facts["heart"]["centre_ras_mm"], np.multiply(place, [-1, -1, 1]), atol=8)
    assert result.facts["virtual_coils"] == 1
    assert result.scale == pytest.approx(blood(), rel=0.25)


@pytest.mark.slow
def test_bright_fat_that_breathes_a_little_in_step_with_the_beat_is_not_taken_for_the_heart():
    scan = chest_scan(fat=0)
    phase, k = scan.bins[:, 0], scan.trajectory / FOV
    state = np.random.default_rng(1).random(len(phase)) < 0.5 + 0.2 * np.cos(2 * np.pi * phase / PHASES)
    fat = (
        8
        * ball_signal(k, np.array([-90, -90, 0]), 50)
        * np.exp(-2j * np.pi * k[..., 1] * 12 * state[:, None])
    )
    scan = replace(scan, samples=(scan.samples + fat[:, None]).astype("c8"), bins=np.stack([phase, state], 1))
    heart = recon.estimate_roi(scan, settings=quick_settings()).heart
    assert heart.centre * FOV / 24 == pytest.approx(HEART, abs=10)


@pytest.mark.slow
def test_without_a_beat_the_run_goes_by_the_whole_image_and_says_so(caplog):
    with caplog.at_level(logging.WARNING, "recon"):
        facts = recon.reconstruct(chest_scan(beat=0), quick_settings(0)).facts
    assert "No beating heart" in caplog.text
    assert (facts["heart"]["found"], facts["heart"]["box"], facts["virtual_coils"]) == (False, None, 2)
    assert not facts["corrections"]["shading"]["applied"]


@pytest.mark.slow
def test_a_body_that_fits_is_solved_on_the_headers_grid():
    settings = quick_settings(0, heart=HeartSettings(find=False))
    facts = recon.reconstruct(chest_scan(fat=0), settings).facts
    assert (facts["solved_matrix"], facts["corrections"]["outside"]["applied"]) == ([24] * 3, False)


@pytest.mark.slow
def test_the_papers_experiment_is_the_plain_problem():
    settings = load_settings(recon.RunSettings, ["experiment=paper", "solver.max_iterations=0"])
    facts = recon.reconstruct(chest_scan(), settings).facts
    assert (facts["solved_matrix"], facts["heart"]["found"]) == ([24] * 3, False)
    assert not any(each["applied"] for each in facts["corrections"].values())


@pytest.mark.slow
def test_prepare_stays_on_the_headers_grid_and_takes_the_outer_volume_out_of_held_out_spokes_too():
    scan = chest_scan()
    prepared = recon.prepare(scan, recon.gate(scan), quick_settings())
    assert prepared.data.shape == (PHASES, 2, 24, 24, 24)
    train, held_out = prepared.split()
    A, b = held_out.data.operator, held_out.data.samples
    assert relative_error(A(train.solve().image), b) < 0.6  # with the outer volume left in them, 0.8


@pytest.mark.slow
def test_a_budget_that_sends_everything_to_disk_gives_the_same_image(monkeypatch):
    wanted, real = solved()[1], memory.Storage
    monkeypatch.setattr(memory, "Storage", lambda device, host, near, *rest: real(device, 0, 0, *rest))
    assert relative_error(solved.__wrapped__()[1], wanted) < 1e-3


@pytest.mark.parametrize("outside", [True, False])
def test_a_disc_wider_than_the_view_is_flat_on_the_doubled_grid(outside):
    angles = np.pi * np.arange(160) / 160
    along = (np.arange(96) - 48) / 2
    k = np.stack([np.cos(angles), np.sin(angles), 0 * angles], 1)[:, None] * along[:, None]
    q = np.maximum(2 * np.pi * 0.75 * np.linalg.norm(k, axis=-1), 1e-6)
    samples, geometry = (j1(q) / q)[:, None].astype("c8"), recon.Geometry((48, 48, 1), (240, 240, 8))
    scan = recon.RawScan(samples, k.astype("f4"), geometry, np.arange(160), np.zeros(160, bool))
    settings = quick_settings(20)
    settings.corrections = replace(settings.corrections, outside=outside)
    image = recon.reconstruct(scan, settings).image.abs().numpy()[0, 0, ..., 0]
    rim = np.concatenate([image[[0, -1]].ravel(), image[:, [0, -1]].ravel()])
    brightness = rim.max() / np.median(image[16:32, 16:32])
    assert (brightness < 1.1) == outside, brightness


@pytest.mark.slow
def test_noisier_data_get_stronger_terms_in_the_region():
    def weight(noise):
        settings = quick_settings(corrections=CorrectionSettings(delays=False, shading=False))
        model = recon.build_model(chest_scan(beat=0.3, fat=0, noise=noise), settings)
        return 1 / model.describe()["terms"][0]["weight"]

    # In blood's units, the noise is 3.5 % and 7 %, between which the weight follows the variance.
    assert weight(0.07 * blood() / 2**0.5) / weight(0.035 * blood() / 2**0.5) == pytest.approx(
        1 / 4, rel=0.35
    )


def test_air_fades_only_far_from_the_body_and_lungs_never():
    grid = Grid.of((40, 40, 40))
    across = torch.hypot(grid.positions(0)[:, None], grid.positions(1))[..., None].expand(grid.matrix) * 10
    body = 0.02 + ((across > 80) & (across < 100)) + (across < 20).float()
    heart = BeatingHeart(grid, (across < 20).numpy(), np.zeros(3), np.ones(3), (across < 20).numpy())
    near = near_body(body, grid, heart, grid, np.full(3, 10.0))
    assert (near[across < 112] == 1).all()
    assert (near[across > 145] == 0).all()
