"""What is done while a scan comes, and what is sent before its run ends."""

import hashlib
import io
import json
import pickle
import sys
import threading
from contextvars import copy_context
from itertools import islice
from types import SimpleNamespace

import nibabel
import numpy as np
import pytest
import torch
from ismrmrd.serialization import ProtocolDeserializer

import recon
from recon.gating.screening import statistics
from recon.io.formats.mrd import stream as mrd_stream
from recon.io.nifti import write_image
from recon.io.settings import ReadSettings, TrajectorySettings
from recon.jobs import identity
from recon.workflows.run.preview import Preview, early_folder
from recon.workflows.server import standby
from recon.workflows.server.standby import stand_by
from tests.io import builders as build
from tests.waiting import PATIENCE_S, wait_for
from tests.workflows.server.client import (
    AXES,
    LINES,
    POSITION,
    SCAN,
    TABLE_MM,
    header,
    reply,
    sent,
    states,
    stream,
)


def test_a_stream_is_indexed_as_it_grows_wherever_it_stalls(tmp_path, caplog):
    pieces = (SCAN[start : start + 97] for start in range(0, len(SCAN), 97))
    with (path := tmp_path / "stream.mrd").open("wb", buffering=0) as file:
        (found,) = mrd_stream.open_stream(path, lambda: bool(file.write(next(pieces, b"")))).measurements
    np.testing.assert_array_equal(found.read_samples(np.arange(len(LINES))), [line.data for line in LINES])
    assert len(found.table) == len(LINES) and not caplog.text


@pytest.fixture
def after_standing_by(tmp_path, monkeypatch):
    """The context of a process whose stream has ended only just before its turn."""
    monkeypatch.setattr(mrd_stream, "opened_ahead", {})
    monkeypatch.setattr(identity, "hashed_ahead", {})

    def after(content, early=5000, reading=None, is_ready=lambda: True):
        class Input(io.BytesIO):
            def read(self, count):
                if told := super().read(count):
                    return told
                wait_for(is_ready)
                file.write(content[early:])
                return b"\n"

        with (
            (path := tmp_path / "stream.mrd").open("wb", buffering=0) as file,
            monkeypatch.context() as patch,
        ):
            file.write(content[:early])
            patch.setattr(sys, "argv", ["-c", "run", str(path)])
            patch.setattr(sys, "stdin", SimpleNamespace(buffer=Input(pickle.dumps(reading))))
            (context := copy_context()).run(stand_by)
        return path, context

    return after


def test_a_head_start_gives_the_result_of_recon_run(after_standing_by, experiments, finished, monkeypatch):
    path, context = after_standing_by(SCAN)
    assert identity.hashed_ahead == {path: hashlib.sha256(SCAN).hexdigest()}
    monkeypatch.delattr(mrd_stream, "_Messages")
    context.run(recon.run, path, out := path.with_name("run"), experiments[""])
    assert not identity.hashed_ahead and not mrd_stream.opened_ahead
    assert (out / "readouts.csv").read_bytes() == (finished / "readouts.csv").read_bytes()
    found, wanted = (nibabel.load(each / "image.nii.gz").get_fdata() for each in (out, finished))
    np.testing.assert_allclose(found, wanted, atol=1e-5 * wanted.max())
    ours, theirs = (json.loads((each / "run.json").read_text()) for each in (out, finished))
    assert (ours["input_digest"], ours["warnings"]) == (theirs["input_digest"], theirs["warnings"])


@pytest.fixture(scope="module")
def spiked():
    """A stream of 1,600 readouts in random directions, of which the 700th has a spike."""
    directions = np.random.default_rng(0).normal(size=(1600, 1, 3))
    points = np.linspace(-7, 7, 32)[:, None] * directions / np.linalg.norm(directions, axis=2, keepdims=True)
    samples = build.body(points := points.astype("f4"))
    samples[700, :, 3] += 3 * abs(samples).max()
    return stream(lines=build.counted(samples, points))


@pytest.mark.parametrize(
    ("reading", "left"),
    [
        (ReadSettings(), [576]),
        # These stand for whatever only the whole scan shows.
        (ReadSettings(trim_samples=[4, 4]), [512, 512, 576]),
        (ReadSettings(trajectory=TrajectorySettings(scale=0.99)), [512, 512, 576]),
    ],
)
def test_a_run_screens_only_what_was_not_screened_while_its_scan_came(
    after_standing_by, spiked, monkeypatch, caplog, reading, left
):
    monkeypatch.setattr(standby, "_PAUSE", -1)
    path, _ = after_standing_by(spiked, -1000, reading, lambda: len(statistics.measured_ahead) == 2)
    assert not caplog.text
    measured, measure = [], statistics._measured
    monkeypatch.setattr(
        statistics, "_measured", lambda *each: measured.append(len(each[1])) or measure(*each)
    )
    assert recon.screen(recon.read_scan(path)).readouts.tolist() == [700]
    assert sorted(measured) == left and not statistics.measured_ahead


