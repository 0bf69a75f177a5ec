"""Reading a stream in pieces, so that no length in it decides how much memory is taken."""

import hashlib
import json
import math
import socket
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np

from recon.errors import ReconError
from recon.io.formats.mrd import messages as mrd
from recon.io.formats.mrd.records import HEAD
from recon.io.limits import MAX_READOUTS

_PIECE_BYTES, _MOST_TEXT_BYTES, _MOST_MESSAGE_BYTES = 1 << 16, 16 << 20, 256 << 20
_TEXTS = (mrd.CONFIG_TEXT, mrd.HEADER, mrd.TEXT)


@dataclass(frozen=True)
class Limits:
    """The size of one scan, the seconds that one message may take, and the clients at a time."""

    max_gb: float = 100.0
    idle_s: float = 300.0
    connections: int = 64

    def __post_init__(self) -> None:
        if not (0 < self.max_gb < math.inf and 0 < self.idle_s <= 1e6):
            raise ReconError("--max-gb and --idle-s must be numbers above zero, and the second at most 1e6.")


class Reception:
    """What has come of one stream so far.

    Attributes
    ----------
    whole_bytes
        Its length up to the end of the last complete message.
    name
        The configuration that it asks for. It is only ever looked up.
    header
        Where its XML header lies, and how long that is.
    last_readout
        The header of that.
    """

    def __init__(self) -> None:
        self.whole_bytes, self.readouts, self.name, self.header = 0, 0, "", (0, 0)
        self.last_readout, self.digest = np.zeros((), HEAD), hashlib.sha256()

    def read(
        self,
        next_message: Callable[[], Callable[[int], bytes]],
        keep: Callable[[bytes], object],
        max_gb: float,
    ) -> None:
        """Up to the closing message. ``next_message`` gives a function that takes so many bytes of one."""
        for _ in range(4 * MAX_READOUTS):
            if self._message(next_message(), keep, max_gb) == mrd.CLOSE:
                return
        raise ReconError("The stream holds more messages than any scan.")

    def _message(self, take: Callable[[int], bytes], keep: Callable[[bytes], object], max_gb: float) -> int:
        opening = bytearray(take(2))

        def opened(count: int) -> bytes:
            opening.extend(part := take(count))
            return part

        kind = int.from_bytes(opening, "little")
        if (length := mrd.content_length(kind, opened)) is None:
            raise ReconError(f"There is no MRD message at byte {self.whole_bytes:,} of the stream.")
        if length > (most := _MOST_TEXT_BYTES if kind in _TEXTS else _MOST_MESSAGE_BYTES):
            raise ReconError(
                f"A message of kind {kind} declares {length:,} bytes, and the limit is {most:,}."
            )
        if (end := self.whole_bytes + len(opening) + length) > 1e9 * max_gb:
            raise ReconError(f"The scan is over the server's limit of {max_gb:g} GB, which --max-gb sets.")
        # A client's own remarks may differ when it sends a scan again.
        is_scan, start = kind in (mrd.HEADER, mrd.ACQUISITION, mrd.WAVEFORM), b""
        keep(bytes(opening))
        self.digest.update(opening * is_scan)
        for done in range(0, length, _PIECE_BYTES):
            keep(piece := take(min(_PIECE_BYTES, length - done)))
            self.digest.update(piece * is_scan)
            start = start or piece
        if kind == mrd.ACQUISITION:
            self.readouts, self.last_readout = self.readouts + 1, np.frombuffer(bytes(opening[2:]), HEAD)[0]
        elif kind == mrd.HEADER:
            self.header = end - length, length
        elif kind in (mrd.CONFIG_FILE, mrd.CONFIG_TEXT, mrd.TEXT):
            self.name = _name_in(start, is_remark=kind == mrd.TEXT) or self.name
        self.whole_bytes = end
        return kind


def _name_in(content: bytes, is_remark: bool) -> str:
    """Open Recon sends its parameters as JSON, in a text message."""
    text = content.partition(b"\0")[0].decode("utf-8", "replace").strip()
    with suppress(ValueError, KeyError, TypeError, RecursionError):
        return str(json.loads(text)["parameters"]["config"])
    return "" if is_remark else text


def from_socket(connection: socket.socket, idle_s: float) -> Callable[[int], bytes]:
    """For the next message, all of which must come in time: a trickle would hold the connection for ever."""
    return partial(_received, connection, time.monotonic() + idle_s, idle_s)


def _received(connection: socket.socket, deadline: float, idle_s: float, count: int) -> bytes:
    content = bytearray()
    while len(content) < count:
        connection.settimeout(max(deadline - time.monotonic(), 1e-6))
        try:
            part = connection.recv(count - len(content))
        except TimeoutError:
            raise ReconError(
                f"No whole message came for {idle_s:g} s, the limit that --idle-s sets."
            ) from None
        except ConnectionError:
            part = b""
        if not part:
            raise EOFError
        content += part
    return bytes(content)
