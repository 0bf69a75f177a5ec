"""Every file form of an independent phantom, judged by that phantom's own check."""

import io
import json
import subprocess
from contextlib import contextmanager, redirect_stderr
from importlib import import_module
from pathlib import Path
from types import SimpleNamespace

import ismrmrd
import pytest

from recon.workflows.cli import main

DATASET = ismrmrd.Dataset


@contextmanager
def dataset_written_at_once(path, group):
    """``ismrmrd.Dataset`` appends readouts slowly, and the same package's ``File`` writes all at once."""
    headers, acquisitions, waveforms = [], [], []
    yield SimpleNamespace(
        write_xml_header=headers.append,
        append_acquisition=acquisitions.append,
        append_waveform=waveforms.append,
    )
    with ismrmrd.File(path, "a") as file:
        file[group].acquisitions = acquisitions
        if waveforms:
            file[group].waveforms = waveforms
    with DATASET(path, group) as file:
        file.write_xml_header(*headers)


@pytest.mark.slow
def test_every_form_gives_the_right_image_or_its_message(tmp_path, monkeypatch):
    def run(command, **_):
        with redirect_stderr(io.StringIO()) as said:
            return subprocess.CompletedProcess(
                command, main(list(map(str, command[1:]))), "", said.getvalue()
            )

    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "phantoms")
    monkeypatch.setattr(lab := import_module("lab_files"), "subprocess", SimpleNamespace(run=run))
    monkeypatch.setattr(ismrmrd, "Dataset", dataset_written_at_once)
    monkeypatch.chdir(tmp_path)
    lab.make(tmp_path, 1)
    cases = json.loads(Path("cases.json").read_text())
    assert {name: lab.judge(tmp_path, name, **case) for name, case in cases.items()} == dict.fromkeys(
        cases, ""
    )
