"""What the server sends: text, and a finished run's heartbeat as MRD images."""

import struct
from collections.abc import Iterator
from xml.etree import ElementTree

import numpy as np

from recon.io.acquisitions import TICK_S
from recon.io.formats.mrd import messages as mrd
from recon.io.formats.mrd.header import parse_header
from recon.io.formats.mrd.records import DIRECTIONS
from recon.io.nifti import Image
from recon.report.checks import alarms, doubts
from recon.report.run_folder import read_run_folder
from recon.workflows.server.receiving import Reception
from recon.workflows.server.stored import StoredScan

CLOSE = struct.pack("<H", mrd.CLOSE)
_FLOAT, _MAGNITUDE = 5, 1


def text(level: str, words: str) -> bytes:
    """Scanners' clients take the first word for the level: INFO, WARNING or ERROR."""
    content = f"{level} {words}".encode("utf-8", "replace")
    return struct.pack("<HI", mrd.TEXT, len(content)) + content


def answer(scan: StoredScan, reception: Reception) -> Iterator[bytes]:
    """Any doubt comes before the images."""

    def said(level: str, words: str) -> bytes:
        return text(level, words.replace(str(scan.path), scan.path.name))

    yield from (said("WARNING", each) for each in scan.status["warnings"])
    if scan.state != "done":
        yield said("ERROR", f"The reconstruction failed. {scan.status['message']} The raw data are kept.")
        return
    run = read_run_folder(scan.run)
    yield from (said("ERROR", f"Do not trust this image. {each}") for each in alarms(run))
    yield from (said("WARNING", each) for each in doubts(run))
    with scan.stream.open("rb") as file:
        file.seek(reception.header[0])
        table_mm = parse_header(xml)[0].table_mm if (xml := file.read(reception.header[1])) else (0.0,)
    yield from _images(run.image, reception.last_readout, np.array(table_mm), bool(alarms(run)))


def _images(image: Image, readout: np.ndarray, table_mm: np.ndarray, is_doubted: bool) -> Iterator[bytes]:
    """Positions count from the magnet's centre, as those of the readouts do."""
    geometry, head = image.geometry, np.zeros((), mrd.IMAGE_HEAD)
    head["version"], head["data_type"], head["image_type"], head["channels"] = 1, _FLOAT, _MAGNITUDE, 1
    head["matrix_size"], head["field_of_view"] = geometry.matrix, geometry.fov_mm
    to_middle = (np.array(geometry.matrix) - 1) / 2 - np.array(geometry.matrix) // 2
    head["position"] = geometry.position_mm + geometry.axes @ (to_middle * geometry.voxel_mm) - table_mm
    for name, direction in zip(DIRECTIONS, geometry.axes.T, strict=True):
        head[name] = direction
    for name in ("measurement_uid", "patient_table_position", "acquisition_time_stamp"):
        head[name] = readout[name]
    remark = "For research only." + " Do not trust this image: the run raised an alarm." * is_doubted
    attributes = _meta(
        DataRole=["Image"],
        Keep_image_geometry=[1],
        ImageRowDir=head["read_dir"].tolist(),
        ImageColumnDir=head["phase_dir"].tolist(),
        ImageComments=[remark],
    )
    head["attribute_string_len"] = len(attributes)
    for phase in range(image.shape[0]):
        head["phase"], head["image_index"] = phase, phase + 1
        head["physiology_time_stamp"][0] = round((phase + 0.5) * image.cardiac_bin_s / TICK_S)
        yield struct.pack("<H", mrd.IMAGE) + head.tobytes() + struct.pack("<Q", len(attributes)) + attributes
        yield image.frame(phase, 0).astype("<f4").tobytes("F")


def _meta(**entries: list) -> bytes:
    root = ElementTree.Element("ismrmrdMeta")
    for name, values in entries.items():
        entry = ElementTree.SubElement(root, "meta")
        ElementTree.SubElement(entry, "name").text = name
        for value in values:
            ElementTree.SubElement(entry, "value").text = str(value)
    return ElementTree.tostring(root)
