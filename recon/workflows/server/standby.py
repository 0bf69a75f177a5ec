"""A run's process, started while its scan is still arriving. Until its turn, it writes nothing."""

import hashlib
import logging
import os
import pickle
import sys
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import fields
from pathlib import Path
from threading import Event

from recon.errors import ReconError
from recon.gating.screening.statistics import measure_ahead
from recon.io.acquisitions import ScannerFile
from recon.io.formats.mrd import stream
from recon.io.read import assemble
from recon.io.scan.contrasts import each_contrast
from recon.io.settings import ReadSettings
from recon.jobs import child, identity
from recon.runtime.machine import collected_warnings
from recon.settings import RunSettings
from recon.workflows.run.preview import early_folder
from recon.workflows.server.stored import StoredScan

_LOOK_S = 0.25
# Each screening opens all that has come, and so is followed by a pause of this many times its length.
_PAUSE = 5
# The command switches the garbage collector on again, which would only slow the imports.
_FIRST = f"import gc; gc.disable(); import recon.workflows.cli.commands, {__name__}; {__name__}.stand_by()"


class Standby(child.Child):
    """``recon run`` of a scan, which waits for ``begin``. With ``settings``, it screens meanwhile."""

    def __init__(self, scan: StoredScan, config_dir: str | None, settings: RunSettings | None = None) -> None:
        self.scan = scan
        words: list[str | Path] = ["run", scan.stream, "-o", scan.run, "--config", scan.config]
        if config_dir:
            words += ["--config-dir", config_dir]
        super().__init__(words, scan.log, _FIRST)
        # These keys alone, as the others may import the user's code before the run has noted its digest.
        reading = None
        if settings and settings.corrections.screening:
            reading = ReadSettings(**{key.name: getattr(settings, key.name) for key in fields(ReadSettings)})
        self._told(pickle.dumps(reading))

    def begin(self) -> bool:
        """Its stream must be whole. False if the process has ended meanwhile."""
        return self._told(b"\n")

    def _told(self, message: bytes) -> bool:
        assert self._process.stdin is not None
        with suppress(OSError):
            return bool(os.write(self._process.stdin.fileno(), message))
        return False


def stand_by() -> None:
    """Index, hash and screen the stream as it grows. If that warns, the run indexes it again."""
    scan, whole = StoredScan(Path(sys.argv[2]).parent, {}), Event()
    reading, due = pickle.load(sys.stdin.buffer), 0.0

    def grows() -> bool:
        return not whole.wait(_LOOK_S)

    def screen(so_far: Callable[[], ScannerFile]) -> None:
        nonlocal due
        if reading is None or whole.is_set() or (began := time.monotonic()) < due:
            return
        logging.disable()  # what holds of the whole scan, its run will say
        try:
            with suppress(ReconError):
                measure_ahead(each_contrast(assemble(so_far(), reading, None)[0]), lambda: not whole.is_set())
        finally:
            logging.disable(logging.NOTSET)
        due = began + (1 + _PAUSE) * (time.monotonic() - began)

    def hashed() -> str:
        digest, goes_on = hashlib.sha256(), True
        with scan.stream.open("rb", buffering=0) as file:
            while goes_on:
                goes_on = grows()
                hashlib.file_digest(file, lambda: digest)
        return digest.hexdigest()

    with collected_warnings() as warnings, ThreadPoolExecutor(2) as pool:
        indexing = pool.submit(stream.open_stream, scan.stream, grows, meanwhile=screen)
        hashing = pool.submit(hashed)
        if not sys.stdin.buffer.read(1):  # the server is gone
            os._exit(1)
        whole.set()
    if not (warnings or indexing.exception() or hashing.exception()):
        stream.opened_ahead[scan.stream] = indexing.result()
        identity.hashed_ahead[scan.stream] = hashing.result()
    early_folder.set(scan.early)
