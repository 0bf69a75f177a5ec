"""From a scan to an image, against closed forms, an independent scorer and BART."""

import json
import shutil
import subprocess
from dataclasses import replace
from functools import partial

import nibabel
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import recon
from recon.gating import GatingSettings
from recon.io import read_scan
from recon.io.formats.mrd.hdf5 import write_scan
from recon.model import start
from recon.settings import CorrectionSettings, HeartSettings, NufftSettings, StartSettings
from tests.ball import ball_scan, quick_settings
from tests.dense import relative_error
from tests.io.test_arrays import save_cfl
from tests.io.test_bart import bottle, lung, spiral


def magnitude(scan, **settings):
    return recon.reconstruct(scan, quick_settings(**settings)).image.abs().numpy()


@pytest.mark.slow
def test_the_reference_scan_meets_its_scores_with_no_overrides(reference_scan, phantom_tool, tmp_path):
    placed = "--rotate", 25, "--position", 15, -20, 30
    scan = reference_scan(*placed, "--seed", 11, "--trajectory", "radians", "--coils", 2)
    recon.run(scan, tmp_path)
    scores = json.loads(phantom_tool("reference_scan", "score", scan, tmp_path))
    assert scores["beats_found"] >= 0.98
    assert scores["triggers_per_beat"] == pytest.approx(1, abs=0.02)
    assert scores["trigger_jitter_ms"] <= 10
    assert scores["respiratory_correlation"] >= 0.9
    assert scores["readouts_used"] >= 0.7
    assert scores["heart_error"] <= 0.165
    assert scores["lv_offset_mm"] <= 1
    assert scores["ejection_fraction"] == pytest.approx(0.58, abs=0.03)


@pytest.mark.slow
def test_a_small_torso_comes_out_without_flicker_or_shading(phantom_tool, tmp_path):
    tool = partial(phantom_tool, "torso_scan")
    tool("make", scan := tmp_path / "scan.h5", "--matrix", 32, "--shots", 440, "--coils", 8, "--seed", 2)
    settings = recon.RunSettings(gating=GatingSettings(cardiac_bins=8))
    settings.output.report = False
    facts = recon.run(scan, tmp_path / "out", settings).facts
    scores = json.loads(tool("score", scan, tmp_path / "out"))
    assert facts["corrections"]["motion"]["travel_lps_mm"] == pytest.approx([0, -3, -10], abs=1.5)
    assert scores["chest_error"] <= 0.27
    assert scores["flicker"] <= 0.025
    assert scores["aorta_pulse"] >= 0.7
    assert scores["shading"] <= 1.4
    assert scores["lv_offset_mm"] <= 1


@pytest.mark.slow
def test_a_computed_trajectory_gives_the_stored_ones_image(reference_scan):
    small = "--matrix", 16, "--shots", 377, "--coils", 2
    stored, computed = (read_scan(reference_scan(*small, *more)) for more in ((), ("--trajectory", "none")))
    plain = {
        "gating": GatingSettings(cardiac_bins=4, respiratory_bins=2),
        "heart": HeartSettings(find=False),
        "corrections": CorrectionSettings(outside=False, motion=False),
    }
    assert relative_error(*(magnitude(each, iterations=3, **plain) for each in (computed, stored))) < 1e-3


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("bart"), reason="BART is not installed")
@pytest.mark.parametrize("load", [lung, bottle, spiral])
def test_other_peoples_scans_agree_with_barts_inversion(load, shared, tmp_path):
    scan, samples, trajectory, matrix = load(shared / "data")
    save_cfl(tmp_path / "k.cfl", samples.transpose(2, 0, 1)[None])
    save_cfl(tmp_path / "t.cfl", trajectory.T)
    for line in (f"nufft -i -d {matrix} t k coils", "rss 8 coils image"):
        subprocess.run(["bart", *line.split()], cwd=tmp_path, check=True, capture_output=True)
    theirs = abs(np.fromfile(tmp_path / "image.cfl", "c8"))
    ours = recon.reconstruct(scan).image.abs().numpy()[0, 0]
    assert np.corrcoef(ours.ravel("F"), theirs)[0, 1] >= 0.9


