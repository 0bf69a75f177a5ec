"""``sweep.csv``: each job's settings and results, written anew whenever a job begins or ends."""

import json
import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from threading import Event, Thread
from typing import Any

from recon.errors import ReconError
from recon.io.tables import write_table
from recon.jobs.folder import OutputFolder
from recon.plain_data import dotted
from recon.report.checks import alarms, doubts
from recon.report.run_folder import blaming, read_run_folder
from recon.workflows.config.file import read_config

log = logging.getLogger(__name__)

TABLE = "sweep.csv"
_SECONDS_BETWEEN_LOOKS = 0.5
_OF_MEASURES = ("ejection_fraction", "end_diastolic_ml", "end_systolic_ml", "stroke_volume_ml")
_RESULTS = {
    "run": (
        "seconds",
        "iterations",
        "stop_reason",
        "objective",
        "held_out_loss",
        "alarms",
        "warnings",
        "reliable",
        "reasons",
        *_OF_MEASURES,
    ),
    "train": ("epochs", "best_epoch", "training_loss", "validation_loss"),
}


class SweepTable:
    """Follows the ``notes`` of jobs, wherever those run. ``total`` is how many there will be."""

    def __init__(self, folder: OutputFolder, notes: Path, command: str) -> None:
        self._folder, self._notes, self._command = folder, notes, command
        self._rows: dict[int, dict[str, Any]] = {}
        self._settings: dict[int, dict[str, Any]] = {}
        self.total = 0

    @property
    def rows(self) -> list[dict[str, Any]]:
        return [self._rows[number] for number in sorted(self._rows)]

    @contextmanager
    def following(self) -> Iterator[None]:
        """However the jobs end, the table then holds all that is known of them."""
        ended = Event()

        def follow() -> None:
            while not ended.wait(_SECONDS_BETWEEN_LOOKS):
                # The last look says what is wrong, if it still is.
                with suppress(OSError, ReconError):
                    self._look()

        (thread := Thread(target=follow, daemon=True)).start()
        try:
            yield
        finally:
            ended.set()
            thread.join()
            self._look()
            for row in self.rows:
                row["status"] = row["status"].replace("running", "unfinished")
            self._write()

    def _look(self) -> None:
        news = False
        for number, path in sorted((int(path.stem), path) for path in self._notes.glob("[0-9]*.json")):
            status = self._rows.get(number, {}).get("status")
            if status in (None, "running") and (note := json.loads(path.read_bytes()))["status"] != status:
                self._add(number, note)
                news = True
        if news:
            self._write()

    def _add(self, number: int, note: dict[str, str]) -> None:
        self._rows[number] = row = dict[str, Any](note) | dict.fromkeys(_RESULTS[self._command])
        if note["status"] == "done":
            out = self._folder.path / note["job"]
            try:
                with blaming(out):
                    row |= _of_run(out) if self._command == "run" else _of_training(out)
                self._settings[number] = dotted(read_config(out / "config.yaml"))
            except ReconError as error:
                row["message"] = f"{note['message']} {error}".strip()
        ended = sum(each["status"] != "running" for each in self._rows.values())
        about = ", ".join(filter(None, (note["input"], note["overrides"])))
        remark = " ".join(filter(None, (row["message"], row.get("alarms"))))
        say = log.warning if remark else log.info
        say("[%d/%d] Job %s (%s): %s. %s", ended, self.total, note["job"], about, note["status"], remark)

    def _write(self) -> None:
        """With a column for each key in which finished jobs differ."""
        values = list(self._settings.values())
        keys = dict.fromkeys(key for each in values for key in each if key != "format_version")
        differing = [key for key in keys if any(each.get(key) != values[0].get(key) for each in values)]
        rows = [
            self._rows[number] | {key: self._settings.get(number, {}).get(key) for key in differing}
            for number in sorted(self._rows)
        ]
        if rows:
            with self._folder.drafts() as drafts:
                write_table(drafts / TABLE, rows)


def _of_run(out: Path) -> dict[str, Any]:
    run = read_run_folder(out)
    seconds = run.record["seconds"]
    results = {
        "seconds": seconds.get("total", sum(seconds.values())) - seconds.get("held_out", 0),
        "iterations": len(run.objectives),
        "stop_reason": run.record["stop_reason"],
        "objective": float(run.objectives[-1]) if len(run.objectives) else None,
        "held_out_loss": run.record.get("held_out_loss"),
        "alarms": " ".join(alarms(run)),
        "warnings": " ".join(doubts(run)),
    }
    if run.measures is None:
        return results
    measures = run.measures.record
    verdict = {"reliable": measures["reliable"], "reasons": " ".join(measures["reasons"])}
    return results | verdict | {key: measures[key] for key in _OF_MEASURES}


def _of_training(out: Path) -> dict[str, Any]:
    """The losses are those of the best epoch."""
    record = json.loads((out / "training.json").read_bytes())["record"]
    best = record["epochs"][record.get("best_epoch", -1)]
    losses = {name: best[name] for name in ("training_loss", "validation_loss")}
    return {"epochs": len(record["epochs"]) - 1, "best_epoch": best["epoch"]} | losses
