"""Caches, where the installation and the home cannot be written.

Root ignores permissions, so a file stands where each folder would have to be made.
"""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pytest

import recon
from recon.runtime import caches
from tests.ball import ball_scan, quick_settings
from tests.dense import relative_error

CACHES = ("NUMBA_CACHE_DIR", "TORCHINDUCTOR_CACHE_DIR", "MPLCONFIGDIR")


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """The folder that holds ``home`` and ``tmp``, for an installation that is read-only."""
    for name in ("home", "tmp"):
        (tmp_path / name).mkdir()
    (tmp_path / "__pycache__").touch()
    monkeypatch.setattr(caches, "_BESIDE_THE_CODE", tmp_path / "__pycache__")
    monkeypatch.setattr(tempfile, "tempdir", None)
    monkeypatch.delitem(sys.modules, "numba.core.config", raising=False)
    kept = {name: value for name, value in os.environ.items() if name not in CACHES and name[:4] != "XDG_"}
    places = {"HOME": str(tmp_path / "home"), "TMPDIR": str(tmp_path / "tmp")}
    with patch.dict(os.environ, kept | places, clear=True):
        yield tmp_path.resolve()


def placed():
    caches.place_caches()
    return {name: Path(os.environ[name]).parent for name in CACHES if name in os.environ}


def test_caches_go_to_the_home_and_the_users_own_choice_stays(machine):
    os.environ["TORCHINDUCTOR_CACHE_DIR"] = "/mine/torch"
    assert placed() == {"NUMBA_CACHE_DIR": machine / "home/.cache/recon", CACHES[1]: Path("/mine")}


def test_an_installation_that_can_be_written_keeps_its_compiled_loops(machine):
    (machine / "__pycache__").unlink()
    assert "NUMBA_CACHE_DIR" not in placed()


@pytest.mark.parametrize("fault", ["read-only", "open to all", "in an open folder", "another user's"])
def test_without_a_private_home_they_go_to_a_new_private_folder(fault, machine, monkeypatch):
    usual = machine / "home/.cache/recon"
    if fault == "read-only":
        usual.parent.touch()
    elif fault == "another user's":
        monkeypatch.setattr(os, "geteuid", lambda: os.getuid() + 1)
    else:
        usual.mkdir(0o700, parents=True)
        (usual if fault == "open to all" else usual.parent).chmod(0o777)
    found = placed()
    (private,) = (machine / "tmp").iterdir()
    assert found == dict.fromkeys(CACHES, private)
    assert private.stat().st_mode & 0o777 == 0o700


def test_without_a_temporary_folder_shared_memory_serves_or_the_remedy_is_named(machine, monkeypatch):
    (machine / "home/.cache").touch()
    del os.environ["TMPDIR"]
    monkeypatch.setattr(tempfile, "_candidate_tempdir_list", lambda: [os.environ.get("TMPDIR", os.devnull)])
    monkeypatch.setattr(caches, "_SHARED_MEMORY", str(machine / "absent"))
    with pytest.raises(recon.ReconError, match="Set TMPDIR"):
        placed()
    monkeypatch.setattr(caches, "_SHARED_MEMORY", str(machine / "tmp"))
    assert {each.parent for each in placed().values()} == {machine / "tmp"}


@pytest.mark.slow
def test_a_read_only_installation_with_no_home_runs_and_leaves_nothing_behind(machine):
    source = Path(recon.__file__).parents[1]
    for name in ("recon", "conf"):
        shutil.copytree(source / name, machine / name, ignore=shutil.ignore_patterns("__pycache__"))
    for package in list((machine / "recon").rglob("__init__.py")):
        package.with_name("__pycache__").touch()
    ball = ball_scan(recon.Geometry((10,) * 3, (200,) * 3), spokes=200)
    np.savez(machine / "scan.npz", kspace=ball.samples, trajectory=ball.trajectory)
    words = ["matrix=10", "fov_mm=200", "solver.max_iterations=2", "solver.tolerance=0"]
    done = subprocess.run(
        [sys.executable, "-m", "recon", "run", "scan.npz", "-o", "out", *words],
        env=os.environ | {"HOME": os.devnull},
        cwd=machine,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert "matplotlib" not in done.stderr.lower()
    assert (machine / "out/report.html").exists() and not list((machine / "tmp").iterdir())
    wanted = recon.reconstruct(ball, quick_settings(2)).image.abs()
    assert relative_error(recon.open_run(machine / "out").image[:], wanted) < 1e-3
