"""A study's report and its reader's page, in a browser."""

import base64
import io
import re

import numpy as np
import PIL.Image
import pytest

from recon.evaluation.ratings import Rating, read_sheet
from recon.evaluation.statistics import Comparison
from recon.evaluation.views import VIEWS
from recon.report import study_report
from recon.report.reading import cases_of, write_reading
from recon.report.study_images import Shown
from tests.evaluation.test_comparison import EQUAL, rows_of
from tests.report.test_whole_heart import flaws_on_a_phone_and_on_a4

pytestmark = pytest.mark.slow

ARMS = ("admm", "_vpal", "vpal_paper", "an_unrolled_network_of_our_own", "<b>$x^$")
DESIGN = {"max_iterations": 100, "equal_transforms": 60}
KEY = {"Z000001": ("p0", "a"), "Z000002": ("p0", "b")}


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    """Its folder, and each figure by the name of its file."""
    folder, rng, figures = tmp_path_factory.mktemp("study"), np.random.default_rng(0), {}
    changes = {("p1", "_vpal"): {"reliable": False}, ("p2", "admm"): {"stop_reason": "diverged"}}
    rows = rows_of(4, changes, ARMS)
    ratings = [
        Rating(
            row["subject"], row["solver"].strip("_").replace("<b>$x^$", "b_x"), view, reader, rng.integers(5)
        )
        for row in rows
        if row["protocol"] == EQUAL
        for view in VIEWS[1:]
        for reader in "AB"
    ]
    comparison, truth = Comparison(rows, ratings), 3 * [np.ones((8, 8))]
    arms = {arm: 3 * [np.full((8, 8), 1 + number / 100)] for number, arm in enumerate(ARMS)}
    shown = {"convergence": Shown(truth, arms, 20), EQUAL: Shown(None, arms, 20)}
    steps = [
        {"subject": "p0", "solver": arm}
        | dict.fromkeys(["relative_error", "objective", "transforms", "seconds"], n)
        for arm in ARMS
        for n in (1, 2)
    ]
    for name in ("methods.md", "references.bib", "results.csv", "statistics.csv"):
        (folder / name).touch()
    (folder / f"subjects/p2/admm-{EQUAL}").mkdir(parents=True)
    with pytest.MonkeyPatch.context() as patch:
        write_pdf = study_report.write_pdf

        def kept(path, figure, *words):
            figures[path.stem] = figure
            write_pdf(path, figure, *words)

        patch.setattr(study_report, "write_pdf", kept)
        views = dict.fromkeys(comparison.subjects, shown)
        study_report.write_study_report(folder, DESIGN, comparison, views, steps, ["p0", "p1"], [])
    return folder, figures


def test_the_report_links_its_files_and_fits_a_phone_and_a_page(report, opened):
    folder, figures = report
    page = opened(folder / "report.html")
    links = [each.get_dom_attribute("href") for each in page.all("a:not([href^='#'])")]
    assert all((folder / each).exists() for each in links)
    assert {"methods.md", "references.bib", "statistics.csv"} | {
        f"figures/{name}.pdf" for name in figures
    } < set(links)
    captions = [each.text for each in page.all("figcaption")]
    assert len(captions) == len(figures) == 11 and not page.all("main b")
    assert all(re.search("at convergence|after at most 60 transforms", each) for each in captions)
    assert "admm diverged in p2" in page.find("#verdict").text and len(page.all("table")) == 5
    assert flaws_on_a_phone_and_on_a4(page) == []
    # A4 and Letter have at least 980 pixels between margins of 1 cm, and these are never broken.
    assert max(each.rect["height"] for each in page.all("figure, tbody")) < 980


def test_each_figure_fits_a_journals_page_and_no_legend_covers_data(report):
    folder, figures = report
    for name, figure in figures.items():
        assert figure.get_figwidth() <= 7 and figure.get_figheight() <= 8, name
        drawn = figure.get_tightbbox()
        assert drawn.x0 > -0.01 and drawn.x1 < figure.get_figwidth() + 0.01, name
        has_images = bool(figure.axes[0].images)
        assert len(figure.legends) == (not has_images) and not any(each.get_legend() for each in figure.axes)
        for legend in figure.legends:
            assert not any(
                legend.get_window_extent().overlaps(each.get_tightbbox()) for each in figure.axes
            ), name
        pdf = (folder / f"figures/{name}.pdf").read_bytes()
        assert b"/FontFile2" in pdf and (b"/Subtype /Image" in pdf) == has_images
    assert [each.get_text() for each in figures["histories"].legends[0].get_texts()][:2] == ["admm", "_vpal"]


