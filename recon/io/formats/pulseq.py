"""A Pulseq sequence, as the trajectory of the scan that it made. pypulseq computes its k-space."""

import codecs
import re
import tempfile
import warnings
from pathlib import Path

import numpy as np

from recon.errors import ReconError
from recon.io.acquisitions import stated
from recon.io.disk_array import DiskArray
from recon.io.files import damaged, reading
from recon.io.formats import Format
from recon.io.limits import check_count
from recon.io.workspace import Workspace

_MAX_BYTES = 256 << 20
_MAX_SAMPLES = 200_000_000  # four times a free-running scan
_MAX_SECONDS = 4 * 3600
_LARGEST_FOV_M = 2.0


def _recognises(path: Path, start: bytes) -> bool:
    return bool(
        re.match(rb"(\xef\xbb\xbf)?\s*# ?Pulseq", start) or re.search(rb"^\[VERSION\]\s+major", start, re.M)
    )


def _open(path: Path) -> Workspace:
    """One array, (readouts, samples, 3) in cycles per metre, of the readouts with the commonest length."""
    try:
        import pypulseq
    except ImportError as error:
        raise ReconError(
            f'Reading {path} needs pypulseq. Install it: pip install "recon[pulseq]".'
        ) from error
    with reading(path), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of timing and hardware, which do not move k-space
        sequence = pypulseq.Sequence()
        with tempfile.TemporaryDirectory() as folder:
            (copy := Path(folder, "sequence.seq")).write_bytes(_safe_text(path))
            sequence.read(str(copy))
        events = [block[5] for block in sequence.block_events.values() if block[5]]
        lengths = np.array([sequence.adc_library.data[event][0] for event in events], np.int64)
        if not len(lengths):
            raise ReconError(f"The sequence {path} has no readout. Give the sequence that made the scan.")
        if lengths.min() < 1 or not all(
            0 <= each < _MAX_SECONDS for each in sequence.block_durations.values()
        ):
            raise damaged(path, "a readout or a block has an impossible length")
        check_count("samples", int(lengths.sum(dtype=float)), _MAX_SAMPLES)
        check_count("seconds", int(sum(sequence.block_durations.values())), _MAX_SECONDS)
        points = sequence.calculate_kspace()[0].T
        sizes, counts = np.unique(lengths, return_counts=True)
        length = sizes[np.argmax(counts * np.sqrt(sizes))]
        points = points[np.repeat(lengths == length, lengths)].reshape(-1, length, 3).astype(np.float32)
        fov = np.ravel(sequence.definitions.get("FOV", [])).astype(float)
    # Early versions gave it in millimetres.
    fov_mm = stated((fov * (1 if fov.max() > _LARGEST_FOV_M else 1e3)).tolist()) if len(fov) == 3 else None
    arrays = {"trajectory": DiskArray.of(points, path)}
    return Workspace.of(path, FORMAT.name, arrays, units="per_metre", fov_mm=fov_mm)


def _safe_text(path: Path) -> bytes:
    """pypulseq unpacks a shape to any length that it declares, and never returns from one that is cut off."""
    check_count("bytes of sequence", path.stat().st_size, _MAX_BYTES)
    text = path.read_bytes().removeprefix(codecs.BOM_UTF8).decode("ascii", "ignore").encode()
    declared = re.findall(rb"^\s{0,9}num_\w+ (\d+)", text, re.MULTILINE)
    check_count("samples of waveforms", sum(map(int, declared)), _MAX_SAMPLES)
    return text + b"\n\n[SIGNATURE]\nType none\n\n"


FORMAT = Format("Pulseq", (".seq",), _recognises, _open, whole_scans=())
