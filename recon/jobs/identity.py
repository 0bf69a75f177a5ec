"""Digests of inputs, after which checkpoints are named so that no other problem finds them."""

import hashlib
import json
from collections.abc import Iterable, Iterator
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from recon.io.disk_array import blocks
from recon.jobs.record import WORK_FOLDER, sha256_of
from recon.solvers import Term


def checkpoint_folder(out: Path, content: bytes, choices: dict[str, Any]) -> Path:
    return out / WORK_FOLDER / f"checkpoint-{fingerprint(content, choices)}"


def digests(inputs: Iterable[Path]) -> bytes:
    """Of the files' whole content."""
    return b"".join(bytes.fromhex(sha256_of(path)) for path in inputs)


def named_digests(inputs: Iterable[Path], content: bytes) -> list[tuple[str, str]]:
    """Each file's name with its part of their ``digests``. A path may name the patient, and is not kept."""
    return [(path.name, content[32 * index : 32 * (index + 1)].hex()) for index, path in enumerate(inputs)]


def fingerprint(content: bytes, choices: dict[str, Any]) -> str:
    """A digest of the inputs' ``digests`` and of the settings."""
    return hashlib.sha256(json.dumps(choices, sort_keys=True).encode() + content).hexdigest()[:32]


def digest_of(value: Any) -> str:
    """Of what lives in memory: a scan, an estimate, an image or terms. A function counts by its name."""
    digest = hashlib.sha256()
    for part in _parts(value):
        digest.update(part)
    return digest.hexdigest()


def _parts(value: Any) -> Iterator[Any]:
    if isinstance(value, Tensor):
        value = value.detach().cpu().resolve_conj().numpy()
    if isinstance(value, Term):
        tensors = [*value.parameters(), *value.buffers(), *[value.weight] * isinstance(value.weight, Tensor)]
        value = [value.describe(), tensors]
    # Readouts may be a dataclass too.
    if is_dataclass(value) and not hasattr(value, "__getitem__"):
        value = [getattr(value, each.name) for each in fields(value)]
    if isinstance(value, list | tuple):
        for each in value:
            yield from _parts(each)
    elif getattr(value, "shape", ()):
        yield repr(tuple(value.shape)).encode()
        for rows in blocks(value.shape):
            yield np.ascontiguousarray(value[rows]).tobytes()
    else:
        yield repr(value).encode()
