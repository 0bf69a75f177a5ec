"""From Hydra overrides to typed settings."""

import logging
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import asdict, fields
from functools import partial
from importlib.resources import files
from pathlib import Path
from typing import Any, TypeVar, cast

import yaml
from hydra import compose, initialize_config_module
from hydra._internal.core_plugins.basic_sweeper import BasicSweeper
from hydra._internal.core_plugins.file_config_source import FileConfigSource
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.plugins import Plugins
from hydra.errors import HydraException
from hydra.plugins.config_source import ConfigResult
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from recon.errors import ReconError
from recon.io.yaml_files import MAX_BYTES, read_config, read_yaml, with_plain_keywords
from recon.learning import TrainSettings, TuneSettings
from recon.learning.settings import TARGET_SECTIONS
from recon.migrations.settings import migrate_config
from recon.plain_data import PATH_KEY
from recon.settings import RunSettings
from recon.simulation import SimulationSettings
from recon.solvers.problem.terms import PAPER_RHO, PAPER_WEIGHTS
from recon.targets import allow_modules
from recon.versions import readable_version
from recon.workflows.config.arms import SOLVER_KEYS, of_stored_study, with_checked_arms
from recon.workflows.config.schema import built, chosen_classes, lists_in, with_defaults
from recon.workflows.study.settings import StudySettings

log = logging.getLogger(__name__)

Settings = TypeVar("Settings")
Job = Callable[[int, int, Any, str], None]


# The top-level file in conf/ for each kind of settings.
SCHEMAS: dict[type, str] = {
    RunSettings: "run",
    TuneSettings: "run",
    TrainSettings: "run",
    SimulationSettings: "simulate",
    StudySettings: "study",
}
_GROUPS = ("solver", "regularizer", "gating", "nufft", *TARGET_SECTIONS)
_TARGETS_PACKAGE = re.compile(r"""_target_["']?:\s*["']?(\w+)""")


class _OwnFolder(FileConfigSource):
    """The files under ``--config-dir``, which Hydra would read without any limit."""

    @staticmethod
    def scheme() -> str:
        return "config-dir"

    def load_config(self, config_path: str) -> ConfigResult:
        if self.is_config(config_path):
            read_yaml(Path(self.path, self._normalize_file_name(config_path)))
        return super().load_config(config_path)


def load_settings(
    kind: type[Settings],
    overrides: Sequence[str] = (),
    file: str | Path | None = None,
    config_dir: str | Path | None = None,
) -> Settings:
    """Compose the defaults, then the stored configuration ``file``, then the ``key=value`` overrides.

    ``config_dir`` is a folder of further groups and options, as for Hydra's ``--config-dir``.
    """
    with _hydra(kind):
        config = compose(SCHEMAS[kind], _words(overrides, file, config_dir, kind is StudySettings))
        return cast(Settings, _study(config, config_dir)) if kind is StudySettings else _typed(kind, config)


def _study(config: DictConfig, config_dir: str | Path | None) -> StudySettings:
    """Its solver's keys may be those of any arm's solver."""
    values = cast(dict[str, Any], OmegaConf.to_container(config))
    has = {each.name for each in fields(chosen_classes(deepcopy(values))["solver"])}
    given = {key: each for key, each in values["solver"].items() if key not in ("name", "_target_")}
    values["solver"] = {key: each for key, each in values["solver"].items() if key not in SOLVER_KEYS - has}

    def typed(whole: dict[str, Any]) -> StudySettings:
        with _explained():
            return _typed(StudySettings, _literal(whole))

    def option(group: str, name: str) -> dict[str, Any]:
        register_schemas(RunSettings)
        with _explained():
            chosen = compose("run", _words([f"{group}={_quoted(str(name))}"], None, config_dir))[group]
            keys = cast(dict[str, Any], OmegaConf.to_container(chosen, resolve=True))
        return keys if group in ("solver", "regularizer") else asdict(RunSettings())[group] | keys

    return with_checked_arms(_typed(StudySettings, values), given, typed, option)


