"""Gating and delays on scans from an independent, closed-form writer, judged by its own scores."""

import re
import runpy
from pathlib import Path

import numpy as np
import pytest

from recon.calibration.delays import estimate_delays
from recon.gating import gate
from recon.io import read_scan

SMALL = ("--matrix", 16, "--coils", 2)


@pytest.mark.slow
@pytest.mark.parametrize("case", ["rotated", "child", "recorded"])
def test_scores_and_delays(case, shared, reference_scan, tmp_path):
    physiology = shared / "data/physiology"
    delay, options = {
        "rotated": (0.0, ("--rotate", 35, "--position", 20, -10, 30, "--unflagged", "--seed", 3)),
        "child": (0.8, ("--heart-rate", 180, "--breath-rate", 45, "--segments", 22, "--shots", 610)),
        "recorded": (
            -0.8,
            ("--beats", physiology / "beats.csv", "--breathing", physiology / "breathing.csv"),
        ),
    }[case]
    path = reference_scan(*SMALL, "--delay", delay, *options)
    scan = read_scan(path)
    gating = gate(scan)
    rows = np.flatnonzero(gating.cardiac_bin >= 0)

    np.savetxt(tmp_path / "triggers.csv", gating.triggers_s, header="time_s")
    scores = runpy.run_path(Path(__file__).parents[1] / "phantoms/reference_scan.py")["gating_scores"](
        np.load(path.with_suffix(".truth.npz")),
        tmp_path,
        {"readout": rows, "respiratory_bin": gating.respiratory_bin[rows]},
    )
    assert scores["beats_found"] == 1
    assert scores["triggers_per_beat"] == pytest.approx(1, abs=0.02)
    assert scores["trigger_jitter_ms"] < 6
    assert scores["respiratory_correlation"] > 0.9
    assert scores["readouts_used"] > 0.8

    delays = estimate_delays(scan, rows)
    assert delays.matrix == pytest.approx(delay * np.eye(3), abs=0.05)
    assert delays.eddy == pytest.approx(0.1, abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(("rate", "is_alias"), [(100, True), (45, False)])
def test_si_readouts_too_slow_for_the_heart(reference_scan, rate, is_alias):
    path = reference_scan(
        "--matrix", 8, "--coils", 2, "--segments", 130, "--shots", 120, "--heart-rate", rate
    )
    gating = gate(read_scan(path))
    notes = [warning for warning in gating.warnings if "aliasing" in warning]
    if is_alias:
        assert gating.shape[0] == 1 and not len(gating.triggers_s)
        assert int(re.search(r"at about (\d+)", notes[0])[1]) == pytest.approx(rate, abs=5)
    else:
        assert not notes
        assert 60 / np.median(np.diff(gating.triggers_s)) == pytest.approx(rate, abs=2)
