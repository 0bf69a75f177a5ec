"""The test of an image against its data."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import recon
from recon.io import ReadSettings, read_scan
from recon.model.consistency import check_fit, contradiction
from recon.solvers import Measurements
from tests.io import builders as build

DEGREES = 111.246 * np.arange(90)
POINTS = {
    2: build.plane_spokes(DEGREES).astype("f4"),
    3: build.spokes(55, 8)[np.arange(440) % 8 > 0].astype("f4"),
}


def scan_of(samples, points):
    geometry = recon.Geometry((16, 16, 16 if points[..., 2].any() else 1), (200, 200, 200))
    return recon.RawScan(samples, points, geometry, np.arange(len(points)), np.zeros(len(points), bool))


def judge(scan, **more):
    """As after a solve that has barely begun."""
    gating = recon.gate(scan)
    prepared = recon.prepare(scan, gating)
    return check_fit(prepared.data, {0: 0.1 * prepared.gridded}, lambda: contradiction(scan, gating), **more)


@pytest.mark.parametrize("dimensions", [2, 3])
@pytest.mark.parametrize("fault", ["shuffled", "every other reversed", "a fifth of the size"])
def test_a_wrong_trajectory_raises_the_alarm(caplog, dimensions, fault):
    points = POINTS[dimensions]
    wrong = {
        "shuffled": np.random.default_rng(0).permutation(points),
        "every other reversed": points
        * np.where(np.arange(len(points)) % 2, -1, 1).astype("f4")[:, None, None],
        "a fifth of the size": points / 5,
    }
    (alarm,) = judge(scan_of(build.body(points, noise=0.01), wrong[fault]))["alarms"]
    assert "trajectory or its units are probably wrong" in alarm and alarm in caplog.text


@pytest.mark.slow
@pytest.mark.parametrize("dimensions", [2, 3])
@pytest.mark.parametrize("trouble", ["noise", "decay", "delay"])
def test_a_poor_scan_with_the_right_trajectory_raises_none(dimensions, trouble):
    points = POINTS[dimensions]
    shift = 0.9 * (points[:, 1:2] - points[:, :1]) * (trouble == "delay")
    samples = build.body(points + shift, noise=1.0 if trouble == "noise" else 0.01)
    if trouble == "decay":
        samples *= np.geomspace(1, 0.2, len(points), dtype="f4")[:, None, None]
    facts = judge(scan_of(samples, points))
    assert facts["residual"] > 0.4 and not facts["alarms"]


def test_what_is_left_after_a_subtraction_is_judged_by_the_whole_signal():
    points = POINTS[2]
    scan, data = scan_of(build.body(points), points), Measurements((16, 16, 1), (1, 1))
    leftover = torch.from_numpy(
        build.body(np.random.default_rng(0).permutation(points), 1, seed=2).reshape(1, -1)
    )
    leftover = leftover * torch.randn(leftover.shape, generator=torch.Generator().manual_seed(0))
    data.set_frame(0, torch.from_numpy(points.reshape(-1, 3)), leftover)
    arguments = (
        data,
        {0: torch.zeros(16, 16, 1, dtype=torch.complex64)},
        lambda: contradiction(scan, recon.gate(scan)),
    )
    assert check_fit(*arguments)["alarms"]
    facts = check_fit(*arguments, energy=100 * float(leftover.abs().square().sum()))
    assert facts["residual"] == pytest.approx(0.01, rel=1e-3) and not facts["alarms"]


@pytest.mark.slow
def test_measured_scans_raise_none(shared):
    folder = shared / "data"
    bottle = read_scan(next(folder.glob("bottle*/*.dat")), ReadSettings(48))
    assert not judge(bottle)["alarms"]
    assert judge(replace(bottle, trajectory=np.random.default_rng(0).permutation(bottle.trajectory[:])))[
        "alarms"
    ]
    lung = read_scan(
        folder / "lung_3d_radial/ksp_g.npy", ReadSettings(56), folder / "lung_3d_radial/coord_g.npy"
    )
    assert not judge(lung)["alarms"]
