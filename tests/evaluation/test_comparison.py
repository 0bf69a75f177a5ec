import numpy as np
import pytest

from recon.evaluation.ratings import Rating
from recon.evaluation.statistics import MEASURES, PROTOCOLS, Comparison
from recon.report.study_figures import Shown
from recon.report.study_report import write_study_report

EQUAL = PROTOCOLS[1]


def two_sided_p(t, freedom):
    """With t = sqrt(freedom) tan(angle), Student's density is that of cos(angle)^(freedom - 1)."""
    tail, half = (np.linspace(start, np.pi / 2, 20_000) for start in (np.arctan(abs(t) / freedom**0.5), 0))
    return np.divide(*(np.trapezoid(np.cos(each) ** (freedom - 1), each) for each in (tail, half)))


def rows_of(subjects, changes=()):
    rng = np.random.default_rng(0)
    rows = {
        (f"p{number}", protocol, arm): {"stop_reason": "converged", "reliable": True}
        | {measure: rng.uniform(0.3, 0.7) for measure in MEASURES}
        for number in range(subjects)
        for protocol in PROTOCOLS
        for arm in ("first", "second")
    }
    for (subject, arm), own in dict(changes).items():
        rows[subject, EQUAL, arm] |= own
    return [dict(zip(("subject", "protocol", "solver"), key, strict=True)) | row for key, row in rows.items()]


@pytest.mark.parametrize(
    ("changes", "left_out"),
    [
        ({}, []),
        ({("p1", "first"): {"reliable": False}}, ["p1"]),
        ({("p0", "second"): {"ejection_fraction": None}, ("p3", "first"): {"reliable": False}}, ["p0", "p3"]),
    ],
)
def test_statistics_are_the_textbooks_on_the_subjects_that_count(changes, left_out):
    rows = rows_of(6, changes)
    x, y = (
        np.array(
            [
                row["ejection_fraction"]
                for row in rows
                if (row["protocol"], row["solver"]) == (EQUAL, arm) and row["subject"] not in left_out
            ]
        )
        for arm in ("first", "second")
    )
    bias, spread = np.mean(y - x), np.std(y - x, ddof=1)
    t, (slope, intercept) = bias / spread * len(x) ** 0.5, np.polyfit(x, y, 1)
    wanted = {
        "mean_difference": bias,
        "t": t,
        "p": two_sided_p(t, len(x) - 1),
        "slope": slope,
        "intercept": intercept,
        "r_squared": np.corrcoef(x, y)[0, 1] ** 2,
        "lower_limit": bias - 1.96 * spread,
        "upper_limit": bias + 1.96 * spread,
    }
    found = (comparison := Comparison(rows)).find(EQUAL, "second", "ejection_fraction")
    assert {name: found[name].value for name in wanted} == pytest.approx(wanted)
    assert {(found[name].n, found[name].left_out) for name in wanted} == {
        (6 - len(left_out), "; ".join(left_out))
    }
    assert comparison.find(EQUAL, "second", "seconds")["p"].n == 6


def test_differences_that_are_all_the_same_get_no_p():
    rows = [
        row | {"iterations": int(row["subject"][1]) + 5 * (row["solver"] == "second")} for row in rows_of(4)
    ]
    found = Comparison(rows).find(EQUAL, "second", "iterations")
    assert (found["mean_difference"].value, found["p"].value, found["p"].note) == (
        5,
        None,
        "every difference is the same",
    )


def test_a_subject_counts_once_however_many_read_it():
    scores = {("p0", "a"): (4, 2), ("p0", "b"): (3, 2), ("p1", "a"): (3, 3), ("p2", "a"): (4, 1)}
    ratings = [
        Rating(subject, arm, "short_axis", reader, score)
        for (subject, reader), pair in scores.items()
        for arm, score in zip(("first", "second"), pair, strict=True)
    ]
    comparison = Comparison(rows_of(4), ratings)
    first, second = (comparison.find(EQUAL, arm, "rating_short_axis") for arm in ("first", "second"))
    assert (first["mean"].value, first["sd"].value, first["sd"].n, first["sd"].left_out) == (
        3.5,
        0.5,
        3,
        "p3",
    )
    # The differences are 1.5, 0 and 3.
    assert second["p"].value == pytest.approx(two_sided_p(3**0.5, 2))


@pytest.mark.slow
def test_two_subjects_that_could_be_outlined_give_no_line_no_limits_and_no_test(tmp_path):
    rows = rows_of(3, {("p2", "second"): {"reliable": False, "ejection_fraction": 0.05}})
    for row in rows:
        row["seconds"] = 1e-7 * row["seconds"] + 1 + (row["solver"] == "second")
    comparison, views = Comparison(rows), Shown(None, {"first": 3 * [np.eye(4)]})
    assert [
        name for name, each in comparison.find(EQUAL, "second", "ejection_fraction").items() if each.value
    ] == ["mean"]
    assert 0.05 not in comparison.values(EQUAL, "second", "ejection_fraction").values()
    write_study_report(
        page := tmp_path / "report.html",
        tmp_path / "figures",
        comparison,
        dict.fromkeys(comparison.subjects, views),
        [],
        ["p1"],
        [],
    )
    for absent in ("line", "limits"):
        assert f"second: no {absent}, too few subjects (n = 2, without p2)" in page.read_text()
    assert "(n = 3; p &lt; 0.0001)" in page.read_text() and "p = 0)" not in page.read_text()
