"""Settings as the first release understood them, so that what it stored gives the same image."""

from dataclasses import MISSING, fields, is_dataclass, replace
from typing import Any, TypeVar

from recon.settings import RunSettings

Settings = TypeVar("Settings", bound=RunSettings)

#: What has been added to a run since, switched off.
PLAIN: dict[str, dict[str, Any]] = {
    "corrections": {"outside": False, "shading": False, "motion": False},
    "heart": {"find": False},
    "trajectory": {"conjugate": False},
}

# Every key that decided an image then. Checkpoints, studies and trainings are stamped with their values.
_FIRST_KEYS = {
    **dict.fromkeys(["matrix", "fov_mm", "tr_ms", "tick_ms"], ""),
    **dict.fromkeys(["coil_maps_file", "density_file", "triggers_file", "weights_file"], ""),
    "trajectory": "units scale kind variant shots segments si_readout angle_step_deg oversampling "
    "axis_order signs",
    "select": "measurement encoding slice contrast set",
    "arrays": "kspace trajectory coil_maps density time bins noise axes",
    "solver": "name max_iterations tolerance rho threshold gradient direction step secant_steps damping "
    "preconditioner_shift cg_steps",
    "regularizer": "temporal spatial cardiac respiratory",
    "gating": "mode cardiac_bin_ms cardiac_bins respiratory_bins reject_arrhythmia rr_tolerance reject_sighs "
    "startup_s",
    "coils": "whiten energy max_virtual",
    "corrections": "delays spikes",
    "nufft": "backend tolerance toeplitz",
    "start": "image coarse_iterations",
    "tuning": "method trials iterations",
    "holdout": "share cardiac_frames respiratory_frames seed",
    "training": "model mode iterations epochs learning_rate validation_share subjects noise sampling_ratio "
    "seed",
    "simulation": "subject variation matrix fov_mm segments readout_oversampling coils noise grid_refinement "
    "seed anatomy heart_mask diaphragm_mask cardiac_frames respiratory_frames sampling_ratio breath_mm "
    "ejection_fraction",
    "study": "subjects tolerance max_iterations equal_iterations",
}


def migrate_config(values: dict[str, Any], version: int) -> dict[str, Any]:
    """The keys of a stored configuration that mean today what ``values`` meant in its version."""
    if version > 1:
        return values
    given = {name: values.get(name, {}) for name in PLAIN}
    return values | {name: PLAIN[name] | keys for name, keys in given.items() if isinstance(keys, dict)}


def plain(settings: Settings) -> Settings:
    """The same settings for the problem that the first release solved."""
    return replace(
        settings, **{name: replace(getattr(settings, name), **keys) for name, keys in PLAIN.items()}
    )


def first_choices(settings: RunSettings) -> dict[str, Any] | None:
    """``settings.choices()`` as the first release had them; None if a later key asks for something new."""
    choices = settings.choices()
    if any(_asks_for_more(settings, name) for name in choices):
        return None
    return {
        name: {key: each for key, each in value.items() if key in _FIRST_KEYS[name].split()}
        if isinstance(value, dict)
        else value
        for name, value in choices.items()
        if name in _FIRST_KEYS
    }


def _asks_for_more(settings: RunSettings, name: str) -> bool:
    """Whether a later key in this section is neither at its default nor switched off."""
    section = getattr(settings, name)
    if not is_dataclass(section):
        # A later key is among the choices only once it has left its default, or else is empty.
        return name not in _FIRST_KEYS and section != {}
    later = [each for each in fields(section) if each.name not in _FIRST_KEYS.get(name, "").split()]
    return any(
        getattr(section, each.name) not in (each.default, PLAIN.get(name, {}).get(each.name, each.default))
        for each in later
        if each.default is not MISSING
    )