def test_what_a_stream_is_warned_of_or_refused_for_is_left_to_its_run(after_standing_by, caplog):
    in_metres = header().replace(b">200<", b">0.2<").replace(b">187.5<", b">0.1875<")
    path, _ = after_standing_by(stream(xml=in_metres))
    caplog.clear()
    assert recon.read_scan(path) and "taken to be in metres" in caplog.text
    path, _ = after_standing_by(SCAN[:-2] + SCAN)
    with pytest.raises(recon.ReconError, match="several scans"):
        recon.read_scan(path)


def test_a_process_stands_by_for_one_scan_and_yields_to_one_that_is_whole(serving, runs, tmp_path):
    def folders():
        return sorted(tmp_path.glob("scan-*"))

    with serving() as port:
        slow = sent(port, SCAN[:5000])
        wait_for(lambda: runs.alive)
        runs.free.clear()
        quick = sent(port, stream(lines=LINES[:-1]))
        wait_for(lambda: runs.started)
        assert runs.alive == folders()[1:]
        runs.free.set()
        assert reply(quick)[0]
        slow.sendall(SCAN[5000:])
        assert reply(slow)[0]
        with sent(port, SCAN[:5000]):
            wait_for(lambda: runs.alive)
        wait_for(lambda: "incomplete" in states(tmp_path))
        assert reply(sent(port, SCAN))[0]
        assert not runs.alive and len(runs.started) == 2
        # Of the scan that broke off, and of the one that came again, there was no run to tell of.
        assert len(list(tmp_path.glob("*/log.txt"))) == 2


def test_the_preview_and_the_cine_come_while_the_run_goes_on(serving, runs, experiments, monkeypatch):
    geometry = recon.Geometry((16, 15, 14), (200, 187.5, 175), np.add(POSITION, [0, 0, TABLE_MM]), AXES)
    # Voxels of 37.5 mm, whose values rise along a line through the patient.
    slope, grid = np.array([1.0, 2, 3]), SimpleNamespace(extent=(21, 21, 21), matrix=(7, 7, 7))
    ramp = 1000 + 37.5 * (np.moveaxis(np.indices(grid.matrix), 0, -1) - 3) @ AXES.T @ slope
    look = SimpleNamespace(cine=torch.tensor(np.stack([ramp / 4, ramp / 2, ramp])), grid=grid, heart=None)
    has_preview, has_cine, said = threading.Event(), threading.Event(), []

    def work(scan):
        early_folder.set(scan.early)
        Preview(SimpleNamespace(listed=bool), geometry)("coarse_look", look)
        assert has_preview.wait(PATIENCE_S)
        recon.run(scan.stream, scan.run, experiments[""])

    def held_back(*arguments):
        assert has_cine.wait(PATIENCE_S)
        write_image(*arguments)

    def images_in(file):
        for message in ProtocolDeserializer(file).deserialize():
            if isinstance(message, str):
                said.append(message)
            else:
                yield message

    runs.work = work
    monkeypatch.setattr("recon.workflows.run.writing.write_image", held_back)
    with serving() as port, sent(port, SCAN) as connection, connection.makefile("rb") as file:
        images = images_in(file)
        preview = list(islice(images, 3 * 5))
        has_preview.set()
        cine, before = list(islice(images, 3 * 14)), "".join(said)
        has_cine.set()
        assert not list(images)
    assert before.count("has not converged") == "".join(said).count("has not converged") == 1
    assert "missing" not in "".join(said) and not (runs.started[0].parent / "early").exists()

    volumes = nibabel.load(runs.started[0].parent / "run/image.nii.gz").get_fdata()[..., 0]
    for image in cine:
        assert image.image_series_index == 1 and "PREVIEW" not in image.attribute_string
        wanted = 4095 * volumes[:, :, image.slice, image.phase] / volumes.max()
        np.testing.assert_allclose(image.data[0, 0].T, wanted, atol=0.501)
    assert [each.slice for each in preview] == 3 * [1, 4, 7, 10, 13]
    for image in preview:
        assert image.image_series_index == 2 and image.meta["SeriesDescription"] == "PREVIEW"
        final = cine[14 * image.phase + image.slice]
        assert (image.image_index, image.data.shape) == (final.image_index, final.data.shape)
        np.testing.assert_allclose(image.position, final.position, atol=1e-3)
        pixels = np.moveaxis(np.indices((16, 15)), 0, -1) - [8, 7]
        lps = np.subtract(image.position, POSITION) + 12.5 * pixels @ [image.read_dir, image.phase_dir]
        wanted = 4095 * (1000 + lps @ slope) / ramp.max() / 2 ** (2 - image.phase)
        np.testing.assert_allclose(image.data[0, 0].T, wanted, atol=0.6)