def multirun(
    job: Job,
    kind: type,
    scans: int,
    folder: Path,
    overrides: Sequence[str],
    file: str | None,
    config_dir: str | Path | None,
    begin: Callable[[int], None],
) -> None:
    """Have Hydra's launcher call ``job(number, scan, settings, overrides)`` for each point of a sweep.

    ``begin`` gets the number of jobs once they are known to be sound, before Hydra writes anything.
    """
    for_hydra = [word for word in overrides if word.lstrip("+").startswith(("hydra/", "hydra."))]
    with _hydra(kind):
        words = _words([word for word in overrides if word not in for_hydra], file, config_dir)
        # A mistake in any point stops the sweep before its first job.
        points = BasicSweeper.split_arguments(OverridesParser.create().parse_overrides(words), None)[0]
        for point in points:
            _typed(kind, compose(SCHEMAS[kind], point))
        words = [f"hydra.sweep.dir={_quoted(str(folder))}", f"scan=range({scans})", *words, *for_hydra]
        hydra = GlobalHydra.instance().hydra
        assert hydra is not None
        task = partial(_call_job, job, kind, config_dir and _own_folder(config_dir))
        begin(scans * len(points))
        try:
            hydra.multirun("sweep", task, words, with_log_configuration=False)
        except Exception as error:
            # submitit is optional, and gives up at the first job that Slurm has ended.
            if not type(error).__module__.startswith("submitit"):
                raise
            raise ReconError(
                f"The launcher lost a job, perhaps to its time limit: {str(error).strip().splitlines()[0]} "
                "Others may still run. When they have ended, the same command continues, and completes the "
                f"table in {folder}."
            ) from error


def _call_job(job: Job, kind: type, config_dir: str | Path | None, config: DictConfig) -> None:
    # A launcher may have started a new process.
    register_schemas(kind)
    if config_dir:
        _own_folder(config_dir)
    settings: Any = _typed(kind, OmegaConf.masked_copy(config, [str(key) for key in config if key != "scan"]))
    about = HydraConfig.get().job
    job(about.num, config.scan, settings, re.sub(r"(^| )\+\+", r"\1", about.override_dirname))


def register_schemas(kind: type = RunSettings) -> None:
    """Tell Hydra the paper's values, and the default lists, so that an override can set one entry.

    Hydra copies what it is given many times over, so ``_typed`` fills in the other defaults.
    """
    ConfigStore.instance().store(f"{SCHEMAS[kind]}_schema", lists := lists_in(asdict(kind())))
    # What a sweep's table compares its runs by.
    results = {"output": {"measure": True, "held_out_loss": True}} if kind is RunSettings else {}
    ConfigStore.instance().store("sweep_schema", lists | results | {"scan": 0})
    published = vars(PAPER_WEIGHTS) | {"rho": PAPER_RHO}
    OmegaConf.register_new_resolver("paper", lambda name: published[name], replace=True)


@contextmanager
def _hydra(kind: type) -> Iterator[None]:
    register_schemas(kind)
    with _explained(), initialize_config_module("recon.conf", "recon", version_base="1.3"):
        yield


@contextmanager
def _explained() -> Iterator[None]:
    try:
        yield
    except (HydraException, OmegaConfBaseException, yaml.YAMLError, UnicodeDecodeError) as error:
        raise ReconError(_explain(error)) from error
    except RecursionError as error:
        raise ReconError(
            "Bad configuration: a value is nested too deeply, or an option has itself among its defaults."
        ) from error


def _typed(kind: type[Settings], config: DictConfig | dict[str, Any]) -> Settings:
    """Check a composed configuration against its dataclasses, some of which it chooses itself."""
    values: Any = deepcopy(config) if isinstance(config, dict) else OmegaConf.to_container(config)
    classes = chosen_classes(values) if issubclass(kind, RunSettings) else {}
    values = with_defaults(values, kind, classes, _groups_in(files("recon.conf")) if classes else [])
    # OmegaConf is slow, and needed only for its references and missing values.
    if re.search(r"\$\{|\?\?\?", repr(values)):
        values = OmegaConf.to_container(OmegaConf.create(values), resolve=True, throw_on_missing=True)
    return cast(Settings, built(kind, values, classes))


def _words(
    overrides: Sequence[str], file: str | Path | None, config_dir: str | Path | None, is_study: bool = False
) -> list[str]:
    """The overrides as Hydra is to take them. Any key may be set, since ``_typed`` checks them all."""
    words = [] if file is None else _stored_overrides(Path(file).expanduser(), overrides, is_study)
    # Only a training has these groups, so they are added where they are asked for.
    ours, theirs = _groups_in(files("recon.conf")) - set(TARGET_SECTIONS), set(TARGET_SECTIONS)
    if config_dir is not None:
        folder = _own_folder(config_dir)
        Plugins.instance().register(_OwnFolder)
        words.append(f"hydra.searchpath=[{_quoted(f'{_OwnFolder.scheme()}://{folder}')}]")
        theirs |= _groups_in(folder)
    for word in map(_quote_path, overrides):
        group = re.split("[=@/]", word)[0]
        words.append(word if group in ours else f"+{word}" if group in theirs else f"++{word}")
    return words


