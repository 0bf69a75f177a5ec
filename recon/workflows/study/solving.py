"""The arms that a subject still lacks, under both of the paper's protocols, each kept as a run."""

import hashlib
import logging
import time
from collections.abc import Callable
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from recon.evaluation import framewise_relative_error
from recon.evaluation.statistics import CONVERGENCE, EQUAL_ITERATIONS, PROTOCOLS
from recon.io import ReadSettings
from recon.io.nifti import Image
from recon.io.scan.raw import RawScan
from recon.jobs.folder import link
from recon.jobs.identity import fingerprint
from recon.learning.weights import with_weights
from recon.model.model import Model
from recon.runtime import machine
from recon.runtime.machine import collected_warnings
from recon.runtime.storage import Store
from recon.solvers import Measurements, Solution
from recon.workflows.building import build_model
from recon.workflows.run.folder import new_run
from recon.workflows.run.writing import save_solution
from recon.workflows.study.arms import Arms
from recon.workflows.study.idle_keys import idle_in_model
from recon.workflows.study.record import SubjectRecord
from recon.workflows.study.settings import Design, StudySettings
from recon.workflows.study.subjects import StudySubject

log = logging.getLogger(__name__)


_SUMMED = ("seconds", "processor_seconds", "transforms")


@torch.no_grad()
def run_protocols(
    model: Model, design: Design, truth: Image | None, keep: Callable[[str, Solution], None]
) -> dict[str, Any]:
    """Hand each protocol's solution to ``keep``, and return its figures and the ``history``."""
    settings = model.settings

    def with_iterations(count: int, progress: bool) -> Model:
        solver = replace(settings.solver, max_iterations=count, tolerance=0)
        output = replace(settings.output, progress=progress)
        return replace(model, settings=replace(settings, solver=solver, output=output))

    # Planning and compiling must count against no arm.
    with_iterations(1, False).solve(x0=model.gridded)
    watch = _Watch(design, model.data, _error_against(truth, model) if truth else None, keep)
    longest = max(design.max_iterations, design.equal_iterations)
    with_iterations(longest, settings.output.progress).solve(x0=model.start(), watch=watch)
    return watch.outcomes | {"history": watch.steps}


class _Watch:
    """Notes each iteration, and keeps the solution where a protocol ends. Its own work is not counted.

    Attributes
    ----------
    steps
        The figures after each iteration, with the costs summed up to there.
    outcomes
        Those of each protocol that has ended.
    """

    def __init__(
        self,
        design: Design,
        data: Measurements,
        error_of: Callable[[Store], float] | None,
        keep: Callable[[str, Solution], None],
    ) -> None:
        self._design, self._data, self._error_of, self._keep = design, data, error_of, keep
        self.steps: list[dict[str, Any]] = []
        self.outcomes: dict[str, Any] = {}
        self._since = 0.0, 0.0

    def __call__(self, solution: Solution) -> bool:
        if solution.history:
            self._note(solution)
        self._since = time.process_time(), self._data.transforms
        return len(self.outcomes) == len(PROTOCOLS)

    def _note(self, solution: Solution) -> None:
        latest, before = solution.history[-1], self.steps[-1] if self.steps else dict.fromkeys(_SUMMED, 0)
        costs = latest.seconds, time.process_time() - self._since[0], self._data.transforms - self._since[1]
        error = self._error_of(solution.frames) if self._error_of else None
        self.steps.append(
            {"objective": latest.objective, "relative_error": error, "change": latest.change}
            | {key: before[key] + cost for key, cost in zip(_SUMMED, costs, strict=True)}
        )
        design, count, ended = self._design, len(solution.history), {}
        if (
            count > 1
            and (latest.change if error is None else abs(error - before["relative_error"])) < design.tolerance
        ):
            ended[CONVERGENCE] = "converged"
        for protocol, limit in (
            (CONVERGENCE, design.max_iterations),
            (EQUAL_ITERATIONS, design.equal_iterations),
        ):
            if count == limit:
                ended.setdefault(protocol, "max_iterations")
        for protocol in [each for each in ended if each not in self.outcomes]:
            reason = "diverged" if solution.stop_reason == "diverged" else ended[protocol]
            as_run = solution.settings and replace(solution.settings, max_iterations=count)
            self._keep(protocol, replace(solution, stop_reason=reason, settings=as_run))
            self.outcomes[protocol] = self.steps[-1] | {"iterations": count, "stop_reason": reason}


