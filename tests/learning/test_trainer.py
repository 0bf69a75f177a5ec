"""A user's own network, from a config to a run."""

import json
import shutil
import signal
import struct
import subprocess
import sys
import weakref
from dataclasses import replace
from pathlib import Path

import nibabel
import numpy as np
import pytest
import torch
from tensorboardX.proto.event_pb2 import Event

import recon
from recon.io.formats.mrd.hdf5 import write_scan
from recon.learning import TrainSettings, cache, train
from recon.learning.losses import Example
from recon.learning.weights import WeightModel
from recon.solvers import VPAL, Regularizer
from recon.solvers.checkpoint import Checkpoint
from recon.workflows.config.composing import load_settings
from recon.workflows.train import preparing, training
from recon.workflows.train.preparing import prepare
from tests.ball import ball_scan, quick_settings
from tests.dense import relative_error
from tests.jobs.test_contract import result
from tests.learning import mine
from tests.learning.test_training import frames
from tests.migrations.test_releases import SCAN, WORDS
from tests.workflows.test_cli import finish, image, launch
from tests.workflows.test_cli import recon as command

ROOT = Path(__file__).parents[2]
PLAIN = [
    "output.progress=false",
    "corrections.delays=false",
    "corrections.screening=false",
    "heart.find=false",
]
PLAIN += ["corrections.outside=false", "corrections.motion=false", "solver.max_iterations=6"]
DENOISER = ["training.model=denoiser", "network._target_=tests.learning.mine.Small", "training.iterations=2"]
KILLED_IN_EPOCH_3 = """
import signal, sys
from recon.workflows.cli import main
from recon.workflows.train.progress import Progress

add = Progress.add_epoch
Progress.add_epoch = lambda own, *row: add(own, *row) if len(own.epochs) < 3 else signal.raise_signal(9)
main(sys.argv[1:])
"""


def noisy_ball(radius, sigma=3e3, **others):
    scan = ball_scan(radius=radius, spokes=300, **others)
    noise = sigma * np.random.default_rng(radius).normal(size=(*scan.samples.shape, 2)).view(complex)[..., 0]
    return replace(scan, samples=(scan.samples + noise).astype("c8"))


@pytest.fixture(scope="module")
def scans(tmp_path_factory):
    folder = tmp_path_factory.mktemp("scans")
    for radius in (40, 50, 60):
        write_scan(folder / f"ball{radius}.h5", noisy_ball(radius))
    np.savez(folder / "ball40.truth.npz", radius=40)
    return folder


@pytest.fixture(scope="module")
def usual(tmp_path_factory):
    return [*PLAIN, f"training.cache_folder={tmp_path_factory.mktemp('cache')}", "training.epochs=2"]


@pytest.fixture
def trained(scans, usual, tmp_path):
    def run(*words, out="out", folder=scans):
        train(tmp_path / out, load_settings(TrainSettings, [*usual, *words]), folder)
        return json.loads((tmp_path / out / "training.json").read_text())["record"]

    return run


def validation_losses(record):
    return [row["validation_loss"] for row in record["epochs"]]


def events(folder):
    for path in sorted(folder.glob("events.out.tfevents.*")):
        content = path.read_bytes()
        while content:
            (length,) = struct.unpack("<Q", content[:8])
            yield Event.FromString(content[12 : 12 + length])
            content = content[16 + length :]


