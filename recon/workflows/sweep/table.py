"""``sweep.csv``: each job's settings and results, written anew whenever a job begins or ends."""

import csv
import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from threading import Event, Thread
from typing import Any

from recon.errors import ReconError
from recon.io.files import read_json
from recon.io.tables import write_table
from recon.io.yaml_files import read_config
from recon.jobs.folder import OutputFolder
from recon.plain_data import dotted
from recon.report.checks import alarms, doubts
from recon.report.run_folder import blaming, read_run_folder

log = logging.getLogger(__name__)

TABLE = "sweep.csv"
_SECONDS_BETWEEN_LOOKS = 0.5
_OF_MEASURES = ("ejection_fraction", "end_diastolic_ml", "end_systolic_ml", "stroke_volume_ml")
_FINISHED = {"run": "run.json", "train": "weights.json"}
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
    """Follows the ``notes`` of jobs, wherever those run. ``total`` is how many there will be.

    A result that an earlier command left in the folder keeps its row, whether or not it is asked for again.
    """

    def __init__(self, folder: OutputFolder, notes: Path, command: str) -> None:
        self._folder, self._notes, self._command = folder, notes, command
        self._rows: dict[str, dict[str, Any]] = {}
        self._settings: dict[str, dict[str, Any]] = {}
        # Of this command's jobs, by their numbers.
        self._statuses: dict[int, str] = {}
        self.total = 0
        for note in self._earlier_notes():
            self._add(note)

    @property
    def done(self) -> int:
        return sum(status == "done" for status in self._statuses.values())

    @contextmanager
    def following(self) -> Iterator[None]:
        """However the jobs end, the table then holds all that is known of them."""
        ended = Event()

        def follow() -> None:
            while not ended.wait(_SECONDS_BETWEEN_LOOKS):
                # The last look says what is wrong, if it still is.
                with suppress(OSError, ReconError):
                    if self._look():
                        self._write()

        (thread := Thread(target=follow, daemon=True)).start()
        try:
            yield
        finally:
            ended.set()
            thread.join()
            self._look()
            for row in self._rows.values():
                row["status"] = row["status"].replace("running", "unfinished")
            if self._statuses:
                self._write()

    def _earlier_notes(self) -> Iterator[dict[str, str]]:
        labels = {}
        with suppress(OSError), (self._folder.path / TABLE).open(encoding="utf-8", newline="") as file:
            # ``write_table`` puts an apostrophe before what looks like a formula.
            rows = (
                {key: each.removeprefix("'") for key, each in row.items()} for row in csv.DictReader(file)
            )
            labels = {row["job"]: row for row in rows if row["status"] == "done"}
        for path in self._folder.path.glob(f"*/{_FINISHED[self._command]}"):
            row = labels.get(path.parent.name, {})
            about = {key: row.get(key, "") for key in ("input", "overrides")}
            yield {"job": path.parent.name, **about, "status": "done", "message": row.get("message", "")}

    def _look(self) -> bool:
        """Whether there is news."""
        before = dict(self._statuses)
        for number, path in sorted((int(path.stem), path) for path in self._notes.glob("[0-9]*.json")):
            if before.get(number) not in (None, "running"):
                continue
            if (note := read_json(path))["status"] != before.get(number):
                self._statuses[number] = note["status"]
                self._tell(self._add(note))
        return self._statuses != before

    def _add(self, note: dict[str, str]) -> dict[str, Any]:
        name, row = note["job"], dict[str, Any](note) | dict.fromkeys(_RESULTS[self._command])
        if note["status"] == "running" and self._rows.get(name, {}).get("status") == "done":
            return row  # its folder holds that result until there is a new one
        self._rows[name] = row
        self._settings.pop(name, None)
        if note["status"] == "done":
            out = self._folder.path / name
            try:
                with blaming(out):
                    row |= _of_run(out) if self._command == "run" else _of_training(out)
                self._settings[name] = dotted(read_config(out / "config.yaml"))
            except ReconError as error:
                row["message"] = f"{note['message']} {error}".strip()
        return row

    def _tell(self, row: dict[str, Any]) -> None:
        ended = sum(status != "running" for status in self._statuses.values())
        about = ", ".join(filter(None, (row["input"], row["overrides"])))
        remark = " ".join(filter(None, (row["message"], row.get("alarms"))))
        say = log.warning if remark else log.info
        say("[%d/%d] Job %s (%s): %s. %s", ended, self.total, row["job"], about, row["status"], remark)

    def _write(self) -> None:
        """With a column for each key in which finished jobs differ."""
        values = list(self._settings.values())
        keys = dict.fromkeys(key for each in values for key in each if key != "format_version")
        differing = [key for key in keys if any(each.get(key) != values[0].get(key) for each in values)]
        rows = [
            self._rows[name] | {key: self._settings.get(name, {}).get(key) for key in differing}
            for name in sorted(self._rows, key=lambda name: name.zfill(12) if name.isdigit() else name)
        ]
        with self._folder.publishing() as new:
            write_table(new / TABLE, rows)


def _of_run(out: Path) -> dict[str, Any]:
    run = read_run_folder(out)
    seconds = run.record["seconds"]
    results = {
        "input": run.record["input"],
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
    record = read_json(out / "training.json")["record"]
    best = record["epochs"][record.get("best_epoch", -1)]
    losses = {name: best[name] for name in ("training_loss", "validation_loss")}
    return {"epochs": len(record["epochs"]) - 1, "best_epoch": best["epoch"]} | losses
