"""One received scan's folder: its stream, the settings that it gets, its run, and how it stands."""

import json
import logging
import os
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict
from itertools import count
from pathlib import Path
from typing import IO, Any

from recon.errors import ReconError
from recon.jobs.atomic import replace_text
from recon.jobs.identity import fingerprint
from recon.settings import RunSettings
from recon.versions import VERSIONS, readable_version
from recon.workflows.run.writing import write_config
from recon.workflows.server.receiving import Reception

log = logging.getLogger(__name__)

_STATUS = "status.json"
#: The settings by name. Those under "" serve a client that names none.
Experiments = dict[str, RunSettings]


class StoredScan:
    """Its ``state`` is ``receiving``, ``incomplete``, ``queued``, ``done`` or ``failed``."""

    def __init__(self, path: Path, status: dict[str, Any]) -> None:
        self.path, self.status, self.ended = path, status, threading.Event()
        self.stream, self.config = path / "stream.mrd", path / "requested.yaml"
        self.run, self.log = path / "run", path / "log.txt"

    @classmethod
    def new(cls, folder: Path) -> "StoredScan":
        """It is named after the time, and after nothing that a client says."""
        for number in count(1):
            with suppress(FileExistsError):
                (path := folder / f"scan-{time.strftime('%Y%m%d-%H%M%S')}-{number:02}").mkdir()
                break
        (scan := cls(path, {})).note("receiving")
        return scan

    @property
    def state(self) -> str:
        return self.status["state"]

    def note(self, state: str, **facts: Any) -> None:
        self.status |= {"format_version": VERSIONS["served"], "state": state, **facts}
        replace_text(self.path / _STATUS, json.dumps(self.status, indent=1) + "\n")

    def received(self, reception: Reception, experiments: Experiments) -> None:
        name, remarks = reception.name if reception.name in experiments else "", []
        if name != reception.name and reception.name != "default":
            remarks.append(
                "The configuration that was asked for is none of this server's experiments "
                f"({', '.join(filter(None, experiments))}), so its own settings are used."
            )
        with self.stream.open("rb+") as file:
            os.fsync(file.fileno())
        write_config(self.config, asdict(experiments[name]))
        digest = fingerprint(reception.digest.digest() + self.config.read_bytes(), {})
        self.note("queued", experiment=name or None, digest=digest, warnings=remarks)

    def broken_off(self, reception: Reception, reason: str) -> None:
        """Its whole messages stay, as a file that ``recon run`` reads."""
        if not reception.readouts:
            for path in (self.stream, self.path / _STATUS):
                path.unlink(missing_ok=True)
            with suppress(OSError):
                self.path.rmdir()
            return
        os.truncate(self.stream, reception.whole_bytes)
        self.note("incomplete", message=reason)
        log.warning(
            "%s: %s Its %d readout(s) are kept in %s.",
            self.path.name,
            reason,
            reception.readouts,
            self.stream,
        )

    def recover(self, experiments: Experiments) -> None:
        """After the server was stopped while this came in."""
        reception = Reception()
        try:
            with self.stream.open("rb") as file:
                reception.read(lambda: _exactly(file), len, float("inf"))
        except (EOFError, ReconError, FileNotFoundError):
            self.broken_off(reception, "The server was stopped before the scan's end.")
        else:
            self.received(reception, experiments)


def stored_scans(folder: Path) -> list[StoredScan]:
    """In the order of their arrival."""
    scans = []
    for path in sorted(folder.glob(f"scan-*/{_STATUS}")):
        try:
            status = json.loads(path.read_bytes())
            readable_version("served", status["format_version"], path)
            scans.append(StoredScan(path.parent, status | {"state": str(status["state"])}))
        except (ReconError, OSError, ValueError, KeyError, TypeError) as error:
            log.warning("%s cannot be read (%s), so that scan is left as it is.", path, error)
    return scans


def _exactly(file: IO[bytes]) -> Callable[[int], bytes]:
    def take(count: int) -> bytes:
        if len(content := file.read(count)) < count:
            raise EOFError
        return content

    return take
