import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from recon.io.scan.geometry import Geometry
from recon.io.scan.navigators import find_navigators
from recon.io.scan.raw import RawScan
from tests.gating.patient import spokes

RADIUS = np.arange(-8, 8)[:, None]


def scan_of(trajectory, flagged=(), axes=None):
    count = len(trajectory)
    geometry = Geometry((16,) * 3, (200.0,) * 3, axes=np.eye(3) if axes is None else axes)
    flags = np.isin(np.arange(count), flagged)
    return RawScan(np.zeros((count, 1, 16)), trajectory.astype(np.float32), geometry, np.arange(count), flags)


@pytest.mark.parametrize("segments", [2, 12, 22])
@pytest.mark.parametrize("flagged", [False, True])
def test_si_readouts_are_found_in_a_turned_frame(segments, flagged):
    axes = Rotation.from_euler("xyz", [140, 20, 75], degrees=True).as_matrix()
    rows = np.arange(segments - 1, 200 * segments - 1, segments)
    trajectory = (-spokes(200, segments)[1:] @ axes)[:, None] * RADIUS
    found = find_navigators(scan_of(trajectory, rows if flagged else (), axes))
    assert np.array_equal(found.rows, rows)
    assert axes @ found.direction == pytest.approx([0, 0, 1], abs=1e-6)
    assert found.radius == pytest.approx(-RADIUS[:, 0], abs=1e-5)


def test_a_clinical_scans_polar_spokes_are_not_si_readouts():
    unit = spokes(10362, 12)[:2400]
    assert np.array_equal(find_navigators(scan_of(unit[:, None] * RADIUS)).rows, np.arange(0, 2400, 12))


def test_missing_readouts_and_wrong_flags_do_not_matter():
    kept = np.delete(np.arange(2400), [1001, 1500, 2003])
    found = find_navigators(scan_of(spokes(200, 12)[kept, None] * RADIUS, flagged=np.arange(5, 900, 40)))
    assert np.array_equal(found.rows, np.flatnonzero(kept % 12 == 0))


def test_other_repeats_are_not_si_readouts():
    plain = spokes(100, 12, si=False)[:, None] * RADIUS
    every = np.arange(0, 1200, 12)
    off_centre, curved = plain.copy(), plain.copy()
    off_centre[every] = [0, 0, 1] * RADIUS + [3, 0, 0]
    curved[every] = [0, 0, 1] * RADIUS + [0.05, 0, 0] * RADIUS**2
    repeated_set, one_line = np.tile(plain[:13], (60, 1, 1)), np.tile(plain[:1], (100, 1, 1))
    for trajectory in (plain, off_centre, curved, repeated_set, one_line, np.zeros_like(plain)):
        assert find_navigators(scan_of(trajectory)) is None
    for trajectory in (plain, off_centre, curved):
        assert find_navigators(scan_of(trajectory, flagged=every)) is None
