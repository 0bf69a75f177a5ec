import os
import subprocess
import sys
import time

import psutil

from recon.jobs.child import Child
from recon.versions import __version__


def test_it_runs_the_installed_package_whatever_lies_in_the_working_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "recon").mkdir()
    (tmp_path / "recon/__init__.py").write_text("open('ran', 'w')")
    assert Child(["--version"], log := tmp_path / "log.txt").wait() == ""
    assert log.read_text().strip() == __version__ and not (tmp_path / "ran").exists()
    assert "invalid choice: 'nothing'" in Child(["nothing"], log).wait()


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
        for _ in range(600):
            if child.status() == psutil.STATUS_ZOMBIE:
                return
            time.sleep(0.1)
        child.kill()
        raise AssertionError("The child runs on.")
    except psutil.NoSuchProcess:
        pass
    finally:
        os.close(pipe)
