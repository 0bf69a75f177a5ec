"""The server's folder: each scan's stream, the settings that it gets, its run, and how it stands."""

import json
import logging
import math
import os
import shutil
import threading
import time
from contextlib import suppress
from dataclasses import asdict, replace
from itertools import count
from pathlib import Path
from typing import IO, Any
from xml.etree.ElementTree import ParseError

from recon.atomic import flush, replace_text
from recon.errors import ReconError, counted, disk_is_full
from recon.io.acquisitions import Protocol
from recon.io.conversion.extras import read_noise_file
from recon.io.files import read_json
from recon.io.formats.mrd.header import parse_header
from recon.migrations.formats import upgraded
from recon.migrations.jobs import with_cause
from recon.settings import RunSettings
from recon.versions import VERSIONS
from recon.workflows.run.writing import write_config
from recon.workflows.server.receiving import Reception

log = logging.getLogger(__name__)

_STATUS = "status.json"
#: The settings by name. Those under "" serve a client that names none.
Experiments = dict[str, RunSettings]


class StoredScan:
    """Its ``state`` is ``receiving``, ``incomplete``, ``noise``, ``queued``, ``done`` or ``failed``."""

    def __init__(self, path: Path, status: dict[str, Any]) -> None:
        self.path, self.status, self.ended = path, status, threading.Event()
        self.stream, self.config = path / "stream.mrd", path / "requested.yaml"
        self.run, self.log, self.early = path / "run", path / "log.txt", path / "early"
        self.interim = path / "interim"

    @property
    def state(self) -> str:
        return self.status["state"]

    @property
    def is_unfinished(self) -> bool:
        """Whether a server that starts should take it up."""
        return self.status["ran_short"] if self.state == "failed" else self.state in ("receiving", "queued")

    def note(self, state: str, **facts: Any) -> None:
        self.status |= {"format_version": VERSIONS["served"], "state": state, **facts}
        replace_text(self.path / _STATUS, self._status_text())

    def note_on_a_full_disk(self, state: str, message: str) -> None:
        """The old status lies in a block of the disk that also has room for the new one."""
        try:
            self.note(state, message=message)
        except OSError:
            with suppress(OSError), (self.path / _STATUS).open("r+") as file:
                file.write(self._status_text())
                file.truncate()

    def _status_text(self) -> str:
        return json.dumps(self.status, indent=1) + "\n"

    def create_stream(self) -> IO[bytes]:
        """Its header names the patient."""
        return open(self.stream, "xb", opener=lambda path, flags: os.open(path, flags, 0o600))

    def protocol(self, reception: Reception) -> Protocol:
        """An empty one if the header cannot be read, which the run then reports."""
        with self.stream.open("rb") as file, suppress(ParseError, ReconError, ValueError, LookupError):
            file.seek(reception.header[0])
            return parse_header(file.read(reception.header[1]))[0]
        return Protocol()

    def broken_off(self, reception: Reception, reason: str) -> None:
        """Its whole messages stay, as a file that ``recon run`` reads."""
        if not reception.readouts:
            with suppress(OSError):
                for path in (self.stream, self.path / _STATUS):
                    path.unlink(missing_ok=True)
                self.path.rmdir()
            return
        log.warning(
            "%s: %s The stream so far, with %s, is kept in %s.",
            self.path.name,
            reason,
            counted(reception.readouts, "readout"),
            self.stream,
        )
        with suppress(OSError):
            os.truncate(self.stream, reception.whole_bytes)
        self.note_on_a_full_disk("incomplete", reason)


