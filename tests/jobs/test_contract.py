"""What every command promises: killed at any step, on a full disk, with a changed input, and started twice.

A kill leaves a folder as it is at that moment. So the folder is copied before each rename that a command
makes, and each copy stands for a kill there. The server's tests hold it to the same over a connection.
"""

import builtins
import errno
import io
import os
import shutil
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from threading import get_ident

import nibabel
import numpy as np
import pytest

import recon as library
from recon.jobs.folder import settle
from recon.solvers.checkpoint import Checkpoint
from recon.workflows.cli.arguments import make_parser
from tests.ball import quick_settings
from tests.dense import relative_error
from tests.evaluation.shapes import depth, grid, ventricle
from tests.jobs.test_users_files import RUN, write_ball
from tests.workflows.run.test_measuring import SIZES, save
from tests.workflows.test_cli import recon

OVERWRITE = "output.overwrite=true"
# No part of a result: recon's own notes and work, and a sweep's logs and its table, which follows the jobs.
ASIDE = {".recon", "unfinished", "cache", "log.txt", "multirun.yaml", "sweep.csv"}
# These hold times, dates or new identifiers, and so differ between two passes of one job.
STAMPED = ("run.json", "solves.json", ".html", ".csv", ".md", ".dcm", ".pdf", ".recon")


@dataclass
class Command:
    """``first`` makes a result, and ``second`` replaces it. ``changed`` is ``first`` with another input."""

    first: Callable[[Path], int]
    second: Callable[[Path], int]
    changed: Callable[[Path], int] | None = None


def called(*words):
    return lambda out: recon(*words, out)


def with_scans(inputs, *words, more="regularizer.spatial=0.1"):
    def on(scan, *others):
        return called(*(scan if word == "SCAN" else word for word in words), *RUN, *others, "-o")

    return Command(
        on(inputs / "a/scan.npz"), on(inputs / "a/scan.npz", more, OVERWRITE), on(inputs / "b/scan.npz")
    )


def with_folders(inputs, *words, more):
    def on(folder, *others):
        return called(*words, "--scans", inputs / folder, *RUN, *others, "-o")

    return Command(on("a"), on("a", more, OVERWRITE), on("b"))


def in_a_run(inputs, first, second):
    def begin(out):
        shutil.copytree(inputs / "run", out, dirs_exist_ok=True)
        return recon(first[0], out, *first[1:])

    return Command(begin, lambda out: recon(second[0], out, *second[1:]))


def of_cines(inputs):
    def on(cine, labels):
        return called("measure", inputs / cine, "--labels", inputs / labels, "-o")

    return Command(on("a.nii", "large.nii"), on("a.nii", "small.nii"), on("b.nii", "large.nii"))


def in_python(inputs):
    def on(scan, weight, overwrite):
        def solve(out):
            settings = quick_settings(2, regularizer=library.solvers.Regularizer(spatial=weight))
            model = library.build_model(library.read_scan(inputs / scan), settings)
            try:
                library.save_run(out, model, model.solve(folder=out), overwrite=overwrite)
            except (library.ReconError, OSError):
                return 1
            return 0

        return solve

    return Command(on("a/scan.npz", 5e-4, False), on("a/scan.npz", 0.1, True), on("b/scan.npz", 5e-4, False))


TRAINING = "train training.iterations=1 training.epochs=1"
STUDY = "study study.max_iterations=1 study.equal_iterations=1 study.arms={a:{}}"
COMMANDS = {
    "run": lambda at: with_scans(at, "run", "SCAN"),
    "tune": lambda at: with_scans(at, "tune", "SCAN", "tuning.trials=2", "tuning.iterations=1"),
    "sweep": lambda at: with_scans(
        at, "run", "-m", "SCAN", "output.measure=false", "output.held_out_loss=false"
    ),
    "train": lambda at: with_folders(at, *TRAINING.split(), more="training.learning_rate=0.5"),
    "study": lambda at: with_folders(at / "single", *STUDY.split(), more="regularizer.spatial=0.1"),
    "measure": of_cines,
    "measure a run": lambda at: in_a_run(
        at, ["measure", "--labels", at / "large.nii"], ["measure", "--labels", at / "small.nii"]
    ),
    "export": lambda at: in_a_run(at, ["export", "--dicom"], ["export", "--states", "1"]),
    "report": lambda at: in_a_run(at, ["report"], ["report"]),
    "Model.solve": in_python,
}


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("inputs")
    for name, radius in {"a/scan": 50, "a/other": 40, "b/scan": 30, "b/other": 40}.items():
        write_ball(folder / f"{name}.npz", radius)
    shutil.copytree(folder, folder / "single", ignore=shutil.ignore_patterns("other.npz"))
    affine, offsets = grid((8, 8, 8), 112)
    for name, sizes in {"a": SIZES[::2], "b": SIZES[1::2]}.items():
        save(folder / f"{name}.nii", [ventricle(offsets, *size) for size in sizes], affine)
    for name, margin in {"large": 0, "small": 3}.items():
        save(folder / f"{name}.nii", [depth(offsets, *size) > margin for size in SIZES[::2]], affine)
    # The least that a run's folder is: its image and its record.
    assert recon("run", folder / "a/scan.npz", "-o", folder / "plain", *RUN) == 0
    (folder / "run").mkdir()
    shutil.copy(folder / "plain/run.json", folder / "run")
    cine = np.asarray(nibabel.load(folder / "a.nii").dataobj)
    nibabel.save(nibabel.Nifti1Image(np.stack([cine, cine], -1), affine), folder / "run/image.nii.gz")
    return folder


