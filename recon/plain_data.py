"""Settings as the plain data that a file can hold, and back."""

import re
from dataclasses import fields, is_dataclass
from pathlib import PurePath
from typing import Any, TypeVar

import numpy as np
from torch import Tensor

from recon.solvers import Learnable, Regularizer, Solver, SolverSettings
from recon.solvers.choice import SOLVERS
from recon.targets import find_subclass

Settings = TypeVar("Settings")

#: Matches the keys whose values are paths.
PATH_KEY = re.compile(r".*(_file|_folder|anatomy|_mask)")


class _NotPlain(Exception):
    pass


def plain_settings(settings: Any, prefix: str = "") -> tuple[dict[str, Any], list[str]]:
    """The keys of a dataclass, and those that had to be left out, such as a network or a map of weights."""
    values, left_out = dict[str, Any](), list[str]()
    for name in (each.name for each in fields(settings)):
        if is_dataclass(value := getattr(settings, name)):
            values[name], more = plain_settings(value, f"{prefix}{name}.")
            left_out += more
            continue
        try:
            values[name] = _plain(value)
        except _NotPlain:
            left_out.append(prefix + name)
    if isinstance(settings, Regularizer) and (kind := type(settings)) is not Regularizer:
        values["_target_"] = settings._target_ or f"{kind.__module__}.{kind.__qualname__}"
    return values, left_out


def dotted(values: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested mappings as one."""
    flat = dict[str, Any]()
    for key, value in values.items():
        flat |= dotted(value, f"{prefix}{key}.") if isinstance(value, dict) else {f"{prefix}{key}": value}
    return flat


def merged(values: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    """Nested mappings, with the changes made at every depth."""
    return values | {
        key: merged(values[key], each)
        if isinstance(each, dict) and isinstance(values.get(key), dict)
        else each
        for key, each in changes.items()
    }


def settings_from(kind: type[Settings], values: dict[str, Any]) -> Settings:
    """The reverse of ``plain_settings``, for a run's settings that the package wrote itself."""
    defaults, given = kind(), dict(values)
    for name, value in values.items():
        if is_dataclass(default := getattr(defaults, name)):
            given[name] = _class_of(name, value, type(default))(**value)
    return kind(**given)


def solver_settings_class(values: dict[str, Any]) -> type[SolverSettings]:
    """The class that the ``_target_`` chooses, or else the ``name``."""
    target = values.get("_target_")
    return (find_subclass(target, Solver, "solver") if target else SOLVERS[values["name"]]).Settings  # type: ignore[type-abstract]


def _class_of(section: str, values: dict[str, Any], usual: type) -> type:
    target = values.get("_target_")
    if section == "solver":
        return solver_settings_class(values)
    return find_subclass(target, Regularizer, section) if target else usual


def _plain(value: Any) -> Any:
    if isinstance(value, Learnable) and value.logarithm.numel() == 1:
        value = value()
    if isinstance(value, np.generic) or (isinstance(value, Tensor) and value.numel() == 1):
        value = value.item()
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    if isinstance(value, dict):
        return {key: _plain(each) for key, each in value.items()}
    if isinstance(value, PurePath):
        return str(value)
    if value is None or isinstance(value, bool | int | float | str):
        return value
    raise _NotPlain
