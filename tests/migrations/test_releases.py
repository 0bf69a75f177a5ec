"""What the releases stored. Commits 666ea1e, 2cc3e82 and 34f4a39 wrote the fixtures."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from torch.nn.utils import parameters_to_vector

from recon import RunSettings, build_model, load_model, read_scan
from recon.learning.weights import WeightModel
from recon.migrations.jobs import doubt_about_run
from recon.workflows.config.composing import load_settings
from tests.dense import relative_error
from tests.workflows.test_cli import PLAIN, image, recon, record

STORED = Path(__file__).parents[1] / "fixtures/release_1"
SECOND, THIRD = STORED.with_name("release_2"), STORED.with_name("release_3")
SCAN = STORED / "scan.npz"
WORDS = ["arrays.bins=bins", "fov_mm=384", "matrix=8", "solver.max_iterations=12", "solver.tolerance=0"]
QUIET = "output.report=false"


def apart(found, wanted):
    """For corrections that say `auto`, less the gain on each voxel: the bias field has improved since."""
    gain = (found * wanted).sum((3, 4), keepdims=True) / (found**2).sum((3, 4), keepdims=True).clip(1e-30)
    return relative_error(gain * found, wanted)


def test_a_stored_config_repeats_its_image(tmp_path):
    assert recon("run", SCAN, "-o", tmp_path, "--config", STORED / "run/config.yaml", QUIET) == 0
    assert relative_error(image(tmp_path), image(STORED / "run")) < 2e-3


def test_a_run_that_was_cut_short_ends_as_it_would_have(tmp_path):
    shutil.copytree(STORED / "cut_short", tmp_path / "out")
    (manifest,) = tmp_path.glob("out/unfinished/*/manifest.json")
    first_seconds = json.loads(manifest.read_text())["history"][0][1]
    assert recon("run", SCAN, "-o", tmp_path / "out", *WORDS, QUIET) == 0
    assert record(tmp_path / "out")["history"][0]["seconds"] == first_seconds
    assert relative_error(image(tmp_path / "out"), image(STORED / "run")) < 2e-3


@pytest.mark.slow
def test_that_checkpoint_is_not_taken_for_a_run_that_asks_for_something_new(tmp_path):
    shutil.copytree(STORED / "cut_short", tmp_path / "out")
    assert recon("run", SCAN, "-o", tmp_path / "out", *WORDS, "heart.box=false", QUIET) == 0
    assert record(tmp_path / "out")["corrections"]["outside"]["applied"]


def test_a_stored_run_gets_its_report(tmp_path):
    shutil.copytree(STORED / "run", tmp_path / "run")
    assert recon("report", tmp_path / "run") == 0
    assert (tmp_path / "run/report.html").stat().st_size


@pytest.mark.slow
def test_stored_weights_are_used(tmp_path):
    assert recon("run", SCAN, "-o", tmp_path, *WORDS, f"weights_file={STORED / 'weights.json'}", QUIET) == 0
    stored = json.loads((STORED / "weights.json").read_text())["parameters"]["logarithms"]
    assert record(tmp_path)["regularizer"]["cardiac"] == pytest.approx(2.718281828 ** stored[1])


@pytest.mark.parametrize("name", ["plain", "auto"])
def test_the_second_releases_run_repeats_and_continues(name, tmp_path):
    # The corrections that say `auto` have improved since, so the yardstick is the third release's repeat.
    stored, wanted = SECOND / name, {"plain": SECOND / "plain/run", "auto": THIRD / "second_repeated"}[name]
    config = "--config", stored / "run/config.yaml"
    assert recon("run", SCAN, "-o", tmp_path / "again", *config, QUIET) == 0
    error, limit = {"plain": (relative_error, 2e-3), "auto": (apart, 0.05)}[name]
    assert error(image(tmp_path / "again"), image(wanted)) < limit
    shutil.copytree(stored / "cut_short", tmp_path / "out")
    (manifest,) = tmp_path.glob("out/unfinished/*/manifest.json")
    first_seconds = json.loads(manifest.read_text())["history"][0][1]
    assert recon("run", SCAN, "-o", tmp_path / "out", *config, QUIET) == 0
    assert record(tmp_path / "out")["history"][0]["seconds"] == first_seconds
    assert (
        relative_error(image(tmp_path / "out"), image(tmp_path / "again"))
        < {"plain": 2e-3, "auto": 0.12}[name]
    )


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


def first_seconds_in(folder):
    (manifest,) = folder.glob("unfinished/*/manifest.json")
    return json.loads(manifest.read_text())["history"][0][1]


def test_a_checkpoint_of_data_that_the_first_release_misread_is_not_continued(tmp_path, capsys):
    shutil.copytree(STORED / "cut_short", out := tmp_path / "out", copy_function=shutil.copyfile)
    for path in out.glob("unfinished/*/iteration4/*.npz"):
        arrays = dict(np.load(path))
        np.savez(path, **arrays | {"image": np.roll(np.flip(arrays["image"]).conj(), 1, (0, 1, 2))})
    assert recon("run", SCAN, "-o", out, *WORDS, QUIET) == 0
    assert "read its file wrongly" in capsys.readouterr().err
    assert apart(image(out), image(THIRD / "run")) < 0.05


def test_the_third_releases_run_continues_and_counts_as_finished(tmp_path):
    shutil.copytree(THIRD / "cut_short", out := tmp_path / "out")
    seconds = first_seconds_in(out)
    assert recon("run", SCAN, "-o", out, "--config", THIRD / "run/config.yaml") == 0
    assert record(out)["history"][0]["seconds"] == seconds
    assert apart(image(out), image(THIRD / "run")) < 0.05
    settings = load_settings(RunSettings, WORDS)
    assert doubt_about_run(THIRD / "run", settings, [SCAN], None) == ""
    assert doubt_about_run(THIRD / "run", settings, [THIRD / "model.npz"], None) is None


def test_the_third_releases_model_opens_and_its_solve_continues(tmp_path):
    settings = load_settings(RunSettings, [*WORDS, "output.progress=false"])
    models = {
        "stored": load_model(THIRD / "model.npz"),
        "built": build_model(read_scan(SCAN, settings), settings),
    }
    for name, model in models.items():
        shutil.copytree(THIRD / "solve", out := tmp_path / name)
        seconds, solution = first_seconds_in(out), model.solve(folder=out)
        assert solution.history[0].seconds == seconds
        found = model.to_image(solution).abs().permute(2, 3, 4, 0, 1)
        error, limit = {"stored": (relative_error, 2e-3), "built": (apart, 0.05)}[name]
        assert error(found.numpy(), image(THIRD / "run")) < limit


def test_the_third_releases_network_trains_on_to_the_same_weights(tmp_path):
    shutil.copytree(THIRD / "training", out := tmp_path / "out")
    assert recon("train", "-o", out, "--config", THIRD / "training/config.yaml", "training.epochs=2") == 0
    paths = out / "weights.json", THIRD / "weights_after_two_epochs.json", THIRD / "training/weights.json"
    found, wanted, before = (parameters_to_vector(WeightModel.load(path).parameters()) for path in paths)
    assert (found - wanted).norm() < 0.02 * (wanted - before).norm()
    assert recon("train", "-o", out, "--config", out / "config.yaml", "training.seed=1") == 1


def test_the_third_releases_study_keeps_its_solves_its_codes_and_its_ratings(tmp_path):
    shutil.copytree(THIRD / "study", out := tmp_path / "out")
    code = (out / "reading_key.csv").read_text().splitlines()[1].partition(",")[0]
    (sheet := tmp_path / "sheet.csv").write_text(f"code,view,rating\n{code},short_axis,3\n")
    config = (out / "config.yaml").read_text().replace("ratings_file: null", f"ratings_file: {sheet}")
    (out / "config.yaml").write_text(config)
    listing = json.loads((out / ".recon/files.json").read_text())
    listing["files"]["config.yaml"]["contents"] = []
    (out / ".recon/files.json").write_text(json.dumps(listing))
    before = (ledger := out / "subjects/subject1/solves.json").read_bytes()
    assert recon("study", "-o", out, "--config", THIRD / "study/config.yaml") == 0
    assert ledger.read_bytes() == before and "rating_short_axis" in (out / "statistics.csv").read_text()


def test_a_config_that_names_a_back_end_which_is_gone_takes_the_default(tmp_path):
    (path := tmp_path / "config.yaml").write_text(
        "format_version: 3\nnufft: {backend: ducc0, tolerance: 0.01}"
    )
    chosen = load_settings(RunSettings, [], path).nufft
    assert (chosen.backend, chosen.tolerance) == ("auto", 0.01)
