"""What a client sends, well or badly, and what it gets back."""

import select
import socket
import stat
import struct
from dataclasses import replace
from itertools import count
from types import SimpleNamespace

import ismrmrd
import nibabel
import numpy as np
import pydicom
import pytest
from ismrmrd.serialization import ConfigFile, ConfigText

import recon
from recon.io.dicom.series import Greys, Series, Slicing, write_series
from recon.io.dicom.study import anonymous_study
from recon.io.nifti import read_image
from recon.workflows.config.composing import load_settings
from tests.io import builders as build
from tests.io.test_mrd import compressed_readout
from tests.waiting import PATIENCE_S, wait_for
from tests.workflows.server.client import (
    LINES,
    POSITION,
    SCAN,
    TABLE_MM,
    header,
    reply,
    sent,
    states,
    stream,
)

pytestmark = pytest.mark.usefixtures("runs")


def test_the_answer_is_slices_of_integers_with_a_window_and_their_own_positions(serving, finished, tmp_path):
    with serving() as port:
        images, said = reply(sent(port, SCAN))
    assert "WARNING The solve has not converged" in said
    wanted = nibabel.load(finished / "image.nii.gz")
    volumes = wanted.get_fdata()[..., 0]
    assert [(each.phase, each.slice) for each in images] == [(p, z) for p in range(3) for z in range(14)]
    assert sorted(each.image_index for each in images) == list(range(1, 43))
    # The slice through the scan's centre lies where the readouts say.
    np.testing.assert_allclose(images[7].position, POSITION, atol=1e-4)

    # As python-ismrmrd-server's client stores them, and its mrd2dicom.py reads them.
    with ismrmrd.Dataset(tmp_path / "answer.h5") as file:
        for image in images:
            file.append_image(f"image_{image.image_series_index}", image)
        stored = [file.read_image("image_1", number) for number in range(len(images))]
    for image in stored:
        assert (image.data.shape, image.data.dtype) == ((1, 1, 15, 16), np.uint16)
        assert image.image_type == ismrmrd.IMTYPE_MAGNITUDE
        pixels = 4095 * volumes[:, :, image.slice, image.phase] / volumes.max()
        np.testing.assert_allclose(image.data[0, 0].T, pixels, atol=0.501)
        np.testing.assert_allclose(image.field_of_view, [200, 187.5, 12.5])
        directions = np.array([image.meta["ImageRowDir"], image.meta["ImageColumnDir"]], float)
        np.testing.assert_allclose(directions, [image.read_dir, image.phase_dir], atol=1e-6)
        for x, y in ((0, 0), (15, 3)):
            lps = image.position + 12.5 * np.array([x - 8, y - 7]) @ directions + [0, 0, TABLE_MM]
            ras = (wanted.affine @ [x, y, image.slice, 1])[:3]
            np.testing.assert_allclose(lps * [-1, -1, 1], ras, atol=1e-3)
        white = int(image.meta["WindowCenter"]) + int(image.meta["WindowWidth"]) / 2
        assert white == pytest.approx(4095 * np.percentile(volumes[..., 2], 99.5) / volumes.max(), abs=1.5)

    cine = read_image(finished / "image.nii.gz")
    series = Series("cine", 1, "", cine, Slicing.radiological(cine.geometry))
    write_series(tmp_path / "dicom", series, anonymous_study(), Greys(1, 1), "")
    exported = [float(pydicom.dcmread(tmp_path / f"dicom/00000{n}.dcm").TriggerTime) for n in (1, 2, 3)]
    np.testing.assert_allclose(
        [2.5 * each.physiology_time_stamp[0] for each in images[::14]], exported, atol=1.25
    )


def noise_scan(measurement_id, gain=1, coils=3, survey=()):
    lines = [replace(line, data=gain * line.data) for line in build.noise_lines(coils=coils)]
    xml = header(f"<measurementID>{measurement_id}</measurementID>", "cartesian")
    return stream(ConfigFile("default_measurement_dependencies.xml"), [*lines, *survey], xml=xml)


def depending_on(measurement_id, lines=LINES):
    dependencies = "".join(
        f"<measurementDependency><dependencyType>{kind}</dependencyType>"
        f"<measurementID>{name}</measurementID></measurementDependency>"
        for kind, name in (("SenMap", "7_1_2"), ("Noise", measurement_id))
    )
    return stream(lines=lines, xml=header(f"<measurementID>7_1_9</measurementID>{dependencies}"))


