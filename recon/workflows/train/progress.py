"""How far a training has come: its record, its best epoch, and the states that it continues from."""

import logging
from copy import deepcopy
from pathlib import Path
from typing import Any

from torch import Tensor
from torch.optim import Optimizer

from recon.learning.settings import Training
from recon.learning.weights import WeightModel

log = logging.getLogger(__name__)


#: Those of the ``model``, of its ``best`` epoch and of the ``optimizer``.
States = dict[str, Any]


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

    def states(self) -> States:
        return {
            "model": self._model.state_dict(),
            "best": self._best,
            "optimizer": self._optimiser.state_dict()["state"],
        }

    def restore(self, record: dict[str, Any], states: States) -> None:
        """A model's state may also be a list of its parameters, in their order."""

        def named(state: dict[str, Tensor] | list[Tensor]) -> dict[str, Tensor]:
            if isinstance(state, dict):
                return state
            names = (name for name, _ in self._model.named_parameters())
            return deepcopy(self._model.state_dict()) | dict(zip(names, state, strict=True))

        self.record, self._best = record, named(states["best"])
        self._model.load_state_dict(named(states["model"]))
        of_parameters = {int(index): each for index, each in states["optimizer"].items()}
        self._optimiser.load_state_dict(self._optimiser.state_dict() | {"state": of_parameters})


def baseline_of(record: dict[str, Any]) -> tuple[str, float]:
    if "regularizer_loss" in record:
        return "the regulariser alone", record["regularizer_loss"]
    return "the paper's weights", record["paper_weights_loss"]
