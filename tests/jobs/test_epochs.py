"""A training's weights are those of the epochs that were asked for, whatever its folder held before."""

import json
import shutil
from functools import partial

import pytest

from recon import ReconError
from recon.learning import TrainSettings, train
from recon.workflows.config.composing import load_settings
from tests.jobs.test_contract import result
from tests.jobs.test_users_files import RUN, write_ball


def trained(home, settings, out, epochs, overwrite=False, is_killed=False):
    settings.training.epochs, settings.output.overwrite = epochs, overwrite
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("recon.workflows.train.folder.write_loss_curves", lambda *_: None)
        if not is_killed:
            return outcome(train(out, settings, home / "scans").parent)
        patch.delattr("recon.workflows.train.folder.TrainingFolder.write_result")
        with pytest.raises(AttributeError, match="write_result"):
            train(out, settings, home / "scans")


def outcome(out):
    return json.loads((out / "weights.json").read_text())["parameters"], len(list(out.glob("tensorboard/*")))


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    return tmp_path_factory.mktemp("epochs")


@pytest.fixture(scope="module")
def training(home):
    """It leaves unbroken trainings of one epoch and of two in ``home``."""
    for radius in (40, 50):
        write_ball(home / f"scans/{radius}.npz", radius)
    words = "training.iterations=1", "training.keep=last", f"training.cache_folder={home / 'cache'}"
    training = partial(trained, home, load_settings(TrainSettings, [*RUN, *words]))
    assert training(home / "1", 1)[0] != training(home / "2", 2)[0]
    return training


@pytest.mark.parametrize("overwrite", [False, True], ids=["extended", "replaced"])
def test_a_killed_longer_training_is_not_published_for_a_shorter(training, home, overwrite, tmp_path):
    out = shutil.copytree(home / "1", tmp_path / "out")
    training(out, 3, overwrite, is_killed=True)
    assert training(out, 2, overwrite) == outcome(home / "2")


def test_epochs_are_taken_back_only_by_starting_again(training, home, tmp_path):
    training(killed := tmp_path / "killed", 2, is_killed=True)
    for out in shutil.copytree(home / "2", tmp_path / "finished"), killed:
        before = result(out)
        with pytest.raises(ReconError, match="gone beyond epoch 1"):
            training(out, 1)
        assert result(out) == before
    assert training(killed, 1, overwrite=True) == outcome(home / "1")
