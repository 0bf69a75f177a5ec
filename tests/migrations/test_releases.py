"""What the releases stored, and their module paths. Commits 666ea1e and 2cc3e82 wrote the fixtures."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from tests.dense import relative_error
from tests.workflows.test_cli import PLAIN, image, recon, record

STORED = Path(__file__).parents[1] / "fixtures/release_1"
SECOND = STORED.with_name("release_2")
SCAN = STORED / "scan.npz"
WORDS = ["arrays.bins=bins", "fov_mm=384", "matrix=8", "solver.max_iterations=12", "solver.tolerance=0"]


def test_a_stored_config_repeats_its_image(tmp_path):
    assert recon("run", SCAN, "-o", tmp_path, "--config", STORED / "run/config.yaml") == 0
    assert relative_error(image(tmp_path), image(STORED / "run")) < 2e-3


def test_a_run_that_was_cut_short_ends_as_it_would_have(tmp_path):
    shutil.copytree(STORED / "cut_short", tmp_path / "out")
    (manifest,) = tmp_path.glob("out/unfinished/*/manifest.json")
    first_seconds = json.loads(manifest.read_text())["history"][0][1]
    assert recon("run", SCAN, "-o", tmp_path / "out", *WORDS) == 0
    assert record(tmp_path / "out")["history"][0]["seconds"] == first_seconds
    assert relative_error(image(tmp_path / "out"), image(STORED / "run")) < 2e-3


@pytest.mark.slow
def test_that_checkpoint_is_not_taken_for_a_run_that_asks_for_something_new(tmp_path):
    shutil.copytree(STORED / "cut_short", tmp_path / "out")
    assert recon("run", SCAN, "-o", tmp_path / "out", *WORDS, "heart.box=false") == 0
    assert record(tmp_path / "out")["corrections"]["outside"]["applied"]


def test_a_stored_run_gets_its_report(tmp_path):
    shutil.copytree(STORED / "run", tmp_path / "run")
    assert recon("report", tmp_path / "run") == 0
    assert (tmp_path / "run/report.html").stat().st_size


@pytest.mark.slow
def test_stored_weights_are_used(tmp_path):
    assert recon("run", SCAN, "-o", tmp_path, *WORDS, f"weights_file={STORED / 'weights.json'}") == 0
    stored = json.loads((STORED / "weights.json").read_text())["parameters"]["logarithms"]
    assert record(tmp_path)["regularizer"]["cardiac"] == pytest.approx(2.718281828 ** stored[1])


@pytest.mark.parametrize("name", ["plain", "auto"])
def test_the_second_releases_run_repeats_and_continues(name, tmp_path):
    # That release's box of 4 x 4 x 6 voxels was all rim, and today's is the whole image.
    stored, limit = SECOND / name, {"plain": 2e-3, "auto": 0.3}[name]
    config = "--config", stored / "run/config.yaml"
    assert recon("run", SCAN, "-o", tmp_path / "again", *config) == 0
    assert relative_error(image(tmp_path / "again"), image(stored / "run")) < limit
    shutil.copytree(stored / "cut_short", tmp_path / "out")
    (manifest,) = tmp_path.glob("out/unfinished/*/manifest.json")
    first_seconds = json.loads(manifest.read_text())["history"][0][1]
    assert recon("run", SCAN, "-o", tmp_path / "out", *config) == 0
    assert record(tmp_path / "out")["history"][0]["seconds"] == first_seconds
    assert relative_error(image(tmp_path / "out"), image(tmp_path / "again")) < min(limit, 0.15)


def test_the_second_releases_folder_and_weight_maps_open(tmp_path):
    shutil.copytree(SECOND / "auto/run", tmp_path / "run")
    assert (
        recon("export", tmp_path / "run", "--bart", "--scan", SCAN) == recon("report", tmp_path / "run") == 0
    )
    words = [*WORDS[:3], *PLAIN, "solver.max_iterations=4", "output.report=false"]
    assert (
        recon("run", SCAN, "-o", tmp_path / "mapped", *words, f"weights_file={SECOND / 'weights.json'}") == 0
    )
    assert relative_error(image(tmp_path / "mapped"), image(SECOND / "mapped")) < 2e-3


@pytest.mark.parametrize("stored", [STORED, SECOND], ids=["first", "second"])
def test_a_training_goes_on_from_where_its_release_left_it(stored, tmp_path):
    shutil.copytree(stored / "training", tmp_path / "out")
    words = ["--config", stored / "training/config.yaml", "training.epochs=2", "training.keep=last"]
    assert recon("train", "-o", tmp_path / "out", *words) == 0
    paths = (
        tmp_path / "out/weights.json",
        stored / "weights_after_two_epochs.json",
        stored / "training/weights.json",
    )
    found, wanted, before = (
        np.array(json.loads(path.read_text())["parameters"]["logarithms"]) for path in paths
    )
    rows = [
        (each / "losses.csv").read_text().splitlines() for each in (stored / "training", tmp_path / "out")
    ]
    assert rows[1][:-1] == rows[0] and 0 < abs(found - before).max() < 0.25
    # The second release's training has corrections that say `auto`, and their model has changed.
    if stored == STORED:
        assert np.linalg.norm(found - wanted) < 0.25 * np.linalg.norm(wanted - before)
