"""The arms that a subject still lacks, under both of the paper's protocols, each kept as a run."""

import hashlib
import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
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
from recon.learning.weights import WeightModel, weighted_by
from recon.model import memory
from recon.model.assembly import assemble
from recon.model.gated import gated_scan
from recon.model.model import Model
from recon.runtime import machine
from recon.runtime.machine import Stopwatch, collected_warnings
from recon.runtime.storage import Store
from recon.solvers import Measurements, Solution, solve
from recon.solvers.choice import make_solver
from recon.solvers.loop import iterate
from recon.solvers.method import Iteration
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
    data, terms = model.data, model.terms()
    settings = replace(model.settings.solver, tolerance=0)
    memory.plan_for_terms(data, model._budget, terms)
    # Planning and compiling must count against no arm.
    solve(make_solver(replace(settings, max_iterations=1), terms), data, model.gridded)
    longest = max(design.max_iterations, design.equal_iterations)
    solver = make_solver(replace(settings, max_iterations=longest), terms)
    problem = solver.problem(data)
    state, history = solver.start(problem, model._start(None)), list[Iteration]()
    watch, outcomes = _Watch(design, _error_against(truth, model) if truth else None), dict[str, Any]()
    while len(outcomes) < len(PROTOCOLS):
        with watch.running(data):
            solution = iterate(solver, problem, state, history, model.settings.output.progress, None, watch)
        for protocol in [each for each in watch.ended if each not in outcomes]:
            reason = "diverged" if solution.stop_reason == "diverged" else watch.ended[protocol]
            as_run = replace(settings, max_iterations=len(history))
            keep(protocol, replace(solution, stop_reason=reason, settings=as_run))
            outcomes[protocol] = watch.steps[-1] | {"iterations": len(history), "stop_reason": reason}
    return outcomes | {"history": watch.steps}


class _Watch:
    """Notes each iteration, and stops the solver where a protocol ends. Its own work is not counted.

    Attributes
    ----------
    steps
        The figures after each iteration, with the costs summed up to there.
    ended
        Why each protocol has ended.
    """

    def __init__(self, design: Design, error_of: Callable[[Store], float] | None) -> None:
        self._design, self._error_of = design, error_of
        self.steps: list[dict[str, Any]] = []
        self.ended: dict[str, str] = {}
        # Frames are transformed on several threads, and appending to a list is safe there.
        self._transforms, self._frames, self._since = list[int](), 1, 0.0

    @contextmanager
    def running(self, data: Measurements) -> Iterator[None]:
        data._on_transforms, self._frames = self._transforms.append, data.frames.count
        self._since = time.process_time()
        try:
            yield
        finally:
            data._on_transforms = None

    def __call__(self, frames: Store, history: list[Iteration]) -> bool:
        latest, before = history[-1], self.steps[-1] if self.steps else dict.fromkeys(_SUMMED, 0)
        costs = latest.seconds, time.process_time() - self._since, sum(self._transforms) / self._frames
        error = self._error_of(frames) if self._error_of else None
        self.steps.append(
            {"objective": latest.objective, "relative_error": error, "change": latest.change}
            | {key: before[key] + cost for key, cost in zip(_SUMMED, costs, strict=True)}
        )
        design, count, so_far = self._design, len(history), len(self.ended)
        if (
            count > 1
            and (latest.change if error is None else abs(error - before["relative_error"])) < design.tolerance
        ):
            self.ended.setdefault(CONVERGENCE, "converged")
        for protocol, limit in (
            (CONVERGENCE, design.max_iterations),
            (EQUAL_ITERATIONS, design.equal_iterations),
        ):
            if count == limit:
                self.ended.setdefault(protocol, "max_iterations")
        self._transforms.clear()
        self._since = time.process_time()
        return len(self.ended) > so_far


def _error_against(truth: Image, model: Model) -> Callable[[Store], float]:
    """The relative error of the magnitude, with no fitted scale. A static image stands for every frame."""
    places = [place[::-1] for place in np.ndindex(truth.shape[::-1])]
    wanted = [np.ascontiguousarray(truth.frame(*place) / model.scale) for place in places]
    shape = model.data.frames.shape
    solved = [int(np.ravel_multi_index(place, shape, "wrap")) for place in places]

    def shown(frames: Store, frame: int) -> np.ndarray:
        return model._view.shown(frame, frames[frame], model.data._warp_of(frame)).abs().cpu().numpy()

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
        figures = _solve(record, arm, models.of(settings), settings, truth)
        with record.publishing() as new:
            for protocol in PROTOCOLS:
                link(record.run(arm, protocol) / "image.nii.gz", new / record.image(arm, protocol).name)
            record.solves[arm] |= figures | {"finished": True}


def _solve(
    record: SubjectRecord, arm: str, model: Model, settings: StudySettings, truth: Image | None
) -> dict[str, Any]:
    name, digest = "a simulated subject", None
    if source := record.subject.scan:
        name, digest = (
            source.name,
            fingerprint(record.solves[arm]["inputs"][: len(record.subject.files(settings))]),
        )
    last = hashlib.sha256()

    def keep(protocol: str, solution: Solution) -> None:
        save_solution(record.run(arm, protocol), model, solution, True, name, digest)
        for frame in solution.frames:
            last.update(solution.frames.on_host(frame).numpy().tobytes())

    with collected_warnings() as warnings:
        figures = run_protocols(model, settings.study, truth, keep)
    machine.return_freed_memory()
    return figures | {
        "solution_sha256": last.hexdigest(),
        "idle": idle_in_model(settings, model),
        "warnings": list(dict.fromkeys([*model._warnings, *warnings])),
    }


class _Models:
    """A subject's model under each arm's settings. Arms that follow each other share what they can."""

    def __init__(self, subject: StudySubject, scratch: Path) -> None:
        self._subject, self._scratch = subject, scratch
        self._scan: tuple[list[Any], RawScan, list[str]] | None = None
        self._model: tuple[StudySettings, Model] | None = None

    def of(self, settings: StudySettings) -> Model:
        learned = WeightModel.load(settings.weights_file) if settings.weights_file else None
        usual = StudySettings()
        posing = replace(settings, solver=usual.solver, regularizer=usual.regularizer, weights_file=None)
        if self._model is None or self._model[0] != posing:
            self._model = None
            self._model = posing, self._built(settings)
        own = replace(self._model[1], settings=settings.of_the_run(), regularizer=settings.regularizer)
        return weighted_by(learned, own)

    def _built(self, settings: StudySettings) -> Model:
        reading = [settings.simulation, *(getattr(settings, each.name) for each in fields(ReadSettings))]
        if self._scan is None or self._scan[0] != reading:
            with collected_warnings() as of_reading:
                self._scan = reading, self._subject.load(settings), of_reading
        stopwatch, of_run = Stopwatch(), settings.of_the_run()
        with collected_warnings() as warnings, stopwatch("prepare"):
            model = assemble(gated_scan(self._scan[1], of_run), of_run, self._scratch)[0]
        return replace(model, _warnings=(*self._scan[2], *warnings), _seconds=stopwatch.seconds)
