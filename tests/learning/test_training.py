import base64
import json

import pytest
import safetensors.torch
import torch

import recon
from recon.io.formats.mrd.hdf5 import write_scan
from recon.learning import TrainSettings, train
from recon.learning.features import features
from recon.learning.subjects import find_scans
from recon.learning.tensors import from_bytes, to_bytes
from recon.learning.weights import WeightModel
from recon.settings import HeartSettings
from recon.simulation import FrameSettings, simulate_frames
from recon.solvers import Regularizer
from recon.workflows.config.composing import load_settings
from tests.ball import ball_scan, quick_settings
from tests.dense import relative_error

SMALL = ["matrix=12", "simulation.cardiac_frames=3", "simulation.respiratory_frames=2"]
SMALL += ["training.subjects=[1,3]", "training.iterations=5", "training.sampling_ratio=[0.5]"]


def trained(out, *words, scans=None):
    train(out, load_settings(TrainSettings, [*SMALL, *words]), scans)
    return json.loads((out / "training.json").read_text())["record"]


def frames(noise, ratio=0.5):
    shape = {"cardiac_frames": 3, "respiratory_frames": 2, "readout_oversampling": 1}
    return simulate_frames(FrameSettings(subject=5, matrix=12, noise=noise, sampling_ratio=ratio, **shape))


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["implicit", "unrolled"])
def test_learned_weights_help_a_subject_that_training_never_saw(mode, tmp_path):
    record = trained(
        tmp_path, "training.noise=[0.15,0.2]", "training.epochs=4", f"training.mode={mode}", "heart.box=false"
    )
    assert sorted(record["training"] + record["validation"]) == ["subject1", "subject3"]
    assert record["epochs"][-1]["validation_loss"] < record["epochs"][0]["validation_loss"]
    assert len((tmp_path / "losses.csv").read_text().splitlines()) == 6
    scan, truth = frames(0.2)
    default, learned = (
        relative_error(
            recon.reconstruct(
                scan, quick_settings(weights_file=file, heart=HeartSettings(box=False))
            ).image.abs(),
            truth.image(),
        )
        for file in (None, str(tmp_path / "weights.json"))
    )
    assert learned < 0.95 * default


@pytest.mark.slow
def test_a_continued_training_ends_as_an_unbroken_one(tmp_path):
    words = "training.model=network", "training.noise=[0.01,0.2]"
    trained(tmp_path / "whole", *words, "training.epochs=2")
    trained(tmp_path / "parts", *words, "training.epochs=1")
    trained(tmp_path / "parts", *words, "training.epochs=2")
    whole, parts = (WeightModel.load(tmp_path / name / "weights.json") for name in ("whole", "parts"))
    torch.testing.assert_close(whole.state_dict(), parts.state_dict())
    assert not torch.allclose(whole(whole.lowest), whole(whole.highest), rtol=1e-3)
    assert torch.equal(whole(whole.highest + 5), whole(whole.highest))
    with pytest.raises(recon.ReconError, match="other settings"):
        trained(tmp_path / "parts", *words, "training.seed=1")


def test_a_folder_of_scans_trains_on_held_out_spokes(tmp_path):
    (tmp_path / "scans").mkdir()
    write_scan(tmp_path / "scans/a.h5", ball_scan(radius=40))
    with pytest.raises(recon.ReconError, match="at least two"):
        trained(tmp_path / "out", scans=tmp_path / "scans")
    write_scan(tmp_path / "scans/b.h5", ball_scan(radius=60))
    record = trained(tmp_path / "out", "training.epochs=1", "matrix=null", scans=tmp_path / "scans")
    assert sorted(record["training"] + record["validation"]) == ["a.h5", "b.h5"]
    weights = WeightModel.load(tmp_path / "out/weights.json").regularizer(torch.zeros(3))
    assert weights.spatial != pytest.approx(Regularizer().spatial)
    assert weights.cardiac == pytest.approx(Regularizer().cardiac)  # one frame says nothing about it


