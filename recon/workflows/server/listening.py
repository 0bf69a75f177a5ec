"""The server: a thread for each client, and one queue of runs."""

import ipaddress
import logging
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import IO

from recon.errors import ReconError
from recon.jobs.folder import owned
from recon.workflows.server.answers import CLOSE, answer, text
from recon.workflows.server.receiving import Limits, Reception, from_socket
from recon.workflows.server.stored import Experiments, StoredScan, stored_scans
from recon.workflows.server.worker import Worker

log = logging.getLogger(__name__)

# Between signs of life to a waiting client, and for which a refused one's further bytes are let in.
_SIGN_OF_LIFE_S, _PARTING_S = 30.0, 2.0


class Server:
    """What ``opened`` gives."""

    def __init__(
        self, listener: socket.socket, folder: Path, experiments: Experiments, limits: Limits, worker: Worker
    ) -> None:
        self._listener, self._folder, self._experiments, self._limits = listener, folder, experiments, limits
        self._worker, self._places = worker, threading.Semaphore(limits.connections)
        self.address: tuple[str, int] = listener.getsockname()[:2]

    def serve(self) -> None:
        """Until it is interrupted or closed."""
        while self._listener.fileno() >= 0:
            try:
                connection = self._listener.accept()[0]
            except TimeoutError:
                continue
            except OSError:  # the client is gone already, or no file can be opened for the moment
                time.sleep(0.1)
                continue
            if self._places.acquire(blocking=False):
                threading.Thread(target=self._attend, args=(connection,), daemon=True).start()
                continue
            with connection, suppress(OSError):
                connection.setblocking(False)
                connection.send(
                    text("ERROR", "The server has too many clients. Send the scan again later.") + CLOSE
                )

    def _attend(self, connection: socket.socket) -> None:
        def send(content: bytes) -> None:
            connection.settimeout(self._limits.idle_s)
            connection.sendall(content)

        try:
            with connection, suppress(OSError):  # a client that has gone finds its result by sending again
                try:
                    for message in self._conversation(connection):
                        send(message)
                except ReconError as error:
                    send(text("ERROR", str(error).replace(f"{self._folder}/", "")))
                send(CLOSE)
                _part_with(connection)
        finally:
            self._places.release()

    def _conversation(self, connection: socket.socket) -> Iterator[bytes]:
        reception = Reception()
        if (scan := self._receive(connection, reception)) is None:
            return
        ahead = self._worker.add(scan)
        log.info(
            "%s: %d readouts have come, with %d scan(s) ahead.", scan.path.name, reception.readouts, ahead
        )
        yield text("INFO", f"The scan is stored as {scan.path.name}, with {ahead} ahead of it in the queue.")
        while not scan.ended.wait(_SIGN_OF_LIFE_S):
            yield text("INFO", "The image is not ready yet.")
        yield from answer(scan, reception)

    def _receive(self, connection: socket.socket, reception: Reception) -> StoredScan | None:
        """None if the stream brings no whole scan. Nothing is stored before it shows itself to be MRD."""
        opened = list[tuple[StoredScan, IO[bytes]]]()
        try:
            with ExitStack() as stack:

                def keep(content: bytes) -> None:
                    if not opened:
                        scan = StoredScan.new(self._folder)
                        opened.append((scan, stack.enter_context(scan.stream.open("wb"))))
                    opened[0][1].write(content)
                    opened[0][1].flush()

                reception.read(
                    partial(from_socket, connection, self._limits.idle_s), keep, self._limits.max_gb
                )
            if reception.readouts:
                opened[0][0].received(reception, self._experiments)
                return opened[0][0]
            reason = ""
        except EOFError:
            reason = "The connection broke off." * bool(reception.readouts)
        except ReconError as error:
            reason = str(error)
        except OSError as error:
            reason = f"The server cannot store the scan: {error.strerror}."
        for scan, _ in opened:
            with suppress(OSError):
                scan.broken_off(reception, reason)
        if reason and not reception.readouts:
            log.warning("A client is turned away. %s", reason)
        if reason:
            raise ReconError(reason)
        return None


@contextmanager
def opened(folder: Path, host: str, port: int, experiments: Experiments, limits: Limits) -> Iterator[Server]:
    """A server that listens, and has taken up again what an earlier one left in the folder."""
    with owned(folder.expanduser().resolve(), "server") as own, _listener(host, port) as listener:
        scans = stored_scans(own.path)
        for scan in (each for each in scans if each.state == "receiving"):
            scan.recover(experiments)
        worker = Worker([scan for scan in scans if scan.state == "done"])
        try:
            for scan in (each for each in scans if each.state == "queued"):
                log.info("%s is taken up again.", scan.path.name)
                worker.add(scan)
            server = Server(listener, own.path, experiments, limits, worker)
            if not ipaddress.ip_address(server.address[0]).is_loopback:
                log.warning(
                    "MRD has no encryption and no password: whoever reaches this address can send scans, and "
                    "read those on the way. Keep it to the scanner's network."
                )
            log.info("Listening on %s, port %d. Scans are kept in %s.", *server.address, own.path)
            yield server
        finally:
            worker.stop()


def _listener(host: str, port: int) -> socket.socket:
    try:
        listener = socket.create_server(
            (host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET
        )
    except (OSError, OverflowError, TypeError) as error:
        cause = getattr(error, "strerror", None) or error
        raise ReconError(
            f"Cannot listen on {host}, port {port}: {cause}. Choose another --host or --port."
        ) from error
    listener.settimeout(0.5)
    return listener


def _part_with(connection: socket.socket) -> None:
    """Closing with bytes unread would reset the connection, and the client would lose the last messages."""
    connection.shutdown(socket.SHUT_WR)
    deadline = time.monotonic() + _PARTING_S
    connection.settimeout(_PARTING_S)
    while time.monotonic() < deadline and connection.recv(1 << 16):
        pass
