"""Reconstructs the scans in turn. Each run is a process of its own, so none can take the server down."""

import logging
import queue
import shutil
import threading
from contextlib import suppress

from recon.errors import ReconError, disk_is_full
from recon.jobs.digests import holds_users_code
from recon.jobs.folder import link, owned, wait_until_free
from recon.jobs.record import OWN_FOLDER
from recon.settings import RunSettings
from recon.workflows.config.composing import load_settings
from recon.workflows.run.job import code_of, identity_of
from recon.workflows.server.receiving import Reception
from recon.workflows.server.standby import Standby
from recon.workflows.server.stored import ScanFolders, StoredScan

log = logging.getLogger(__name__)


class Worker:
    """``config_dir`` is the user's own, from which the settings may name classes."""

    def __init__(self, folders: ScanFolders, config_dir: str | None) -> None:
        self._folders, self.config_dir = folders, config_dir
        self._waiting: queue.Queue[StoredScan | None] = queue.Queue()
        self._stopping, self._starting = threading.Event(), threading.RLock()
        self._child: Standby | None = None
        self._standby: Standby | None = None
        self._thread = threading.Thread(target=self._work, name="worker", daemon=True)
        self._thread.start()

    def expect(self, scan: StoredScan, reception: Reception) -> bool:
        """Start the process of a scan that still comes. False for as long as another scan has one."""
        with self._starting, suppress(OSError):  # its turn tries again, and reports that
            if self._standby or self._waiting.unfinished_tasks or self._stopping.is_set():
                return False
            self._standby = Standby(scan, self.config_dir, self._folders.asked_for(reception))
        return True

    def expects(self, scan: StoredScan) -> bool:
        """Whether this scan's process waits, and no other scan needs the machine."""
        standby = self._standby
        return standby is not None and standby.scan is scan and not self._waiting.unfinished_tasks

    def dismiss(self, scan: StoredScan | None = None) -> None:
        """End the process that waits for this scan, or for any."""
        with self._starting:
            if (standby := self._standby) and scan in (None, standby.scan):
                self._standby = None
                standby.stop()
                with suppress(OSError):
                    standby.wait()
                    standby.scan.log.unlink()

    def add(self, scan: StoredScan) -> int:
        """Returns how many are ahead of it."""
        ahead = self._waiting.unfinished_tasks
        self._waiting.put(scan)
        return ahead

    def stop(self) -> None:
        """A run that is cut short stays queued, and goes on from its checkpoint at the next start."""
        with self._starting:
            self._stopping.set()
            self.dismiss()
            if self._child:
                self._child.stop()
        self._waiting.put(None)
        self._thread.join()

    def _work(self) -> None:
        while (scan := self._waiting.get()) and not self._stopping.is_set():
            try:
                failure = self._reconstruct(scan)
                ran_short = bool(failure and self._child and self._child.ran_short())
            except (OSError, ReconError) as error:
                failure, ran_short = str(error), disk_is_full(error)
            self.dismiss(scan)
            shutil.rmtree(scan.early, ignore_errors=True)
            if failure and self._stopping.is_set():
                return
            if failure:
                log.warning("%s failed, and its stream is kept. %s", scan.path.name, failure)
            else:
                log.info("%s is done.", scan.path.name)
            # On a full disk the scan stays queued for the next start, and the client is still told.
            with suppress(OSError):
                scan.note("failed" if failure else "done", message=failure, ran_short=ran_short)
            self._waiting.task_done()
            scan.ended.set()

    def _reconstruct(self, scan: StoredScan) -> str:
        """Returns why it failed, if it did."""
        wait_until_free(scan.run)
        with owned(scan.run, "run") as folder:
            if folder.listed("run.json"):
                return ""
        for earlier in reversed(self._folders.scans):
            if earlier.state == "done" and earlier.status.get("digest") == scan.status["digest"]:
                with suppress(ReconError):
                    if self._take_over(earlier, scan):
                        return ""
        with self._starting:
            if self._stopping.is_set():
                return "The server was stopped."
            if self._standby and self._standby.scan is scan and self._standby.begin():
                self._child, self._standby = self._standby, None
            else:
                self.dismiss()
                self._child = Standby(scan, self.config_dir)
                self._child.begin()
        return self._child.wait()

    def _take_over(self, earlier: StoredScan, scan: StoredScan) -> bool:
        """Give a scan the run of one with the same readouts, unless a setting or another input differs."""
        settings = load_settings(RunSettings, [], scan.config, self.config_dir)
        # The server imported the user's code at its start, and would not see that it was edited since.
        if code_of(settings) or holds_users_code(type(settings.regularizer)):
            return False
        job = identity_of(earlier.stream, settings, None)
        with owned(earlier.run, "run") as source:
            names = [name for name in source.listed() if not name.startswith(OWN_FOLDER)]
            is_intact = {"run.json", "image.nii.gz"} <= set(names) and not any(map(source.is_edited, names))
            if not is_intact or source.job is None or job.differences(source.job):
                return False
            with owned(scan.run, "run") as target, target.publishing(job=job) as temporary:
                for name in names:
                    link(earlier.run / name, temporary / name)
        return True
