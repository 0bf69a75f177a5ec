"""Measuring a tube of known diameter that lies in none of the patient's planes."""

import numpy as np
import PIL.Image
import pytest
from scipy.special import expit

from recon.io.nifti import write_image
from recon.io.scan.geometry import geometry_of
from recon.workflows.run.folder import write_report
from tests.evaluation.shapes import CENTRE, grid
from tests.report.measured import section, store
from tests.report.test_viewer import heart_at

Keys = pytest.importorskip("selenium.webdriver").Keys
AFFINE, OFFSETS = grid((2, 2, 2), 80)
# The feet-to-head axis, turned by 30 degrees in the coronal plane and then by 40 out of it.
CORONAL, SAGITTAL = np.radians([30, 40])
AXIS = np.array([-np.sin(CORONAL) * np.cos(SAGITTAL), -np.sin(SAGITTAL), np.cos(CORONAL) * np.cos(SAGITTAL)])
FROM_AXIS = np.linalg.norm(np.cross(OFFSETS, AXIS), axis=-1)
DIAMETERS_MM = [20.0, 24.0, 22.0]
RULER = (125, 255, 240)


@pytest.fixture
def folder(make_run):
    folder = make_run(shape=(3, 1), heart=heart_at(CENTRE, [(0, 40)] * 3))
    frames = [0.2 + 0.8 * expit(2 * (mm / 2 - FROM_AXIS)) for mm in DIAMETERS_MM]
    geometry = geometry_of(AFFINE, FROM_AXIS.shape)
    write_image(folder / "image.nii.gz", lambda c, r: frames[c], (3, 1), geometry, 0.125)
    return folder


@pytest.fixture
def page(folder, opened):
    return opened(write_report(folder))


def widths_mm(page, plane=0):
    """The shortest and the longest axis of the ellipse that the plane shows."""
    return 4 * np.sqrt(np.linalg.eigvalsh(np.cov(page.blood(plane)[0].T))) * page.width_mm(plane)


def about(centre, start, angle):
    """Where a place comes to lie when it is turned clockwise on the screen."""
    return centre + np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]) @ (
        start - centre
    )


