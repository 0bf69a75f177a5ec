"""``recon export --movie`` and ``--surfaces``."""

import json
import struct
from collections import Counter

import numpy as np
import PIL.Image
import pytest
from PIL.ImageSequence import Iterator

from recon.evaluation.surfaces import surface_of
from recon.io.nifti import write_image
from recon.io.scan.geometry import Geometry
from recon.io.stl import write_stl
from recon.report.animation import looping_gif
from recon.workflows.cli import folder_commands, main
from recon.workflows.run import measuring
from tests.evaluation.shapes import CENTRE, depth, grid
from tests.workflows.run.test_measuring import SIZES, VOLUMES_ML, folder, save

__all__ = ["folder"]


def solid(path):
    """The millilitres and the RAS centroid of an STL file, which must be closed and face one way."""
    content = path.read_bytes()
    facets = np.array(list(struct.iter_unpack("<12fH", content[84:])))[:, :12].reshape(-1, 4, 3)
    assert b"SPACE=LPS" in content[:80] and struct.unpack("<I", content[80:84]) == (len(facets),)
    normals, a, b, c = facets.transpose(1, 0, 2)
    edges = Counter(zip(map(tuple, np.r_[a, b, c]), map(tuple, np.r_[b, c, a]), strict=True))
    assert all(count == edges[end, start] == 1 for (start, end), count in edges.items())
    volumes = np.sum(a * np.cross(b, c), axis=1) / 6
    assert np.median(np.sum(normals * np.cross(b - a, c - a), axis=1)) > 0
    return volumes.sum() / 1e3, np.average((a + b + c) / 4, 0, volumes) * [-1, -1, 1]


def played(path):
    with PIL.Image.open(path) as gif:
        frames = [(np.array(each.convert("L")), each.info["duration"]) for each in Iterator(gif)]
    return zip(*frames, strict=True)


def export(folder, *words):
    assert main(["export", str(folder), *words]) == 0
    return sorted(path.stem for path in folder.glob("surfaces/*.stl"))


@pytest.mark.parametrize("mirror", [1, -1])
def test_a_ball_is_smooth_and_lies_in_its_place(tmp_path, mirror):
    affine, offsets = grid((2, 2, 3), 70)
    mask = np.linalg.norm(offsets, axis=-1) < 20
    affine[0] *= mirror
    write_stl(tmp_path / "ball.stl", triangles := surface_of(mask, affine))
    ml, centre = solid(tmp_path / "ball.stl")
    assert ml == pytest.approx(0.012 * mask.sum(), rel=0.005)
    assert centre == pytest.approx(CENTRE * [mirror, 1, 1], abs=0.2)
    assert np.linalg.norm(triangles - centre, axis=-1).std() < 0.2


@pytest.mark.parametrize("shape", ["speckle", "shell", "voxel", "all"])
def test_any_outline_is_closed_and_keeps_its_volume(tmp_path, shape):
    radii = np.linalg.norm(np.indices((18, 18, 18)) - 9, axis=0)
    speckle = np.random.default_rng(0).random(radii.shape) < 0.4
    mask = {"speckle": speckle, "shell": abs(radii - 7) < 0.8, "voxel": radii == 0, "all": radii >= 0}[shape]
    write_stl(tmp_path / "part.stl", surface_of(mask, np.eye(4)))
    assert solid(tmp_path / "part.stl")[0] == pytest.approx(mask.sum() / 1e3, rel=0.02)


