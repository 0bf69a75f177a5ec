"""The outlines beside an expert's, and on a chest from CT whose true volumes are known."""

import subprocess
import sys
from importlib import import_module
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from nibabel.affines import apply_affine, from_matvec

from recon.errors import ReconError
from recon.evaluation import function_from_point, network
from recon.evaluation.findings import outlined

pytestmark = pytest.mark.slow


def acdc(shared, number):
    cine, labels = (nib.load(shared / f"data/acdc/patient{number:03}{end}.nii.gz") for end in ("", "_labels"))
    return np.moveaxis(cine.get_fdata(), -1, 0), cine.affine, np.moveaxis(labels.get_fdata(), -1, 0) == 3


@pytest.mark.parametrize(
    "number", [5, 31, 45, 61, 91], ids=["dilated", "thick", "infarcted", "normal", "right"]
)
def test_measured_cines_against_an_experts_outlines(shared, number):
    cine, affine, expert = acdc(shared, number)
    function = function_from_point(cine, affine)
    full, empty = expert.sum(axis=(1, 2, 3)) * abs(np.linalg.det(affine)) / 1e3
    assert function.end_diastolic_ml == pytest.approx(full, rel=0.15)
    assert function.ejection_fraction == pytest.approx(1 - empty / full, abs=0.08)
    own = function.cavities[0].mask(cine.shape[1:], affine)
    assert 2 * (own & expert[0]).sum() / (own.sum() + expert[0].sum()) > 0.9
    assert function.cavities[0].blood_ml < 0.95 * function.end_diastolic_ml


@pytest.mark.parametrize("number", [61, 91], ids=["normal", "enlarged"])
def test_the_right_ventricle_and_the_mass_against_an_experts(shared, number):
    cine, affine, _ = acdc(shared, number)
    labels = nib.load(shared / f"data/acdc/patient{number:03}_labels.nii.gz").get_fdata()
    right, wall = ((labels == n).sum(axis=(0, 1, 2)) * abs(np.linalg.det(affine)) / 1e3 for n in (1, 2))
    parts = outlined(cine, [], affine).parts
    full, empty = parts["rv"].beat.volumes_ml
    assert full == pytest.approx(right[0], rel=0.15) and not parts["rv"].beat.doubts
    assert empty / full == pytest.approx(right[1] / right[0], abs=0.12)
    assert parts["lv_wall"].beat.volumes_ml[0] == pytest.approx(wall[0], rel=0.25)


@pytest.mark.parametrize("kept", [np.s_[..., :5], np.s_[..., 4:]], ids=["apex", "base"])
def test_a_stack_that_lacks_an_end_is_flagged(shared, kept):
    cine, affine, _ = acdc(shared, 61)
    assert "cut off" in function_from_point(cine[kept], affine).doubts[0]


def test_a_processor_without_bfloat16_gives_the_same_volumes(shared, monkeypatch):
    volumes = []
    for dtype in (network.torch.float32, network.torch.bfloat16)[: 1 + (network._precision().itemsize == 2)]:
        monkeypatch.setattr(network, "_precision", lambda dtype=dtype: dtype)
        volumes.append(function_from_point(*acdc(shared, 61)[:2]).volumes_ml)
    if len(volumes) < 2:
        pytest.skip("this processor has no bfloat16")
    np.testing.assert_allclose(*volumes, rtol=0.01)


def test_a_childs_heart_on_the_right_from_any_point_in_it_and_from_none(shared, monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "phantoms")
    scan = import_module("patient_scan")
    patient = scan.Patient(shared / "data/chest/adult.npz", 0.7, True, 0.55, 0.58, 64)
    axes = [(np.arange(64) - 32) * 220 / 64] * 3  # LPS
    cine, shares, _ = scan.true_frames(patient, 64, axes, 0, [0, 1])
    affine, truth = (
        from_matvec(np.diag([-1, -1, 1]) * 220 / 64, [110, 110, -110]),
        scan.true_function(patient),
    )
    function = function_from_point(cine, affine)
    full, empty = (cavity.blood_ml for cavity in function.cavities)
    assert function.reliable
    assert np.ptp(function.volumes_ml) == pytest.approx(truth["true_stroke_volume_ml"], rel=0.1)
    assert 1 - empty / full == pytest.approx(truth["true_ejection_fraction"], abs=0.03)
    apical = (patient.apex - patient.base) * [-1, -1, 1]
    assert function.cavities[0].long_axis @ apical > 0.95 * np.linalg.norm(apical)
    for index in np.random.default_rng(0).choice(np.argwhere(shares[0, 0] > 0.9), 3):
        again = function_from_point(cine, affine, apply_affine(affine, index))
        np.testing.assert_allclose(again.volumes_ml, function.volumes_ml, rtol=0.01)
    with pytest.raises(ReconError, match=r"No bright cavity .* There seems to be one at [12]\d\."):
        function_from_point(cine, affine, [-30, -10, -62])  # the liver


@pytest.mark.parametrize("kind", network.FOLDS)
def test_a_training_repeats_itself_and_writes_weights_like_those_that_ship(shared, tmp_path, kind):
    if not hasattr(network.torch.optim, "Muon"):
        pytest.skip("training needs torch 2.9")
    (shapes := tmp_path / "shapes").mkdir()
    (shapes / "heart.nii.gz").symlink_to(shared / "data/hvsmr/shapes/heart53_labels.nii.gz")
    script = Path(__file__).parents[2] / "scripts/outliner"
    for name in ("first.npz", "second.npz"):
        subprocess.run(
            [sys.executable, script, kind, shapes, "--steps", "3", "--out", tmp_path / name], check=True
        )
    paths = tmp_path / "first.npz", tmp_path / "second.npz", Path(network.__file__).with_name(f"{kind}.npz")
    first, second, shipped = (dict(np.load(path)) for path in paths)
    np.testing.assert_equal(first, second)
    assert {key: each.shape for key, each in first.items()} == {
        key: each.shape for key, each in shipped.items()
    }
    assert all(np.isfinite(each).all() for each in first.values())
