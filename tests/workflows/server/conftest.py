import shutil
import threading
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import pytest

import recon
from recon.jobs.folder import owned
from recon.workflows.cli.serve import experiments_of
from recon.workflows.config.composing import load_settings
from recon.workflows.run.job import identity_of
from recon.workflows.server.listening import opened
from recon.workflows.server.receiving import Limits, receive
from tests.waiting import PATIENCE_S
from tests.workflows.server.client import SCAN, WORDS


@pytest.fixture(scope="package")
def experiments():
    return experiments_of(WORDS, None)


@pytest.fixture(scope="package")
def finished(tmp_path_factory, experiments):
    """The folder of the scan's run, made without a server."""
    folder = tmp_path_factory.mktemp("finished")
    (folder / "scan.mrd").write_bytes(SCAN)
    recon.run(folder / "scan.mrd", folder / "run", experiments[""])
    return folder / "run"


_LOADED = {}


def loaded_once(kind, words, file, folder=None):
    """Hydra takes longer to load the settings than the server takes for all else."""
    if (text := Path(file).read_text()) not in _LOADED:
        _LOADED[text] = load_settings(kind, words, file, folder)
    return _LOADED[text]


@pytest.fixture
def runs(monkeypatch, finished):
    """Stands in for the runs' processes, which take seconds to start.

    Each run waits for ``free``, and then ends with ``failure``, or else does its ``work``. That is to copy
    the files of ``finished``. ``alive`` has the scans that have a process.
    """

    def copy(scan):
        job = identity_of(scan.stream, loaded_once(recon.RunSettings, [], scan.config), None)
        with owned(scan.run, "run") as folder, folder.publishing(job=job) as temporary:
            shutil.copytree(finished, temporary, ignore=shutil.ignore_patterns(".*"), dirs_exist_ok=True)

    runs = SimpleNamespace(free=threading.Event(), failure="", ran_short=False, work=copy)
    runs.started, runs.alive = [], []
    runs.free.set()

    class Process:
        def __init__(self, scan, config_dir, settings=None):
            self.scan, self.has_begun = scan, False
            runs.alive.append(scan.path)
            scan.log.touch()

        def begin(self):
            runs.started.append(self.scan.stream)
            self.has_begun = True
            return True

        def wait(self):
            try:
                if self.has_begun and runs.free.wait() and not runs.failure:
                    runs.work(self.scan)
                return runs.failure.format(stream=self.scan.stream)
            finally:
                runs.alive.remove(self.scan.path)

        def stop(self):
            if self.has_begun:
                runs.free.set()

        def ran_short(self):
            return runs.ran_short

    monkeypatch.setattr("recon.workflows.server.worker.Standby", Process)
    monkeypatch.setattr("recon.workflows.server.worker.load_settings", loaded_once)
    return runs


@pytest.fixture
def serving(tmp_path, experiments, monkeypatch):
    """``idle_s`` limits only the wait for a readout, so that no answer is lost on a slow machine."""
    monkeypatch.setattr("recon.workflows.server.listening._PARTING_S", PATIENCE_S)

    @contextmanager
    def serve(folder=tmp_path, experiments=experiments, max_gb=1, idle_s=PATIENCE_S, **more):
        def receiving(connection, reception, keep, limits):
            receive(connection, reception, keep, replace(limits, idle_s=idle_s))

        monkeypatch.setattr("recon.workflows.server.listening.receive", receiving)
        limits = Limits(max_gb, PATIENCE_S, **more)
        with opened(folder, "127.0.0.1", 0, experiments, limits) as server:
            threading.Thread(target=server.serve, daemon=True).start()
            yield server.address[1]
            # No client's thread may go on to write or to log during another test.
            assert all(server._places.acquire(timeout=PATIENCE_S) for _ in range(limits.connections))

    return serve
