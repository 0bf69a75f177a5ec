"""What a screening makes of known faults, put into the scan of an independent phantom."""

from dataclasses import replace

import numpy as np
import pytest

import recon
from recon.gating.screening.judging import screened
from recon.io import ReadSettings
from recon.simulation import SimulationSettings, simulate_scan
from tests.ball import ball_scan
from tests.dense import relative_error
from tests.gating.patient import patient
from tests.gating.screening.faults import FAULTS, in_memory, white


def damaged(clean, name, seed=0):
    scan = in_memory(clean)
    return scan, FAULTS[name](scan, np.random.default_rng(seed))


@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", FAULTS)
def test_each_fault_is_named_and_only_it_is_left_out(clean, name, seed):
    scan, expected = damaged(clean, name, seed)
    found = recon.screen(scan)
    causes = {finding.cause for finding in found.findings}
    causes -= {"spike"} if "at one end" in name else set()
    assert expected.causes <= causes and (expected.slack or causes == expected.causes)
    assert found.channels.tolist() == expected.channels
    assert set(expected.readouts) <= set(found.readouts)
    assert len(found.readouts) <= len(expected.readouts) + expected.slack
    if expected.error:
        mended = screened(scan, found)
        rows = np.flatnonzero(mended.passed)
        assert relative_error(mended.samples[rows], clean.samples[rows]) < expected.error


@pytest.mark.parametrize("unit", [1, 1e-12, 1e12])
def test_a_clean_scan_has_no_finding_in_any_unit(clean, unit):
    scan = replace(clean, samples=clean.samples * np.float32(unit), noise=clean.noise * np.float32(unit))
    assert recon.screen(scan).findings == ()


def test_a_channel_with_more_gain_or_far_from_the_body_is_no_fault(clean):
    scan = in_memory(clean)
    scan.samples[:, 1] *= 20
    scan.noise[1] *= 20
    scan.samples[:, 2] *= 0.05
    scan.noise[2] *= 0.05
    assert recon.screen(scan).findings == ()


@pytest.mark.parametrize(
    "options",
    [{"breath_mm": 25, "sigh_at": 10}, {"drift": 0.4}, {"eddy": 0.15}, {"noise": 0.25}, {"coils": 1}],
    ids=str,
)
def test_deep_breaths_drift_and_eddy_currents_are_no_fault(options):
    assert recon.screen(patient(seconds=20, matrix=24, screened=False, **options).scan).findings == ()


@pytest.mark.parametrize(("matrix", "fov_mm", "noise"), [(20, 260, 0.02), (12, 220, 0.0)])
def test_a_thin_wall_of_fat_in_a_coarse_scan_is_no_burst(matrix, fov_mm, noise):
    settings = SimulationSettings(matrix=matrix, fov_mm=fov_mm, shots=258, coils=2, noise=noise, body="wide")
    assert recon.screen(simulate_scan(settings).scan).findings == ()


def test_a_spoke_on_the_edge_of_the_bodys_ray_is_no_burst():
    assert recon.screen(simulate_scan(SimulationSettings(matrix=32, coils=4, shots=610)).scan).findings == ()


@pytest.mark.parametrize("repetitions", [1, 6])
def test_a_sheet_of_fat_whose_phase_varies_is_no_burst_and_hides_none(repetitions):
    scan = ball_scan(spokes=3000 // repetitions, radius=30, gains=(1, 0.5j))
    points = np.tile(scan.trajectory, (repetitions, 1, 1))
    # A ramp of phase across a thin sheet moves its ray of k-space to one side of the centre.
    sheet = 6e4 * np.exp(-np.square((points - [0, 5, 0]) / [0.8, 1.5, 0.8]).sum(-1) / 2)
    rng = np.random.default_rng(0)
    samples = np.tile(scan.samples, (repetitions, 1, 1)) + sheet[:, None] + 300 * white(rng, (3000, 2, 32))
    rows = np.arange(3000)
    scan = recon.RawScan(samples.astype("c8"), points, scan.geometry, rows, rows < 0)
    assert recon.screen(scan).findings == ()
    hit = sorted([int(sheet[:, -8:].sum(1).argmax()), 1234])
    scan.samples[hit, :, -8:] += 3e5 * white(rng, (2, 2, 8))
    assert recon.screen(scan).readouts.tolist() == hit


def test_the_samples_are_read_once(clean):
    class Counted:
        shape, rows = clean.samples.shape, 0

        def __getitem__(self, rows):
            self.rows += len(rows)
            return clean.samples[rows]

    recon.screen(replace(clean, samples=(counted := Counted())))
    assert clean.readouts <= counted.rows < 1.05 * clean.readouts


def test_measured_files_have_no_finding(shared):
    folder = shared / "data"
    lung = folder / "lung_3d_radial"
    scans = [
        recon.read_scan(lung / "ksp_g.npy", ReadSettings(56), lung / "coord_g.npy"),
        recon.read_scan(next(folder.glob("bottle*/*.dat"))),
        recon.read_scan(folder / "spiral_ismrmrd/signals_spiralout_clean_slc30.h5"),
    ]
    assert [recon.screen(scan).findings for scan in scans] == [()] * 3


def test_a_scan_of_zeros_is_refused_as_such():
    scan = ball_scan()
    with pytest.raises(recon.ReconError, match="only zeros"):
        recon.screen(replace(scan, samples=0 * scan.samples))


@pytest.mark.parametrize(
    ("fields", "named"),
    [
        ({"readouts": [600]}, "another scan's"),
        ({"channels": [0]}, "leaves nothing"),
        ({"readouts": [-1]}, "whole numbers from 0"),
        ({"readouts": np.ones(600, bool)}, "whole numbers from 0"),
        ({"gains": np.full((600, 1), np.nan)}, "not finite"),
    ],
)
def test_ones_own_screening_must_fit(fields, named):
    with pytest.raises(recon.ReconError, match=named):
        recon.build_model(ball_scan(), screening=recon.Screening(**fields))
