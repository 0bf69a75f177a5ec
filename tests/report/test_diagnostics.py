import numpy as np
import pytest

from recon.errors import ReconError
from recon.gating.result import Gating, MotionSignals
from recon.report.diagnostics import read_diagnostics, write_diagnostics


def test_signals_are_kept_and_maps_thinned_round_their_centre(tmp_path):
    time_s, projections = np.arange(50) * 0.03, 1e-7 * np.random.default_rng(0).random((50, 40))
    maps = np.zeros((3, 100, 49, 1), "c8")
    maps[1, 50, 24, 0] = 1j
    signals = MotionSignals(time_s, projections, np.sin(time_s), None)
    write_diagnostics(
        tmp_path / "d.npz", Gating("self", np.zeros(1), np.zeros(1), (1, 1), signals=signals), maps
    )
    found = read_diagnostics(tmp_path / "d.npz")
    assert found.coil_maps.shape == (3, 20, 17, 1)
    assert found.coil_maps[1, 10, 8, 0] == 1j
    assert found.signals.cardiac is None
    np.testing.assert_allclose(found.signals.respiratory, np.sin(time_s), atol=1e-6)
    np.testing.assert_allclose(found.signals.projections / 255, 1e7 * projections, atol=0.015)


def test_a_later_version_is_refused(tmp_path):
    np.savez(tmp_path / "d.npz", format_version=2)
    with pytest.raises(ReconError, match="version 2"):
        read_diagnostics(tmp_path / "d.npz")
