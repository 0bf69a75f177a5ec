"""A tree of dataclasses and arrays as a NumPy ``.npz`` file, which holds no pickle.

``tree.json`` has the format's version and the tree. In it, an object with one key is ``array`` or ``tensor``
with the number of a ``.npy`` member, ``tuple``, ``slice``, ``dict``, or a class's tag with its fields.
"""

import json
import os
import zipfile
import zlib
from collections.abc import Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from recon.errors import ReconError
from recon.io.files import existing
from recon.runtime.storage import Store
from recon.versions import VERSIONS, readable_version

_TREE = "tree.json"


def write_tree(path: Path, tree: Any, classes: Mapping[str, type]) -> None:
    """Whenever the process stops, the file is the old one or the new one. A ``Store`` becomes a list."""
    tags, numbers = {kind: tag for tag, kind in classes.items()}, dict[int, int]()

    def member(values: np.ndarray) -> int:
        number = len(archive.namelist())
        with archive.open(f"{number}.npy", "w", force_zip64=True) as file:
            np.lib.format.write_array(file, values, allow_pickle=False)
        return number

    def encoded(value: Any) -> Any:
        if isinstance(value, Store):
            return [{"tensor": member(_plain(value[frame]))} for frame in value]
        if isinstance(value, Tensor | np.ndarray):
            if id(value) not in numbers:
                numbers[id(value)] = member(_plain(value) if isinstance(value, Tensor) else value)
            return {"tensor" if isinstance(value, Tensor) else "array": numbers[id(value)]}
        if type(value) in tags:
            return {
                tags[type(value)]: {each.name: encoded(getattr(value, each.name)) for each in fields(value)}
            }
        if isinstance(value, dict):
            return {"dict": {key: encoded(each) for key, each in value.items()}}
        if isinstance(value, complex):
            return {"complex": [value.real, value.imag]}
        if isinstance(value, slice):
            return {"slice": encoded([value.start, value.stop])}
        if isinstance(value, list | tuple):
            items = [encoded(each) for each in value]
            return items if isinstance(value, list) else {"tuple": items}
        return value.item() if isinstance(value, np.generic) else value

    draft = path.with_name(f".{path.name}.{os.getpid()}.partial")
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        with draft.open("wb") as file:
            with zipfile.ZipFile(file, "w") as archive:
                archive.writestr(
                    _TREE, json.dumps({"format_version": VERSIONS["model"], "tree": encoded(tree)})
                )
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def is_tree(path: Path) -> bool:
    if not zipfile.is_zipfile(path):
        return False
    with zipfile.ZipFile(path) as archive:
        return _TREE in archive.namelist()


def read_tree(path: str | Path, classes: Mapping[str, type]) -> Any:
    """Only the given classes are ever made."""
    path, arrays = existing(path), dict[int, np.ndarray]()

    def member(number: int) -> np.ndarray:
        if number not in arrays:
            with archive.open(f"{number}.npy") as file:
                arrays[number] = np.lib.format.read_array(file, allow_pickle=False)
        return arrays[number]

    def decoded(value: Any) -> Any:
        if isinstance(value, list):
            return [decoded(each) for each in value]
        if not isinstance(value, dict):
            return value
        ((tag, content),) = value.items()
        if tag in ("array", "tensor"):
            return member(content) if tag == "array" else torch.from_numpy(member(content))
        if tag == "complex":
            return complex(*content)
        if tag in ("tuple", "slice"):
            return tuple(decoded(content)) if tag == "tuple" else slice(*content)
        return (dict if tag == "dict" else classes[tag])(
            **{key: decoded(each) for key, each in content.items()}
        )

    try:
        with zipfile.ZipFile(path) as archive:
            stored = json.loads(archive.read(_TREE))
            readable_version("model", stored["format_version"], path)
            return decoded(stored["tree"])
    except ReconError:
        raise
    except (
        zipfile.BadZipFile,
        zlib.error,
        EOFError,
        KeyError,
        ValueError,
        TypeError,
        AttributeError,
        OSError,
    ) as error:
        raise ReconError(
            f"{path} is no model, or is damaged ({error!r}). Give a file that model.save wrote."
        ) from error


def _plain(values: Tensor) -> np.ndarray:
    return values.detach().cpu().resolve_conj().numpy()
