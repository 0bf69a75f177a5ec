"""The server: a thread for each client, and one queue of runs."""

import ipaddress
import logging
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from itertools import count
from pathlib import Path

from recon.errors import ReconError, counted
from recon.jobs.folder import owned
from recon.workflows.server.answers import CLOSE, Answer, text
from recon.workflows.server.monitor import Monitor
from recon.workflows.server.receiving import Limits, Reception, receive
from recon.workflows.server.stored import Experiments, ScanFolders, StoredScan
from recon.workflows.server.worker import Worker

log = logging.getLogger(__name__)

_SIGN_OF_LIFE_S = 30.0  # between texts to a client that waits for its image
_LOOK_S = 0.25  # between looks at what its run has so far
_PARTING_S = 2.0  # for which a client's bytes are still read after the server's last message


class Server:
    """A listening server, as ``opened`` gives it."""

    def __init__(self, listener: socket.socket, folders: ScanFolders, limits: Limits, worker: Worker) -> None:
        self._listener, self._folders, self._limits = listener, folders, limits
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
        monitor = Monitor(connection, self._folders, self._worker)

        def send(content: bytes) -> None:
            monitor.finish(self._limits.idle_s)
            connection.settimeout(self._limits.idle_s)
            connection.sendall(content)

        try:
            with connection, suppress(OSError):  # a client that has gone finds its result by sending again
                try:
                    for message in self._conversation(connection, monitor):
                        send(message)
                except ReconError as error:
                    send(text("ERROR", str(error).replace(f"{self._folders.path}/", "")))
                send(CLOSE)
                _part_with(connection)
        finally:
            self._places.release()

    def _conversation(self, connection: socket.socket, monitor: Monitor) -> Iterator[bytes]:
        reception = Reception()
        if (scan := self._receive(connection, reception, monitor)) is None:
            return
        self._folders.accept(scan, reception)
        if scan.state != "queued":
            self._worker.dismiss(scan)
        name, answer = scan.path.name, Answer(scan, reception)
        if scan.state == "noise":
            log.info("%s is a noise scan.", name)
            yield text("INFO", f"The noise scan is stored as {name}, for the scans that depend on it.")
            return
        if scan.state == "queued":
            ahead = self._worker.add(scan)
            received = counted(reception.readouts, "readout")
            log.info("%s: received %s. The queue has %s ahead of it.", name, received, counted(ahead, "scan"))
            yield text("INFO", f"The scan is stored as {name}, with {ahead} ahead of it in the queue.")
            looks = count(1)
            while not scan.ended.wait(_LOOK_S):
                yield from answer.so_far()
                if next(looks) % round(_SIGN_OF_LIFE_S / _LOOK_S) == 0:
                    yield text("INFO", "The reconstruction is not finished yet.")
        yield from answer.rest()

    def _receive(
        self, connection: socket.socket, reception: Reception, monitor: Monitor
    ) -> StoredScan | None:
        """None if the stream brings no readout. Nothing is stored before it shows itself to be MRD."""
        scan, file, reason, is_expected = None, None, "", False

        def keep(content: bytes) -> None:
            nonlocal scan, file, is_expected
            if file is None:
                scan = self._folders.new()
                scan.note("receiving")
                file = stack.enter_context(scan.create_stream())
            file.write(content)
            file.flush()
            if scan and reception.imaging_readouts and not is_expected:
                is_expected = self._worker.expect(scan, reception)
                if is_expected and self._limits.interim:
                    monitor.start(scan, reception)

        try:
            with ExitStack() as stack:
                stack.callback(monitor.stop)
                receive(connection, reception, keep, self._limits)
            if reception.readouts:
                return scan
        except EOFError:
            if reception.readouts:
                reason = "The connection broke off."
        except ReconError as error:
            reason = str(error)
        except OSError as error:
            reason = (
                f"The server cannot store the scan: {error.strerror}. Free some space, and send it again."
            )
        if scan is not None:
            self._worker.dismiss(scan)
            scan.broken_off(reception, reason)
        if reason and not reception.readouts:
            log.warning("A client is turned away. %s", reason)
        if reason:
            raise ReconError(reason)
        return None


@contextmanager
def opened(
    folder: Path,
    host: str,
    port: int,
    experiments: Experiments,
    limits: Limits,
    config_dir: str | None = None,
) -> Iterator[Server]:
    """A server that listens, and has taken up again what an earlier one left in the folder."""
    with owned(folder.expanduser().resolve(), "server") as own, _listener(host, port) as listener:
        folders = ScanFolders(own.path, experiments)
        worker = Worker(folders, config_dir)
        try:
            for scan in folders.unfinished():
                log.info("%s is queued again.", scan.path.name)
                worker.add(scan)
            server = Server(listener, folders, limits, worker)
            if not ipaddress.ip_address(server.address[0]).is_loopback:
                log.warning(
                    "MRD has no encryption and no password: whoever reaches this address can send scans, "
                    "and can read those in transit. Keep it to the scanner's network."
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
