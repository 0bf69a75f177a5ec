"""A scanner's side of the conversation, by the ismrmrd package's serialisers on the loopback address."""

import io
import json
import socket
import struct
from dataclasses import replace

import ismrmrd
import numpy as np
from ismrmrd.serialization import ConfigFile, ProtocolDeserializer, ProtocolSerializer
from scipy.spatial.transform import Rotation

from tests.io import builders as build
from tests.io.test_mrd import acquisitions
from tests.waiting import PATIENCE_S

WORDS = ["solver.max_iterations=2", "output.report=false", "heart.find=false", "corrections.outside=false"]
AXES, POSITION, TABLE_MM = Rotation.from_rotvec([0.2, -0.4, 0.5]).as_matrix(), (10, -20, 30), -40
PLACE = dict(zip(("read_dir", "phase_dir", "slice_dir"), map(tuple, AXES.T), strict=True))
POINTS = build.spokes(21, 6)[np.arange(126) % 6 > 0]
PHASES = np.arange(len(POINTS)) % 3
LINES = build.counted(build.body(POINTS) * (1 + PHASES[:, None, None]).astype("f4"), POINTS, phase=PHASES)


def header(measurement="", trajectory="radial"):
    offset = f"<relativeTablePosition><x>0</x><y>0</y><z>{TABLE_MM}</z></relativeTablePosition>"
    return build.xml_header(
        (16, 15, 14),
        (200, 187.5, 175),
        extra=f"<measurementInformation>{measurement}{offset}</measurementInformation>",
        limits=f"<trajectory>{trajectory}</trajectory>",
    )


def stream(config=ConfigFile("default"), lines=LINES, remark="hello", xml=header()):  # noqa: B008
    placed = [replace(line, head=PLACE | {"position": POSITION}) for line in lines]
    with ProtocolSerializer(content := io.BytesIO()) as writer:
        writer.serialize(config)
        content.write(struct.pack("<HI", 3, len(xml)) + xml)
        writer.serialize(remark)
        for line, each in zip(lines, acquisitions(placed), strict=True):
            each.idx.phase = line.idx.get("phase", 0)
            writer.serialize(each)
    return content.getvalue()


SCAN = stream()


def sent(port, content):
    (connection := socket.create_connection(("127.0.0.1", port), PATIENCE_S)).sendall(content)
    return connection


def reply(connection):
    """The images, and all the text."""
    with connection, connection.makefile("rb") as file:
        messages = list(ProtocolDeserializer(file).deserialize())
    texts = [each for each in messages if isinstance(each, str)]
    assert all(each.endswith("\n") for each in texts)
    return [each for each in messages if isinstance(each, ismrmrd.Image)], "".join(texts)


def states(folder):
    return [json.loads(path.read_text())["state"] for path in sorted(folder.glob("scan-*/status.json"))]
