"""Outlines on their way to 3D Slicer and ITK-SNAP and back. slicerio is the reader of Slicer's authors."""

import shlex
from pathlib import Path

import nibabel as nib
import nrrd
import numpy as np
import pytest
import slicerio

from recon.errors import ReconError
from recon.io import label_maps
from recon.io.label_maps import part_named, read_label_map
from recon.io.parts import PARTS
from tests.io.test_cines import AFFINE, FIRST, LPS, placed, save_nrrd

LABELS = np.random.default_rng(0).choice([0, 1, 2, 3, 5, 6, 7], (3, 7, 6, 5))
NAMES = {1: "lv", 2: "rv", 3: "la", 5: "aorta", 6: "pulmonary_artery", 7: "lv_wall"}
SPELLINGS = {
    "lv": [
        "LV",
        "left ventricle of heart",
        "heart_ventricle_left",
        "LV blood pool",
        "LeftVentricle",
        "LV-endo",
    ],
    "rv": ["rv", "Right Ventricular Cavity", "RVEndo"],
    "la": ["L. atrium"],
    "aorta": ["Ao", "Ascending aorta"],
    "pulmonary_artery": ["PA", "MPA", "main pulmonary artery", "Pulmonary trunk"],
    "lv_wall": ["Myocardium", "LV myo", "LVMyo", "heart_myocardium", "myocardium of left ventricle"],
}
OTHERS = [
    "LPA",
    "Left pulmonary artery",
    "RV wall",
    "LV epi",
    "Left atrial appendage",
    "LV ES",
    "Heart",
    "LV 2",
]


def test_names_as_people_write_them():
    for key, part in PARTS.items():
        assert {part_named(name) for name in (key, part.title, *SPELLINGS.get(key, []))} == {key}
    assert list(map(part_named, OTHERS)) == OTHERS


def assert_unchanged(path, labels, frame=None):
    back = read_label_map(path)
    np.testing.assert_array_equal(back.labels, labels)
    np.testing.assert_allclose(back.affine, AFFINE, atol=1e-4)
    assert (back.names, back.doubts, back.frame) == (NAMES, [], frame)


def test_a_segmentation_goes_to_slicer_and_comes_back_renumbered(tmp_path):
    label_maps.write_segmentation(path := tmp_path / "a.seg.nrrd", LABELS[2], AFFINE, 2)
    assert_unchanged(path, LABELS[2:], 2)
    theirs = slicerio.read_segmentation(str(path))
    np.testing.assert_array_equal(theirs["voxels"], LABELS[2])
    np.testing.assert_allclose(theirs["ijkToLPS"], LPS, atol=1e-6)
    listed = [
        (e["labelValue"], e["name"], tuple(np.rint(np.multiply(e["color"], 255)))) for e in theirs["segments"]
    ]
    assert listed == list(PARTS.values())
    fewer = slicerio.extract_segments(theirs, [("Aorta", 1), ("Left ventricle", 2)])
    slicerio.write_segmentation(str(path), fewer)
    back = read_label_map(path)
    assert (back.names, back.frame) == ({1: "aorta", 2: "lv"}, 2)
    np.testing.assert_array_equal(back.labels[0], (LABELS[2] == 5) + 2 * (LABELS[2] == 1))


def test_a_sequence_comes_back(tmp_path):
    label_maps.write_label_sequence(path := tmp_path / "a.seq.nrrd", LABELS, AFFINE)
    values, header = nrrd.read(str(path))
    assert np.array_equal(values, LABELS) and header["kinds"] == FIRST.split()[1:]
    assert_unchanged(path.rename(tmp_path / "renamed.nrrd"), LABELS)


