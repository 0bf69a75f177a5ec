import gc
import logging
import os
import sys
import zlib
from contextlib import redirect_stdout
from copy import deepcopy
from functools import cache
from importlib import import_module
from io import StringIO
from pathlib import Path
from types import SimpleNamespace

# The workers already fill the cores. OpenBLAS and OpenMP read this once, when NumPy and torch load them.
if "PYTEST_XDIST_WORKER" in os.environ:
    os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import pytest
import torch
from filelock import FileLock
from hydra.core.global_hydra import GlobalHydra
from hydra.core.singleton import Singleton
from hypothesis import settings

from tests.device.plugging import plugged_in

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


def pytest_collection_finish():
    # What is imported by now lasts to the end, and searching it for garbage again and again is slow.
    gc.freeze()


@pytest.fixture(autouse=True, scope="module")
def _freeze_what_lasts():
    """A training collects garbage before each patch, and would search all that earlier tests have loaded."""
    gc.collect()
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
        log.touch()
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
def phantom_tool():
    """Run one of the independent scan writers and scorers in ``phantoms``, and return what it prints."""

    def run(name, *arguments):
        with pytest.MonkeyPatch.context() as patch, redirect_stdout(StringIO()) as printed:
            patch.syspath_prepend(Path(__file__).parent / "phantoms")
            patch.setattr(sys, "argv", [name, *map(str, arguments)])
            import_module(name).main()
        return printed.getvalue()

    return run


@pytest.fixture(scope="session")
def reference_scan(phantom_tool, tmp_path_factory):
    """Return the path of a closed-form scan made with the given options, written once for all workers."""
    base = tmp_path_factory.getbasetemp()
    base = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base

    def make(*options):
        folder = base / f"reference-{zlib.crc32(repr(options).encode()):08x}"
        with FileLock(folder.with_suffix(".lock")):
            if not (folder / "scan.truth.npz").exists():
                folder.mkdir(exist_ok=True)
                phantom_tool("reference_scan", "make", folder / "scan.h5", *options)
        return folder / "scan.h5"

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