def test_a_noise_scan_is_kept_over_a_restart_for_the_scan_that_names_it(serving, runs, tmp_path):
    def noise_of_the_latest_run():
        folder = max(tmp_path.glob("scan-*"))
        settings = load_settings(recon.RunSettings, [], folder / "requested.yaml")
        return recon.read_scan(folder / "stream.mrd", settings).noise

    flag = ismrmrd.ACQ_IS_SURFACECOILCORRECTIONSCAN_DATA
    survey = [build.Line(np.ones((coils, 20), "c8"), flags=[flag]) for coils in (2, 3)]
    with serving() as port:
        for content in (
            noise_scan("7_1_1", 2, survey=survey),
            noise_scan("7_1_2"),
            noise_scan("7_1_3", 1, 5),
        ):
            images, said = reply(sent(port, content))
            assert not images and said.startswith("INFO The noise scan is stored") and said.count("\n") == 1
    assert states(tmp_path) == ["noise"] * 3 and not runs.started
    noise = np.hstack([line.data for line in build.noise_lines(coils=3)])
    with serving() as port:
        assert reply(sent(port, depending_on("7_1_1")))[0]
        np.testing.assert_array_equal(noise_of_the_latest_run(), 2 * noise)
        # The same readouts after a new noise scan are another job.
        reply(sent(port, noise_scan("7_1_1", 3)))
        assert reply(sent(port, depending_on("7_1_1")))[0] and len(runs.started) == 2
        np.testing.assert_array_equal(noise_of_the_latest_run(), 3 * noise)
        for of_other_coils_or_absent in ("7_1_3", "7_1_4"):
            assert reply(sent(port, depending_on(of_other_coils_or_absent)))[0]
            assert noise_of_the_latest_run() is None
        flagged = [replace(line, flags=[flag]) for line in LINES]
        assert reply(sent(port, stream(lines=build.noise_lines(coils=3) + flagged)))[0]


def test_only_the_owner_can_read_a_scan_while_it_comes(serving, tmp_path):
    with serving() as port, sent(port, SCAN[:2000]):
        wait_for(lambda: list(tmp_path.glob("*/stream.mrd")))
        (path,) = tmp_path.glob("*/stream.mrd")
        assert [stat.S_IMODE(each.stat().st_mode) for each in (path, path.parent)] == [0o600, 0o700]


def readout_of(samples, channels):
    head = ismrmrd.AcquisitionHeader(number_of_samples=samples, active_channels=channels)
    return struct.pack("<H", 1008) + bytes(head)


@pytest.mark.parametrize(
    ("content", "message", "kept"),
    [
        (b"GET / HTTP/1.1\r\n\r\n", "no MRD message at byte 0", []),
        (struct.pack("<HI", 3, 2**32 - 1), "declares 4,294,967,295 bytes", []),
        (readout_of(65535, 65535), "the limit is 268,435,456", []),
        (struct.pack("<4H2Q", 1030, 8, 0, 2, 2**63, 2**63), "the limit is", []),
        (b"\3", "No readout came for 0.5 s", []),
        (SCAN[:-2] + b"nonsense", f"no MRD message at byte {len(SCAN) - 2:,}", ["incomplete"]),
        (SCAN[:-2] + readout_of(1000, 500), "over the server's limit of 0.001 GB", ["incomplete"]),
        (SCAN[:-2] + readout_of(32, 3) + bytes(9), "No readout came", ["incomplete"]),
        (SCAN[:1026] + compressed_readout(), "again without compression", []),
    ],
    ids=[
        "HTTP",
        "a long header",
        "a large readout",
        "a large array",
        "a stall",
        "nonsense later",
        "too much",
        "a stall later",
        "compressed",
    ],
)
def test_a_bad_client_is_told_why_loses_nothing_and_leaves_it_serving(
    serving, runs, tmp_path, monkeypatch, content, message, kept
):
    def stored():
        return sum(path.stat().st_size for path in tmp_path.glob("*/stream.mrd"))

    clock = SimpleNamespace(monotonic=lambda: 0)
    monkeypatch.setattr("recon.workflows.server.receiving.time", clock)
    runs.failure = "{stream} is no good."
    with serving(idle_s=0.5, max_gb=0.001) as port:
        connection = sent(port, content)
        if message.startswith("No readout"):
            # Time passes only once the server is in the message that stalls.
            wait_for(lambda: not kept or stored() > len(SCAN))
            clock.monotonic = count().__next__
        assert message in reply(connection)[1]
        clock.monotonic = lambda: 0
        assert states(tmp_path) == kept
        assert [path.read_bytes() for path in tmp_path.glob("*/stream.mrd")] == [SCAN[:-2]] * len(kept)
        said = reply(sent(port, SCAN))[1]
    assert "The scan is stored" in said and "is no good" in said and str(tmp_path) not in said


