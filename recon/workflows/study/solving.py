"""The arms that a subject still lacks, each kept as a run for each protocol."""

import hashlib
import logging
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

from recon.evaluation.statistics import PROTOCOLS
from recon.io import ReadSettings
from recon.io.nifti import Image
from recon.io.scan.raw import RawScan
from recon.jobs.folder import link
from recon.jobs.identity import fingerprint
from recon.learning.weights import WeightModel, weighted_by
from recon.model.assembly import assemble
from recon.model.gated import gated_scan
from recon.model.model import Model
from recon.runtime import machine
from recon.runtime.machine import Stopwatch, collected_warnings
from recon.solvers import Solution
from recon.workflows.run.folder import new_run
from recon.workflows.run.saving import save_solution
from recon.workflows.study.arms import Arms
from recon.workflows.study.idle_keys import idle_in_model
from recon.workflows.study.protocols import run_protocols
from recon.workflows.study.record import SubjectRecord
from recon.workflows.study.settings import StudySettings
from recon.workflows.study.subjects import Subject

log = logging.getLogger(__name__)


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

    def __init__(self, subject: Subject, scratch: Path) -> None:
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