def test_the_features_follow_the_noise_and_the_sampling():
    def of(noise, ratio):
        scan = frames(noise, ratio).scan
        prepared = recon.prepare(scan, recon.gate(scan))
        return features(prepared).exp(), prepared.scale

    (sparse, scale), (dense, _) = of(1, 0.1), of(1, 0.3)
    assert sparse[0].item() * scale == pytest.approx(1, rel=0.15)
    assert dense[1] > 1.5 * sparse[1]


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ("regularizer: {}", "no learned weights"),
        ("[]", "no learned weights"),
        ('{"format_version": 5}', "later"),
    ],
)
def test_a_file_that_holds_no_weights_is_named(text, named, tmp_path):
    (tmp_path / "w.json").write_text(text)
    with pytest.raises(recon.ReconError, match=named):
        WeightModel.load(tmp_path / "w.json")


def test_weights_of_format_1_open(tmp_path):
    parameters = {"logarithms": [0, -1, -2], "lowest": [0] * 3, "highest": [0] * 3}
    stored = {"format_version": 1, "model": "fixed", "temporal": "l2", "parameters": parameters}
    (tmp_path / "w.json").write_text(json.dumps(stored), "utf-8-sig")
    weights = WeightModel.load(tmp_path / "w.json").regularizer(torch.zeros(3))
    assert (weights.temporal, weights.weights()) == ("l2", pytest.approx((1, 0.367879, 0.135335), rel=1e-5))


@pytest.mark.slow
def test_weight_maps_are_learned_continued_and_used(tmp_path):
    words = "training.model=maps", "training.noise=[0.2]", "training.iterations=3", "regularizer=isotropic_tv"
    trained(tmp_path, *words, "training.epochs=1")
    record = trained(tmp_path, *words, "training.epochs=2")
    assert record["epochs"][2]["validation_loss"] < record["epochs"][0]["validation_loss"]
    model = recon.build_model(frames(0.2).scan, recon.RunSettings(weights_file=tmp_path / "weights.json"))
    assert model.regularizer.spatial_penalty == "isotropic"
    factor = model.terms()[0].weight / model.regularizer.spatial
    assert factor.shape == (12, 12, 12)
    assert 1 / 21 < factor.min() < 0.999 * factor.max() < 21


def test_a_matrix_for_each_axis_must_be_a_cube_to_be_simulated():
    settings = load_settings(
        TrainSettings, [*SMALL, "matrix=[8,8,8]", "training.noise=[0.1]", "heart.find=false"]
    )
    assert find_scans(settings, None)[0].load()[0].geometry.matrix == (8, 8, 8)
    with pytest.raises(recon.ReconError, match="Give one number"):
        find_scans(load_settings(TrainSettings, ["matrix=[8,8,12]"]), None)


def test_a_file_that_declares_a_huge_network_is_refused_before_it_is_built(tmp_path, monkeypatch):
    network = {"_target_": "recon.learning.CineDenoiser", "channels": 3000, "layers": 100}
    WeightModel("penalty", Regularizer()).save(path := tmp_path / "w.json")
    path.write_text(json.dumps(json.loads(path.read_text()) | {"network": network}))
    filled = []
    monkeypatch.setattr(torch.nn.init, "kaiming_uniform_", lambda x, **_: filled.append(x.numel()))
    with pytest.raises(recon.ReconError, match="far larger network"):
        WeightModel.load(path)
    assert sum(filled) < 2e6


def test_large_and_complex_parameters_come_back_bit_for_bit(tmp_path):
    config = {"_target_": "torch.nn.Linear", "in_features": 100, "out_features": 50}
    WeightModel("denoiser", Regularizer(), config).save(path := tmp_path / "w.json")
    stored = safetensors.torch.load(base64.b64decode(json.loads(path.read_text())["safetensors"]))
    assert torch.equal(stored["network.weight"], WeightModel.load(path).network.weight)
    tensors = {
        "a": torch.randn(3, 2, dtype=torch.complex128).T.conj(),
        "b": torch.tensor(3),
        "c": torch.ones(0),
    }
    torch.testing.assert_close(from_bytes(to_bytes(tensors)), tensors, rtol=0, atol=0)
