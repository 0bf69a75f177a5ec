"""The project's own files in a folder that has no record, as those of releases before 0.3.0 have not.

A name alone proves nothing. A file counts where its content, or a record beside it, shows who wrote it.
"""

import gzip
import re
import zlib
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import yaml

from recon.io.files import read_json
from recon.jobs.record import OWN_FOLDER, WORK_FOLDER, Content, Entry, Record

_START_BYTES = 1024
# How each file that may lie beside a result begins, or what it has near its beginning.
_MARKS = {
    "config.yaml": b"format_version: ",
    "report.html": "· recon</title>".encode(),
    "readouts.csv": b"acquisition,time_s,",
    "triggers.csv": b"time_s",
    "results.csv": b"subject,protocol,solver,",
    "losses.csv": b"epoch,training_loss,",
    "weights.yaml": b"format_version: ",
    "weights.json": b'"format_version"',
    "sweep.csv": b"job,input,overrides,",
    "requested.yaml": b"format_version: ",
}
_OF_A_LOG = re.compile(rb"\A\Z|^(Trajectory: |Gating: |warning: |recon: error: |Traceback )", re.MULTILINE)
_OF_EVERY_RUN = "run.json image.nii.gz config.yaml report.html readouts.csv triggers.csv diagnostics.npz"
_VIEWS = "short_axis two_chamber four_chamber short_axis_stack"


def with_unrecorded_files(record: Record | None, folder: Path) -> Record:
    return _caught_up(record, folder) if record else _recognised(folder)


def _recognised(folder: Path) -> Record:
    record = Record()
    for kind, names in (("run", _of_run), ("study", _of_study), ("training", _of_training)):
        for name in names(folder):
            if _is_marked(folder / name):
                record.files.setdefault(name, Entry(kind, [Content.of(folder / name)]))
    # These are left where a damaged record was moved away.
    for path in folder.glob(f"{OWN_FOLDER}/*-job.json"):
        if _stored(path, "config_version", versioned=False):
            record.files[f"{OWN_FOLDER}/{path.name}"] = Entry(path.name.partition("-")[0], [Content.of(path)])
    record.files |= {name: Entry("sweep") for name in _of_sweep(folder) if _is_marked(folder / name)}
    return record


def _caught_up(record: Record, folder: Path) -> Record:
    """With what such a release has measured there since. It leaves new measures, and a report drawn again."""
    page, entry = folder / "report.html", record.files.get("report.html")
    names = [] if "measures.json" in record.files else list(_of_measuring(folder))
    if names and _is_marked(page) and not (entry and entry.is_unchanged(page)):
        record.files |= {name: Entry("run", [Content.of(folder / name)]) for name in [*names, "report.html"]}
    return record


def _of_run(folder: Path) -> Iterator[str]:
    # Drafts were left only by a run that was stopped while it moved them into place.
    drafts = folder / WORK_FOLDER / "drafts"
    run = _stored(folder / "run.json", "history") or _stored(drafts / "run.json", "history")
    if any(folder.glob(f"{WORK_FOLDER}/checkpoint-*/manifest.json")) or run:
        yield from (path.relative_to(folder).as_posix() for path in drafts.rglob("*"))
    if not run:
        return
    yield from _OF_EVERY_RUN.split()
    output = _outputs(folder / "config.yaml")
    optional = {
        "image_complex.nii.gz": output.get("complex"),
        "image.cfl": output.get("cfl"),
        "image.hdr": output.get("cfl"),
        "weights.yaml": "tuning" in run,
        "heart.gif": run.get("input") == "demo.h5",
        "cine.nii.gz": _is_cine(folder / "cine.nii.gz"),
    }
    yield from (name for name, was_written in optional.items() if was_written)
    yield from _of_measuring(folder)
    if "command" in _stored(folder / "bart/model.json", "objective", versioned=False):
        arrays = ("kspace", "trajectory", "weights", "maps", "x0")
        yield from ["bart/model.json", *(f"bart/{name}.{end}" for name in arrays for end in ("cfl", "hdr"))]
    for path in folder.glob("dicom/9[05][0-9][0-9]_*/*.dcm"):
        if path.is_file() and b"Made by recon." in _start(path, 8 * _START_BYTES):
            yield path.relative_to(folder).as_posix()


def _of_measuring(folder: Path) -> Iterator[str]:
    if _stored(folder / "measures.json", "ejection_fraction"):
        yield "measures.json"
        images = ["cavity.nii.gz", *(f"reformats/{view}.nii.gz" for view in _VIEWS.split())]
        yield from (name for name in images if _is_cine(folder / name))


def _of_study(folder: Path) -> Iterator[str]:
    for path in folder.glob("subjects/*/solves.json"):
        if _stored(path, "solves"):
            solvers, protocols = ("admm", "vpal_paper", "vpal"), ("convergence", "equal_iterations")
            names = [path.name, *(f"{each}-{protocol}.nii.gz" for each in solvers for protocol in protocols)]
            yield from (f"subjects/{path.parent.name}/{name}" for name in names)
            yield from ("config.yaml", "results.csv", "report.html")


def _of_training(folder: Path) -> Iterator[str]:
    if _stored(folder / "training.json", "record") or _is_marked(folder / "losses.csv"):
        yield from ("config.yaml", "losses.csv", "losses.png", "weights.json")
    if _stored(folder / "training.json", "record"):
        yield "training.json"


def _of_sweep(folder: Path) -> Iterator[str]:
    yield "sweep.csv"
    if _is_hydras(folder / "multirun.yaml"):
        yield "multirun.yaml"
    if folder.name.isdigit() and _is_hydras(folder.parent / "multirun.yaml"):
        yield "requested.yaml"
        if (log := folder / "log.txt").is_file() and _OF_A_LOG.search(_start(log)):
            yield log.name


def _is_hydras(path: Path) -> bool:
    return path.is_file() and b"recon.conf" in _start(path, 64 * _START_BYTES)


def _is_marked(path: Path) -> bool:
    return path.is_file() and not path.is_symlink() and _MARKS.get(path.name, b"") in _start(path)


def _is_cine(path: Path) -> bool:
    with suppress(OSError, EOFError, zlib.error), gzip.open(path) as file:
        return b"recon cine" in file.read(_START_BYTES)
    return False


def _start(path: Path, size: int = _START_BYTES) -> bytes:
    with path.open("rb") as file:
        return file.read(size)


def _stored(path: Path, key: str, versioned: bool = True) -> dict[str, Any]:
    """A JSON file of the project's that has this key, or else nothing."""
    with suppress(OSError, ValueError):
        stored = read_json(path)
        if isinstance(stored, dict) and key in stored and ("format_version" in stored or not versioned):
            return stored
    return {}


def _outputs(config: Path) -> dict[str, Any]:
    with suppress(OSError, ValueError, TypeError, KeyError, RecursionError, yaml.YAMLError):
        return dict(yaml.safe_load(config.read_bytes())["output"])
    return {}