def _own_folder(config_dir: str | Path) -> Path:
    """The user's folder of groups. The modules that its options name become importable."""
    if not (folder := Path(config_dir).expanduser().resolve()).is_dir():
        raise ReconError(f"--config-dir {config_dir} is not a folder. Give the one that holds your groups.")
    for group in (*_GROUPS, "experiment"):
        for option in (folder / group).rglob("*.yaml"):
            with option.open(encoding="utf-8", errors="replace") as file:
                allow_modules(_TARGETS_PACKAGE.findall(file.read(MAX_BYTES)), folder)
    return folder


def _groups_in(folder: Any) -> set[str]:
    return {each.name for each in folder.iterdir() if each.is_dir() and not each.name.startswith("_")}


def _explain(error: Exception) -> str:
    """Hydra's message, without its internals and without its advice to force unknown keys in."""
    causes = [str(error), *([str(error.__cause__)] if error.__cause__ else [])]
    text = "\n".join(cause.split("Config search path")[0] for cause in causes)
    noise = ("To append", "full_key", "object_type", "reference_type", "See https")
    text = re.sub(
        "To sweep over it, add --multirun.*",
        "To sweep over it with recon run or recon train, add --multirun",
        text,
    )
    lines = [line.strip() for line in text.splitlines() if not line.strip().startswith(noise)]
    kept = " ".join(dict.fromkeys(line for line in lines if line and not line.endswith("_schema")))
    where = f" The key is {key}." if (key := getattr(error, "full_key", None)) else ""
    return f"Bad configuration: {kept.rstrip('.')}.{where} The keys are listed in docs/configuration.md."


def _quote_path(word: str) -> str:
    """Take a path as it is typed: Hydra's grammar would trip over its brackets, commas or accents."""
    word = word.lstrip("+")
    key, equals, value = word.partition("=")
    if not equals:
        raise ReconError(
            f"{word!r} is neither an option nor a key=value override. Is a path's quoting missing?"
        )
    if key.startswith(("~", "hydra")):
        raise ReconError(f"{word} is not supported. Set a value with key=value.")
    if not PATH_KEY.fullmatch(key) or value == "null":
        return word
    return f"{key}={_quoted(value)}"


def _quoted(value: str) -> str:
    escaped = re.sub(r"(\\*)('|$)", lambda found: 2 * found[1] + (found[2] and "\\'"), _literal(value))
    return f"'{escaped}'"


def _literal(value: Any) -> Any:
    """Keep OmegaConf from reading ``${...}`` in text as an interpolation."""
    if isinstance(value, dict):
        return {key: _literal(each) for key, each in value.items()}
    if isinstance(value, list):
        return [_literal(each) for each in value]
    return re.sub(r"(\\*)\$\{", r"\1\1\\${", value) if isinstance(value, str) else value


def _stored_overrides(path: Path, overrides: Sequence[str], is_study: bool) -> list[str]:
    """Put a stored configuration last in the defaults. A group chosen by an override replaces its own."""
    values = with_plain_keywords(read_config(path), asdict(RunSettings()))
    # Hydra's own keys can name any function to call, and set the environment of a sweep's jobs.
    if reserved := sorted(values.keys() & {"hydra", "defaults"}):
        raise ReconError(
            f"{path} has the key {reserved[0]}, which --config does not take. Remove it, or make the file an "
            "experiment under --config-dir."
        )
    if "format_version" in values:
        values = migrate_config(values, readable_version("config", values.pop("format_version"), path))
    if missing := values.pop("not_in_config", None):
        log.warning(
            "%s does not hold what its run was given in Python (%s), so the image may differ.",
            path,
            ", ".join(map(str, missing)) if isinstance(missing, list) else missing,
        )
    chosen = {word.lstrip("+").partition("=")[0] for word in overrides}
    if "experiment" in chosen:
        raise ReconError("An experiment and --config both set the weights. Use one of them.")
    # A section whose keys are all commented out changes nothing.
    dropped = {key for key in _GROUPS if key in chosen or values.get(key) is None}
    values = {key: value for key, value in values.items() if key not in dropped}
    named = [key for key in _GROUPS if isinstance(values.get(key), str)]
    groups = [f"{'+' if key in TARGET_SECTIONS else ''}{key}={values.pop(key)}" for key in named]
    if isinstance(solver := values.get("solver"), dict) and solver.get("_target_") is None:
        solver.pop("_target_", None)
        if "name" in solver:
            if (
                not str(solver["name"] or "").replace("-", "_").isidentifier()
                or not str(solver["name"]).isascii()
            ):
                raise ReconError(f"{path} has solver.name {solver['name']!r}. Name a solver, such as vpal.")
            groups.append(f"solver={solver['name']}")
    if is_study:
        values = of_stored_study(values, chosen)
    ConfigStore.instance().store("file", _literal(values), group="stored", package="_global_")
    return [*groups, "+stored=file"]
