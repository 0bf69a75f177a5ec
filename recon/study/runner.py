"""A study from its subjects to its table and report. Finished solves are kept, so it can be continued."""

import logging
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from recon.errors import ReconError
from recon.evaluation import heartbeat, read_ratings
from recon.io.nifti import read_image
from recon.io.tables import write_table
from recon.models.gated import gate_scan
from recon.models.prepare import prepare
from recon.releases import first_choices, plain
from recon.report.study_report import write_study_report
from recon.runs.ledger import Ledger
from recon.runs.writing import write_config
from recon.runtime.watching import collected_warnings
from recon.scan.raw import RawScan
from recon.simulation.frames import FrameTruth
from recon.solvers import VPAL, VPALSettings, solve
from recon.study.measures import Measures
from recon.study.protocols import PROTOCOLS, STUDIED, error_against, run_protocols
from recon.study.settings import StudySettings
from recon.study.subjects import Subject, find_subjects, require_known
from recon.versions import VERSIONS

log = logging.getLogger(__name__)


def run_study(
    out: Path,
    settings: StudySettings,
    scans: Path | None = None,
    points: Path | None = None,
    ratings_file: Path | None = None,
) -> Path:
    """Write ``results.csv`` and ``report.html`` into ``out``, and return the report's path."""
    subjects = find_subjects(settings, scans, points)
    ratings = read_ratings(ratings_file) if ratings_file else []
    if ratings_file:
        require_known(
            (each.subject for each in ratings), [subject.name for subject in subjects], ratings_file
        )
        require_known((each.method for each in ratings), STUDIED, ratings_file)
    if (out / "run.json").exists():
        raise ReconError(f"{out} holds a run, whose report would be replaced. Choose another folder.")
    records = [_Record(out / "subjects" / subject.name, subject, settings) for subject in subjects]
    rows, pictures = [], {}
    with collected_warnings() as warnings:
        if settings.weights_file:
            log.warning("A study takes its weights from regularizer, so weights_file is not used.")
        as_first_read = find_subjects(plain(settings), scans, points)
        for subject, as_begun, record in zip(subjects, as_first_read, records, strict=True):
            log.info("Subject %s", subject.name)
            if record.from_first_release and (settings.corrections.outside or settings.heart.find):
                log.warning(
                    "An earlier release began %s, so it ends without the corrections added since. "
                    "For those, add output.overwrite=true.",
                    subject.name,
                )
            scan, truth = (as_begun if record.from_first_release else subject).load()
            _solve(scan, truth, record, plain(settings) if record.from_first_release else settings)
            measured, pictures[subject.name] = _measure(subject, truth, record)
            rows += measured
    write_config(out / "config.yaml", settings.for_repeating())
    write_table(out / "results.csv", rows)
    return write_study_report(out / "report.html", rows, pictures, ratings, list(dict.fromkeys(warnings)))


class _Record:
    """A subject's folder: its images, and the figures of the solves that have finished."""

    def __init__(self, folder: Path, subject: Subject, settings: StudySettings) -> None:
        choices, first = settings.choices(), None if settings.output.overwrite else first_choices(settings)
        for each in filter(None, (choices, first)):
            del each["study"]["subjects"]
        self.folder, self.solves = folder, dict[str, Any]()
        self._ledger = Ledger(folder / "solves.json", VERSIONS["study"], subject.files, choices, first)
        self.from_first_release = self._ledger.from_first_release
        if self._ledger.path.exists() and not settings.output.overwrite:
            with self._ledger.reading() as stored:
                self.solves = stored["solves"]

    def image_path(self, solver: str, protocol: str) -> Path:
        return self.folder / f"{solver}-{protocol}.nii.gz"

    def save(self) -> None:
        self._ledger.write(solves=self.solves)


def _solve(scan: RawScan, truth: FrameTruth | None, record: _Record, settings: StudySettings) -> None:
    if not (missing := [name for name in STUDIED if name not in record.solves]):
        return
    record.save()
    prepared = prepare(scan, gate_scan(scan, settings), settings, record.folder)
    first = prepared.model._start(None)
    error_of = error_against(truth, prepared) if truth else None
    # Planning and compiling must not count against whichever solver comes first.
    solve(VPAL(settings.regularizer, VPALSettings(max_iterations=1)), prepared.data, prepared.gridded)
    for name in missing:
        path = partial(record.image_path, name)
        record.solves[name] = run_protocols(name, prepared, first, error_of, settings, scan.geometry, path)
        record.save()


def _measure(
    subject: Subject, truth: FrameTruth | None, record: _Record
) -> tuple[list[dict], dict[str, list]]:
    """The subject's rows, and its views: under the first protocol if it has a truth, else the second."""
    point = truth.cavity_point if truth and subject.point is None else subject.point
    true_cine = np.stack([truth.frame(cardiac, 0) for cardiac in range(truth.shape[0])]) if truth else None
    rows, views = [], {}
    for protocol in PROTOCOLS:
        images = {name: read_image(record.image_path(name, protocol)) for name in STUDIED}
        cines = {name: heartbeat(image) for name, image in images.items()}
        axis, affine = truth.long_axis if truth else None, images["admm"].geometry.affine
        measures = Measures(subject.name, cines["admm"], affine, point, axis)
        true_fraction = truth.ejection_fraction if truth else None
        if true_cine is not None and true_fraction is None:
            true_fraction = measures.of(true_cine)["ejection_fraction"]
        for name, cine in cines.items():
            labels = {"subject": subject.name, "protocol": protocol, "solver": name}
            figures = record.solves[name][protocol] | measures.of(cine)
            rows.append(labels | figures | {"true_ejection_fraction": true_fraction})
        if protocol == PROTOCOLS[truth is None]:
            shown = cines if true_cine is None else {"truth": true_cine} | cines
            views = {name: measures.views(cine) for name, cine in shown.items()}
    return rows, views
