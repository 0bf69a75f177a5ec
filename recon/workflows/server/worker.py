"""Reconstructs the scans in turn. Each run is a process of its own, so none can take the server down."""

import logging
import queue
import shutil
import subprocess
import sys
import threading
from contextlib import suppress

from recon.errors import ReconError
from recon.jobs.folder import is_in_use
from recon.workflows.server.stored import StoredScan

log = logging.getLogger(__name__)

_TAIL_BYTES = 4096


class Worker:
    """``done`` are the scans with a result, which serves again if one of them is sent again."""

    def __init__(self, done: list[StoredScan]) -> None:
        self._done = {scan.status.get("digest"): scan for scan in done}
        self._waiting: queue.Queue[StoredScan | None] = queue.Queue()
        self._stopping, self._starting = threading.Event(), threading.Lock()
        self._process: subprocess.Popen | None = None
        self._thread = threading.Thread(target=self._work, name="worker", daemon=True)
        self._thread.start()

    def add(self, scan: StoredScan) -> int:
        """Returns how many are ahead of it."""
        ahead = self._waiting.unfinished_tasks
        self._waiting.put(scan)
        return ahead

    def stop(self) -> None:
        """A run that is cut short stays queued, and goes on from its checkpoint at the next start."""
        with self._starting:
            self._stopping.set()
            if self._process:
                self._process.terminate()
        self._waiting.put(None)
        self._thread.join()

    def _work(self) -> None:
        while (scan := self._waiting.get()) and not self._stopping.is_set():
            try:
                failure = self._reconstruct(scan)
            except (OSError, ReconError) as error:
                failure = str(error)
            if failure and self._stopping.is_set():
                return
            if failure:
                log.warning("%s failed, and its stream is kept. %s", scan.path.name, failure)
            else:
                log.info("%s is done.", scan.path.name)
                self._done[scan.status.get("digest")] = scan
            with suppress(OSError):  # on a full disk, the client is still told
                scan.note("failed" if failure else "done", message=failure)
            self._waiting.task_done()
            scan.ended.set()

    def _reconstruct(self, scan: StoredScan) -> str:
        """Returns why it failed, if it did."""
        # A server that was killed leaves its run going.
        while is_in_use(scan.run) and not self._stopping.wait(1):
            pass
        if (scan.run / "run.json").exists():
            return ""
        if (
            (same := self._done.get(scan.status.get("digest")))
            and (same.run / "run.json").exists()
            and not scan.run.exists()
        ):
            shutil.copytree(same.run, draft := scan.path / "run.partial", dirs_exist_ok=True)
            draft.rename(scan.run)
            return ""
        words = ["run", str(scan.stream), "-o", str(scan.run), "--config", str(scan.config)]
        with scan.log.open("ab+") as file:
            with self._starting:
                if self._stopping.is_set():
                    return "The server was stopped."
                # In a session of its own, Ctrl-C reaches it only through ``stop``, and so is no failure.
                self._process = subprocess.Popen(
                    [sys.executable, "-m", "recon", *words], stdout=file, stderr=file, start_new_session=True
                )
            if (status := self._process.wait()) <= 0:
                return f"The run was killed by signal {-status}, perhaps for want of memory." * bool(status)
            file.seek(max(0, file.seek(0, 2) - _TAIL_BYTES))
            last = file.read().decode("utf-8", "replace").strip().rpartition("\n")[2]
        return last.removeprefix("recon: error: ") or f"The run ended with status {status}."
