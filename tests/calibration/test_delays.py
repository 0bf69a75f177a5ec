from dataclasses import replace

import numpy as np
import pytest

from recon.calibration.channels import Channels
from recon.calibration.delays import estimate_delays
from recon.calibration.reading import FrameReader
from recon.io.scan.geometry import Geometry
from recon.io.scan.raw import RawScan
from tests.gating.patient import spokes

MATRIX = np.array([[0.5, 0.1, -0.15], [0.1, -0.3, 0.05], [-0.15, 0.05, 0.9]])
PHYLLOTAXIS = spokes(55, 12, si=False)


def in_plane(angle):
    return np.stack([np.cos(angle), np.sin(angle), 0 * angle], 1)


def acquire(unit, matrix, eddy=0.0, coils=4, centre=(0, 0, 0), spacing=0.5, fov=(1, 1, 1), noise=0.003):
    """A scan of moving Gaussian blobs with a complex weight per coil, and its true trajectory."""
    rng = np.random.default_rng(1)
    nominal = spacing * unit[:, None] * np.arange(-20, 20)[:, None]
    true = nominal + spacing * (unit @ matrix + eddy * np.roll(unit, 1, 0))[:, None]
    places = rng.uniform(-0.3, 0.3, (25, 3)) + centre
    weights = np.exp(places @ (rng.normal(size=(3, coils)) + 2j * rng.normal(size=(3, coils))))
    samples = np.exp(-2j * np.pi * true @ places.T) @ weights * np.exp(-0.05 * (true**2).sum(-1))[..., None]
    breathing = 0.01 * np.sin(np.arange(len(unit)) / 17)[:, None, None]
    samples *= np.exp(-2j * np.pi * true[..., 2:] * breathing)
    samples += noise * np.abs(samples).max() * (rng.normal(size=(*samples.shape, 2)) @ [1, 1j])
    count, geometry = len(unit), Geometry((20, 20, 20), tuple(200.0 * np.array(fov)))
    samples = samples.transpose(0, 2, 1).astype(np.complex64)
    return RawScan(
        samples, (nominal * fov).astype("f4"), geometry, np.arange(count), np.zeros(count, bool)
    ), true * fov


def corrected(scan):
    rows = np.arange(1, scan.readouts)
    delays = estimate_delays(scan, rows)
    return delays, delays.correct(scan.trajectory[rows], rows)


@pytest.mark.parametrize(
    "options",
    [{}, {"eddy": 0.2}, {"centre": (0.3, -0.2, 0.25)}, {"coils": 1}, {"coils": 12}, {"fov": (1, 0.8, 1.3)}],
    ids=str,
)
def test_one_hemisphere_gives_the_whole_matrix(options):
    scan, true = acquire(PHYLLOTAXIS, MATRIX, **options)
    delays, trajectory = corrected(scan)
    assert delays.matrix == pytest.approx(MATRIX, abs=0.05)
    assert delays.eddy == pytest.approx(options.get("eddy", 0), abs=0.05)
    assert np.abs(trajectory - true[1:]).max() < 0.05 * 0.5
    assert trajectory.dtype == np.float32


@pytest.mark.parametrize("delay", [0.0, -0.8, 2.5])
def test_equal_delays(delay):
    delays, _ = corrected(acquire(PHYLLOTAXIS, delay * np.eye(3))[0])
    assert delays.reason is None
    assert delays.matrix == pytest.approx(delay * np.eye(3), abs=0.03)


@pytest.mark.parametrize("step", [np.pi / 128, 2 * np.pi / 128, np.radians(111.246)])
@pytest.mark.parametrize("spacing", [0.5, 1.0])
def test_two_dimensions(step, spacing):
    scan, true = acquire(
        in_plane(step * np.arange(128)), MATRIX * np.outer([1, 1, 0], [1, 1, 0]), spacing=spacing
    )
    assert np.abs(corrected(scan)[1] - true[1:]).max() < 0.05 * spacing


