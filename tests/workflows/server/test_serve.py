"""The server on the loopback address, with the ismrmrd package's serialisers as its client."""

import io
import json
import re
import signal
import socket
import struct
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace

import ismrmrd
import nibabel
import numpy as np
import pytest
from ismrmrd.serialization import ConfigFile, ConfigText, ProtocolDeserializer, ProtocolSerializer
from scipy.spatial.transform import Rotation

import recon
from recon.workflows.cli import main
from recon.workflows.cli.serve import experiments_of
from recon.workflows.config.composing import load_settings
from recon.workflows.server.listening import opened
from recon.workflows.server.receiving import Limits
from recon.workflows.server.worker import Worker
from tests.io import builders as build
from tests.io.test_mrd import acquisitions

WORDS = ["solver.max_iterations=2", "output.report=false", "heart.find=false", "corrections.outside=false"]
AXES, TABLE_MM = Rotation.from_rotvec([0.2, -0.4, 0.5]).as_matrix(), -40
PLACE = dict(zip(("read_dir", "phase_dir", "slice_dir"), map(tuple, AXES.T), strict=True)) | {
    "position": (10, -20, 30)
}
OFFSET = f"<relativeTablePosition><x>0</x><y>0</y><z>{TABLE_MM}</z></relativeTablePosition>"
XML = build.xml_header(
    (16, 15, 14), (200, 187.5, 175), extra=f"<measurementInformation>{OFFSET}</measurementInformation>"
)
POINTS = build.spokes(21, 6)[np.arange(126) % 6 > 0]
PHASES = np.arange(len(POINTS)) % 3
LINES = build.counted(build.body(POINTS) * (1 + PHASES[:, None, None]).astype("f4"), POINTS, phase=PHASES)


def stream(config=ConfigFile("default"), lines=LINES, remark="hello"):  # noqa: B008
    with ProtocolSerializer(content := io.BytesIO()) as writer:
        writer.serialize(config)
        content.write(struct.pack("<HI", 3, len(XML)) + XML)
        writer.serialize(remark)
        for line, each in zip(
            lines, acquisitions([replace(line, head=PLACE) for line in lines]), strict=True
        ):
            each.idx.phase = line.idx["phase"]
            writer.serialize(each)
    return content.getvalue()


SCAN = stream()


def reply(connection):
    with connection, connection.makefile("rb") as file:
        messages = list(ProtocolDeserializer(file).deserialize())
    return [each for each in messages if isinstance(each, ismrmrd.Image)], "\n".join(
        each for each in messages if isinstance(each, str)
    )


def sent(port, content):
    (connection := socket.create_connection(("127.0.0.1", port), 120)).sendall(content)
    return connection


def states(folder):
    return [json.loads(path.read_text())["state"] for path in sorted(folder.glob("scan-*/status.json"))]


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


@pytest.fixture(scope="module")
def experiments():
    return experiments_of(WORDS, None)


@pytest.fixture
def serving(tmp_path, experiments):
    @contextmanager
    def serve(**limits):
        with opened(tmp_path, "127.0.0.1", 0, experiments, Limits(**limits)) as server:
            threading.Thread(target=server.serve, daemon=True).start()
            yield server.address[1]

    return serve


@pytest.fixture
def no_runs(monkeypatch):
    """Each run fails at once, or when the test lets it."""
    (free := threading.Event()).set()
    monkeypatch.setattr(
        Worker, "_reconstruct", lambda _, scan: free.wait(60) and f"{scan.stream} is no good."
    )
    return free


@pytest.mark.slow
def test_a_killed_server_finishes_its_queue_and_returns_the_image_of_a_run_in_its_place(tmp_path):
    @contextmanager
    def server():
        command = [sys.executable, "-m", "recon", "serve", "-o", folder, "--port", "0", *WORDS]
        with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
            try:
                found = next(
                    filter(None, (re.search(r"on 127.0.0.1, port (\d+)", line) for line in process.stderr))
                )
                yield process, int(found[1])
            finally:
                process.kill()

    folder = tmp_path / "scans"
    with server() as (process, port), sent(port, SCAN):
        wait_for(lambda: states(folder) == ["queued"])
        with sent(port, SCAN[:-5000]):
            wait_for(
                lambda: (
                    [path.stat().st_size > len(SCAN) - 7000 for path in folder.glob("*/stream.mrd")]
                    == [True] * 2
                )
            )
            process.kill()
            process.wait()
    with server() as (process, port):
        images, said = reply(sent(port, stream(remark="again")))
        process.send_signal(signal.SIGTERM)
        assert process.wait() == 0
    assert states(folder) == ["done", "incomplete", "done"]
    first, broken, again = sorted(folder.glob("scan-*"))
    assert (first / "stream.mrd").read_bytes() == SCAN and not (again / "log.txt").exists()
    assert recon.read_scan(broken / "stream.mrd").readouts == len(LINES) - 4

    recon.run(first / "stream.mrd", tmp_path / "run", load_settings(recon.RunSettings, WORDS))
    wanted = nibabel.load(tmp_path / "run/image.nii.gz")
    assert [image.phase for image in images] == [0, 1, 2] and "WARNING The solve has not converged" in said
    for image in images:
        frame = wanted.dataobj[..., image.phase, 0]
        np.testing.assert_allclose(image.data[0].T, frame, atol=1e-3 * frame.max())
        steps = (
            np.array([image.read_dir, image.phase_dir, image.slice_dir]).T * image.field_of_view / frame.shape
        )
        for voxel in np.array([[0, 0, 0], [15, 3, 9]]):
            lps = image.position + steps @ (voxel - (np.array(frame.shape) - 1) / 2) + [0, 0, TABLE_MM]
            np.testing.assert_allclose(lps * [-1, -1, 1], (wanted.affine @ [*voxel, 1])[:3], atol=1e-3)


