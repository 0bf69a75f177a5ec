import struct

import numpy as np
import pytest
import twixtools
from scipy.spatial.transform import Rotation
from twixtools import mdh_def

from recon.errors import ReconError
from recon.io import ReadSettings, SelectSettings, describe, read_scan
from recon.io.formats.twix import open_twix
from tests.io import builders as build

FILES = {
    "bottle": "bottle_2d_radial_twix/meas_MID00118_FID33075_sol24.dat",
    "xa30": "xenon_xa30_twix/demo_dixon.dat",
    "ve11": "cartesian_ve11_twix/gre.dat",
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "scan.dat"


@pytest.mark.parametrize("name", FILES)
def test_measured_files_are_read_in_full_as_twixtools_reads_them(shared, name):
    path = shared / "data" / FILES[name]
    theirs = twixtools.read_twix(str(path), parse_pmu=False, parse_geometry=False, verbose=False)[-1]
    blocks = [block for block in theirs["mdb"] if block.is_image_scan()]
    ours = open_twix(path).measurements[-1]
    assert ours.table["stamp"].tolist() == [block.mdh.TimeStamp for block in blocks]
    for row, block in enumerate(blocks):
        np.testing.assert_array_equal(ours.read_samples(np.array([row]))[0], block.data)
    protocol = theirs["hdr"]["MeasYaps"]
    volume = protocol["sSliceArray"]["asSlice"][0]
    assert ours.protocols[0].matrix[0] == protocol["sKSpace"]["lBaseResolution"]
    assert ours.protocols[0].fov_mm == (volume["dReadoutFOV"], volume["dPhaseFOV"], volume["dThickness"])
    for ours_name, theirs_name in (("position", "sPosition"), ("directions", "sNormal")):
        wanted = [volume.get(theirs_name, {}).get(axis, 0) for axis in ("dSag", "dCor", "dTra")]
        np.testing.assert_allclose(ours.table[ours_name][0].ravel()[-3:], wanted, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "facts", "problem"),
    [("xa30", ("1", "64", "2000"), "no trajectory"), ("ve11", ("2", "320", "160"), "Cartesian")],
)
def test_measured_files_that_cannot_be_reconstructed_are_described(shared, name, facts, problem):
    description = describe(shared / "data" / FILES[name])
    assert tuple(description.facts[key] for key in ("coils", "samples", "readouts")) == facts
    assert problem in description.problem and description.problem in str(description)