def test_the_images_have_their_differences_and_a_true_scale_bar(report):
    axes = report[1]["beside_truth"].axes[0]
    differences = [each.get_array().mean() for each in axes.images if each.get_cmap().name != "gray"]
    assert differences == pytest.approx(np.repeat(np.arange(5) / 100, 3))
    left, right, *_ = axes.images[0].get_extent()
    assert np.ptp(axes.lines[0].get_xdata()) / (right - left) == pytest.approx(50 / 160)
    assert sum(each.get_text() == "50 mm" for each in axes.texts) == 6


def grey(page, view):
    picture = page.script("return arguments[0].toDataURL()", page.canvases[view])
    return PIL.Image.open(io.BytesIO(base64.b64decode(picture[22:]))).getpixel((240, 100))[0]


def test_a_reader_steps_rates_saves_and_continues_on_the_page(tmp_path, opened):
    from selenium.webdriver import ActionChains, Keys

    def keys(*typed):
        ActionChains(page.browser, 0).send_keys(*typed).perform()

    # The upper half of view v in frame f is 3 f + v + 1.
    values = np.arange(1.0, 13).reshape(4, 3).T[..., None, None] * (np.arange(8) > 3)[:, None] * np.ones(8)
    cases = cases_of({"a": list(values), "b": list(13 - values)}, 0.8)
    write_reading(tmp_path / "reading", {code: cases[arm] for code, (_, arm) in KEY.items()})
    page = opened(tmp_path / "reading/index.html")
    page.folder = tmp_path
    page.until(lambda: grey(page, 0) == round(255 / 12))
    page["forward"].click()
    assert [grey(page, view) for view in range(3)] == pytest.approx(255 / 12 * np.array([4, 5, 6]), abs=1)
    keys(Keys.LEFT, Keys.LEFT)
    assert (page["frame"].text, grey(page, 2), page["play"].text) == ("Frame 4 of 4", 255, "Play")
    keys(" ")
    page.until(lambda: page["frame"].text == "Frame 2 of 4")
    page.press("Pause")
    assert page["play"].text == "Play"

    keys("4", "0", "n", "p")
    page.press("Next case")
    for score in (1, 2):
        page.all("[data-view=short_axis] label")[score].click()
    for _ in range(2):
        page.all("[data-view=two_chamber] label")[3].click()
    page.press("Save the sheet")
    assert "Enter your name" in page.find("#message").text
    page["reader"].send_keys(name := '=Dr. "Zoë", 1')
    sheet = page.saved("Save the sheet", "sheet-*.csv")
    scores = [("a", "two_chamber", 4), ("a", "four_chamber", 0), ("b", "short_axis", 2)]
    assert read_sheet(sheet, KEY, VIEWS) == (
        [Rating("p0", arm, view, f"'{name}", n) for arm, view, n in scores],
        True,
    )

    page.browser.refresh()
    page.canvases = page.all("canvas")
    assert page["progress"].text == "3 of 6 cines rated" and page.script("return localStorage.length") == 0
    page.press("Clear for another reader")
    assert (page["progress"].text, page["reader"].get_property("value")) == ("0 of 6 cines rated", "")
    (other := tmp_path / "other.csv").write_text("code,view,rating,reader\nZ999999,short_axis,1,B\n")
    page["open"].send_keys(str(other))
    page.until(lambda: "not a sheet that this page saved" in page.find("#message").text)
    page["open"].send_keys(str(sheet))
    page.until(lambda: page["progress"].text == "3 of 6 cines rated")
    assert page["reader"].get_property("value") == name
    assert [each.get_property("value") for each in page.all(":checked[type=radio]")] == ["4", "0"]
    page.resize(390, 800)
    assert min(each.rect["width"] for each in page.canvases) > 350
    assert min(min(each.size.values()) for each in page.all(".scores label")) >= 36
    assert flaws_on_a_phone_and_on_a4(page) == []
