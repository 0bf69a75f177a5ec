import errno
import os
import subprocess
import sys

import psutil
import pytest

from recon import ReconError
from recon.jobs import child as children
from recon.jobs.child import Child
from recon.runtime.devices import OUT_OF_MEMORY
from recon.versions import __version__
from recon.workflows.cli import main
from tests.waiting import wait_for


def test_it_runs_the_installed_package_whatever_lies_in_the_working_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "recon").mkdir()
    (tmp_path / "recon/__init__.py").write_text("open('ran', 'w')")
    log = tmp_path / "log.txt"
    assert Child(["--version"], log).wait() == ""
    assert log.read_text().strip() == __version__ and not (tmp_path / "ran").exists()
    child = Child(["nothing"], log)
    assert "invalid choice: 'nothing'" in child.wait() and not child.ran_short()


def test_it_ends_with_a_parent_that_is_killed(tmp_path):
    # Nobody reads this pipe, so the child would wait for ever to say what it has to.
    os.mkfifo(log := tmp_path / "log")
    pipe = os.open(log, os.O_RDWR | os.O_NONBLOCK)
    os.write(pipe, bytes(1 << 20))
    program = "import sys, pathlib; from recon.jobs.child import Child\n"
    program += "child = Child(['--help'], pathlib.Path(sys.argv[1])); print(flush=True); child.wait()"
    with subprocess.Popen([sys.executable, "-c", program, log], stdout=subprocess.PIPE) as parent:
        parent.stdout.readline()
        (child,) = psutil.Process(parent.pid).children()
        parent.kill()
    try:
        wait_for(lambda: child.status() == psutil.STATUS_ZOMBIE)
    except psutil.NoSuchProcess:
        pass
    finally:
        os.close(pipe)


@pytest.mark.parametrize(
    ("error", "status"),
    [
        (OSError(errno.EDQUOT, "In any language"), 75),
        (MemoryError(), 75),
        (RuntimeError("CUDA out of memory"), 75),
        (ReconError(OUT_OF_MEMORY), 75),
        (OSError(errno.EACCES, "Permission denied", "No space left on device.h5"), 1),
        (ReconError("The scan holds only zeros, and the same command would fail again."), 1),
    ],
)
def test_its_status_says_whether_the_disk_or_the_memory_ran_out(error, status, monkeypatch):
    def fail(*_):
        raise error

    monkeypatch.setattr("recon.workflows.cli.commands.doctor", fail)
    assert (main(["doctor"], if_short=75), main(["doctor"])) == (status, 1)


def test_it_ran_short_if_not_even_its_log_has_room(tmp_path, monkeypatch):
    monkeypatch.delenv("PYTHONUNBUFFERED", raising=False)
    limit = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (0, 0)); "
    monkeypatch.setattr(children, "_PROGRAM", limit + children._PROGRAM)
    child = Child(["nothing"], tmp_path / "log.txt")
    assert child.wait() and child.ran_short()