@pytest.mark.parametrize(("count", "beat_ms"), [(17, 770), (25, 860), (30, 400), (4, 1000)])
def test_a_movie_lasts_one_beat_in_steps_that_browsers_keep(tmp_path, count, beat_ms):
    pictures = [PIL.Image.new("L", (4, 4), 8 * frame) for frame in range(count)]
    (tmp_path / "beat.gif").write_bytes(looping_gif(pictures, beat_ms / count / 1e3))
    frames, lengths = played(tmp_path / "beat.gif")
    assert sum(lengths) == beat_ms and min(lengths) >= 20 and len(frames) == min(count, beat_ms // 20)


def test_the_scale_bar_of_a_run_that_is_not_measured_is_true(make_run):
    folder, radii = make_run(), 4 * np.linalg.norm(np.indices((32, 32, 32)) - 16, axis=0)

    def ball(cardiac, _):
        return np.clip((25 - 2 * cardiac - radii) / 4 + 0.5, 0, 1)

    write_image(folder / "image.nii.gz", ball, (5, 2), Geometry((32,) * 3, (128.0,) * 3), 0.15)
    export(folder, "--movie")
    frames, lengths = played(folder / "movie.gif")
    assert lengths == (150,) * 5 and not (folder / "measures.json").exists()
    bar = (frames[0][496] == 255).sum()  # of 20 mm
    assert 20 / bar * (frames[0][30:480, 30:480] > 127).sum(axis=1).max() == pytest.approx(50, abs=1.5)


def test_a_run_is_measured_for_its_surfaces_and_nothing_of_the_users_is_lost(folder):
    assert export(folder, "--surfaces", "--movie") == ["lv_end_diastole", "lv_end_systole"]
    for phase, true_ml in zip(("diastole", "systole"), VOLUMES_ML[::2], strict=True):
        ml, centre = solid(folder / f"surfaces/lv_end_{phase}.stl")
        assert ml == pytest.approx(true_ml, rel=0.06) and centre == pytest.approx(CENTRE, abs=1.5)
    frames, lengths = played(folder / "movie.gif")
    areas = np.array([(frame[40:480, 1000:] > 170).sum() for frame in frames])  # the short axis
    assert areas / areas[0] == pytest.approx([(radius / 24) ** 2 for radius, _ in SIZES], abs=0.04)
    assert sum(lengths) == 800
    for name, option in ("surfaces/lv_end_systole.stl", "--surfaces"), ("movie.gif", "--movie"):
        (folder / name).write_text("mine")
        assert main(["export", str(folder), option]) == 1 and (folder / name).read_text() == "mine"


def test_each_part_of_a_measured_cine_has_its_surfaces_and_its_verdict(folder, capsys):
    affine, offsets = grid((3, 3, 3), 114)
    cavities = [depth(offsets, *size) > 0 for size in SIZES]
    mask, out = save(folder / "mask.nii", cavities, affine), folder / "out"
    words = ["measure", folder / "image.nii.gz", "-o", out, "--labels", mask, "--heart-rate", 120]
    assert main(list(map(str, words))) == 0
    (out / "chambers.nii.gz").unlink(missing_ok=True)  # as earlier releases left it
    assert export(out, "--surfaces", "--movie") == ["lv_end_diastole", "lv_end_systole"]
    assert sum(list(played(out / "movie.gif"))[1]) == 500

    labels = [np.where(each, 2, 7 * (depth(offsets, 29, 47) > 0)) for each in cavities]
    save(out / "chambers.nii.gz", labels, affine)
    record = json.loads((out / "measures.json").read_text())
    lv = record["chambers"]["lv"]
    record["chambers"]["rv"] = lv | {"reliable": False, "reasons": ["It leaks."], "end_systolic_frame": 1}
    (out / "measures.json").write_text(json.dumps(record))
    (out / "surfaces/notes.txt").write_text("mine")
    names = export(out, "--surfaces")
    assert names == [
        *("lv_wall_end_diastole", "lv_wall_end_systole"),
        *("rv_end_diastole_NOT_RELIABLE", "rv_end_systole_NOT_RELIABLE"),
    ]
    assert "right ventricle are NOT RELIABLE. It leaks." in "".join(capsys.readouterr())
    assert (out / "surfaces/notes.txt").exists()
    for name, own in (names[1], labels[2] == 7), (names[3], labels[2] == 2):
        assert solid(out / f"surfaces/{name}.stl")[0] == pytest.approx(0.027 * own.sum(), rel=0.01)


def test_a_folder_that_is_no_run_is_measured_as_a_cine(tmp_path, monkeypatch):
    calls = []
    monkeypatch.setattr(measuring, "measure_cine", lambda *given: calls.append(given[:2]))
    monkeypatch.setattr(folder_commands, "_tell", lambda *_: None)
    assert main(["measure", str(tmp_path)]) == 1
    assert main(["measure", str(tmp_path), "-o", str(tmp_path / "out")]) == 0
    assert calls == [(tmp_path, tmp_path / "out")]
