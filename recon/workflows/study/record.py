"""A subject's folder: its truth, a run for each arm and protocol, and what has been solved so far."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, fields, replace
from pathlib import Path
from typing import Any

from recon.errors import ReconError
from recon.io import ReadSettings
from recon.io.files import read_json
from recon.io.nifti import Image, read_image, write_image
from recon.jobs.folder import OutputFolder, of_another_job
from recon.jobs.identity import JobIdentity, without_paths
from recon.migrations.formats import upgraded
from recon.report.run_folder import blaming
from recon.simulation.frames import FrameTruth
from recon.versions import VERSIONS
from recon.workflows.study.inputs import Digests
from recon.workflows.study.settings import StudySettings
from recon.workflows.study.subjects import StudySubject

LEDGER, TRUTH = "solves.json", "truth.nii.gz"
# The keys under study take their place.
_STOPPING = ("max_iterations", "tolerance")


class SubjectRecord:
    """``solves.json``.

    Attributes
    ----------
    solves
        By arm: the identity of its job, and once ``finished`` its figures.
    fingerprint
        Of the shared settings and the inputs, where the solves do not have their own identity.
    """

    def __init__(self, out: OutputFolder, subject: StudySubject, digests: Digests) -> None:
        self._out, self._digests, self.subject = out, digests, subject
        self.within = f"subjects/{subject.name}"
        self.folder = out.path / self.within
        self.solves: dict[str, dict[str, Any]] = {}
        self.fingerprint: str | None = None
        if (path := self.folder / LEDGER).exists():
            with blaming(path, "add output.overwrite=true"):
                stored = upgraded("study", read_json(path), path)
                self.solves, self.fingerprint = stored["solves"], stored.get("fingerprint")

    def run(self, arm: str, protocol: str) -> Path:
        return self.folder / f"{arm}-{protocol}"

    def image(self, arm: str, protocol: str) -> Path:
        """A link to the run's image."""
        return self.folder / f"{arm}-{protocol}.nii.gz"

    def is_finished(self, arm: str) -> bool:
        return bool(self.solves.get(arm, {}).get("finished"))

    def job(self, settings: StudySettings) -> JobIdentity:
        """All that decides an arm's solve."""
        files, simulation = self.subject.files(settings), self.subject.simulation(settings)
        inputs = [(path.name, digest) for path, digest in zip(files, self._digests.of(files), strict=True)]
        job = JobIdentity.of(settings, inputs + self._digests.of_code(settings))
        choices = job.settings | {
            "solver": {key: each for key, each in job.settings["solver"].items() if key not in _STOPPING},
            "study": settings.study.stopping,
            "simulation": simulation and without_paths(asdict(simulation)),
        }
        for each in fields(ReadSettings) if simulation else ():
            choices.pop(each.name, None)
        return replace(
            job, settings=choices, defaults={k: v for k, v in job.defaults.items() if k in choices}
        )

    def require_same(self, arm: str, settings: StudySettings) -> None:
        if not self.is_finished(arm):
            return
        if "settings" not in self.solves[arm]:
            raise of_another_job(self.folder)
        with blaming(path := self.folder / LEDGER, "add output.overwrite=true"):
            earlier = JobIdentity.from_stored(self.solves[arm], path)
        if differences := self.job(settings).differences(earlier):
            raise of_another_job(self.folder, f"for the arm {arm}, {differences[0]}")

    def forget_if_other(self, arm: str, settings: StudySettings) -> None:
        try:
            self.require_same(arm, settings)
        except ReconError:
            self.solves[arm] = {"finished": False}

    def keep_truth(self, truth: FrameTruth) -> Image:
        with self._out.publishing() as root:
            (new := root / self.within).mkdir(parents=True)
            write_image(new / TRUTH, truth.frame, truth.shape, truth.geometry, 0.0)
        return read_image(self.folder / TRUTH)

    @contextmanager
    def publishing(self) -> Iterator[Path]:
        """Where to write new files, which then take their place together with the record as it is by then."""
        with self._out.publishing() as root:
            (new := root / self.within).mkdir(parents=True)
            yield new
            stored = {
                "format_version": VERSIONS["study"],
                "fingerprint": self.fingerprint,
                "solves": self.solves,
            }
            (new / LEDGER).write_text(json.dumps(stored, indent=1), "utf-8")
