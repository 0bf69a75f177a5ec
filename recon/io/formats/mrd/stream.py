"""The streaming form of ISMRMRD (MRD version 1): a sequence of messages, each behind a 16-bit identifier."""

import logging
import re
import struct
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np

from recon.errors import ReconError
from recon.io.acquisitions import READOUT, Measurement, Protocol, ScannerFile
from recon.io.disk_array import Source
from recon.io.files import damaged, reading
from recon.io.formats import Format
from recon.io.formats.mrd import messages as mrd
from recon.io.formats.mrd import waveforms
from recon.io.formats.mrd.header import parse_header
from recon.io.formats.mrd.records import (
    HEAD,
    RECORDS_PER_READ,
    apply_flags,
    declared_sizes,
    refuse_compressed,
    tabulate,
)
from recon.io.limits import MAX_COILS, MAX_READOUTS, check_count

log = logging.getLogger(__name__)

_MAX_HEADER_BYTES = 64 << 20
_MAX_COLUMNS = 64
#: Streams that this process has indexed while they came. Each serves the next opening of its path.
opened_ahead: dict[Path, ScannerFile] = {}


def _recognises(path: Path, start: bytes) -> bool:
    if re.match(rb"(\x01\0.{1024})?\x03\0.{4}(\xef\xbb\xbf)?\s*<", start, re.DOTALL):
        return True
    # The other openings are too short to tell from the first word of a twix file.
    first = int.from_bytes(start[:2], "little")
    return path.suffix.lower() != ".dat" and first in (
        mrd.CONFIG_FILE,
        mrd.CONFIG_TEXT,
        mrd.TEXT,
        mrd.ACQUISITION,
        mrd.WAVEFORM,
    )


class _Messages:
    """Walks a stream, checking each length against the file before anything is allocated."""

    def __init__(self, path: Path, grows: Callable[[], bool], size: int | None) -> None:
        self.source, self.position, self._grows, self._given_size = Source(path), 0, grows, size
        self._size = size or path.stat().st_size

    def _has(self, count: int) -> bool:
        goes_on = True
        while count > self._size - self.position and goes_on:
            goes_on = self._grows()
            self._size = self._given_size or self.source.path.stat().st_size
        return count <= self._size - self.position

    def skip(self, count: int) -> int:
        if not self._has(count):
            raise damaged(self.source.path, f"it breaks off in the message at byte {self.position:,}")
        self.position += count
        return self.position - count

    def take(self, count: int) -> bytes:
        start = self.skip(count)
        return self.source.read(start, np.dtype("u1"), count).tobytes()

    def __iter__(self) -> Iterator[int]:
        """The identifiers of headers, readouts and waveforms, whose content the caller takes."""
        for _ in range(2 * MAX_READOUTS):
            if not self._has(1):
                log.warning("The stream has no closing message, so the scan may be incomplete.")
                return
            (kind,) = struct.unpack("<H", self.take(2))
            if kind == mrd.CLOSE:
                if self._has(1) and self.take(min(2, self._size - self.position)) != b"\4\0":
                    log.warning("The file goes on after the stream closes. The rest is not read.")
                return
            if kind in (mrd.HEADER, mrd.ACQUISITION, mrd.WAVEFORM):
                yield kind
            elif (length := mrd.content_length(kind, self.take)) is not None:
                self.skip(length)
            else:
                raise damaged(self.source.path, f"there is no known message before byte {self.position:,}")
        raise damaged(self.source.path, "it holds more messages than any scan")


def open_stream(
    path: Path,
    grows: Callable[[], bool] = lambda: False,
    size: int | None = None,
    meanwhile: Callable[[Callable[[], ScannerFile]], None] = lambda _: None,
) -> ScannerFile:
    """Read every readout's header, and leave samples and trajectories on disk.

    At the end of a file that is still being written, ``grows`` waits a moment, and says whether it still is.
    With a ``size``, only so many bytes from its start count. After each block of readouts, ``meanwhile`` is
    given a way to open what there is so far.
    """
    if path in opened_ahead:
        return opened_ahead.pop(path)
    messages = _Messages(path, grows, size)
    protocols: list[Protocol] = []
    offsets: list[int] = []
    waveform_offsets: list[int] = []
    tables, flags = [np.zeros(0, READOUT)], [np.zeros(0, np.uint64)]
    heads, points = bytearray(), bytearray()

    def flush() -> None:
        if heads:
            block = np.frombuffer(bytes(heads), HEAD)
            tables.append(tabulate(block, np.frombuffer(bytes(points), "<f4"), declared_sizes(block), path))
            flags.append(block["flags"].copy())
            heads.clear()
            points.clear()

    def so_far() -> ScannerFile:
        flush()
        table = np.concatenate(tables)
        apply_flags(table, np.concatenate(flags))
        read = partial(_read_rows, messages.source, table, np.array(offsets, np.int64))
        measurement = Measurement(table, protocols, partial(read, True), partial(read, False))
        recorded = partial(_waveforms, messages.source, waveform_offsets)
        return ScannerFile(FORMAT.name, [waveforms.with_waveforms(measurement, recorded)])

    for kind in messages:
        if kind == mrd.HEADER:
            if (length := int.from_bytes(messages.take(4), "little")) > _MAX_HEADER_BYTES:
                raise damaged(path, f"its header declares {length:,} bytes")
            if offsets:
                raise ReconError(f"{path} holds several scans, one after another. Export one of them alone.")
            with reading(path):
                protocols = parse_header(messages.take(length))
        elif kind == mrd.WAVEFORM:
            waveform_offsets.append(messages.position)
            messages.skip(mrd.content_length(kind, messages.take) or 0)
        else:
            heads += (stored := messages.take(HEAD.itemsize))
            head = np.frombuffer(stored, HEAD)[0]
            refuse_compressed(head["flags"])
            samples, coils = int(head["number_of_samples"]), int(head["active_channels"])
            check_count("coils", coils, MAX_COILS)
            check_count("trajectory columns", int(head["trajectory_dimensions"]), _MAX_COLUMNS)
            check_count("readouts", len(offsets) + 1, MAX_READOUTS)
            offsets.append(messages.position)
            points += messages.take(4 * samples * int(head["trajectory_dimensions"]))
            messages.skip(8 * samples * coils)
            if len(offsets) % RECORDS_PER_READ == 0:
                flush()
                meanwhile(so_far)
    return so_far()


def _read_rows(
    source: Source, table: np.ndarray, offsets: np.ndarray, data: bool, rows: np.ndarray
) -> np.ndarray:
    """The samples of readouts if ``data``, and otherwise their trajectories, which precede them."""
    coils, length, columns = table[["coils", "samples", "columns"]][rows[0]].item()
    values = (
        np.empty((len(rows), coils, length), "<c8") if data else np.empty((len(rows), length, columns), "<f4")
    )
    for readout, offset in zip(values, offsets[rows].tolist(), strict=True):
        source.read_into(readout, offset + (4 * length * columns if data else 0))
    return values


def _waveforms(source: Source, offsets: list[int]) -> Iterator[waveforms.Waveform]:
    for offset in offsets:
        head = source.read(offset, waveforms.HEAD, 1)[0]
        count = int(head["channels"]) * int(head["number_of_samples"])
        yield head, source.read(offset + waveforms.HEAD.itemsize, np.dtype("<u4"), count)


FORMAT = Format("ISMRMRD stream", (".mrd",), _recognises, open_stream)
