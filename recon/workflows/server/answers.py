"""What the server sends: text, and a finished run's heartbeat as MRD images."""

import io
import warnings
from collections.abc import Iterable, Iterator

import numpy as np

from recon.io.acquisitions import TICK_S
from recon.io.dicom.series import NOMINAL_BEAT_S, Greys
from recon.io.formats.mrd import messages as mrd
from recon.io.formats.mrd.records import DIRECTIONS
from recon.report.checks import alarms, doubts
from recon.report.run_folder import RunFolder, read_run_folder
from recon.workflows.run.dicom import greys_of
from recon.workflows.server.receiving import Reception
from recon.workflows.server.stored import StoredScan

# Its import would switch on every warning in the process.
with warnings.catch_warnings():
    import ismrmrd

CLOSE = mrd.CLOSE.to_bytes(2, "little")


def text(level: str, words: str) -> bytes:
    """Scanners' clients take the first word for the level: INFO, WARNING or ERROR."""
    return _serialised([f"{level} {words}\n".encode("utf-8", "replace").decode()])


def answer(scan: StoredScan, reception: Reception) -> Iterator[bytes]:
    """The warnings and alarms, and then the slices of one cardiac phase at a time."""

    def said(level: str, words: str) -> bytes:
        return text(level, words.replace(f"{scan.path.parent}/", ""))

    yield from (said("WARNING", each) for each in scan.status["warnings"])
    if scan.state != "done":
        yield said("ERROR", f"The reconstruction failed. {scan.status['message']} The raw data are kept.")
        return
    run = read_run_folder(scan.run)
    yield from (said("ERROR", f"Do not trust this image. {each}") for each in alarms(run))
    yield from (said("WARNING", each) for each in doubts(run))
    yield from map(_serialised, _slices(run, reception.last_readout, scan.protocol(reception).table_mm))


def _slices(run: RunFolder, readout: np.void, table_mm: tuple[float, ...]) -> Iterator[list[ismrmrd.Image]]:
    """As in the readouts and in Gadgetron, ``position`` is that of pixel N // 2 from the magnet's centre."""
    image, geometry = run.image, run.image.geometry
    greys, phases = greys_of(run, [0]), image.shape[0]
    count, thickness_mm = geometry.matrix[2], geometry.voxel_mm[2]
    offsets_mm = np.outer((np.arange(count) - count // 2) * thickness_mm, geometry.axes[:, 2])
    positions = geometry.position_mm - table_mm + offsets_mm
    step_s = image.cardiac_bin_s or NOMINAL_BEAT_S / phases
    shared = dict(zip(DIRECTIONS, map(tuple, geometry.axes.T), strict=True)) | {
        "image_type": ismrmrd.IMTYPE_MAGNITUDE,
        "image_series_index": 1,
        "field_of_view": (*geometry.fov_mm[:2], thickness_mm),
        "measurement_uid": readout["measurement_uid"],
        "acquisition_time_stamp": readout["acquisition_time_stamp"],
        "patient_table_position": tuple(readout["patient_table_position"]),
    }
    attributes = _attributes(run, greys)
    for phase in range(phases):
        slices = []
        for index, pixels in enumerate(greys.stored(image.frame(phase, 0)).T):
            one = ismrmrd.Image.from_array(pixels, position=tuple(positions[index]), **shared)
            one.phase, one.slice, one.image_index = phase, index, index * phases + phase + 1
            # The start of the cardiac bin, as DICOM's TriggerTime.
            one.physiology_time_stamp[0] = round(phase * step_s / TICK_S)
            one.meta = attributes
            slices.append(one)
        yield slices


def _attributes(run: RunFolder, greys: Greys) -> ismrmrd.Meta:
    comment = "For research only."
    if alarms(run):
        comment += " Do not trust this image: the run raised an alarm."
    read_direction, phase_direction, _ = run.image.geometry.axes.T.tolist()
    return ismrmrd.Meta(
        DataRole="Image",
        Keep_image_geometry=1,
        ImageRowDir=read_direction,
        ImageColumnDir=phase_direction,
        WindowCenter=greys.window_width // 2,
        WindowWidth=greys.window_width,
        ImageComments=comment,
    )


def _serialised(messages: Iterable[str | ismrmrd.Image]) -> bytes:
    serialiser = ismrmrd.ProtocolSerializer(content := io.BytesIO())
    for message in messages:
        serialiser.serialize(message)
    return content.getvalue()