@pytest.mark.slow
def test_a_run_that_fails_is_told_of_and_keeps_its_stream(serving, tmp_path):
    content = stream(lines=[replace(line, data=0 * line.data) for line in LINES])
    with serving() as port:
        images, said = reply(sent(port, content))
    assert not images and "ERROR The reconstruction failed. The scan holds only zeros" in said
    assert states(tmp_path) == ["failed"] and next(tmp_path.glob("*/stream.mrd")).read_bytes() == content


def readout_of(samples, channels):
    head = ismrmrd.AcquisitionHeader(number_of_samples=samples, active_channels=channels)
    return struct.pack("<H", 1008) + bytes(head)


@pytest.mark.usefixtures("no_runs")
@pytest.mark.parametrize(
    ("content", "message", "kept"),
    [
        (b"GET / HTTP/1.1\r\n\r\n", "no MRD message at byte 0", []),
        (struct.pack("<HI", 3, 2**32 - 1), "declares 4,294,967,295 bytes", []),
        (readout_of(65535, 65535), "the limit is 268,435,456", []),
        (struct.pack("<4H2Q", 1030, 8, 0, 2, 2**63, 2**63), "the limit is", []),
        (b"\3", "No whole message came for 0.5 s", []),
        (SCAN[:-2] + b"nonsense", f"no MRD message at byte {len(SCAN) - 2:,}", ["incomplete"]),
        (SCAN[:-2] + readout_of(1000, 500), "over the server's limit of 0.001 GB", ["incomplete"]),
        (SCAN[:-2] + readout_of(32, 3) + bytes(9), "No whole message came", ["incomplete"]),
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
    ],
)
def test_a_bad_client_is_told_why_loses_nothing_and_leaves_it_serving(
    serving, tmp_path, content, message, kept
):
    with serving(idle_s=0.5, max_gb=0.001) as port:
        assert message in reply(sent(port, content))[1]
        assert states(tmp_path) == kept
        assert [path.read_bytes() for path in tmp_path.glob("*/stream.mrd")] == [SCAN[:-2]] * len(kept)
        said = reply(sent(port, SCAN))[1]
    assert "The scan is stored" in said and "is no good" in said and str(tmp_path) not in said


@pytest.mark.usefixtures("no_runs")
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


def test_scans_wait_their_turn_and_further_clients_are_turned_away(serving, no_runs, tmp_path):
    no_runs.clear()
    with serving(connections=3) as port, sent(port, b"\1"), ThreadPoolExecutor() as pool:
        replies = []
        for count in (1, 2):
            replies.append(pool.submit(reply, sent(port, SCAN)))
            wait_for(lambda count=count: states(tmp_path) == ["queued"] * count)
        assert "too many clients" in reply(sent(port, b""))[1]
        no_runs.set()
        assert "0 ahead" in replies[0].result()[1] and all(
            "is no good" in each.result()[1] for each in replies
        )


@pytest.mark.usefixtures("no_runs")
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
    serving, experiments, tmp_path, content, chosen
):
    with serving() as port:
        said = reply(sent(port, content))[1]
    assert (
        load_settings(recon.RunSettings, [], next(tmp_path.glob("*/requested.yaml"))) == experiments[chosen]
    )
    assert ("none of this server's experiments (demo, fast, paper)" in said) == (not chosen)
    assert experiments["fast"].gating.respiratory_bins == 1 and experiments["fast"].solver.max_iterations == 2


def test_what_keeps_it_from_starting_is_named(serving, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("recon.workflows.cli.serve.experiments_of", lambda *_: {})
    with serving() as port:
        for words, message in (
            (["-o", tmp_path, "--port", 0], "Another recon command is writing"),
            (["-o", tmp_path / "other", "--port", port], f"Cannot listen on 127.0.0.1, port {port}"),
            (["-o", tmp_path / "other", "--idle-s", 0], "must be numbers above zero"),
        ):
            assert main(["serve", *map(str, words)]) == 1
            assert message in capsys.readouterr().err
