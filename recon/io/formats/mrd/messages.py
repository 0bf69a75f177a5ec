"""The messages of an MRD stream, in a file or on a connection: their identifiers, and how long each is."""

import math
import struct
from collections.abc import Callable

import numpy as np

from recon.io.formats.mrd import waveforms
from recon.io.formats.mrd.records import HEAD, refuse_compressed

CONFIG_FILE, CONFIG_TEXT, HEADER, CLOSE, TEXT = 1, 2, 3, 4, 5
ACQUISITION, IMAGE, WAVEFORM, ARRAY = 1008, 1022, 1026, 1030
# Of an image's header: the type of its values, its matrix and its channels. Then its attributes' length.
_IMAGE_SIZES = struct.Struct("<2xH12x3H12xH162xQ")
_VALUE_BYTES = {1: 2, 2: 2, 3: 4, 4: 4, 5: 4, 6: 8, 7: 8, 8: 16}


def content_length(kind: int, take: Callable[[int], bytes]) -> int | None:
    """Take what follows the identifier up to the content, and return the content's bytes. None if unknown."""
    if kind in (CONFIG_FILE, CLOSE):
        return 1024 if kind == CONFIG_FILE else 0
    if kind in (CONFIG_TEXT, HEADER, TEXT):
        return int.from_bytes(take(4), "little")
    if kind == ACQUISITION:
        head = np.frombuffer(take(HEAD.itemsize), HEAD)[0]
        refuse_compressed(head["flags"])
        per_sample = 8 * int(head["active_channels"]) + 4 * int(head["trajectory_dimensions"])
        return per_sample * int(head["number_of_samples"])
    if kind == WAVEFORM:
        head = np.frombuffer(take(waveforms.HEAD.itemsize), waveforms.HEAD)[0]
        return 4 * int(head["channels"]) * int(head["number_of_samples"])
    if kind == IMAGE:
        value_type, *sizes, attributes = _IMAGE_SIZES.unpack(take(_IMAGE_SIZES.size))
    elif kind == ARRAY:
        value_type, _, axes = struct.unpack("<3H", take(6))
        sizes, attributes = list(struct.unpack(f"<{axes}Q", take(8 * axes)))[:32], 0
    else:
        return None
    return attributes + _VALUE_BYTES[value_type] * math.prod(sizes) if value_type in _VALUE_BYTES else None
