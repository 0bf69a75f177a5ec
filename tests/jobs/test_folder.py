"""The record and the lock of an output folder."""

import json
import os
import shutil
import subprocess
import sys
from hashlib import sha256
from pathlib import Path

import pytest

from recon import ReconError
from recon.jobs.folder import owned
from recon.jobs.identity import JobIdentity


def publish(path, files, kind="run"):
    with owned(path, kind) as folder, folder.publishing(outdated=folder.listed()) as new:
        for name, text in files.items():
            (new / name).parent.mkdir(exist_ok=True)
            (new / name).write_text(text)


def held(path):
    files = (each for each in path.rglob("*") if each.is_file() and ".recon" not in each.parts)
    return {each.relative_to(path).as_posix(): each.read_text() for each in files}


def test_only_listed_files_are_replaced_or_removed(tmp_path):
    publish(tmp_path, {"a.txt": "1", "series/b.txt": "1", "gone/c.txt": "1"})
    (tmp_path / "series/mine.txt").write_text("mine")
    publish(tmp_path, {"a.txt": "2"})
    assert held(tmp_path) == {"a.txt": "2", "series/mine.txt": "mine"}
    assert not (tmp_path / "gone").exists()
    (entry,) = json.loads((tmp_path / ".recon/files.json").read_text())["files"].values()
    assert entry["contents"][0]["sha256"] == sha256(b"2").hexdigest()


def test_a_copy_keeps_its_owner_and_an_edited_file_does_not(tmp_path):
    publish(tmp_path / "first", {"a.txt": "1"})
    shutil.copytree(tmp_path / "first", tmp_path / "copy", copy_function=shutil.copyfile)
    publish(tmp_path / "copy", {"a.txt": "2"})
    (tmp_path / "copy/a.txt").write_text("3")
    os.utime(tmp_path / "copy/a.txt", (0, 0))
    with pytest.raises(ReconError, match=r"a\.txt changed after"):
        publish(tmp_path / "copy", {"b.txt": "4"})
    assert held(tmp_path / "copy") == {"a.txt": "3"}


def test_a_link_is_neither_followed_nor_replaced(tmp_path):
    publish(tmp_path / "out", {"a.txt": "1"})
    (tmp_path / "out/a.txt").rename(tmp_path / "kept.txt")
    (tmp_path / "out/a.txt").symlink_to(tmp_path / "kept.txt")
    with pytest.raises(ReconError, match=r"a\.txt"):
        publish(tmp_path / "out", {"a.txt": "2"})
    assert (tmp_path / "out/a.txt").is_symlink() and (tmp_path / "kept.txt").read_text() == "1"


def test_one_kind_of_result_does_not_replace_another(tmp_path):
    publish(tmp_path, {"config.yaml": "1"}, "study")
    with pytest.raises(ReconError, match="holds a study"):
        publish(tmp_path, {"config.yaml": "2"})


@pytest.mark.parametrize("failing", range(5))
def test_a_failure_at_any_move_leaves_the_earlier_result(tmp_path, monkeypatch, failing):
    publish(tmp_path, before := {"a.txt": "1", "run.json": "1"})
    rename, calls = Path.rename, iter(range(100))

    def unreliable(source, target):
        if next(calls) == failing:
            raise OSError("the disk is gone")
        return rename(source, target)

    monkeypatch.setattr(Path, "rename", unreliable)
    after = {"a.txt": "2", "b.txt": "2", "run.json": "2"}
    with pytest.raises(OSError, match="the disk is gone"):
        publish(tmp_path, after)
    assert held(tmp_path) == before
    publish(tmp_path, after)
    assert held(tmp_path) == after


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ("{", "damaged"),
        ('{"format_version": 2}', "later release"),
        (
            '{"format_version": 1, "inputs": {}, "files": {"../a": {"kind": "run", "contents": []}}}',
            "damaged",
        ),
    ],
)
def test_a_record_that_cannot_be_trusted_is_refused(tmp_path, text, named):
    (tmp_path / "out/.recon").mkdir(parents=True)
    (tmp_path / "out/.recon/files.json").write_text(text)
    (tmp_path / "a").write_text("mine")
    with pytest.raises(ReconError, match=named):
        publish(tmp_path / "out", {"b.txt": "1"})
    assert held(tmp_path) == {"a": "mine"}


def test_a_living_process_holds_the_lock_and_a_killed_one_does_not(tmp_path):
    program = "import sys; from recon.jobs.folder import owned\n"
    program += "with owned(sys.argv[1], 'run'): print(flush=True); input()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", program, tmp_path], **pipes) as other:
        other.stdout.readline()
        with pytest.raises(ReconError, match="Another recon command is writing"):
            publish(tmp_path, {"a.txt": "1"})
        other.kill()
    publish(tmp_path, {"a.txt": "1"})
    assert held(tmp_path) == {"a.txt": "1"}


def test_a_job_is_still_known_after_its_damaged_record_was_moved_away(tmp_path):
    job = JobIdentity({"matrix": 8}, [("scan.h5", "00")])
    for _ in range(2):
        with owned(tmp_path, "run") as folder, folder.publishing(job=job):
            pass
        (tmp_path / ".recon/files.json").unlink()
        with owned(tmp_path, "run") as folder:
            assert folder.job == job
