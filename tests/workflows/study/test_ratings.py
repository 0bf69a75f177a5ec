"""A reader's work stays with the study."""

import shutil
from dataclasses import replace

import pytest

from recon import RunSettings
from recon.jobs.identity import defaults_of, inputs_of
from recon.migrations.checkpoints import begun_run
from recon.migrations.jobs import doubt_about_run
from recon.plain_data import merged
from recon.workflows.config.composing import load_settings
from recon.workflows.study import solving
from tests.migrations.test_releases import SCAN, THIRD
from tests.workflows.study.small import ONE_ARM, TINY, study, table


def mean_rating(out):
    rows = table(out / "statistics.csv")
    (mean,) = (row for row in rows if (row["measure"], row["statistic"]) == ("rating_short_axis", "mean"))
    return float(mean["value"])


def test_ratings_outlast_a_repeat_and_a_second_reader_adds_to_them(tmp_path, no_figures, capsys):
    def rated(name, score, reader=""):
        (sheet := tmp_path / name).write_text(
            f"code,view,rating,reader\n{code},short_axis,{score},{reader}\n"
        )
        return study(out, *TINY, ONE_ARM, "--ratings", sheet)

    out = tmp_path / "out"
    assert study(out, *TINY, ONE_ARM) == 0
    code = table(out / "reading_key.csv")[0]["code"]
    assert rated("first.csv", 4) == 0
    assert rated("second.csv", 1) == 1 and "name no reader" in capsys.readouterr().err
    assert rated("first.csv", 3) == 0 and "replaces 1 earlier rating" in capsys.readouterr().err
    (tmp_path / "first.csv").unlink()
    assert rated("second.csv", 1, "B") == 0 and mean_rating(out) == 2
    assert study(out, *TINY, ONE_ARM, "study.reading_seed=1") == 0
    assert mean_rating(out) == 2 and "under codes" in (out / "methods.md").read_text()
    assert study(out, *TINY, ONE_ARM, "solver.rho=0.1", "output.overwrite=true") == 0
    assert "rating" not in (out / "statistics.csv").read_text()
    assert "2 rating(s) in ratings.json are of other images" in capsys.readouterr().err


def rate(out, sheet):
    code = table(out / "reading_key.csv")[0]["code"]
    sheet.write_text(f"code,view,rating\n{code},short_axis,3\n")
    return sheet


def is_rated(out):
    return "rating_short_axis" in (out / "statistics.csv").read_text()


@pytest.fixture
def new_defaults(monkeypatch):
    """Call it, and two keys that 0.3.0 left out of its records have other defaults. It gives their words."""

    def of(settings):
        return merged(
            defaults_of(settings), {"corrections": {"screening": False}, "gating": {"soft_width": 0.5}}
        )

    def change():
        for module in ("jobs.identity", "migrations.studies", "migrations.jobs", "migrations.checkpoints"):
            monkeypatch.setattr(f"recon.{module}.defaults_of", of)
        return ["corrections.screening=false", "gating.soft_width=0.5"]

    return change


def test_a_rating_counts_only_for_the_image_that_was_rated(tmp_path, no_figures, monkeypatch):
    out, words, real = tmp_path / "out", [*TINY, ONE_ARM, "output.overwrite=true"], solving.run_protocols
    assert study(out, *words) == study(out, *words, "--ratings", rate(out, tmp_path / "sheet.csv")) == 0
    assert study(out, *words) == 0 and is_rated(out)
    # An upgrade may make another image of the same settings.
    with monkeypatch.context() as patch:
        patch.setattr(
            solving,
            "run_protocols",
            lambda model, design, *others: real(model, replace(design, equal_iterations=1), *others),
        )
        assert study(out, *words) == 0 and not is_rated(out)
    assert study(out, *words) == 0 and is_rated(out)


def test_a_sheet_is_refused_for_images_that_a_new_default_made(tmp_path, no_figures, new_defaults, capsys):
    out = tmp_path / "out"
    assert study(out, *TINY, ONE_ARM) == 0
    rated = "--ratings", rate(out, tmp_path / "sheet.csv")
    assert study(out, *TINY, ONE_ARM, *new_defaults(), "output.overwrite=true", *rated) == 1
    assert "no image with the code" in capsys.readouterr().err


def test_a_releases_sheet_counts_whatever_the_defaults_become(tmp_path, no_figures, new_defaults, capsys):
    shutil.copytree(THIRD / "study", out := tmp_path / "out")
    stored = "--config", THIRD / "study/config.yaml", "--ratings", rate(out, tmp_path / "sheet.csv")
    defaults = new_defaults()
    for folder, words in (out, []), (out, defaults), (tmp_path / "repeated", []):
        assert study(folder, *stored, *words) == 0 and is_rated(folder)
        assert "soft_width: 0.0" in (folder / "config.yaml").read_text()
    assert (
        "ends as it began: with corrections.screening=True, gating.soft_width=0.0" in capsys.readouterr().err
    )
    assert study(out, *stored, *defaults, "output.overwrite=true") == 1
    assert "no image with the code" in capsys.readouterr().err


def test_a_releases_checkpoint_and_run_are_known_whatever_the_defaults_become(new_defaults):
    for words in [], new_defaults():
        settings = load_settings(RunSettings, words, THIRD / "run/config.yaml")
        assert begun_run(THIRD / "cut_short", settings, inputs_of([SCAN]), None, None, None)[1]
        assert doubt_about_run(THIRD / "run", settings, [SCAN], None) == ""
