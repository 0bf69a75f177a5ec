"""The notebooks run, and the manual's links and keys exist."""

import re
import sys
from dataclasses import asdict
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

from recon.learning import TrainSettings, TuneSettings
from recon.simulation import SimulationSettings
from recon.solvers import ADMMSettings
from recon.study.settings import StudySettings

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_runs_and_draws(path, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=":")
    notebook = NotebookClient(nbformat.read(path, 4), timeout=300).execute(cwd=tmp_path)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, _, anchor in (
        link.partition("#") for link in re.findall(r"\]\((?!http)(.+?)\)", page.read_text())
    ):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.+)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings]


def leaves(values):
    for key, value in values.items():
        yield from leaves(value) if isinstance(value, dict) else [key]


@pytest.mark.parametrize(
    "kind", [TuneSettings, TrainSettings, StudySettings, SimulationSettings, ADMMSettings]
)
def test_every_key_is_documented(kind):
    quoted = " ".join(each for page in PAGES for each in re.findall(r"`([^`\n]+)`", page.read_text()))
    assert set(leaves(asdict(kind()))) - set(re.findall(r"\w+", quoted)) <= {"name"}
