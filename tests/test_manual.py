"""The notebooks run, and the manual's links and keys exist."""

import ast
import re
import runpy
import sys
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path

import nbformat
import pytest
import torch
from jupyter_client import AsyncKernelManager
from matplotlib.image import imread
from nbclient import NotebookClient
from nbclient.util import run_sync

import recon
from recon.io.formats.mrd.hdf5 import write_scan
from recon.learning import TrainSettings, TuneSettings
from recon.simulation import SimulationSettings, simulate_scan
from recon.solvers import ADMMSettings
from recon.workflows.study.settings import StudySettings
from tests.ball import ball_scan, quick_settings
from tests.dense import relative_error

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))


@pytest.fixture(scope="module")
def kernel():
    """One for all notebooks, so that torch is loaded once."""
    manager = AsyncKernelManager()
    yield manager
    run_sync(manager.shutdown_kernel)(now=True)


@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_runs_and_draws(path, kernel, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=":")
    notebook = nbformat.read(path, 4)
    notebook.cells.insert(0, nbformat.v4.new_code_cell(f"%reset -f\n%cd -q {tmp_path}"))
    client = NotebookClient(notebook, kernel, timeout=300)
    client.execute()
    client.kc.stop_channels()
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
    quoted = " ".join(
        each for page in PAGES if page.stem != "api" for each in re.findall(r"`([^`\n]+)`", page.read_text())
    )
    assert set(leaves(asdict(kind()))) - set(re.findall(r"\w+", quoted)) <= {"name"}


def test_the_api_reference_is_that_of_the_docstrings():
    written = runpy.run_path(ROOT / "scripts/write_api.py")["page"]()
    assert (ROOT / "docs/api.md").read_text("utf-8") == written, "Run python scripts/write_api.py"


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_shows_its_pictures_when_opened(path):
    outputs = [output for cell in nbformat.read(path, 4).cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not any(output.get("name") == "stderr" or output.output_type == "error" for output in outputs)


@pytest.mark.slow
@pytest.mark.parametrize(("page", "made"), [("tutorial", "smoother"), ("model", "shared")])
def test_a_pages_examples_run(page, made, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # A quick heart has few cardiac frames.
    write_scan(
        "scan.h5", simulate_scan(SimulationSettings(matrix=16, shots=377, coils=2, heart_rate=150)).scan
    )
    exec("\n".join(re.findall(r"```python\n(.*?)```", (ROOT / f"docs/{page}.md").read_text(), re.DOTALL)), {})
    assert recon.open_run(made).record["model"]["roi"]


GALLERY = re.findall(r"```python\n(.*?)```", (ROOT / "docs/gallery.md").read_text("utf-8"), re.DOTALL)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("number", "picture", "share"),
    [
        (0, "penalty", 0.9),
        (1, "weights", 0.8),
        (2, "motion", 0.6),
        (3, "subspace", 0.8),
        (4, "contrasts", None),
    ],
)
def test_an_example_of_the_gallery_is_short_and_gains_what_it_shows(
    number, picture, share, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    torch.manual_seed(0)
    exec(GALLERY[number], made := {})
    assert len(GALLERY) == 5 and GALLERY[number].count("\n") < 20
    assert imread(f"{picture}.png").shape == imread(ROOT / f"docs/images/{picture}.png").shape
    if share is None:
        assert max(relative_error(made["x"][name], true) for name, true in made["truth"].items()) < 0.05
    else:
        truth, *images = made["images"].values()
        before, after = (relative_error(each[0].detach().abs(), truth[0]) for each in images)
        assert after < share * before


def test_what_the_scripts_import_from_recon_is_there():
    trees = (ast.parse(path.read_text()) for path in (ROOT / "scripts").rglob("*.py"))
    imports = [node for tree in trees for node in ast.walk(tree) if isinstance(node, ast.ImportFrom)]
    exec("\n".join(ast.unparse(node) for node in imports if node.module.startswith("recon")), found := {})
    assert "Regularizer" in found


def test_the_stages_that_the_benchmark_times_are_there():
    with runpy.run_path(ROOT / "scripts/benchmark/stages.py")["timed"]() as times:
        recon.reconstruct(ball_scan(), quick_settings(1))
    assert times["solve"][1] > 0


def test_the_version_is_stated_once():
    assert recon.__version__ == version("recon")
    assert f"This is version {recon.__version__}." in (ROOT / "README.md").read_text()