class InThisThread(ThreadPoolExecutor):
    def submit(self, function, *arguments):
        future = Future()
        try:
            future.set_result(function(*arguments))
        except OSError as error:
            future.set_exception(error)
        return future


@pytest.fixture(params=COMMANDS)
def command(request, inputs, monkeypatch, composed_once, jobs_in_this_process):
    monkeypatch.setattr(Checkpoint, "is_due", lambda *_: True)
    # A kill stops every thread, and a copy does not. So one thread writes: a sweep's table when its jobs end.
    monkeypatch.setattr("recon.workflows.sweep.table._SECONDS_BETWEEN_LOOKS", None)
    monkeypatch.setattr("recon.workflows.run.measuring.ThreadPoolExecutor", InThisThread)
    # Figures take most of the time at this size, and are files like any other.
    monkeypatch.setattr("matplotlib.figure.Figure.draw", lambda *_: None)
    return COMMANDS[request.param](inputs)


def result(folder):
    files = (path for path in folder.rglob("*") if path.is_file())
    names = (path.relative_to(folder) for path in files)
    return {name.as_posix(): (folder / name).read_bytes() for name in names if not ASIDE & set(name.parts)}


def assert_same_result(folder, wanted):
    found = result(folder)
    assert found.keys() == result(wanted).keys()
    for name, content in result(wanted).items():
        if name.endswith(".nii.gz"):
            images = [nibabel.load(each / name).get_fdata() for each in (folder, wanted)]
            assert relative_error(*images) < 1e-4, name
        elif not name.endswith((*STAMPED, ".npz")):
            assert found[name] == content, name


@contextmanager
def before_each(out, act, *functions):
    """Calls ``act`` before any of these writes in ``out``, but not for what ``act`` itself does."""
    busy, thread = [], get_ident()

    def watched(real):
        def call(path, *others, **options):
            mode = str(others[0] if others else options.get("mode", "r"))
            writes = real not in OPENERS or set(mode) & set("wax+")
            if writes and not busy and Path(out).resolve() in Path(str(path)).resolve().parents:
                assert get_ident() == thread, "the order of two threads' writes would be left to chance"
                busy.append(True)
                try:
                    act()
                finally:
                    busy.clear()
            return real(path, *others, **options)

        return call

    with pytest.MonkeyPatch.context() as patch:
        for module, name in functions:
            patch.setattr(module, name, watched(getattr(module, name)))
        yield


OPENERS = (builtins.open,)
RENAMES, WRITES = [(os, "rename"), (os, "replace")], [(io, "open"), (builtins, "open")]


def test_no_command_that_writes_is_forgotten():
    commands = set(make_parser()._subparsers._group_actions[0].choices)
    # The demo is a run, and a simulation writes one new file.
    assert commands - set(COMMANDS) == {"serve", "demo", "simulate", "info", "doctor"}


def test_the_contract(command, tmp_path, capsys):
    old = tmp_path / "old"
    assert command.first(old) == 0
    earlier = result(old)

    def copy(name):
        return Path(shutil.copytree(old, tmp_path / name))

    if command.changed:
        out = copy("changed")
        assert command.changed(out) == 1
        assert result(out) == earlier

    new, kills, twins, writes = copy("new"), [], [], []

    def kill():
        kills.append(Path(shutil.copytree(new, tmp_path / f"killed{len(kills)}")))
        if not twins:
            before = result(new)
            twins.append((command.second(new), result(new) == before))

    with before_each(new, kill, *RENAMES), before_each(new, lambda: writes.append(len(kills)), *WRITES):
        assert command.second(new) == 0
    later = result(new)
    assert twins == [(1, True)]
    assert later != earlier or len(later) == 3  # a report alone is drawn the same

    unsettled = []
    for killed in kills:
        seen = result(killed).items()
        assert seen <= earlier.items() or seen <= later.items(), "a mixture of two results"
        if seen not in (earlier.items(), later.items()):
            unsettled.append(Path(shutil.copytree(killed, f"{killed}-again")))
        for record in [killed, *killed.glob("[0-9]")]:
            settle(record)
        assert result(killed) in (earlier, later)
    # The same command goes on from within the work, and from within the exchange of files.
    for killed in kills[len(kills) // 4], unsettled[len(unsettled) // 2]:
        assert command.second(killed) == 0
        assert_same_result(killed, new)

    for room in len(writes) // 3, len(writes) - 8:
        out, used = copy(f"full{room}"), count()

        def fill(room=room, used=used):
            if next(used) >= room:
                raise OSError(errno.ENOSPC, "No space left on device")

        capsys.readouterr()
        with before_each(out, fill, *WRITES):
            assert command.second(out) == 1
        assert "Traceback" not in capsys.readouterr().err
        if result(out) != earlier:
            assert_same_result(out, new)
    assert command.second(out) == 0
    assert_same_result(out, new)
    assert not list(out.glob("**/unfinished")) and not list(out.glob("**/temporary-*"))
