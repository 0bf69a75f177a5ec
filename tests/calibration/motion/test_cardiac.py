"""The beat's deformation, on a ventricle that is drawn from a formula and transformed by FINUFFT itself."""

import json
from dataclasses import replace
from functools import cache

import finufft
import numpy as np
import pytest
import torch
from scipy.ndimage import map_coordinates

import recon
from recon.calibration.motion.cardiac import CardiacMotion, inverse, register_phases
from recon.calibration.motion.respiratory import Unsupported
from recon.io.scan.grids import Grid
from recon.io.scan.phyllotaxis import phyllotaxis
from recon.settings import CorrectionSettings
from recon.solvers.checkpoint import Checkpoint
from tests.ball import full_spokes, quick_settings
from tests.dense import relative_error

SIZE, FOV, PHASES, RADIUS = 32, 160.0, 8, 30.0
SQUEEZES = np.sin(np.pi * np.arange(PHASES) / PHASES) ** 2
CENTRE = np.array([-10.0, 5, 10])


def places(size):
    return (
        np.stack(np.meshgrid(*[(np.arange(size) - size // 2) * FOV / size] * 3, indexing="ij"), -1) - CENTRE
    )


def at_rest(points, ejected, scarred=False):
    """Where tissue came from. The wall keeps its volume, and a scar holds the side of negative x still."""
    radius = np.linalg.norm(points, axis=-1, keepdims=True) + 1e-9
    ejected = ejected * (np.clip(0.5 + points[..., :1] / radius, 0, 1) if scarred else 1)
    return points * np.cbrt(1 + ejected / np.maximum((radius / RADIUS) ** 3, 1 - ejected))


def ventricle(size, ejected, scarred=False):
    """Blood in a wall, and an artery round it."""
    points = at_rest(places(size), ejected, scarred)
    radius = np.linalg.norm(points, axis=-1)
    artery = np.hypot(np.hypot(points[..., 0], points[..., 1]) - RADIUS - 13, points[..., 2])
    blood, wall, vessel = (
        np.clip(0.5 - mm / 3, 0, 1) for mm in (radius - RADIUS, radius - RADIUS - 11, artery - 3)
    )
    return 0.7 * blood + 0.3 * wall + 0.8 * vessel


@cache
def scan(ejection, scarred=False):
    geometry, random, spokes = recon.Geometry((SIZE,) * 3, (FOV,) * 3), np.random.default_rng(0), 1600
    trajectory = full_spokes(phyllotaxis(spokes // 10, 10, si_readout=False), geometry.matrix)
    phase, samples = random.permutation(spokes) % PHASES, np.zeros(trajectory.shape[:2], complex)
    for each, squeeze in enumerate(SQUEEZES):
        turns = np.ascontiguousarray(trajectory[phase == each].reshape(-1, 3).T, float) * (np.pi / SIZE)
        image = ventricle(2 * SIZE, ejection * squeeze, scarred) / (8 * SIZE**1.5) + 0j
        samples[phase == each] = finufft.nufft3d2(*turns, image, eps=1e-4).reshape(-1, samples.shape[1])
    samples += 0.02 * random.normal(size=(*samples.shape, 2)) @ [1, 1j]
    bins = np.stack([phase, 0 * phase], 1)
    return recon.RawScan(
        samples[:, None].astype("c8"),
        trajectory,
        geometry,
        np.arange(spokes),
        np.zeros(spokes, bool),
        bins=bins,
    )


def in_two_states():
    """Enough phases for a prior image, in frames that ranks can share."""
    whole = scan(0.7)
    return replace(whole, bins=np.stack([whole.bins[:, 0], np.arange(whole.readouts) % 2], 1))


@cache
def solved(ejection, scarred=False, compensated="auto"):
    settings = quick_settings(12, corrections=CorrectionSettings(delays=False, cardiac_motion=compensated))
    settings.nufft.toeplitz = "never"
    model = recon.build_model(scan(ejection, scarred), settings)
    return model, model.to_image(model.solve()).abs()[:, 0].numpy()


def blood(frames, where=True):
    """In voxels. It is linear in the image, so that blur does not change it."""
    inside = where & (np.linalg.norm(places(SIZE), axis=-1) < RADIUS + 2)
    return (frames[:, inside] - 0.3).sum(1) / 0.7


def truth(ejection, scarred=False):
    return np.stack([ventricle(SIZE, ejection * each, scarred) for each in SQUEEZES])


def test_the_registration_finds_the_walls_travel():
    cine, grid = torch.from_numpy(truth(0.6)).float(), Grid.of((SIZE,) * 3)
    found = register_phases(cine, grid, np.full(3, FOV / SIZE))
    walls = RADIUS * np.cbrt(1 - 0.6 * SQUEEZES)
    ways = np.concatenate([np.eye(3), -np.eye(3)])
    in_mean_shape = []
    for field, wall in zip(found.deformation_mm.numpy(), walls, strict=True):
        knots = (CENTRE + wall * ways).T / (2 * FOV / SIZE) + SIZE // 4
        shifts = np.stack([map_coordinates(each, knots, order=1) for each in field], 1)
        in_mean_shape.append(wall + (shifts * ways).sum(1).mean())
    assert np.ptp(in_mean_shape) < 0.3 * np.ptp(walls)


@pytest.mark.parametrize("change", ["none", "noise", "brightness"])
def test_no_motion_is_invented(change):
    cine = torch.from_numpy(truth(0)).float()
    cine += 0.03 * torch.randn(cine.shape, generator=torch.Generator().manual_seed(0)) * (change == "noise")
    cine *= 1 + 0.1 * torch.from_numpy(SQUEEZES).view(-1, 1, 1, 1) * (change == "brightness")
    assert isinstance(register_phases(cine.abs(), Grid.of((SIZE,) * 3), np.full(3, FOV / SIZE)), Unsupported)


def test_the_inverse_of_an_even_squeeze_is_the_closed_form():
    offsets = torch.stack(torch.meshgrid(*[torch.arange(11.0) - 5] * 3, indexing="ij"))[None]
    assert relative_error(inverse(0.25 * offsets), (1 / 1.25 - 1) * offsets) < 0.01


@pytest.mark.parametrize("ejection", [pytest.param(each, marks=pytest.mark.slow) for each in (0.2, 0.75)])
def test_the_ejection_fraction_holds(ejection):
    model, frames = solved(ejection)
    seen, wanted = (1 - volumes.min() / volumes.max() for volumes in map(blood, (frames, truth(ejection))))
    assert model.motion.cardiac is not None
    assert seen == pytest.approx(wanted, abs=0.025)


@pytest.mark.slow
def test_a_wall_that_does_not_contract_stays_still():
    model, frames = solved(0.7, True)
    x = places(SIZE)[..., 0]
    still, moving = (blood(frames, side) for side in (x < -0.55 * RADIUS, x > 0))
    assert model.describe()["corrections"]["cardiac_motion"]["applied"]
    assert np.ptp(still) < 0.04 * still.mean()
    assert np.ptp(moving) == pytest.approx(np.ptp(blood(truth(0.7, True), x > 0)), rel=0.04)


@pytest.mark.slow
def test_sharing_along_the_motion_beats_sharing_in_place():
    (_, along), (plain, in_place) = solved(0.75), solved(0.75, False, False)
    assert plain.motion.cardiac is None and plain.data.cardiac_warp is None
    beats = [each - each.mean(0) for each in (along, in_place, truth(0.75))]
    assert np.linalg.norm(beats[0] - beats[2]) < 0.97 * np.linalg.norm(beats[1] - beats[2])


@pytest.mark.slow
def test_the_report_draws_the_beat(tmp_path):
    model, _ = solved(0.7, True)
    reported = replace(model.settings, output=replace(model.settings.output, report=True))
    recon.save_run(tmp_path, replace(model, settings=reported), model.x0)
    phases = json.loads((tmp_path / "run.json").read_text())["corrections"]["cardiac_motion"]["phases_mm"]
    assert (np.argmin(phases), np.argmax(phases)) == (4, 0)
    assert "Estimated motion" in (tmp_path / "report.html").read_text()


@pytest.mark.slow
def test_a_field_of_ones_own_is_in_millimetres_on_the_images_grid():
    model, _ = solved(0.7, True)
    field = torch.zeros(PHASES, 3, SIZE, SIZE, SIZE)
    field[2, 1] = 7.5
    own = recon.build_model(
        scan(0.7, True), model.settings, motion=recon.Motion(cardiac=CardiacMotion(field))
    )
    knots = own.data.cardiac_warp.displacement[2]
    assert knots[:, *(count // 2 for count in knots.shape[1:])].tolist() == pytest.approx([0, 1.5, 0])


@pytest.mark.parametrize(
    ("field", "switch", "cause"),
    [
        (torch.zeros(PHASES, 3, 4, 4, 4), "auto", "of shape"),
        (torch.zeros(3, 3, SIZE, SIZE, SIZE), "auto", "3 cardiac phases"),
        (torch.zeros(PHASES, 3, SIZE, SIZE, SIZE), False, "cardiac_motion is false"),
    ],
)
def test_a_field_that_cannot_act_is_refused(field, switch, cause):
    settings = quick_settings(1, corrections=CorrectionSettings(delays=False, cardiac_motion=switch))
    with pytest.raises(recon.ReconError, match=cause):
        recon.build_model(scan(0.7, True), settings, motion=recon.Motion(cardiac=CardiacMotion(field)))


@pytest.mark.slow
@pytest.mark.parametrize(("version", "shrunk"), [(1, 3), (3, 3), (3, 0)])
def test_an_earlier_checkpoint_goes_on_in_a_region_that_lies_elsewhere(version, shrunk, tmp_path):
    (model, frames), then = solved(0.7, True), solved(0.7, True, False if version == 1 else "auto")[0]
    elsewhere = [slice(each.start + 1, each.stop + 1 - shrunk) for each in model.roi.voxels]
    old = recon.build_model(scan(0.7, True), then.settings, roi=elsewhere)
    old.solve(checkpoint=Checkpoint(tmp_path, 1e9))
    manifest = json.loads((tmp_path / "manifest.json").read_text())
    (tmp_path / "manifest.json").write_text(json.dumps(manifest | {"format_version": version}))
    continued = model.solve(checkpoint=Checkpoint(tmp_path, 1e-9))
    assert continued.history[0].seconds == manifest["history"][0][1]
    static = model.gridded.expand(model.data.shape)
    errors = [relative_error(model.to_image(x).abs()[:, 0], frames) for x in (continued.image, static)]
    assert errors[0] < 0.75 * errors[1]
