from dataclasses import replace

import ismrmrd
import numpy as np
import pytest
from omegaconf import OmegaConf

from recon.errors import ReconError
from recon.gating.binning import gate
from recon.io.formats.mrd.hdf5 import write_scan
from recon.simulation import FrameSettings, SimulationSettings, encoding, simulate_scan

SMALL = SimulationSettings(matrix=16, shots=89, coils=3, grid_refinement=1)


def everything(readouts):
    return readouts[np.arange(readouts.shape[0])]


def test_spokes_are_the_fourier_sum_of_the_true_image():
    settings = replace(SMALL, matrix=17, coils=1, noise=0, breath_mm=0)
    scan, truth = simulate_scan(settings)
    late = ~scan.navigator & (scan.time_s > 2)
    diastole = np.flatnonzero(late & (truth.cardiac_phase < 0.02))[:1]
    systole = np.flatnonzero(late & (abs(truth.cardiac_phase - 0.38) < 0.02))[:1]
    positions = (np.indices((17,) * 3).reshape(3, -1) - 8) / 17
    for rows, phase in [(diastole, 0), (systole, 0.38)]:
        expected = np.exp(-2j * np.pi * scan.trajectory[rows][0] @ positions) @ truth.image(phase).ravel()
        assert np.linalg.norm(scan.samples[rows][0, 0] * 17**1.5 - expected) < 3e-3 * np.linalg.norm(expected)


def test_pythons_default_body_gives_the_first_releases_samples():
    scan, _ = simulate_scan(SimulationSettings(matrix=16, shots=89, coils=3))
    released = [-4.6395993 + 1.6116166j, -1.6856272 + 0.757187j, -0.8686061 + 0.32893115j]
    np.testing.assert_allclose(scan.samples[np.array([5, 500, 600])][:, -1, 15], released, rtol=1e-4)


def test_layout_and_start_up():
    scan, _ = simulate_scan(SMALL)
    assert scan.samples.shape == (89 * 12, 3, 32)
    assert np.array_equal(np.flatnonzero(scan.navigator), np.arange(0, 89 * 12, 12))
    assert scan.acquisition[0] == 16
    np.testing.assert_allclose(
        scan.trajectory[np.array([12])][0], np.outer(np.arange(-16, 16) / 2, [0, 0, 1])
    )
    centre = abs(everything(scan.samples)[:, 0, 16])
    assert centre[0] / centre[-300:].mean() == pytest.approx(2.8, rel=0.1)


def test_noise_scans_share_the_readouts_covariance():
    noisy, _ = simulate_scan(replace(SMALL, noise=0.5, noise_scans=400))
    clean, _ = simulate_scan(replace(SMALL, noise=0))
    noise = (everything(noisy.samples) - everything(clean.samples)).swapaxes(0, 1).reshape(3, -1)
    covariance = np.cov(noise)
    np.testing.assert_allclose(np.diag(covariance), 0.25, rtol=0.05)
    assert abs(covariance[0, 1]) > 0.04
    np.testing.assert_allclose(np.cov(noisy.noise), covariance, atol=0.01)


def test_seed_decides_the_scan_wherever_it_is_kept(monkeypatch):
    in_memory = everything(simulate_scan(SMALL).scan.samples)
    assert not np.allclose(in_memory, everything(simulate_scan(replace(SMALL, seed=1)).scan.samples))
    monkeypatch.setattr(encoding, "MEMORY_LIMIT_BYTES", 0)
    on_disk = simulate_scan(SMALL).scan.samples
    assert isinstance(on_disk, encoding.DiskReadouts)
    np.testing.assert_array_equal(everything(on_disk), in_memory)


def test_self_gating_finds_the_simulated_motion():
    scan, truth = simulate_scan(SimulationSettings(matrix=32, shots=987, grid_refinement=1, heart_rate=95))
    gating = gate(scan)
    assert np.median(np.diff(gating.triggers_s)) == pytest.approx(np.median(np.diff(truth.beats_s)), abs=0.01)
    assert 60 / np.diff(truth.beats_s).mean() == pytest.approx(95, rel=0.05)
    used = gating.respiratory_bin >= 0
    assert np.corrcoef(gating.respiratory_bin[used], truth.breath_mm[used])[0, 1] > 0.85


@pytest.mark.parametrize(
    "wrong",
    [
        {"subject": 6},
        {"matrix": 0},
        {"noise": float("nan")},
        {"seed": -1},
        {"heart_rate": 0},
        {"variation": -1},
        {"body": "torso"},
    ],
)
def test_wrong_settings_are_named(wrong):
    with pytest.raises(ReconError, match=next(iter(wrong))):
        SimulationSettings(**wrong)


@pytest.mark.parametrize("schema", [SimulationSettings, FrameSettings])
def test_settings_are_a_structured_schema(schema):
    assert OmegaConf.to_object(OmegaConf.merge(OmegaConf.structured(schema), {"variation": 3})) == schema(
        variation=3
    )


def test_the_ismrmrd_library_reads_a_written_scan(tmp_path, monkeypatch):
    monkeypatch.setattr(encoding, "MEMORY_LIMIT_BYTES", 0)
    scan, _ = simulate_scan(SMALL)
    write_scan(tmp_path / "scan.h5", scan)
    with ismrmrd.Dataset(tmp_path / "scan.h5", create_if_needed=False) as file:
        assert file.read_acquisition(0).is_flag_set(ismrmrd.ACQ_IS_NOISE_MEASUREMENT)
        readout = file.read_acquisition(int(scan.acquisition[100]))
    np.testing.assert_array_equal(readout.data, scan.samples[np.array([100])][0])