def test_a_denoiser_in_the_working_folder_trains_and_is_used_by_a_run(
    scans, usual, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.path", [each for each in sys.path if each])
    shutil.copy(mine.__file__, "our_networks.py")
    Path("mine/network").mkdir(parents=True)
    Path("mine/network/small.yaml").write_text("_target_: our_networks.Small\nwidth: 2\n")
    words = ["--config-dir", "mine", "network=small", "training.model=denoiser", "training.iterations=3"]
    assert command("train", "-o", "learned", "--scans", scans, *usual, *words, "optimizer.lr=1e-2") == 0
    table = np.genfromtxt("learned/losses.csv", delimiter=",", names=True)
    assert table.dtype.names == ("epoch", "training_loss", "validation_loss")
    assert table["validation_loss"][-1] < table["validation_loss"][0]
    logged = [
        (each.step, value) for each in events(Path("learned/tensorboard")) for value in each.summary.value
    ]
    curve = [(step, value.simple_value) for step, value in logged if value.tag == "validation_loss"]
    assert np.allclose(curve, np.column_stack([table["epoch"], table["validation_loss"]]), rtol=1e-4)
    assert any(value.image.encoded_image_string.startswith(b"\x89PNG") for _, value in logged)

    capsys.readouterr()
    for out, more in (("plain", []), ("own", ["weights_file=learned/weights.json"])):
        assert command("run", scans / "ball50.h5", "-o", out, *PLAIN, "output.report=false", *more) == 0
    assert "lies outside" not in capsys.readouterr().err
    assert (
        relative_error(*(nibabel.load(f"{out}/image.nii.gz").get_fdata() for out in ("own", "plain"))) > 1e-3
    )
    assert recon.open_run("own").record["model"]["terms"][-1]["penalty"] == "Denoiser(Small, calls=2)"
    write_scan("louder.h5", noisy_ball(50, 3e4))
    assert command("run", "louder.h5", "-o", "louder", *PLAIN, "output.report=false", *more) == 0
    assert any("its noise is" in each for each in recon.open_run("louder").record["warnings"])


@pytest.mark.slow
def test_a_killed_training_and_one_in_two_processes_end_with_the_same_weights(
    trained, scans, usual, tmp_path, monkeypatch
):
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    words = [
        *DENOISER,
        "network.normalised=true",
        "training.batch=2",
        "training.patches=2",
        "training.clip=0.01",
    ]
    words += [
        "training.augment=true",
        "schedule=cosine",
        "optimizer=adamw",
        "training.epochs=6",
        "training.keep=last",
    ]
    trained(*words, out="whole")
    killed = [sys.executable, "-c", KILLED_IN_EPOCH_3, "train", "-o", tmp_path / "parts", "--scans", scans]
    assert subprocess.run([*killed, *usual, *words], capture_output=True).returncode == -signal.SIGKILL
    assert not (tmp_path / "parts/weights.json").exists()
    shutil.copytree(tmp_path / "parts", tmp_path / "ranks")
    trained(*words, out="parts")
    own_cache = "training.cache_folder=null"
    finish(launch("train", "-o", tmp_path / "ranks", "--scans", scans, *usual, *words, own_cache, ranks=2))
    whole, parts, ranks = (
        WeightModel.load(tmp_path / name / "weights.json") for name in ("whole", "parts", "ranks")
    )
    assert whole.network.layers[1].running_mean.any()
    for other in (parts, ranks):
        torch.testing.assert_close(other.state_dict(), whole.state_dict(), rtol=1e-4, atol=1e-6)


def test_the_best_epoch_is_kept_and_patience_ends_the_training(trained, tmp_path, monkeypatch):
    losses, saved = iter([9, 9, 5, 4, 3, 3.5, 3.2, 1]), []

    def scripted(learner, *_, **__):
        saved.append({key: each.clone() for key, each in learner.model.state_dict().items()})
        return next(losses), {}

    monkeypatch.setattr(training, "mean_loss", scripted)
    record = trained(
        *DENOISER, "training.iterations=0", "training.epochs=9", "training.patience=2", "schedule=plateau"
    )
    assert (validation_losses(record), record["best_epoch"]) == ([5, 4, 3, 3.5, 3.2], 2)
    torch.testing.assert_close(
        WeightModel.load(tmp_path / "out/weights.json").state_dict(), saved[4], rtol=0, atol=0
    )
    trained(*DENOISER, "training.iterations=0", "training.epochs=4", "training.keep=last", "schedule=plateau")
    torch.testing.assert_close(
        WeightModel.load(tmp_path / "out/weights.json").state_dict(), saved[6], rtol=0, atol=0
    )


def test_a_step_of_plain_descent_is_the_rate_times_the_clipped_gradient(trained, tmp_path):
    words = [
        "optimizer._target_=torch.optim.SGD",
        "optimizer.lr=0.5",
        "training.clip=1e-5",
        "training.batch=2",
    ]
    trained(*words, "training.epochs=1", "training.iterations=3")
    moved = (
        WeightModel.load(tmp_path / "out/weights.json").logarithms
        - WeightModel("fixed", Regularizer()).logarithms
    )
    assert moved.norm().item() == pytest.approx(0.5e-5, rel=0.01)


@pytest.mark.parametrize(
    "words",
    [
        "training.model=penalty training.iterations=3 optimizer.lr=0.2",
        "training.model=maps network._target_=tests.learning.mine.Maps training.iterations=3",
        "training.model=denoiser network.static_channels=4 network.channels=4 training.iterations=0 "
        "loss=reference",
        "training.iterations=3 loss._target_=torch.nn.L1Loss training.patch=[null,null,10,10,10]",
        "training.iterations=3 loss._target_=tests.learning.mine.Dark optimizer._target_=torch.optim.LBFGS "
        "optimizer.max_iter=2",
    ],
    ids=["penalty", "own maps", "cut short", "torch's loss on boxes", "own loss"],
)
def test_each_role_and_loss_lowers_the_validation_loss_and_is_deployed(words, trained, tmp_path):
    first, *later = validation_losses(trained(*words.split()))
    assert min(later) < first
    model = recon.build_model(noisy_ball(45), quick_settings(3, weights_file=tmp_path / "out/weights.json"))
    model.save(tmp_path / "model.npz")
    image = recon.load_model(tmp_path / "model.npz").solve().image
    with torch.no_grad():
        assert relative_error(VPAL(model.terms(), model.settings.solver)(model.data, model.x0), image) < 1e-4
    assert relative_error(image, model.solve(Regularizer(), x0=model.gridded).image) > 1e-5


def test_a_subjects_scans_stay_on_one_side_and_each_is_prepared_once(trained, scans, tmp_path, monkeypatch):
    for subject, names in (("anna", ("ball40", "ball50")), ("ben", ("ball60",))):
        (tmp_path / "cohort" / subject).mkdir(parents=True)
        for name in names:
            shutil.copy(scans / f"{name}.h5", tmp_path / "cohort" / subject)
    prepared, write = [], preparing._write
    monkeypatch.setattr(
        preparing, "_write", lambda scan, *rest: prepared.append(scan.name) or write(scan, *rest)
    )
    for epochs in (1, 2):
        words = "training.iterations=1", "training.cache_folder=null", f"training.epochs={epochs}"
        record = trained(*words, folder=tmp_path / "cohort")
    assert sorted(record["training"] + record["validation"]) == ["anna", "ben"]
    assert prepared == ["anna/ball40.h5", "anna/ball50.h5", "ben/ball60.h5"]


def test_no_scans_model_outlives_its_patch(trained, monkeypatch):
    loaded, alive, load = [], [], cache.load_model

    def counting(*arguments):
        alive.append(sum(each() is not None for each in loaded))
        model = load(*arguments)
        model.data.itself = model.data
        loaded.append(weakref.ref(model.data))
        return model

    monkeypatch.setattr(cache, "load_model", counting)
    trained("training.iterations=1", "training.epochs=1")
    assert len(alive) > 5 and not any(alive)


def test_a_box_of_some_frames_is_the_whole_problem_with_the_rest_held(tmp_path):
    settings = load_settings(TrainSettings, [*PLAIN, "holdout.share=0.3"])
    scan, needs = frames(0.1).scan, cache.Needs(True, False, True, False)
    prepare(
        training.TrainingScan("", "", [], {}, lambda: (scan, {}, None)), settings, needs, tmp_path / "scan"
    )
    cached = cache.CachedScan("", tmp_path / "scan", settings, needs)
    box, whole = (
        Example(cached, [2, 1, *sizes], np.random.default_rng(3), torch.device("cpu"))
        for sizes in ([5, 6, 7], [None] * 3)
    )
    whole._phases, whole._states = box._phases, box._states
    x, change = whole.solved.clone(), torch.randn(box.shape, dtype=torch.complex64)
    x[:, :, *box._box] += change
    residuals = [
        each.data.operator(own) - each.data.samples for each, own in ((box, box.solved + change), (whole, x))
    ]
    assert relative_error(*residuals) < 1e-4
    assert box.held_out_error(box.solved + change).item() == pytest.approx(
        whole.held_out_error(x).item(), rel=1e-4
    )


@pytest.mark.parametrize(
    ("words", "named"),
    [
        *(
            (
                f"training.model=denoiser {key}._target_=tests.learning.mine.NoModule",
                f"not a subclass of {base}",
            )
            for key, base in (
                ("network", "torch.nn.Module"),
                ("network.part", "torch.nn.Module"),
                ("loss", "torch.nn.Module"),
                ("optimizer", "torch.optim.Optimizer"),
                ("schedule", "torch.optim.lr_scheduler.LRScheduler"),
            )
        ),
        ("network=cine_denoiser", "Say what the network is"),
        ("training.model=denoiser network.chanels=3", "chanels"),
        (
            "training.model=denoiser network._target_=tests.learning.mine.Modulus",
            "must return a complex tensor",
        ),
        ("training.model=denoiser network=ridges", "Ridges fails on a complex tensor"),
        ("optimizer.lr=0.1 training.learning_rate=0.3", "both set the rate"),
        ("training.patch=[4,4,4]", "five sizes"),
    ],
)
def test_a_wrong_target_or_key_is_named_and_nothing_of_another_kind_is_called(words, named, trained):
    with pytest.raises(recon.ReconError, match=named):
        trained(*words.split())
    assert not mine.MADE


def test_a_weights_file_calls_only_a_torch_module_and_says_when_its_code_has_changed(tmp_path):
    WeightModel("denoiser", Regularizer(), {"_target_": "tests.learning.mine.Small"}).save(
        path := tmp_path / "w.json"
    )
    stored = json.loads(path.read_text())
    for network, named in (
        ({"_target_": "tests.learning.mine.NoModule"}, "not a subclass"),
        ({"_target_": "nowhere.Small"}, "cannot be built"),
        ({"_target_": "tests.learning.mine.Small", "width": 5}, "has changed since"),
    ):
        path.write_text(json.dumps(stored | {"network": network}))
        with pytest.raises(recon.ReconError, match=named):
            WeightModel.load(path)
    assert not mine.MADE


@pytest.mark.slow
def test_a_denoisers_run_is_the_same_in_two_processes_under_a_budget_and_after_a_break(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    torch.manual_seed(0)
    WeightModel("denoiser", Regularizer(), {"_target_": "tests.learning.mine.Small"}).save(
        tmp_path / "w.json"
    )
    words = [SCAN, *WORDS, *PLAIN, f"weights_file={tmp_path / 'w.json'}", "output.report=false"]
    process = launch("run", *words, "-o", tmp_path / "ranks", "memory_gb=1", ranks=2)
    assert command("run", *words, "-o", tmp_path / "whole") == 0
    save = Checkpoint.save

    def interrupted(self, problem, state, history):
        save(self, problem, state, history)
        if state.denoised and state.iteration == 3:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Checkpoint, "is_due", lambda *_: True)
        patch.setattr(Checkpoint, "save", interrupted)
        assert command("run", *words, "-o", tmp_path / "parts") != 0
    assert command("run", *words, "-o", tmp_path / "parts") == 0
    finish(process)
    for other in ("ranks", "parts"):
        assert relative_error(image(tmp_path / other), image(tmp_path / "whole")) < 1e-4


def test_a_training_that_is_extended_and_stopped_is_still_the_shorter_one(trained, tmp_path, monkeypatch):
    words, out = ["training.iterations=1", "training.keep=last"], tmp_path / "out"
    trained(*words, "training.epochs=1")
    before, end_epoch, ended = result(out), training.end_epoch, []

    def stopping(*arguments):
        end_epoch(*arguments)
        if (ended.append(1) or len(ended)) == 2:
            raise KeyboardInterrupt

    monkeypatch.setattr(training, "end_epoch", stopping)
    with pytest.raises(KeyboardInterrupt):
        trained(*words, "training.epochs=3")
    assert result(out) == before
    steps, step = [], training.step
    monkeypatch.setattr(training, "step", lambda *arguments: steps.append(1) or step(*arguments))
    assert len(trained(*words, "training.epochs=3")["epochs"]) == 4
    assert len(steps) == 2 and len(list(out.glob("tensorboard/*"))) == 4
