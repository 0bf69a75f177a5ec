"""The arms of a study: the shared settings, each with the keys in which it differs."""

from dataclasses import fields, replace
from typing import Any

from recon.errors import ReconError
from recon.idle import changed_keys, is_among
from recon.plain_data import dotted, merged, plain_settings, settings_from, solver_settings_class
from recon.solvers import Regularizer, SolverSettings
from recon.workflows.study.settings import Design, StudySettings

PAPERS_ARMS = {name: {"solver": {"name": name}} for name in ("admm", "vpal_paper", "vpal")}
# All arms must share these, as they define the subjects. Only the acquisition may differ.
_SHARED = "study output matrix fov_mm simulation"
_OF_ACQUISITION = (
    "simulation.coils simulation.noise simulation.seed simulation.sampling_ratio simulation.segments "
    "simulation.readout_oversampling simulation.grid_refinement"
)

Arms = dict[str, StudySettings]


def arms_of(settings: StudySettings) -> Arms:
    """Each arm's whole settings, the reference's first."""
    return {
        name: settings_from(StudySettings, values_of(settings, own))
        for name, own in (settings.study.arms or PAPERS_ARMS).items()
    }


def values_of(shared: StudySettings, own: dict[str, Any]) -> dict[str, Any]:
    """All keys of an arm as plain data, but for those that its solver has by default."""
    if kept := [key for key in dotted(own) if is_among(key, _SHARED) and not is_among(key, _OF_ACQUISITION)]:
        raise ReconError(f"{kept[0]} must be the same in all arms. Set it outside study.arms.")
    values = plain_settings(replace(shared, study=Design(**shared.study.stopping)))[0]  # type: ignore[arg-type]
    kind, identity = solver_of(shared, own), {"name": shared.solver.name, "_target_": shared.solver._target_}
    has = {each.name for each in fields(kind)} - set(identity)
    reaching = has.intersection(changed_keys(shared.solver, type(shared.solver)()))
    values["solver"] = {key: values["solver"][key] for key in reaching} | (
        {} if names_solver(own) else identity
    )
    usual = plain_settings(Regularizer())[0]
    if own.get("weights_file"):
        values["regularizer"] = usual
    elif "regularizer" in own:
        values["weights_file"] = None
        if "_target_" in own["regularizer"]:
            values["regularizer"] = {key: values["regularizer"][key] for key in usual}
    return merged(values, own)


def names_solver(own: dict[str, Any]) -> bool:
    return any(own.get("solver", {}).get(key) for key in ("name", "_target_"))


def solver_of(shared: StudySettings, own: dict[str, Any]) -> type[SolverSettings]:
    return solver_settings_class(own["solver"]) if names_solver(own) else type(shared.solver)