def test_an_oblique_off_centre_ball_has_its_place_and_size_in_the_nifti(tmp_path):
    axes = Rotation.from_euler("zyx", [30, -20, 10], degrees=True).as_matrix()
    geometry = recon.Geometry((32, 27, 24), (240, 216, 216), np.array([10.0, -30, 50]), axes)
    left_of_centre = np.array([35.0, 5, -10])
    write_scan(tmp_path / "ball.h5", ball_scan(geometry, axes.T @ left_of_centre, spokes=1500))
    recon.run(tmp_path / "ball.h5", tmp_path / "out", quick_settings())
    image = nibabel.load(tmp_path / "out/image.nii.gz")
    assert (image.shape, image.get_data_dtype()) == ((32, 27, 24, 1, 1), np.float32)
    values = image.get_fdata()[..., 0, 0]
    inside = np.argwhere(values > np.median(values[values > values.max() / 2]) / 2)
    for affine in (image.get_qform(), image.get_sform()):
        assert np.allclose(nibabel.affines.apply_affine(affine, inside.mean(0)), [-45, 25, 40], atol=0.7)
        assert np.cbrt(6 / np.pi * len(inside) * abs(np.linalg.det(affine))) == pytest.approx(100, abs=1.5)


@pytest.mark.slow
@pytest.mark.parametrize("factor", [1e-18, 1e-6, 1e6])
def test_the_scale_of_the_data_only_scales_the_image(factor):
    scan = ball_scan(gains=(1, 0.5j))
    scaled = magnitude(replace(scan, samples=scan.samples * np.float32(factor)))
    assert relative_error(scaled.astype(float) / factor, magnitude(scan)) < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{"backend": "torchkbnufft", "toeplitz": "never"}, {"toeplitz": "always"}]
)
def test_back_ends_give_one_image(options):
    images = (
        magnitude(ball_scan(), nufft=NufftSettings(**each)) for each in (options, {"toeplitz": "never"})
    )
    assert relative_error(*images) < 5e-3


def uneven_bins(spokes=1500):
    """Four cardiac bins of very different sizes, and an empty one among them."""
    cardiac = np.random.default_rng(0).choice([0, 1, 3, 4], spokes, p=[0.1, 0.2, 0.3, 0.4])
    return np.stack([cardiac, 0 * cardiac], 1)


def test_a_ball_is_equally_bright_in_unequal_and_empty_bins():
    image = magnitude(ball_scan(centre=(0, 0, 0), spokes=1500, bins=uneven_bins()), iterations=10)
    voxel_mm3 = 12.5**3
    assert image[:, 0, 6:11, 6:11, 7:10].mean((1, 2, 3)) / (voxel_mm3 * 64) == pytest.approx(
        [1] * 5, abs=0.03
    )


def test_a_dead_coil_and_a_spike_leave_the_image_as_it_is():
    clean = ball_scan(gains=(1, 0.5j, 0))
    noise = np.random.default_rng(0).normal(size=(3, 4000, 2)).view(complex)[..., 0] * [[1], [1], [0]]
    samples = clean.samples.copy()
    samples[300, :2, 5] = 3 * abs(samples).max()
    result = recon.reconstruct(replace(clean, samples=samples, noise=noise), quick_settings())
    assert np.flatnonzero(result.gating.cardiac_bin < 0).tolist() == [300]
    assert relative_error(result.image.abs(), magnitude(ball_scan(gains=(1, 0.5j)))) < 0.01


def test_the_users_maps_and_weights_are_used_in_any_unit():
    scan, gains = ball_scan(gains=(3, 4j)), np.array([3, 4j], np.complex64)
    maps, density = np.ones((2, 16, 16, 16)) * gains[:, None, None, None], (scan.trajectory**2).sum(-1) + 0.1
    images = [
        magnitude(replace(scan, coil_maps=maps, density=unit * density), iterations=25) for unit in (1, 1e5)
    ]
    assert relative_error(*images) < 1e-3
    assert relative_error(images[0], magnitude(ball_scan(), iterations=25)) < 0.08


def test_a_coarse_solve_puts_the_motion_into_the_first_image(monkeypatch):
    monkeypatch.setattr(start, "_SMALLEST_MATRIX", 8)
    here, there = (ball_scan(centre=(0, 0, z), spokes=1200) for z in (-20, 20))
    phase = np.arange(1200) // 10 % 2
    samples = np.where(phase[:, None, None], there.samples, here.samples)
    scan = replace(here, samples=samples, bins=np.stack([phase, 0 * phase], 1))
    wanted = magnitude(scan, iterations=25)
    coarse, gridded = (
        magnitude(scan, iterations=0, start=StartSettings(each)) for each in ("coarse", "gridded")
    )
    assert relative_error(coarse, wanted) < 0.6 * relative_error(gridded, wanted)


def test_a_scan_of_zeros_gives_no_image():
    with pytest.raises(recon.ReconError, match="only zeros"):
        magnitude(ball_scan(gains=(0, 0)))
