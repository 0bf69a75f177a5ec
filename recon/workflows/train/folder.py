"""A training's folder. Finished weights stay there until those that replace them are finished too."""

import json
import logging
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

from torch import Tensor

from recon.errors import ReconError
from recon.io.files import read_json
from recon.io.tables import write_table
from recon.jobs.folder import START_AGAIN, OutputFolder, of_another_job, owned
from recon.jobs.identity import Input, JobIdentity
from recon.learning.settings import TrainSettings
from recon.learning.tensors import from_bytes, to_bytes
from recon.learning.weights import WeightModel
from recon.migrations.formats import upgraded
from recon.migrations.jobs import begun_training
from recon.report.losses import write_events, write_loss_curves
from recon.report.run_folder import blaming
from recon.versions import VERSIONS
from recon.workflows.run.writing import write_config
from recon.workflows.train.progress import Progress, States, baseline_of

log = logging.getLogger(__name__)

WEIGHTS = "weights.json"
_RECORD, _TENSORS, _EVENTS = "training.json", "training.safetensors", "tensorboard"
_FILES = (_RECORD, _TENSORS, _EVENTS, WEIGHTS, "config.yaml", "losses.csv", "losses.png", "best.json")
# They change no epoch, so a training can be continued with others.
_FREE_KEYS = ("epochs", "patience", "keep", "cache_folder")
_AGAIN = "add output.overwrite=true"


class TrainingFolder:
    """Only the leading process opens one. It restores the ``progress`` of the same job.

    Attributes
    ----------
    settings
        Those that the training goes on with.
    stored
        What the progress was restored from, if it was.
    """

    def __init__(
        self,
        stack: ExitStack,
        out: Path,
        settings: TrainSettings,
        scans: list[Input],
        others: list[Input],
        progress: Progress,
    ) -> None:
        self._out = self._epochs = folder = stack.enter_context(owned(out, "training"))
        self._progress, self._job, self.settings = progress, _job_of(settings, scans + others), settings
        self.stored: tuple[dict[str, Any], States] | None = None
        self._replaces, design = False, settings.training
        folder.claim(_FILES)
        is_finished = bool(folder.listed(WEIGHTS))
        if not (is_finished or folder.listed(_RECORD)):
            return
        is_unfinished_self = folder.job and not is_finished and not self._job.differences(folder.job)
        if settings.output.overwrite:
            self._replaces = not (is_unfinished_self and self._restore(folder))
        elif not self._restore(folder, scans):
            raise ReconError(
                f"{out} holds a training that has gone beyond epoch {design.epochs}. Raise training.epochs "
                f"to go on from it, or {_AGAIN} to start again."
            )
        if self._replaces or (is_finished and not progress.is_over(design)):
            self._epochs = stack.enter_context(folder.draft(self._job))
            if self._epochs.listed(_RECORD) and not self._restore(self._epochs):
                with self._epochs.publishing(self._epochs.listed()):
                    log.info("Dropping an unfinished training that went beyond epoch %d.", design.epochs)
        if self.stored:
            log.info("Resuming after epoch %d.", len(progress.epochs) - 1)

    def write_epoch(self, rate: float, pictures: dict[str, Tensor]) -> None:
        row, (skeleton, tensors) = self._progress.epochs[-1], _flattened(self._progress.states())
        record = {"format_version": VERSIONS["training"], "record": self._progress.record, "states": skeleton}
        scalars = {name: row[name] for name in ("training_loss", "validation_loss")} | {"learning_rate": rate}
        with self._epochs.publishing(() if row["epoch"] else self._epochs.listed(), self._job) as new:
            (new / _RECORD).write_text(json.dumps(record, indent=1), "utf-8")
            (new / _TENSORS).write_bytes(to_bytes(tensors))
            self._write_logs(new)
            self._progress.save_best(new / "best.json")
            write_events(new / _EVENTS, row["epoch"], scalars, {k: v.numpy() for k, v in pictures.items()})

    def write_result(self, model: WeightModel) -> None:
        outdated = self._out.listed() if self._replaces else []
        with self._out.completing(self._epochs, outdated, self._job) as new:
            self._write_logs(new)
            (self._progress.save_best if self.settings.training.keep == "best" else model.save)(new / WEIGHTS)

    def _write_logs(self, folder: Path) -> None:
        epochs = self._progress.epochs
        write_config(folder / "config.yaml", self.settings.for_repeating())
        write_table(folder / "losses.csv", epochs)
        write_loss_curves(folder / "losses.png", epochs, *baseline_of(self._progress.record))

    def _restore(self, folder: OutputFolder, scans: list[Input] | None = None) -> bool:
        """False if it has more epochs than are asked for. With ``scans``, it may yet be another job's."""
        if not (path := folder.path / _RECORD).exists():
            raise ReconError(f"{folder.path} cannot be continued, as its {_RECORD} is gone. {START_AGAIN}")
        with blaming(path, _AGAIN):
            stored, file = upgraded("training", read_json(path), path), folder.path / _TENSORS
            if scans is not None:
                self._require_same(stored, scans)
            if len(stored["record"]["epochs"]) - 1 > self.settings.training.epochs:
                return False
            tensors = from_bytes(file.read_bytes()) if file.exists() else {}
            self.stored = stored["record"], _nested(stored["states"], tensors)
            try:
                self._progress.restore(*self.stored)
            except RuntimeError as error:
                raise ValueError(error) from error
        return True

    def _require_same(self, stored: dict[str, Any], scans: list[Input]) -> None:
        if begun := begun_training(self._out.path, stored, self.settings, scans):
            self.settings = begun
        elif self._out.job:
            self._out.require_same(self._job)
        else:
            raise of_another_job(self._out.path)


def _job_of(settings: TrainSettings, inputs: list[Input]) -> JobIdentity:
    job = JobIdentity.of(settings, inputs)
    design = {key: each for key, each in job.settings["training"].items() if key not in _FREE_KEYS}
    return replace(job, settings=job.settings | {"training": design})


def _flattened(states: States) -> tuple[Any, dict[str, Tensor]]:
    """The states with ``{"tensor": name}`` in place of each tensor, and the tensors by those names."""
    tensors = dict[str, Tensor]()

    def skeleton(tree: Any, name: str) -> Any:
        if isinstance(tree, dict):
            return {key: skeleton(each, f"{name}/{key}") for key, each in tree.items()}
        if isinstance(tree, list | tuple):
            return [skeleton(each, f"{name}/{index}") for index, each in enumerate(tree)]
        if isinstance(tree, Tensor):
            tensors[name] = tree
            return {"tensor": name}
        return tree

    return skeleton(states, ""), tensors


def _nested(tree: Any, tensors: dict[str, Tensor]) -> Any:
    if isinstance(tree, list):
        return [_nested(each, tensors) for each in tree]
    if not isinstance(tree, dict):
        return tree
    if isinstance(tree.get("tensor"), str):
        return tensors[tree["tensor"]]
    return {key: _nested(each, tensors) for key, each in tree.items()}
