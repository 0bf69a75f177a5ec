"""Children's hearts with congenital faults, beside the experts' outlines. Their beat is synthetic."""

from importlib import import_module
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from tests.workflows.run.test_measuring_cines import measure

pytestmark = pytest.mark.slow


def measured(shared, tmp_path, monkeypatch, number, given):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "phantoms")
    tool = import_module("whole_hearts")
    cine = tmp_path / "cine.nii"
    labels, affine, truth = tool.write_cine(shared / f"data/hvsmr/heart{number}.nii.gz", cine)
    chambers = measure(cine, *tool.hints(given, labels, affine, tmp_path))["chambers"]
    errors = {}
    for name, (full, ejection) in truth.items():
        if name in chambers:
            blood = chambers[name]["blood_volumes_ml"]
            errors[name] = abs(max(blood) / full - 1), abs(1 - min(blood) / max(blood) - ejection)
    return labels, chambers, errors


def test_a_drawn_frame_is_kept_and_carried_through_the_beat(shared, tmp_path, monkeypatch):
    labels, chambers, errors = measured(shared, tmp_path, monkeypatch, 46, "frame")
    assert np.max([errors["lv"], errors["rv"]]) < 0.03
    assert len(chambers) == 6 and all(each["reliable"] for each in chambers.values())
    written = np.asarray(nib.load(tmp_path / "out/chambers.nii.gz").dataobj)[..., 0]
    np.testing.assert_array_equal(written * (written < 7), labels * (labels < 7))
    # What the ventricles eject, the atria take in.
    assert all(np.argmax(chambers[name]["volumes_ml"]) == 3 for name in ("la", "ra"))


def test_seeds_name_the_pools_of_a_mirrored_heart_with_a_septal_defect(shared, tmp_path, monkeypatch):
    _, chambers, errors = measured(shared, tmp_path, monkeypatch, 41, "seeds")
    for name in ("lv", "rv"):
        assert chambers[name]["reliable"] and np.less(errors[name], [0.2, 0.05]).all()


@pytest.mark.parametrize("number", [22, 57], ids=["hypoplastic left ventricle", "single ventricle"])
def test_unaided_no_other_pool_is_called_a_reliable_ventricle(shared, tmp_path, monkeypatch, number):
    labels, chambers, _ = measured(shared, tmp_path, monkeypatch, number, "none")
    for label, name in enumerate(("lv", "rv"), 1):
        if name in chambers and chambers[name]["reliable"]:
            assert max(chambers[name]["blood_volumes_ml"]) == pytest.approx(
                (labels == label).sum() / 1e3, 0.25, 2
            )
    assert chambers
