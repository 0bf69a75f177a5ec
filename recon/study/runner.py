"""A study from its subjects to its table and report. Finished solves are kept, so it can be continued."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from recon.evaluation import heartbeat, read_ratings
from recon.evaluation.ratings import Rating
from recon.folders.owner import OutputFolder, owned
from recon.io.nifti import read_image
from recon.io.tables import write_table
from recon.models.gated import gate_scan, screened_scan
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
    with owned(out, "study") as folder:
        _study(folder, settings, subjects, find_subjects(plain(settings), scans, points), ratings)
    return out / "report.html"


def _study(
    folder: OutputFolder,
    settings: StudySettings,
    subjects: list[Subject],
    as_first_read: list[Subject],
    ratings: list[Rating],
) -> None:
    names = ["solves.json", *(_image_name(solver, protocol) for solver in STUDIED for protocol in PROTOCOLS)]
    own = [f"subjects/{subject.name}/{name}" for subject in subjects for name in names]
    folder.claim(["config.yaml", "results.csv", "report.html", *own])
    records = [_Record(folder, subject, settings) for subject in subjects]
    folder.note_inputs(each for record in records for each in record.inputs)
    rows, pictures = [], {}
    with collected_warnings() as warnings:
        if settings.weights_file:
            log.warning("A study takes its weights from regularizer, so weights_file is not used.")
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
    with folder.drafts() as drafts:
        write_config(drafts / "config.yaml", settings.for_repeating())
        write_table(drafts / "results.csv", rows)
        write_study_report(drafts / "report.html", rows, pictures, ratings, list(dict.fromkeys(warnings)))


def _image_name(solver: str, protocol: str) -> str:
    return f"{solver}-{protocol}.nii.gz"


class _Record:
    """A subject's folder: its images, and the figures of the solves that have finished."""

    def __init__(self, out: OutputFolder, subject: Subject, settings: StudySettings) -> None:
        choices, first = settings.choices(), None if settings.output.overwrite else first_choices(settings)
        for each in filter(None, (choices, first)):
            del each["study"]["subjects"]
        self._out, folder = out, out.path / "subjects" / subject.name
        self.folder, self.solves = folder, dict[str, Any]()
        self._ledger = Ledger(folder / "solves.json", VERSIONS["study"], subject.files, choices, first)
        self.from_first_release, self.inputs = self._ledger.from_first_release, self._ledger.inputs
        if self._ledger.path.exists() and not settings.output.overwrite:
            with self._ledger.reading() as stored:
                self.solves = stored["solves"]

    @contextmanager
    def saving(self) -> Iterator[Path]:
        """A folder for new images. They are then put in place together with the figures."""
        with self._out.drafts() as root:
            (drafts := root / self.folder.relative_to(self._out.path)).mkdir(parents=True)
            yield drafts
            self._ledger.write(drafts, solves=self.solves)


def _solve(scan: RawScan, truth: FrameTruth | None, record: _Record, settings: StudySettings) -> None:
    if not (missing := [name for name in STUDIED if name not in record.solves]):
        return
    with record.saving():
        pass  # From here on, no other settings continue this subject.
    scan = screened_scan(scan, settings)
    prepared = prepare(scan, gate_scan(scan, settings), settings, record.folder)
    first = prepared.model._start(None)
    error_of = error_against(truth, prepared) if truth else None
    # Planning and compiling must not count against whichever solver comes first.
    solve(VPAL(settings.regularizer, VPALSettings(max_iterations=1)), prepared.data, prepared.gridded)
    for name in missing:
        with record.saving() as drafts:
            paths = {protocol: drafts / _image_name(name, protocol) for protocol in PROTOCOLS}
            record.solves[name] = run_protocols(
                name, prepared, first, error_of, settings, scan.geometry, paths.__getitem__
            )


def _measure(
    subject: Subject, truth: FrameTruth | None, record: _Record
) -> tuple[list[dict], dict[str, list]]:
    """The subject's rows, and its views: under the first protocol if it has a truth, else the second."""
    point = truth.cavity_point if truth and subject.point is None else subject.point
    true_cine = np.stack([truth.frame(cardiac, 0) for cardiac in range(truth.shape[0])]) if truth else None
    rows, views = [], {}
    for protocol in PROTOCOLS:
        images = {name: read_image(record.folder / _image_name(name, protocol)) for name in STUDIED}
        cines = {name: heartbeat(image) for name, image in images.items()}
        axis, affine = truth.long_axis if truth else None, images["admm"].geometry.affine
        measures = Measures(subject.name, cines["admm"], affine, point, axis)
        true_fraction = truth.ejection_fraction if truth else None
        if true_cine is not None and true_fraction is None:
            of_truth = measures.of(true_cine)
            true_fraction = of_truth["ejection_fraction"] if of_truth["reliable"] else None
        for name, cine in cines.items():
            labels = {"subject": subject.name, "protocol": protocol, "solver": name}
            figures = record.solves[name][protocol] | measures.of(cine)
            rows.append(labels | figures | {"true_ejection_fraction": true_fraction})
        if protocol == PROTOCOLS[truth is None]:
            shown = cines if true_cine is None else {"truth": true_cine} | cines
            views = {name: measures.views(cine) for name, cine in shown.items()}
    return rows, views