def test_a_newcomer_follows_the_hint_measures_across_the_tube_and_saves_the_view(page):
    assert widths_mm(page) == pytest.approx([20, 20 / AXIS[2]], abs=0.6)
    assert "click in it, press Across vessel, and use the Ruler" in page.find(".hints").text
    page.drag(0, page.crosshairs()[0] + [0.04, 0.03])
    page.press("Across vessel")
    assert page.find(".name").text == "Across the vessel"
    assert widths_mm(page) == pytest.approx([20, 20], abs=0.5)
    assert np.linalg.norm(np.cross(page.position() - CENTRE, AXIS)) < 1

    page.press("Ruler")
    blood, _ = page.blood(0)
    (left, top), (right, bottom), (x, y) = blood.min(axis=0), blood.max(axis=0), blood.mean(axis=0)
    page.drag(0, (left, y), (x, y), (right, y))
    page.drag(0, (x, top))
    page.drag(0, (x, bottom))
    lengths = page["lengths"].text.split(", ")
    assert [float(each.removesuffix(" mm")) for each in lengths] == pytest.approx([20, 20], abs=0.5)
    assert [each.text for each in page.planes[0].find_elements("css selector", "text.ruler")] == lengths

    page.press("Enlarge")
    picture = np.asarray(PIL.Image.open(page.saved("Save picture", "scan-frame-0.png")).convert("RGB"))
    side, mm = picture.shape[1], page.width_mm(0)
    on_ruler = (
        np.linalg.norm(picture[22 + round(y * side) - 1 :][:3] - np.array(RULER), axis=-1).min(axis=0) < 90
    )
    assert on_ruler[round(left * side) + 5 : round(right * side) - 5].mean() > 0.9
    assert not on_ruler[: round(left * side) - 5].any()

    with PIL.Image.open(page.saved("Save movie", "scan-heartbeat.gif")) as movie:
        diameters, milliseconds = [], 0
        for frame in range(movie.n_frames):
            movie.seek(frame)
            # The width is taken on a diagonal, clear of the rulers and their labels.
            rgb = np.asarray(movie.convert("RGB"))[22:]
            diagonal = [rgb[round(y * side) - n, round(x * side) - n, 0] for n in range(8, side // 3)]
            diameters.append(2 * np.sqrt(2) * (8 + np.argmax(np.array(diagonal) < 153)) * mm / side)
            milliseconds += movie.info["duration"]
        movie.seek(0)
        assert np.abs(np.asarray(movie.convert("RGB")) - picture.astype(int)).mean() < 1.5
    assert diameters == pytest.approx(DIAMETERS_MM, abs=1) and milliseconds == pytest.approx(375, abs=5)

    page["cardiac"].send_keys(Keys.RIGHT)
    assert page["lengths"].text.count("(frame 0)") == 2
    page.press("Clear rulers")
    assert not len(page.path(0, ".ruler"))


@pytest.mark.parametrize("by", ["mouse", "keyboard", "touch"])
def test_two_turns_of_the_handles_cut_across_the_tube(page, by):
    before = page.crosshairs()
    for plane, angle in ((1, CORONAL), (2, SAGITTAL)):
        arc = [about(before[plane], page.handle(plane), share * angle) for share in (0, 0.5, 1)]
        if by == "mouse":
            page.drag(plane, *arc)
        elif by == "touch":
            page.touch(*(page.pixel(plane, at) for at in arc))
        else:
            tens = Keys.RIGHT * (round(np.degrees(angle)) // 10 - 1)
            page.planes[plane].find_element("class name", "handle").send_keys(
                Keys.RIGHT * 10, Keys.SHIFT, tens
            )
    assert widths_mm(page) == pytest.approx([20, 20], abs=0.5)
    np.testing.assert_allclose(page.crosshairs(), before, atol=0.002)
    assert page.find(".name").text == "Axial, tilted"
    page.canvases[0].send_keys(Keys.DOWN * 5)
    assert abs((page.position() - CENTRE) @ AXIS) == pytest.approx(10, abs=0.1)


def test_a_ruler_is_drawn_by_keyboard_and_by_touch(page):
    mm = page.width_mm(0)
    page.find("[name=tool]").send_keys(Keys.RIGHT)
    page.canvases[0].send_keys(Keys.ENTER, Keys.SHIFT, Keys.LEFT * 20, Keys.NULL, Keys.ENTER)
    first, second, further = (page.pixel(0, at) for at in ((0.2, 0.7), (0.2, 0.9), (0.2, 0.5)))
    page.touch(first)
    page.touch(second)
    page.touch(first, (first + further) / 2, further)
    page.touch(*(page.pixel(0, (x, 0.2)) for x in (0.6, 0.7, 0.8)))
    lengths = [float(each.removesuffix(" mm")) for each in page["lengths"].text.split(", ")]
    assert lengths == pytest.approx([0.1 * mm, 0.4 * mm, 0.2 * mm], abs=0.4)


def test_where_no_vessel_is_the_planes_stay_and_the_viewer_says_so(page):
    page.type(" ".join(map(str, CENTRE + np.array([22, 0, 12]))))
    page.press("Across vessel")
    assert "No vessel" in page["message"].text and page.find(".name").text == "Axial"


def test_a_stored_section_is_shown_across_its_vessel_in_its_frame(folder, opened):
    labels = np.stack([5 * (mm / 2 > FROM_AXIS) for mm in DIAMETERS_MM], -1)[..., None]
    store(folder, labels, AFFINE, sections={"arch": section(CENTRE + 9 * AXIS, -AXIS, DIAMETERS_MM, 1)})
    page = opened(write_report(folder))
    for jump in (lambda: page.press("arch"), lambda: page.choose("places", "Section arch")):
        page["cardiac"].send_keys(Keys.END)
        page.press("Reset view")
        jump()
        assert widths_mm(page) == pytest.approx([24, 24], abs=0.5)
        np.testing.assert_allclose(page.position(), CENTRE + 9 * AXIS, atol=0.06)
        assert page["message"].text == "arch: 24.0 mm in frame 1."


def test_a_single_still_slice_has_a_ruler_and_nothing_that_needs_a_volume(make_run, opened):
    page = opened(write_report(make_run((20, 20, 1), (1, 1))))
    assert page.find(".toolbar").text.split("\n") == ["Crosshair", "Ruler", "Save picture", "Reset view"]
    page.press("Ruler")
    page.drag(0, (0.2, 0.2), (0.5, 0.6))
    assert float(page["lengths"].text.removesuffix(" mm")) == pytest.approx(40, abs=0.3)
