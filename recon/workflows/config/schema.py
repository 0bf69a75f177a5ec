"""From a composed configuration to the dataclasses that check it."""

from collections.abc import Iterable, Iterator
from dataclasses import MISSING, asdict, fields, is_dataclass
from difflib import get_close_matches
from functools import cache
from typing import Any, get_type_hints

from recon.constraints import converted, is_default, own_hints
from recon.errors import ReconError
from recon.learning.settings import TARGET_SECTIONS
from recon.plain_data import merged
from recon.solvers import Regularizer, Solver
from recon.solvers.choice import SOLVERS
from recon.targets import find_subclass


def chosen_classes(values: dict[str, Any]) -> dict[str, type]:
    """The settings classes that the solver's and the regulariser's ``_target_`` choose. None is called."""
    for key in ("solver", "regularizer"):
        if not isinstance(values[key], dict):
            raise ReconError(f"Bad configuration: {key} must be a group's name or a mapping of keys.")
    solver, regularizer = values["solver"], values["regularizer"]
    if solver.get("_target_") is None:
        raise ReconError("Bad configuration: the solver has no _target_. Give it one, as module.Class.")
    kind = find_subclass(solver["_target_"], Solver, "solver")  # type: ignore[type-abstract]
    if kind in SOLVERS.values():
        solver["_target_"] = None  # its name says it all
    target = regularizer.get("_target_")
    penalties = Regularizer if target is None else find_subclass(target, Regularizer, "regularizer")
    if penalties is Regularizer:
        regularizer["_target_"] = None
    return {"solver": kind.Settings, "regularizer": penalties}


def lists_in(values: dict[str, Any]) -> dict[str, Any]:
    """Only the keys whose values are lists, in their sections."""
    found = {key: lists_in(each) if isinstance(each, dict) else each for key, each in values.items()}
    return {key: each for key, each in found.items() if each and isinstance(each, list | dict)}


def with_defaults(
    values: dict[str, Any], kind: type, classes: dict[str, type], groups: Iterable[str]
) -> dict[str, Any]:
    """Every key, with its default where ``values`` lacks it. An unknown key is refused."""
    known = asdict(kind()) | {key: _field_defaults(chosen) for key, chosen in classes.items()}
    for key in _unknown(values, known):
        raise ReconError(
            f"Bad configuration: there is no key {key}. {_advice(key, [*_paths(known), *groups])}"
            "The keys are listed in docs/configuration.md."
        )
    return merged(known, values)


def built(kind: type, values: Any, classes: dict[str, type], prefix: str = "") -> Any:
    """The dataclass of settings from all its keys. Each value takes the type of its field."""
    if not isinstance(values, dict):
        raise ReconError(f"{prefix[:-1]}={values!r} is not allowed. It is a section: set the keys under it.")
    hints, given = _hints(kind), {}
    for each in (each for each in fields(kind) if each.init):
        value, hint, key = values[each.name], classes.get(each.name, hints[each.name]), prefix + each.name
        if isinstance(hint, type) and is_dataclass(hint):
            given[each.name] = built(hint, value, {}, f"{key}.")
        elif hint == own_hints(kind).get(each.name) and is_default(value, each):
            given[each.name] = value
        else:
            # A field of the user's own may be infinite.
            given[each.name] = converted(value, hint, key, finite=each.name in own_hints(kind))
    return kind(**given)


@cache
def _hints(kind: type) -> dict[str, Any]:
    return get_type_hints(kind, include_extras=True)


def _field_defaults(kind: type) -> dict[str, Any]:
    """Without making a user's class, whose checks may want other values. ``???`` is Hydra's missing value."""
    defaults = {
        each.name: each.default if each.default_factory is MISSING else each.default_factory()
        for each in fields(kind)
    }
    return {
        name: "???" if value is MISSING else asdict(value) if is_dataclass(value) else value  # type: ignore[arg-type]
        for name, value in defaults.items()
    }


def _advice(key: str, known: list[str]) -> str:
    section, _, leaf = key.rpartition(".")
    owners = [name for name, kind in SOLVERS.items() if leaf in (each.name for each in fields(kind.Settings))]
    if section == "solver" and owners:
        return f"It belongs to solver={owners[0]}. "
    if key.startswith("study.") and "study" not in known:
        return "It belongs to recon study. "
    if key.partition(".")[0] in ("training", *TARGET_SECTIONS) and "training" not in known:
        return "It belongs to recon train. "
    # A right name in the wrong section, before a wrong spelling.
    nearest = [each for each in known if each.rpartition(".")[2] == leaf]
    nearest = get_close_matches(key.lower(), nearest or known, 1, 0 if nearest else 0.6)
    return f"Did you mean {nearest[0]}? " if nearest else ""


def _unknown(values: dict[str, Any], known: dict[str, Any], prefix: str = "") -> Iterator[str]:
    for key, value in values.items():
        if key not in known:
            inner = list(_paths(value, f"{prefix}{key}.")) if isinstance(value, dict) else []
            yield inner[0] if inner else f"{prefix}{key}"
        # A mapping that is empty by default has keys of the user's own.
        elif isinstance(value, dict) and isinstance(known[key], dict) and known[key]:
            yield from _unknown(value, known[key], f"{prefix}{key}.")


def _paths(values: dict[str, Any], prefix: str = "") -> Iterator[str]:
    for key, value in values.items():
        yield f"{prefix}{key}"
        if isinstance(value, dict):
            yield from _paths(value, f"{prefix}{key}.")