def test_the_reference_scan_as_twix_is_the_same_scan(reference_scan, path):
    stored = read_scan(reference_scan("--matrix", 16, "--shots", 89, "--coils", 2))
    lines = [build.Line(stored.noise[:, 32 * n : 32 * n + 32], flags=[build.NOISE]) for n in range(16)]
    for n, data in enumerate(stored.samples[:]):
        head = {"center_sample": 16, "acquisition_time_stamp": int(n * build.TR_TICKS)}
        lines.append(build.Line(data, head=head, idx={"segment": n // 12}))
    scan = read_scan(build.write_twix(path, (build.twix_protocol(16, 220), lines)))
    np.testing.assert_array_equal(scan.samples[:], stored.samples[:])
    np.testing.assert_array_equal(scan.noise, stored.noise)
    np.testing.assert_array_equal(scan.acquisition, stored.acquisition)
    np.testing.assert_allclose(scan.trajectory[:], stored.trajectory[:], atol=1e-6)
    np.testing.assert_allclose(scan.time_s, stored.time_s, atol=5e-5)
    np.testing.assert_allclose(scan.geometry.affine, stored.geometry.affine)


def test_geometry_and_ecg(path):
    axes = Rotation.from_euler("xyz", [10, 20, 70], degrees=True).as_matrix() * [1, 1, -1]
    lines = build.scan_lines(stored=False)
    for line in lines:
        line.head["physiology_time_stamp"] = (line.head["acquisition_time_stamp"] - 1000 + 20) % 60
    scan = read_scan(build.write_twix(path, (build.twix_protocol(), lines), axes=axes, position=(4, -5, 6)))
    np.testing.assert_allclose(scan.geometry.axes, axes, atol=1e-6)
    np.testing.assert_allclose(scan.geometry.position_mm, [4, -5, 6])
    np.testing.assert_allclose(scan.ecg_triggers_s, [0.1, 0.25], atol=2.5e-3)
    assert scan.navigator.sum() == 21 and scan.geometry.fov_mm == (200, 200, 200)


def test_noise_comes_from_the_adjustment_measurement(path):
    noise = build.noise_lines(coils=4)
    maps = [build.Line(np.ones((coils, 32), "c8")) for _ in range(100) for coils in (2, 4)]
    adjustment = build.twix_protocol(64, 500, dwell_ns=10_400), build.noise_lines(coils=2) + noise + maps
    build.write_twix(path, adjustment, (build.twix_protocol(), build.scan_lines(stored=False, coils=4)))
    scan = read_scan(path)
    np.testing.assert_array_equal(scan.samples[:], build.blob(build.spokes(), 4))
    np.testing.assert_allclose(scan.noise, 2 * np.concatenate([line.data for line in noise], 1), rtol=1e-6)
    assert (scan.acquisition[0], scan.time_s[0], scan.geometry.fov_mm[0]) == (204, 0, 200)
    text = str(describe(path, ReadSettings(select=SelectSettings(measurement=0))))
    assert "100 imaging: 32 samples x 2 coils" in text and "500 x 500" in text and "Doe" not in text


def repack(path, body):
    """Put other blocks after the protocol of a file with one measurement."""
    content = bytearray(path.read_bytes()[: 10240 + len(build.twix_protocol())] + body)
    struct.pack_into("<Q", content, 24, len(content) - 10240)
    path.write_bytes(content)


def test_a_physiology_block_of_unknown_content_is_stepped_over(path):
    build.write_twix(path, (build.twix_protocol(), build.scan_lines(stored=False)))
    body = path.read_bytes()[10240 + len(build.twix_protocol()) :]
    sync = mdh_def.Scan_header(FlagsAndDMALength=(1 << 26) + 192 + 1000, SamplesInScan=9, UsedChannels=9)
    mdh_def.add_flag(sync, "SYNCDATA")
    after = 5 * (192 + 2 * (32 + 8 * 32))
    repack(path, body[:after] + bytes(sync) + b"PMUData".ljust(1000, b"\xff") + body[after:])
    scan = read_scan(path)
    np.testing.assert_array_equal(scan.samples[:], build.blob(build.spokes()))
    assert scan.acquisition[-1] == 125


def test_more_readouts_than_the_line_counter_holds(path):
    points = build.spokes(5834, 12, matrix=2)
    build.write_twix(path, (build.twix_protocol(), build.noise_lines()))
    blocks = np.zeros(len(points), [("head", mdh_def.Scan_header), ("channel", "V32"), ("data", "c8", 4)])
    head = blocks["head"]
    head["SamplesInScan"], head["UsedChannels"], head["CenterCol"] = 4, 1, 2
    head["Counter"]["Seg"], head["Counter"]["Lin"] = np.arange(len(head)) // 12, np.arange(len(head)) % 65536
    blocks["data"] = build.blob(points, 1)[:, 0].conj()
    repack(path, blocks.tobytes())
    scan = read_scan(path, build.with_trajectory(oversampling=2))
    np.testing.assert_array_equal(scan.samples[70_000], build.blob(points, 1)[70_000])
    np.testing.assert_allclose(scan.trajectory[:], points, atol=1e-6)


@pytest.mark.parametrize("keep", [5, 5000, 10_300, 30_000, 10240 + len(build.twix_protocol()) + 768 * 60])
def test_a_cut_off_file_is_refused(path, keep):
    content = build.write_twix(path, (build.twix_protocol(), build.scan_lines(stored=False))).read_bytes()
    path.write_bytes(content[:keep])
    with pytest.raises(ReconError, match="cut off"):
        read_scan(path)


@pytest.mark.parametrize("missing", [1024 + 32, 1024 + 8704 + 32, 100_000])
def test_a_cut_off_vb_file_is_refused(shared, path, missing):
    path.write_bytes((shared / "data" / FILES["bottle"]).read_bytes()[:-missing])
    with pytest.raises(ReconError, match="cut off"):
        describe(path)


def test_spectroscopy_is_described(path):
    protocol = build.twix_protocol(more="sKSpace.ucTrajectory = 1\nsSpecPara.lVectorSize = 1024\n")
    description = describe(build.write_twix(path, (protocol, [build.Line(np.ones((3, 2048), "c8"))] * 4)))
    assert "spectroscopy" in description.problem and description.scan is None
    assert [description.facts[key] for key in ("coils", "samples", "readouts")] == ["3", "2048", "4"]


def fiss_lines(shots, tagged, played=None):
    """Shots of 24 in trains of 4, and the points that they were taken at."""
    points = build.spokes(shots, 24)[:played]
    lines = build.counted(build.body(points), segment=np.arange(len(points)) // 4)
    for line in lines[::24] if tagged else ():
        line.flags.append("TAGFLAG1")
    return lines, points


@pytest.mark.parametrize(("shots", "tagged"), [(4, True), (21, True), (21, False), (34, False)])
def test_fiss_has_shots_of_several_trains(path, shots, tagged):
    lines, points = fiss_lines(shots, tagged)
    scan = read_scan(build.write_twix(path, (build.twix_protocol(), lines)))
    np.testing.assert_allclose(scan.trajectory[:], points, atol=1e-5)
    assert np.flatnonzero(scan.navigator).tolist() == list(range(0, len(points), 24)) * tagged


@pytest.mark.parametrize("tagged", [True, False])
def test_fiss_that_was_stopped_early_follows_the_planned_spiral(path, tagged):
    lines, points = fiss_lines(21, tagged, played=400)
    protocol = build.twix_protocol(more='<ParamLong."NSeg"> { 126 }\n')
    scan = read_scan(build.write_twix(path, (protocol, lines)))
    np.testing.assert_allclose(scan.trajectory[:], points, atol=1e-5)


@pytest.mark.parametrize("tagged", [slice(None), slice(0, 9), slice(0, None, 2)])
def test_a_tag_that_marks_no_shots_makes_no_navigators(path, tagged):
    lines = build.counted(build.body(build.spokes()), segment=np.arange(126) // 6)
    for line in lines[tagged]:
        line.flags.append("TAGFLAG1")
    assert not read_scan(build.write_twix(path, (build.twix_protocol(), lines))).navigator.any()