@pytest.mark.parametrize(
    "chatter",
    [struct.pack("<HI", 5, 0), readout_of(0, 0), struct.pack("<H", 1026) + bytes(40)],
    ids=["texts", "empty readouts", "waveforms"],
)
def test_clients_that_bring_no_samples_do_not_keep_their_places(serving, tmp_path, chatter):
    def is_dismissed(connection):
        connection.sendall(chatter)
        return select.select([connection], [], [], 0)[0]

    def has_room():
        # A connection that is turned away with bytes unread would be reset.
        (connection := sent(port, b"")).shutdown(socket.SHUT_WR)
        return reply(connection) == ([], "")

    with serving(idle_s=0.5, connections=3) as port:
        connections = [sent(port, chatter) for _ in range(3)]
        for connection in connections:
            wait_for(lambda connection=connection: is_dismissed(connection))
            assert "No readout came for 0.5 s" in reply(connection)[1]
        wait_for(has_room)
    assert not list(tmp_path.glob("scan-*"))


def test_a_connection_without_a_scan_is_no_error_and_one_that_drops_keeps_what_came(
    serving, tmp_path, caplog
):
    with serving() as port:
        for content in (b"", b"\4\0", SCAN[:1026]):
            (connection := sent(port, content)).shutdown(socket.SHUT_WR)
            assert reply(connection) == ([], "")
        assert not caplog.text and not list(tmp_path.glob("scan-*"))
        sent(port, SCAN[:-100]).close()
        wait_for(lambda: states(tmp_path) == ["incomplete"])
    assert recon.read_scan(next(tmp_path.glob("*/stream.mrd"))).readouts == len(LINES) - 1


def test_scans_wait_their_turn_and_further_clients_are_turned_away(serving, runs, tmp_path):
    runs.free.clear()
    with serving(connections=3) as port, sent(port, b"\1"):
        connections = []
        for _ in range(2):
            connections.append(sent(port, SCAN))
            # The server's first words follow a scan's place in the queue.
            assert select.select(connections[-1:], [], [], PATIENCE_S)[0]
        assert states(tmp_path) == ["queued"] * 2
        assert "too many clients" in reply(sent(port, b""))[1]
        runs.free.set()
        for ahead, (images, said) in enumerate(map(reply, connections)):
            assert images and f"with {ahead} ahead" in said
    assert len(runs.started) == 1


@pytest.mark.parametrize(
    ("content", "chosen"),
    [
        (stream(ConfigFile("fast")), "fast"),
        (stream(ConfigText("paper\n")), "paper"),
        (stream(remark='{"parameters": {"config": "fast", "gating.respiratory_bins": 9}}'), "fast"),
        (stream(ConfigFile("../experiment/fast")), ""),
        (stream(ConfigFile("gating.respiratory_bins=1")), ""),
        (stream(ConfigText("solver: {_target_: mine.Solver}")), ""),
        (stream(ConfigFile("directions")), ""),
    ],
    ids=["a name", "as text", "as JSON", "a path", "a key", "a target", "a study's"],
)
def test_a_client_chooses_among_the_experiments_and_nothing_else(
    serving, runs, experiments, tmp_path, content, chosen
):
    runs.failure = "It is not needed."
    with serving() as port:
        said = reply(sent(port, content))[1]
    assert (
        load_settings(recon.RunSettings, [], next(tmp_path.glob("*/requested.yaml"))) == experiments[chosen]
    )
    assert ("none of this server's experiments (demo, fast, paper)" in said) == (not chosen)
    assert experiments["fast"].gating.respiratory_bins == 1 and experiments["fast"].solver.max_iterations == 2
