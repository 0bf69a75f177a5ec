"""A subject's folder: its truth, a run for each arm and protocol, and what has been solved so far."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

from recon.errors import ReconError
from recon.io import ReadSettings
from recon.jobs.folder import OutputFolder
from recon.plain_data import dotted
from recon.report.run_folder import blaming
from recon.versions import VERSIONS, readable_version
from recon.workflows.study.inputs import Digests, with_paths
from recon.workflows.study.settings import StudySettings
from recon.workflows.study.subjects import Subject

LEDGER, TRUTH = "solves.json", "truth.nii.gz"
START_AGAIN = "Choose another folder, or add output.overwrite=true to start again."


class Record:
    """``solves.json``.

    Attributes
    ----------
    solves
        By arm: the ``settings`` and ``inputs`` that it was begun with, and once ``finished`` its figures.
    fingerprint
        Of the shared settings and the inputs, where a release before 0.3.0 began the subject.
    """

    def __init__(self, out: OutputFolder, subject: Subject, digests: Digests, start_again: bool) -> None:
        self._out, self._digests, self.subject = out, digests, subject
        self.within = f"subjects/{subject.name}"
        self.folder = out.path / self.within
        self.solves: dict[str, dict[str, Any]] = {}
        self.fingerprint: str | None = None
        if (path := self.folder / LEDGER).exists() and not start_again:
            with blaming(path, "add output.overwrite=true"):
                stored = json.loads(path.read_bytes())
                readable_version("study", stored["format_version"], path)
                self.solves = {arm: {"finished": True} | each for arm, each in stored["solves"].items()}
                self.fingerprint = stored.get("fingerprint")

    def run(self, arm: str, protocol: str) -> Path:
        return self.folder / f"{arm}-{protocol}"

    def image(self, arm: str, protocol: str) -> Path:
        """A link to the run's image, and all that the releases before 0.3.0 kept."""
        return self.folder / f"{arm}-{protocol}.nii.gz"

    def is_finished(self, arm: str) -> bool:
        return bool(self.solves.get(arm, {}).get("finished"))

    def stamp(self, settings: StudySettings) -> dict[str, Any]:
        """All that decides an arm's solve. Files count by their content, wherever they lie."""
        choices, simulation = settings.choices(), self.subject.simulation(settings)
        del choices["solver"]["max_iterations"], choices["solver"]["tolerance"]
        choices |= {"study": settings.study.stopping, "simulation": simulation and asdict(simulation)}
        for each in fields(ReadSettings) if simulation else ():
            choices.pop(each.name, None)
        files = self.subject.files(settings)
        inputs = [[path.name, digest] for path, digest in zip(files, self._digests.of(files), strict=True)]
        return {"settings": with_paths(choices, lambda _: "given"), "inputs": inputs}

    def require_same(self, arm: str, settings: StudySettings) -> None:
        now, then = self.stamp(settings), self.solves.get(arm)
        if then is None:
            return
        refusal = f"{self.folder} holds results of other settings or other inputs"
        if "settings" not in then:
            raise ReconError(f"{refusal}. {START_AGAIN}")
        with blaming(self.folder / LEDGER, "add output.overwrite=true"):
            old, new, known = (
                dotted(then["settings"]),
                dotted(now["settings"]),
                [digest for _, digest in then["inputs"]],
            )
        changed = [
            f"{key} was {old.get(key, 'not set')}" for key in old | new if old.get(key) != new.get(key)
        ]
        changed += [
            f"{name} has changed"
            for at, (name, digest) in enumerate(now["inputs"])
            if [digest] != known[at : at + 1]
        ]
        if changed:
            raise ReconError(f"{refusal}: for the arm {arm}, {changed[0]}. {START_AGAIN}")

    @contextmanager
    def adding(self) -> Iterator[Path]:
        """A folder for new files, which are then put in place together."""
        with self._out.drafts() as root:
            (drafts := root / self.within).mkdir(parents=True)
            yield drafts

    def write(self, drafts: Path) -> None:
        stored = {"format_version": VERSIONS["study"], "fingerprint": self.fingerprint, "solves": self.solves}
        (drafts / LEDGER).write_text(json.dumps(stored, indent=1), "utf-8")
