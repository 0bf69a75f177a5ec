"""Checks the arms of a study as the user typed them, and gives each key one spelling."""

from collections.abc import Callable
from dataclasses import asdict, fields, replace
from functools import reduce
from typing import Any

from recon.errors import ReconError
from recon.idle import warn_of
from recon.io.yaml_files import with_plain_keywords
from recon.plain_data import dotted, merged, plain_settings
from recon.settings import RunSettings
from recon.solvers import Regularizer, SolverSettings
from recon.solvers.choice import SOLVERS
from recon.workflows.study.arms import PAPERS_ARMS, names_solver, solver_of, values_of
from recon.workflows.study.settings import StudySettings

Values = dict[str, Any]

#: Every key that one of the built-in solvers has.
SOLVER_KEYS = {each.name for kind in SOLVERS.values() for each in fields(kind.Settings)}
_OF_EVERY_SOLVER = {each.name for each in fields(SolverSettings)} - {"_target_"}


def with_checked_arms(
    settings: StudySettings,
    solver_keys: Values,
    typed: Callable[[Values], StudySettings],
    option: Callable[[str, str], Values],
) -> StudySettings:
    """``typed`` checks a whole configuration, and ``option`` gives the keys of a group's option.

    ``solver_keys`` are those that were set for all arms. One that the shared solver lacks, or has by default,
    leaves no trace in its settings. It is written into the arms on which it acts.
    """
    arms, taken = {}, set[str]()
    for name, given in (settings.study.arms or PAPERS_ARMS).items():
        try:
            own = _spelt_out(given, option)
            kind, reaching = solver_of(settings, own), values_of(settings, own)["solver"]
            defaults = asdict(kind())
            has = solver_keys.keys() & defaults.keys() - own.get("solver", {}).keys()
            taken |= has
            if unseen := {
                key: solver_keys[key]
                for key in sorted(has)
                if key not in reaching and solver_keys[key] != defaults[key]
            }:
                own = merged(own, {"solver": unseen})
            if own not in PAPERS_ARMS.values():
                own = _picked(own, plain_settings(typed(_with_target(values_of(settings, own))))[0])
            arms[name] = own
        except ReconError as error:
            raise ReconError(f"In the arm {name}: {error}") from error
    lacking = sorted(key for key in solver_keys.keys() - taken if not hasattr(settings.solver, key))
    warn_of({f"solver.{key}": "no arm takes it" for key in lacking})
    is_usual = not settings.study.arms and arms == PAPERS_ARMS
    return replace(settings, study=replace(settings.study, arms={} if is_usual else arms))


def of_stored_study(values: Values, overridden: set[str]) -> Values:
    """A stored configuration as a study takes it."""
    solver, design = values.get("solver"), values.get("study")
    lists_every_key = isinstance(solver, dict) and solver.keys() >= _OF_EVERY_SOLVER
    if isinstance(solver, dict) and lists_every_key and (kind := SOLVERS.get(solver["name"])):
        # A stored study lists every key. Those at their default must not reach the arms' other solvers.
        defaults = asdict(kind.Settings())
        values = values | {
            "solver": {
                key: each for key, each in solver.items() if each != defaults.get(key, ()) or key == "rho"
            }
        }
    if isinstance(design, dict):
        # An override replaces these mappings whole, where Hydra would merge it with the stored one.
        replaced = [
            key for key in ("arms", "anatomies") if f"study.{key}" in overridden or not design.get(key)
        ]
        values = values | {"study": {key: each for key, each in design.items() if key not in replaced}}
    return values


def _spelt_out(given: Values, option: Callable[[str, str], Values]) -> Values:
    """Dotted keys are nested, and the name of a group's option gives way to its keys."""
    own, usual = Values(), asdict(RunSettings())
    for key, value in dotted(given).items():
        if value is None and isinstance(usual.get(key), dict):
            continue  # a section whose keys are all commented out
        if key in ("solver", "solver.name"):
            name = with_plain_keywords(value, "")
            is_known = name in [*SOLVERS] or (
                isinstance(given.get("solver"), dict) and given["solver"].get("_target_")
            )
            own = merged({"solver": {"name": name} if is_known else option("solver", name)}, own)
        elif key in ("regularizer", "gating", "nufft"):
            chosen = option(key, with_plain_keywords(value, ""))
            own = merged({key: asdict(Regularizer()) | chosen if key == "regularizer" else chosen}, own)
        else:
            own = merged(own, reduce(lambda inner, part: {part: inner}, key.split(".")[::-1], value))
    return with_plain_keywords(own, usual)


def _with_target(values: Values) -> Values:
    solver = values["solver"]
    if solver.get("_target_"):
        return values
    kind = SOLVERS[solver["name"]]
    return values | {"solver": solver | {"_target_": f"{kind.__module__}.{kind.__name__}"}}


def _picked(own: Values, whole: Values) -> Values:
    """The arm's own keys, with their values as the check converted them."""
    picked = {
        key: {inner: whole[key][inner] for inner in value} if isinstance(value, dict) else whole[key]
        for key, value in own.items()
    }
    if names_solver(own) and not names_solver(picked):
        picked["solver"] = {"name": whole["solver"]["name"]} | picked["solver"]
    return picked