def test_a_nifti_has_its_names_beside_it(tmp_path):
    nib.save(nib.Nifti1Image(np.moveaxis(LABELS, 0, 3).astype("u1"), AFFINE), path := tmp_path / "a.b.nii.gz")
    assert read_label_map(path).names == {}
    label_maps.write_descriptions(label_maps.descriptions_of(path))
    rows = [shlex.split(line) for line in (tmp_path / "a.b.txt").read_text().splitlines() if line[0] != "#"]
    assert [(int(row[0]), row[7], tuple(map(int, row[1:4]))) for row in rows[1:]] == list(PARTS.values())
    assert_unchanged(path, LABELS)
    lines = ['  1   255    0    0      0.5  1  1    "RV"', '2 0 9 0 1 1 1 "Label 2"', '3 0 0 9 1 1 1 "Höhle"']
    (tmp_path / "a.b.txt").write_text("\r\n".join(lines), "utf-16")
    assert read_label_map(path).names == {1: "rv", 3: "Höhle"}


def test_slicers_own_file_with_overlapping_layers():
    path = Path(slicerio.__file__).parent / "data/SegmentationOverlapping.seg.nrrd"
    ours, theirs = read_label_map(path), slicerio.read_segmentation(str(path))
    np.testing.assert_allclose(ours.affine, np.diag([-1, -1, 1, 1]) @ theirs["ijkToLPS"])
    masks = {e["name"]: theirs["voxels"][e["layer"]] == e["labelValue"] for e in theirs["segments"]}
    alone = sum(masks.values()) == 1
    assert sorted(ours.names.values()) == sorted(masks)
    for value, name in ours.names.items():
        np.testing.assert_array_equal((ours.labels[0] == value)[alone], masks[name][alone])


def segments(*listed):
    keys = ("Name", "Layer", "LabelValue")
    each = [{"ID": n} | dict(zip(keys, values, strict=False)) for n, values in enumerate(listed)]
    return [f"Segment{n}_{key}:={value}" for n, own in enumerate(each) for key, value in own.items()]


@pytest.mark.parametrize("is_old", [False, True])
def test_a_cropped_chamber_goes_before_what_overlaps_it(tmp_path, is_old):
    layers = np.zeros((3, 5, 5, 5), int)
    layers[0, 1:4, 1:4, 1:4] = layers[1] = layers[2, 2, 2, :] = 1
    listed = segments(
        *[(name, n, 1)[: 1 if is_old else 3] for n, name in enumerate(["LV", "Myo", "Sehnenfäden"])]
    )
    cropped = LPS @ nib.affines.from_matvec(np.eye(3), [4, 2, 1])
    lines = [*placed(cropped, directions="none {}"), FIRST, "Segmentation_ReferenceImageExtentOffset:=4 2 1"]
    found = read_label_map(save_nrrd(tmp_path / "a.seg.nrrd", layers, lines + listed))
    assert found.names == {1: "lv", 2: "lv_wall"}
    np.testing.assert_array_equal(found.labels, 2 - layers[:1])
    np.testing.assert_allclose(found.affine[:, 3], AFFINE @ [4, 2, 1, 1])


@pytest.mark.parametrize("axes", ["none {}", "{} none", "none {} none"])
def test_a_sequence_of_segmentations(tmp_path, axes):
    values = LABELS if axes == "none {}" else np.moveaxis(LABELS, 0, 3)
    values = np.stack([values * (values < 5), values * (values >= 5)]) if axes.count("none") > 1 else values
    listed = segments(*[(name, int(n >= 5 and values.ndim > 4), n) for n, name in NAMES.items()])
    assert_unchanged(
        save_nrrd(tmp_path / "a.seg.seq.nrrd", values, placed(LPS, directions=axes) + listed), LABELS
    )


def test_what_is_no_label_map(tmp_path):
    nib.save(nib.Nifti1Image(LABELS[0] / 2, AFFINE), tmp_path / "a.nii")
    twice, lines = segments(("LV", 0, 1), ("left ventricle", 0, 2)), placed(LPS)
    cases = {
        "holds fractions": tmp_path / "a.nii",
        "is empty": save_nrrd(tmp_path / "b.seg.nrrd", np.zeros((1, 1, 1)), lines + twice),
        "two labels for the left ventricle": save_nrrd(tmp_path / "c.seg.nrrd", LABELS[0], lines + twice),
        "damaged": save_nrrd(tmp_path / "d.seg.nrrd", LABELS[0], lines + segments(("LV", 3, 1))),
    }
    for message, path in cases.items():
        with pytest.raises(ReconError, match=message):
            read_label_map(path)
