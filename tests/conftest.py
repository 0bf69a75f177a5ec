import gc
import logging
import os
import subprocess
import sys
from copy import deepcopy
from functools import cache
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from hydra.core.global_hydra import GlobalHydra
from hydra.core.singleton import Singleton
from hypothesis import settings

from tests.device.plugging import plugged_in

if "PYTEST_XDIST_WORKER" in os.environ:  # the workers already fill the cores
    os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
    torch.set_num_threads(1)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


def pytest_collection_finish():
    # What is imported by now lasts to the end, and searching it for garbage again and again is slow.
    gc.freeze()


@pytest.fixture
def composed_once(monkeypatch):
    """For a test that repeats commands: Hydra takes longer to compose their words than they take to run."""
    from recon.workflows.config.composing import load_settings

    composed = cache(load_settings)

    def load(kind, words=(), file=None, folder=None):
        return (
            load_settings(kind, words, file, folder)
            if file or folder
            else deepcopy(composed(kind, tuple(words)))
        )

    monkeypatch.setattr("recon.workflows.cli.commands.load_settings", load)


@pytest.fixture
def jobs_in_this_process(monkeypatch):
    """A sweep's jobs, without the seconds that a process takes to start."""
    from recon.workflows.cli import main

    def child(words, log):
        # Hydra is busy with the sweep, and composes one thing at a time.
        state = deepcopy(Singleton.get_state())
        GlobalHydra.instance().clear()
        try:
            status = main(words)
        finally:
            Singleton.set_state(state)
        return SimpleNamespace(wait=lambda: "It failed." if status else "")

    monkeypatch.setattr("recon.workflows.sweep.jobs.Child", child)


@pytest.fixture(autouse=True)
def _restore_logging():
    yield
    logger = logging.getLogger("recon")
    logger.handlers, logger.propagate = [], True
    logger.setLevel(logging.NOTSET)


@pytest.fixture(scope="session")
def shared():
    """The folder of other people's files: ``data/``."""
    if "RECON_TEST_DATA" not in os.environ:
        pytest.skip("RECON_TEST_DATA is not set")
    return Path(os.environ["RECON_TEST_DATA"]).resolve()


@pytest.fixture(scope="session")
def reference_tool():
    """Run the independent scan writer and scorer, and return what it prints."""

    def run(*arguments):
        command = [sys.executable, Path(__file__).parent / "phantoms/reference_scan.py", *map(str, arguments)]
        return subprocess.run(command, check=True, capture_output=True, text=True).stdout

    return run


@pytest.fixture(scope="session")
def reference_scan(reference_tool, tmp_path_factory):
    """Return the path of a closed-form scan made with the given options, written once per test run."""
    made = {}

    def make(*options):
        if options not in made:
            path = tmp_path_factory.mktemp("reference") / "scan.h5"
            reference_tool("make", path, *options)
            made[options] = path
        return made[options]

    return make


@pytest.fixture
def fake():
    """A device with real values, a compiler and cuFINUFFT."""
    with plugged_in() as device:
        yield device


@pytest.fixture(params=["fake", "cuda"])
def device(request):
    """The name of a device other than the CPU."""
    if request.param == "fake":
        request.getfixturevalue("fake")
    elif not torch.cuda.is_available():
        pytest.skip("no CUDA device")
    return request.param
