"""Every form of another's phantom, judged by that phantom's own check."""

import io
import json
import subprocess
from contextlib import redirect_stderr
from importlib import import_module
from pathlib import Path
from types import SimpleNamespace

import pytest

from recon.workflows.cli import main


@pytest.mark.slow
def test_every_form_gives_the_right_image_or_its_message(tmp_path, monkeypatch):
    def run(command, **_):
        with redirect_stderr(io.StringIO()) as said:
            return subprocess.CompletedProcess(
                command, main(list(map(str, command[1:]))), "", said.getvalue()
            )

    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "phantoms")
    monkeypatch.setattr(lab := import_module("lab_files"), "subprocess", SimpleNamespace(run=run))
    monkeypatch.chdir(tmp_path)
    lab.make(tmp_path, 1)
    cases = json.loads(Path("cases.json").read_text())
    assert {name: lab.judge(tmp_path, name, **case) for name, case in cases.items()} == dict.fromkeys(
        cases, ""
    )