def _error_against(truth: Image, model: Model) -> Callable[[Store], float]:
    """The relative error of the magnitude, with no fitted scale. A static image stands for every frame."""
    places = [place[::-1] for place in np.ndindex(truth.shape[::-1])]
    wanted = [np.ascontiguousarray(truth.frame(*place)) for place in places]
    shape = model.data.frames.shape
    solved = [int(np.ravel_multi_index(place, shape, "wrap")) for place in places]

    def shown(frames: Store, frame: int) -> np.ndarray:
        return model.frame_to_image(frame, frames[frame]).abs().cpu().numpy()

    return lambda frames: float(
        framewise_relative_error(
            (shown(frames, each), true) for each, true in zip(solved, wanted, strict=True)
        )
    )


def claim_runs(record: SubjectRecord, arms: Arms) -> None:
    """Refuse before any work what would be refused after it."""
    for arm, settings in arms.items():
        output = replace(settings.output, overwrite=settings.output.overwrite or arm in record.solves)
        for protocol in () if record.is_finished(arm) else PROTOCOLS:
            with new_run(record.run(arm, protocol), output):
                pass


def solve_arms(record: SubjectRecord, arms: Arms, truth: Image | None) -> None:
    missing = {arm: settings for arm, settings in arms.items() if not record.is_finished(arm)}
    if missing:
        # From here on, whatever lies in these arms' folders is the study's to replace.
        with record.publishing():
            record.solves |= {
                arm: record.job(own).stored() | {"finished": False} for arm, own in missing.items()
            }
    models = _Models(record.subject, record.folder)
    for arm, settings in missing.items():
        log.info("%s, %s", record.subject.name, arm)
        figures = _solve(record, arm, models, settings, truth)
        with record.publishing() as new:
            for protocol in PROTOCOLS:
                link(record.run(arm, protocol) / "image.nii.gz", new / record.image(arm, protocol).name)
            record.solves[arm] |= figures | {"finished": True}


def _solve(
    record: SubjectRecord, arm: str, models: "_Models", settings: StudySettings, truth: Image | None
) -> dict[str, Any]:
    model = models.of(settings)
    name, digest = "a simulated subject", None
    if source := record.subject.scan:
        name, digest = (
            source.name,
            fingerprint(record.solves[arm]["inputs"][: len(record.subject.files(settings))]),
        )
    last = hashlib.sha256()

    def keep(protocol: str, solution: Solution) -> None:
        save_solution(record.run(arm, protocol), model, solution, True, name, digest, models.warnings)
        for frame in solution.frames:
            last.update(solution.frames.on_host(frame).numpy().tobytes())

    with collected_warnings() as warnings:
        figures = run_protocols(model, settings.study, truth, keep)
    machine.return_freed_memory()
    return figures | {
        "solution_sha256": last.hexdigest(),
        "idle": idle_in_model(settings, model),
        "warnings": list(dict.fromkeys([*models.warnings, *warnings])),
    }


class _Models:
    """A subject's model under each arm's settings. Arms that follow each other share what they can."""

    def __init__(self, subject: StudySubject, scratch: Path) -> None:
        self._subject, self._scratch = subject, scratch
        self._scan: tuple[list[Any], RawScan, list[str]] | None = None
        self._model: tuple[StudySettings, Model] | None = None
        #: Those of reading the scan and building the latest model.
        self.warnings: list[str] = []

    def of(self, settings: StudySettings) -> Model:
        usual = StudySettings()
        posing = replace(settings, solver=usual.solver, regularizer=usual.regularizer, weights_file=None)
        if self._model is None or self._model[0] != posing:
            self._model = None
            self._model = posing, self._built(posing)
        own = replace(self._model[1], settings=settings.of_the_run(), regularizer=settings.regularizer)
        return with_weights(own, settings.weights_file)

    def _built(self, settings: StudySettings) -> Model:
        reading = [settings.simulation, *(getattr(settings, each.name) for each in fields(ReadSettings))]
        if self._scan is None or self._scan[0] != reading:
            with collected_warnings() as of_reading:
                self._scan = reading, self._subject.load(settings), of_reading
        with collected_warnings() as of_building:
            model = build_model(self._scan[1], settings.of_the_run(), scratch=self._scratch)
        self.warnings = [*self._scan[2], *of_building]
        return model
