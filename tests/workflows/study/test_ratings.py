"""A reader's work stays with the study."""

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