class ScanFolders:
    """The scans in a folder, in the order of their arrival."""

    def __init__(self, path: Path, experiments: Experiments) -> None:
        self.path, self._experiments, self.scans = path, experiments, list[StoredScan]()
        for file in sorted(path.glob(f"scan-*/{_STATUS}")):
            try:
                file.parent.chmod(0o700)
                status = with_cause(upgraded("served", read_json(file), file))
                self.scans.append(scan := StoredScan(file.parent, status | {"state": str(status["state"])}))
                with suppress(FileNotFoundError):
                    scan.stream.chmod(0o600)
            except (ReconError, OSError, KeyError, TypeError) as error:
                log.warning("%s cannot be opened (%s), so that scan is left as it is.", file.parent, error)

    def new(self) -> StoredScan:
        """It is named after the time, and after nothing that a client says."""
        for number in count(1):
            with suppress(FileExistsError):
                (path := self.path / f"scan-{time.strftime('%Y%m%d-%H%M%S')}-{number:02}").mkdir(0o700)
                break
        return StoredScan(path, {})

    def accept(self, scan: StoredScan, reception: Reception) -> None:
        """Note a stream that has come whole as ``noise``, ``queued``, or ``failed`` if the disk is full."""
        if scan not in self.scans:
            self.scans.append(scan)
        try:
            flush(scan.stream)
            protocol = scan.protocol(reception)
            facts = {"measurement_id": protocol.measurement_id, "digest": reception.digest.hexdigest()}
            if _is_noise_scan(reception, protocol):
                scan.note("noise", **facts)
                return
            name, warnings = reception.name if reception.name in self._experiments else "", []
            if name != reception.name and reception.name != "default":
                warnings.append(
                    "The configuration that was asked for is none of this server's experiments "
                    f"({', '.join(filter(None, self._experiments))}), so its own settings are used."
                )
            write_config(scan.config, asdict(self.settings_for(scan, reception)))
            flush(scan.config)
            scan.note("queued", experiment=name or None, warnings=warnings, **facts)
        except OSError as error:
            log.warning("%s cannot be queued: %s. Its stream is kept.", scan.path.name, error.strerror)
            scan.status |= {"digest": None, "warnings": [], "ran_short": disk_is_full(error)}
            scan.note_on_a_full_disk("failed", f"{error.strerror}.")

    def asked_for(self, reception: Reception) -> RunSettings:
        return self._experiments.get(reception.name) or self._experiments[""]

    def settings_for(self, scan: StoredScan, reception: Reception) -> RunSettings:
        """Those that the client asks for, with the noise scan that its header names."""
        settings = self.asked_for(reception)
        if not settings.noise_file and (noise := self._noise_for(scan, scan.protocol(reception), reception)):
            return replace(settings, noise_file=str(noise.stream))
        return settings

    def _noise_for(self, scan: StoredScan, protocol: Protocol, reception: Reception) -> StoredScan | None:
        """The latest stream that the header names as its noise scan, and that has noise of its coils."""
        if not protocol.noise_id:
            return None
        ((coils, _),) = reception.coils.most_common(1)
        for other in reversed(self.scans):
            if other is not scan and other.status.get("measurement_id") == protocol.noise_id:
                try:
                    read_noise_file(str(other.stream), coils, 0)
                except ReconError:
                    log.warning("%s has no usable noise for %s.", other.path.name, scan.path.name)
                else:
                    return other
        return None

    def unfinished(self) -> list[StoredScan]:
        """The scans that an earlier server left to be reconstructed."""
        for scan in self.scans:
            if scan.is_unfinished and not scan.status.get("digest"):
                self._read_again(scan)
        return [scan for scan in self.scans if scan.is_unfinished and scan.status.get("digest")]

    def _read_again(self, scan: StoredScan) -> None:
        def take(count: int) -> bytes:
            if len(content := file.read(count)) < count:
                raise EOFError
            return content

        shutil.rmtree(scan.interim, ignore_errors=True)
        reception, is_whole = Reception(), False
        with suppress(EOFError, ReconError, FileNotFoundError), scan.stream.open("rb") as file:
            is_whole = bool(list(reception.read(take, len, math.inf)))
        if is_whole:
            self.accept(scan, reception)
        else:
            scan.broken_off(reception, "The server was stopped before the scan's end.")


def _is_noise_scan(reception: Reception, protocol: Protocol) -> bool:
    """Siemens' noise scan comes with a Cartesian survey of the coils. Imaging readouts may carry its flag."""
    survey = reception.coil_survey_readouts if protocol.trajectory == "cartesian" else 0
    return reception.noise_readouts > 0 and reception.noise_readouts + survey == reception.readouts
