"""How far a training has come: its checkpoint, ``training.json``, and its logs."""

import logging
from copy import deepcopy
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

from torch import Tensor
from torch.optim import Optimizer

from recon.io.tables import write_table
from recon.jobs.folder import OutputFolder
from recon.learning.settings import TARGET_SECTIONS, Training, TrainSettings
from recon.learning.tensors import decoded, encoded
from recon.learning.weights import WeightModel
from recon.migrations import settings as releases
from recon.report.losses import write_events, write_loss_curves
from recon.versions import VERSIONS
from recon.workflows.run.ledger import Ledger
from recon.workflows.run.writing import write_config

log = logging.getLogger(__name__)

FILES = ("training.json", "config.yaml", "losses.csv", "losses.png", "best.json", "weights.json")
_EVENTS = "tensorboard"
# They change no epoch, so a training can be continued with others.
_FREE_KEYS = ("epochs", "patience", "keep", "cache_folder")


class Progress:
    """The record so far, and the model of its best epoch.

    Attributes
    ----------
    record
        The subjects on each side, the baseline's loss, and a row for each of the ``epochs``.
    """

    def __init__(self, model: WeightModel, optimiser: Optimizer) -> None:
        self._model, self._optimiser = model, optimiser
        self.record: dict[str, Any] = {}
        self._best: dict[str, Tensor] = {}

    @property
    def epochs(self) -> list[dict[str, Any]]:
        return self.record.setdefault("epochs", [])

    def add_epoch(self, training: float, validation: float) -> None:
        epoch = len(self.epochs)
        log.info("Epoch %d: training loss %.4g, validation loss %.4g.", epoch, training, validation)
        if epoch <= 1 or validation < self.epochs[self.record["best_epoch"]]["validation_loss"]:
            self.record["best_epoch"], self._best = epoch, deepcopy(self._model.state_dict())
        self.epochs.append({"epoch": epoch, "training_loss": training, "validation_loss": validation})

    def is_over(self, design: Training) -> bool:
        done = len(self.epochs) - 1
        return done >= design.epochs or done - self.record["best_epoch"] >= (design.patience or design.epochs)

    def save_best(self, path: Path) -> None:
        last = deepcopy(self._model.state_dict())
        self._model.load_state_dict(self._best)
        self._model.save(path)
        self._model.load_state_dict(last)

    def stored(self) -> dict[str, Any]:
        states = {"model": self._model.state_dict(), "optimizer": self._optimiser.state_dict()["state"]}
        return {"record": self.record} | encoded(states | {"best": self._best})

    def restore(self, stored: dict[str, Any]) -> None:
        self.record = stored["record"]
        states = self._of_version_1(stored) if stored["format_version"] == 1 else decoded(stored)
        self._model.load_state_dict(states["model"])
        of_parameters = {int(index): each for index, each in states["optimizer"].items()}
        self._optimiser.load_state_dict(self._optimiser.state_dict() | {"state": of_parameters})
        self._best = states["best"]

    def _of_version_1(self, stored: dict[str, Any]) -> dict[str, Any]:
        """It held only the last epoch, and each parameter beside the optimiser's state of it."""
        self.record["best_epoch"] = len(self.epochs) - 1
        model, optimiser = deepcopy(self._model.state_dict()), {}
        pairs = zip(self._model.named_parameters(), stored["parameters"], strict=True)
        for index, ((name, parameter), held) in enumerate(pairs):
            optimiser[index] = {key: parameter.new_tensor(each) for key, each in held.items()}
            model[name] = optimiser[index].pop("value")
        return {"model": model, "optimizer": optimiser, "best": model}


class TrainingFolder:
    """Only the leading process opens one."""

    def __init__(self, folder: OutputFolder, inputs: list[Path], settings: TrainSettings) -> None:
        self._folder, self._overwrite = folder, settings.output.overwrite
        folder.claim([*FILES, _EVENTS])
        unfree = replace(settings.training, **{key: getattr(Training, key) for key in _FREE_KEYS})
        choices, first = settings.choices(), releases.first_choices(replace(settings, training=unfree))
        if self._overwrite:
            first = None
        for each in filter(None, (choices, first)):
            _leave_out_what_is_free(each)
        self.ledger = Ledger(folder.path / "training.json", VERSIONS["training"], inputs, choices, first)
        folder.note_inputs(self.ledger.inputs)

    def read(self, progress: Progress) -> dict[str, Any] | None:
        """The checkpoint, once it has been found to fit."""
        if self._overwrite or not any(
            (self._folder.path / name).exists() for name in ("training.json", "weights.json")
        ):
            return None
        with self.ledger.reading() as stored:
            try:
                progress.restore(stored)
            except RuntimeError as error:
                raise ValueError(error) from error
            log.info("Resuming after epoch %d.", len(progress.epochs) - 1)
            return stored

    def write_epoch(
        self, progress: Progress, settings: TrainSettings, rate: float, pictures: dict[str, Tensor]
    ) -> None:
        row = progress.epochs[-1]
        with self._folder.drafts(() if row["epoch"] else self._folder.listed()) as drafts:
            self.ledger.write(drafts, **progress.stored())
            self._write_logs(drafts, progress, settings)
            progress.save_best(drafts / "best.json")
            scalars = {name: row[name] for name in ("training_loss", "validation_loss")} | {
                "learning_rate": rate
            }
            write_events(
                drafts / _EVENTS, int(row["epoch"]), scalars, {k: v.numpy() for k, v in pictures.items()}
            )

    def write_result(self, progress: Progress, model: WeightModel, settings: TrainSettings) -> None:
        with self._folder.drafts() as drafts:
            self._write_logs(drafts, progress, settings)
            (progress.save_best if settings.training.keep == "best" else model.save)(drafts / "weights.json")

    def _write_logs(self, drafts: Path, progress: Progress, settings: TrainSettings) -> None:
        write_config(drafts / "config.yaml", settings.for_repeating())
        write_table(drafts / "losses.csv", progress.epochs)
        write_loss_curves(drafts / "losses.png", progress.epochs, *baseline_of(progress.record))


def baseline_of(record: dict[str, Any]) -> tuple[str, float]:
    if "regularizer_loss" in record:
        return "the regulariser alone", record["regularizer_loss"]
    return "the paper's weights", record["paper_weights_loss"]


def _leave_out_what_is_free(choices: dict[str, Any]) -> None:
    """And what came after the second release, while it has its default."""
    names = [each.name for each in fields(Training)]
    for key in names[names.index("body") + 1 :]:
        if choices["training"].get(key) == getattr(Training, key):
            choices["training"].pop(key, None)
    for key in _FREE_KEYS:
        choices["training"].pop(key, None)
    for name in TARGET_SECTIONS:
        if not choices.get(name):
            choices.pop(name, None)