def test_spikes_lost_readouts_and_a_phase_per_direction():
    scan, _ = acquire(PHYLLOTAXIS, MATRIX)
    samples = scan.samples * np.exp(1j * PHYLLOTAXIS @ [0.3, -0.2, 0.4])[:, None, None]
    samples[50::97, :, 21] *= 100
    samples[7], samples[8] = np.nan, 0
    assert corrected(replace(scan, samples=samples))[0].matrix == pytest.approx(MATRIX, abs=0.05)


@pytest.mark.slow
def test_no_correction_where_there_is_no_telling():
    scan, _ = acquire(PHYLLOTAXIS, MATRIX)
    path = scan.trajectory
    cases = [
        ("full spokes", replace(scan, samples=scan.samples[..., 20:], trajectory=path[:, 20:])),
        ("full spokes", replace(scan, trajectory=path + 0.05 * np.roll(path, 1, 2) ** 2)),
        ("full spokes", replace(scan, trajectory=path * [1, 1, 0] + [0, 0, 5])),
        ("directions", acquire(in_plane(np.linspace(0, 0.3, 100)), MATRIX)[0]),
        ("fewer than", acquire(PHYLLOTAXIS[:10], MATRIX)[0]),
        ("no signal", replace(scan, samples=0 * scan.samples)),
        ("agree", acquire(PHYLLOTAXIS, MATRIX, noise=10)[0]),
        (
            "agree",
            replace(
                scan,
                samples=np.random.default_rng(0).permutation(scan.samples)
                * np.exp(1j * np.arange(660))[:, None, None],
            ),
        ),
    ]
    for cause, case in cases:
        delays, trajectory = corrected(case)
        assert cause in delays.reason
        assert np.array_equal(trajectory, case.trajectory[1:])


def test_an_object_whose_phase_moves_its_echoes():
    """Two halves in opposed phase, as fat and water can be, have their echoes beside the centre."""
    nominal = 0.5 * PHYLLOTAXIS[:, None] * np.arange(-20, 20)[:, None]
    true = nominal + 0.5 * 0.4 * PHYLLOTAXIS[:, None]
    rng = np.random.default_rng(2)
    places = rng.uniform(-0.3, 0.3, (60, 3))
    weights = np.exp(places @ rng.normal(size=(3, 4))) * np.where(places[:, 1:2] > 0, 1, -0.6 + 0.3j)
    samples = (np.exp(-2j * np.pi * true @ places.T) @ weights).transpose(0, 2, 1).astype("c8")
    scan = replace(acquire(PHYLLOTAXIS, MATRIX)[0], samples=samples)
    assert corrected(scan)[0].matrix == pytest.approx(0.4 * np.eye(3), abs=0.03)


def test_the_phase_of_eddy_currents_and_of_a_drifting_field_is_taken_out():
    scan, _ = acquire(PHYLLOTAXIS, MATRIX)
    rows, time = np.arange(scan.readouts), np.linspace(-1, 1, scan.readouts)
    phase = PHYLLOTAXIS @ [0.2, -0.1, 0.3] + 0.25 * time - 0.15 * time**2
    turned = replace(scan, samples=scan.samples * np.exp(1j * phase).astype("c8")[:, None, None])
    reader = FrameReader(turned, Channels(np.eye(4, dtype="c8"), 1.0), corrected(turned)[0])
    left = np.angle((reader.read(rows).samples.numpy().transpose(1, 0, 2) * scan.samples.conj()).sum((1, 2)))
    assert left.std() < 0.1 * phase.std()
    assert corrected(scan)[0].phase(scan.trajectory, rows) is None


@pytest.mark.parametrize("delay", [0.0, 0.7])
def test_a_round_object_whose_spokes_agree_at_any_delay(delay):
    scan, true = acquire(PHYLLOTAXIS, delay * np.eye(3))
    samples = np.exp(-0.5 * (true**2).sum(-1))[:, None].astype("c8")
    assert np.abs(corrected(replace(scan, samples=samples))[1] - true[1:]).max() < 0.05
