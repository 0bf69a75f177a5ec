"""A study from its subjects to its tables and report. Finished solves are kept, so it can be continued."""

import logging
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

from recon.evaluation.statistics import PROTOCOLS, Comparison
from recon.idle import warn_of
from recon.io.files import absolute
from recon.jobs.folder import OutputFolder, owned
from recon.jobs.identity import JobIdentity, with_paths
from recon.migrations.studies import as_begun, unkept_sheets
from recon.runtime.machine import collected_warnings
from recon.workflows.study import idle_keys, writing
from recon.workflows.study.arms import Arms, arms_of
from recon.workflows.study.inputs import Digests, with_earlier, with_given
from recon.workflows.study.reading import Sheet, StoredRatings, draw_key
from recon.workflows.study.record import LEDGER, TRUTH, SubjectRecord
from recon.workflows.study.results import Results, results_of
from recon.workflows.study.settings import StudySettings
from recon.workflows.study.solving import claim_runs, solve_arms
from recon.workflows.study.subjects import Labels, find_labels, find_subjects, shown_among

log = logging.getLogger(__name__)


def run_study(
    out: Path,
    settings: StudySettings,
    scans: Path | None = None,
    points: Path | None = None,
    ratings_file: Path | None = None,
    labels: Path | None = None,
    usual: StudySettings | None = None,
) -> Path:
    """Write the study into ``out``, and return its report's path.

    The paths replace the keys of the same meaning. A key counts as set where it differs from ``usual``.
    """
    paths = {
        "scans_folder": scans,
        "points_file": points,
        "ratings_file": ratings_file,
        "labels_folder": labels,
    }
    settings = replace(settings, study=with_given(settings.study, **paths))
    with collected_warnings() as warnings, ExitStack() as stack:
        solving = folder = stack.enter_context(owned(out, "study"))
        if settings.output.overwrite and folder.listed():
            # The earlier study stays whole until this one is. Each solve is checked against its own job.
            folder.claim(writing.of_subjects(folder))
            solving = stack.enter_context(folder.draft(JobIdentity.of(settings, [])))
        elif folder.listed("config.yaml"):
            settings = replace(settings, study=with_earlier(settings.study, folder.path / "config.yaml"))
        _study(folder, solving, settings, usual or StudySettings(), warnings)
    return out / writing.REPORT


def _study(
    folder: OutputFolder,
    solving: OutputFolder,
    settings: StudySettings,
    usual: StudySettings,
    warnings: list[str],
) -> None:
    """The subjects' folders grow in ``solving``, and the finished study goes to ``folder``."""
    design, subjects, digests = settings.study, find_subjects(settings), Digests(settings.study.inputs)
    shown = shown_among(subjects, design.shown)
    records = [SubjectRecord(solving, subject, digests) for subject in subjects]
    settings = as_begun(settings, records, digests)
    arms = arms_of(settings)
    labels = find_labels(design, [subject.name for subject in subjects], list(arms))
    _check(solving, records, arms)
    digests.of(
        [*filter(None, [design.points_file, design.ratings_file]), *(each.path for each in labels.values())]
    )
    key = draw_key(records, arms, design.reading_seed)
    sheets = [Sheet.read(design.ratings_file, key)] if design.ratings_file else []
    if solving is folder and folder.listed("config.yaml"):
        sheets = unkept_sheets(folder.path, key, design.ratings_file) + sheets
    writing.claim(folder, key)

    idle = idle_keys.idle_by_settings(settings, arms)
    warn_of(foreseen := idle_keys.without_effect(settings, usual, arms, idle))
    results = {record.subject.name: _subject(record, settings, arms, labels) for record in records}
    idle = {
        arm: idle_keys.idle_in_all([record.solves[arm] for record in records]) | idle[arm] for arm in arms
    }
    found = idle_keys.without_effect(settings, usual, arms, idle)
    warn_of({name: reason for name, reason in found.items() if name not in foreseen})
    for sentence in [
        *idle_keys.twins(arms, [record.solves for record in records]),
        *_caveats(results, labels),
    ]:
        log.warning("%s", sentence)

    stored = replace(settings, study=replace(settings.study, inputs=digests.record))
    rows = [row for each in results.values() for row in each.rows]
    solves = {record.subject.name: {arm: record.solves[arm] for arm in arms} for record in records}
    ratings = StoredRatings(folder.path, records, arms)
    for sheet in sheets:
        ratings.add(sheet)
    comparison = Comparison(rows, ratings.ratings, ratings.is_blinded)
    config = with_paths(stored.for_repeating(), absolute)
    job = JobIdentity.of(settings, [(Path(each["path"]).name, each["sha256"]) for each in digests.record])
    outdated = writing.renewed(folder) + ([] if solving is folder else writing.of_subjects(folder))
    with folder.completing(solving, outdated, job) as new:
        ratings.write(new)
        writing.write_study(
            new, writing.blank_sheet(folder), config, comparison, results, solves, key, shown, warnings
        )


def _check(folder: OutputFolder, records: list[SubjectRecord], arms: Arms) -> None:
    """Whatever can be refused before the first solve."""
    for record in records:
        for arm, settings in arms.items():
            if settings.output.overwrite:
                record.forget_if_other(arm, settings)
            record.require_same(arm, settings)
        images = [record.image(arm, protocol).name for arm in arms for protocol in PROTOCOLS]
        folder.claim(f"{record.within}/{name}" for name in [LEDGER, TRUTH, *images])
        claim_runs(record, arms)


def _subject(record: SubjectRecord, settings: StudySettings, arms: Arms, labels: Labels) -> Results:
    truth = record.subject.truth(settings)
    image = record.keep_truth(truth) if truth else None
    solve_arms(record, arms, image)
    log.info("Measuring %s", record.subject.name)
    return results_of(record, list(arms), labels, truth, image)


def _caveats(results: dict[str, Results], labels: Labels) -> Iterator[str]:
    """What makes a comparison look other than it is."""
    machines = [run["machine"] for each in results.values() for run in each.runs.values()]
    if any(machine != machines[0] for machine in machines):
        yield (
            "The solves ran on different machines, devices or numbers of threads, so their times do not "
            "compare."
        )
    uses = Counter((path.name, subject, protocol) for (subject, _, protocol), (path, _) in labels.items())
    if shared := ", ".join(sorted({name for (name, *_), count in uses.items() if count > 1})):
        yield (
            f"Several arms are measured by the same label map ({shared}), so their volumes agree by "
            "construction."
        )
    if any(len({case.views.shape for case in each.cases.values()}) > 1 for each in results.values()):
        yield "The arms' cines differ in size or in frames, by which a blinded reader can tell them apart."
