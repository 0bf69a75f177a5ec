from dataclasses import asdict, dataclass, replace
from importlib.resources import files
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml

from recon import ReconError, RunSettings
from recon.gating import GatingSettings
from recon.learning.settings import TARGET_SECTIONS, TrainSettings
from recon.solvers import ADMMSettings, Learnable, PaperVPALSettings, Regularizer, VPALSettings
from recon.solvers.choice import make_solver
from recon.solvers.problem.terms import PAPER_RHO, PAPER_WEIGHTS
from recon.workflows.cli import main
from recon.workflows.config.composing import load_settings, multirun
from recon.workflows.run.writing import write_config
from recon.workflows.study.settings import StudySettings
from tests.test_idle import idle

OF_STUDIES = [f"experiment={name}" for name in ("directions", "step", "temporal_penalty", "noise_and_coils")]
OPTIONS = [
    f"{group.name}={file.name.removesuffix('.yaml')}"
    for group in files("recon.conf").iterdir()
    if group.is_dir() and not group.name.startswith("_") and group.name not in ("hydra", "size")
    for file in group.iterdir()
]
ODD_PATHS = ["scan(1).csv", "Zürich a=1,b#.CSV", "~/a b.csv", "2024_01_05", "it's ${x}", "C:\\t\\", "a\\'b"]


def test_hydras_defaults_are_pythons():
    assert load_settings(RunSettings) == RunSettings()


@pytest.mark.slow
@pytest.mark.parametrize("option", sorted(OPTIONS))
def test_every_option_composes_and_survives_being_stored(option, tmp_path):
    trains = option.partition("=")[0] in TARGET_SECTIONS or option == "experiment=built_in_denoiser"
    kind = TrainSettings if trains else StudySettings if option in OF_STUDIES else RunSettings
    settings = load_settings(kind, [option])
    write_config(tmp_path / "config.yaml", asdict(settings))
    assert load_settings(kind, [], tmp_path / "config.yaml") == settings
    assert kind is not RunSettings or not idle(settings)


def test_the_papers_experiment_has_the_published_weights():
    settings = load_settings(RunSettings, ["experiment=paper"])
    assert (settings.regularizer, settings.solver) == (
        Regularizer("l2", 1e-4, 0.5, 0.5),
        PaperVPALSettings(rho=0.06),
    )
    assert load_settings(RunSettings, ["experiment=paper", "solver=admm"]).solver == ADMMSettings(rho=0.06)
    assert (settings.regularizer, settings.solver.rho) == (PAPER_WEIGHTS, PAPER_RHO)


@pytest.mark.parametrize(("kind", "words"), [(RunSettings, ["experiment=paper"]), (StudySettings, [])])
def test_another_regulariser_does_not_inherit_the_papers_weights(kind, words):
    assert load_settings(kind, [*words, "regularizer=l1_temporal"]).regularizer == Regularizer()


def test_overrides_win_over_a_stored_configuration(tmp_path):
    write_config(tmp_path / "config.yaml", asdict(RunSettings(matrix=40, memory_gb=3)))
    settings = load_settings(RunSettings, ["solver=admm", "matrix=20"], tmp_path / "config.yaml")
    assert settings == RunSettings(matrix=20, memory_gb=3, solver=ADMMSettings())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("word", "named"),
    [
        ("+solver.max_iteration=3", "max_iteration"),
        ("+matrics=3", "matrics"),
        ("solver=vpl", "vpal_paper"),
        ("experiment=directions", "belongs to recon study"),
        ("solver.name=admm", "solver=admm"),
        ("solver.max_iterations=many", "many"),
        ("solver.max_iterations=-1", "solver.max_iterations=-1 .* greater than or equal to 0"),
        ("solver.max_iterations=true", "a number"),
        ("coils=3", "a section"),
        ("matrix=" + 500 * "[" + 500 * "]", "nested too deeply"),
        ("solver.gradient=numeric", "autograd"),
        ("regularizer.spatial=nan", "finite"),
        ("trajectory.units=furlongs", "radians"),
        ("matrix=8,16", "8,16"),
        ("matrix=(", "matrix"),
        ("memory_gb=0", "memory_gb"),
        ("stray", "stray"),
        ("solver.max_iteration=3", "Did you mean solver.max_iterations"),
        ("regulariser.spatial=1", "Did you mean regularizer.spatial"),
        ("respiratory_bins=2", "Did you mean gating.respiratory_bins"),
        ("experimnt=paper", "Did you mean experiment"),
        ("solver.cg_steps=3", "cg_steps. It belongs to solver=admm"),
        ("solver._target_=recon.solvers.Solver", "does not implement step"),
        ("solver._target_=nowhere.Mine", "PYTHONPATH"),
        ("regularizer._target_=recon.solvers.VPAL", "not a subclass of recon.solvers.Regularizer"),
        ("regularizer.spatial_penalty=l3", "isotropic"),
    ],
)
def test_a_mistake_is_named_in_one_line(word, named):
    with pytest.raises(ReconError, match=named) as caught:
        load_settings(RunSettings, [word])
    assert "\n" not in str(caught.value)


@pytest.mark.slow
@pytest.mark.parametrize("path", ODD_PATHS)
def test_a_path_stays_as_it_is_typed(path, tmp_path):
    settings = load_settings(RunSettings, [f"triggers_file={path}"])
    write_config(tmp_path / "config.yaml", asdict(settings))
    assert (
        settings.triggers_file
        == load_settings(RunSettings, [], tmp_path / "config.yaml").triggers_file
        == path
    )


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-32", "cp1252"])
def test_a_configuration_as_windows_saves_it(encoding, tmp_path):
    text = "solver: admm\r\ngating:\r\nregularizer:\r\n  spatial: 1e-3\r\ntriggers_file: größer\r\n"
    (tmp_path / "c.yaml").write_bytes(text.encode(encoding))
    wanted = RunSettings(solver=ADMMSettings(), regularizer=Regularizer(spatial=1e-3), triggers_file="größer")
    assert load_settings(RunSettings, [], tmp_path / "c.yaml") == wanted


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ("", "not a configuration"),
        ("format_version: 9", "later"),
        ("matrics: 3", "matrics"),
        ("# größer", "not a configuration"),
        ("matrix: 8\nmatrix: 16", 'line 2: found duplicate key "matrix"'),
        ("coils:\n\tenergy: 0.5", "line 2.*no tabs"),
        ("coils:\n\xa0\xa0energy: 0.5", "Did you mean coils.energy"),
        ("matrix: 8\n---\nmatrix: 16", "one YAML mapping"),
        ("solver:\n  _target_: os.system", "not a subclass"),
    ],
)
def test_a_bad_configuration_is_named(text, named, tmp_path):
    (tmp_path / "c.yaml").write_text(text, "cp1252")
    with pytest.raises(ReconError, match=named):
        load_settings(RunSettings, [], tmp_path / "c.yaml")


OWN = """
from dataclasses import dataclass
from recon.solvers import ADMM, Regularizer

called = []

@dataclass
class Settings(ADMM.Settings):
    name: str = "mine"
    boldness: float = 1.0

class Mine(ADMM):
    Settings = Settings

@dataclass
class Prior(Regularizer):
    spatial: float = 0.0
    strength: float = 1.0

class Impostor:
    def __init__(self, *given, **named):
        called.append(self)
"""


@pytest.fixture
def own(tmp_path, monkeypatch):
    folder = tmp_path / "my conf, [1]"
    texts = {
        "solver/mine.yaml": "_target_: own_parts.Mine\nboldness: 2",
        "solver/impostor.yaml": "_target_: own_parts.Impostor",
        "solver/broken.yaml": "a: [",
        "regularizer/prior.yaml": "_target_: own_parts.Prior",
        "coils/few.yaml": "max_virtual: 3",
        "experiment/ours.yaml": "# @package _global_\ndefaults:\n  - override /solver: mine\nmatrix: 24",
        "own_parts.py": OWN,
    }
    for name, text in texts.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)
    monkeypatch.syspath_prepend(folder)
    return folder


def test_ones_own_groups_compose_and_repeat_without_their_folder(own, tmp_path):
    words = [
        "+experiment=ours",
        "regularizer=prior",
        "+coils=few",
        "solver.cg_steps=2",
        "regularizer.strength=5",
    ]
    settings = load_settings(RunSettings, words, config_dir=own)
    assert (settings.matrix, settings.coils.max_virtual) == (24, 3)
    assert (settings.solver.boldness, settings.solver.cg_steps) == (2, 2)
    assert (settings.regularizer.spatial, settings.regularizer.strength) == (0, 5)
    assert type(make_solver(settings.solver, settings.regularizer)).__name__ == "Mine"
    write_config(tmp_path / "config.yaml", asdict(settings))
    assert load_settings(RunSettings, [], tmp_path / "config.yaml") == settings


def test_a_wrong_target_is_refused_before_it_is_called(own):
    with pytest.raises(ReconError, match="not a subclass"):
        load_settings(RunSettings, ["solver=impostor"], config_dir=own)
    assert __import__("own_parts").called == []
    with pytest.raises(ReconError, match=r"broken\.yaml"):
        load_settings(RunSettings, ["solver=broken"], config_dir=own)
    with pytest.raises(ReconError, match="not a folder"):
        load_settings(RunSettings, config_dir=own / "missing")


def test_one_entry_of_a_list_can_be_set():
    assert load_settings(RunSettings, ["trajectory.signs.1=-1"]).trajectory.signs == [1, -1, 1]


def test_a_sweep_finds_ones_own_classes_and_fills_in_the_defaults(own, tmp_path):
    found = []
    words = ["solver=mine", "solver.boldness=3,4"]
    multirun(lambda *job: found.append(job[2]), RunSettings, 1, tmp_path / "out", words, None, own, print)
    usual = load_settings(
        RunSettings, ["solver=mine", "output.measure=1", "output.held_out_loss=1"], None, own
    )
    assert found == [replace(usual, solver=replace(usual.solver, boldness=each)) for each in (3, 4)]


def test_one_key_may_refer_to_anothers_default():
    settings = load_settings(RunSettings, ["regularizer.cardiac=${regularizer.spatial}"])
    assert settings.regularizer.cardiac == Regularizer().spatial


@pytest.mark.parametrize("paths", [[], ["scan.h5", "-o", "out"]])
def test_cfg_job_prints_the_settings_and_runs_nothing(paths, own, capsys, monkeypatch):
    monkeypatch.setattr("recon.workflows.cli._log_to_terminal", lambda: None)
    assert main(["run", *paths, "solver=mine", "--config-dir", str(own), "--cfg", "job", "matrix=8"]) == 0
    printed = yaml.safe_load(capsys.readouterr().out)
    assert (printed["matrix"], printed["solver"]["boldness"], printed["solver"]["cg_steps"]) == (8, 2, 4)


def test_a_configuration_as_it_is_typed(tmp_path):
    lines = ["format_version: '2'", "solver:", "  name: ADMM", "  cg_steps: '3'", "triggers_file: A.CSV"]
    (tmp_path / "c.yaml").write_text("\n".join(lines))
    wanted = RunSettings(solver=ADMMSettings(cg_steps=3), triggers_file="A.CSV")
    wanted.weighting.prior = 0  # as in the release of that format
    assert load_settings(RunSettings, [], tmp_path / "c.yaml") == wanted


def test_a_number_takes_the_type_of_its_key(own):
    """The names of stored checkpoints are hashes of these values."""
    words = ["solver=mine", "solver.rho=1", "memory_gb=3", "fov_mm=200", "matrix=8.0", "training.noise=[0]"]
    found = load_settings(TrainSettings, words, config_dir=own)
    values = found.solver.boldness, found.solver.rho, found.memory_gb, found.fov_mm, found.matrix
    assert repr([*values, found.training.noise]) == "[2.0, 1.0, 3.0, 200.0, 8, [0.0]]"
    assert repr(RunSettings(memory_gb=3).memory_gb) == "3"


@pytest.mark.parametrize(
    ("settings", "keys", "named"),
    [
        (VPALSettings(), {"damping": 2}, "solver.damping=2 .* less than or equal to 1"),
        (ADMMSettings(), {"max_iterations": 2.5}, "solver.max_iterations=2.5 .* integer"),
        (GatingSettings(), {"mode": "ekg"}, "gating.mode='ekg' .* 'pilot_tone', 'ecg'"),
        (GatingSettings(), {"soft_width": float("inf")}, "gating.soft_width=inf .* finite"),
        (Regularizer(), {"cardiac": -1}, "regularizer.cardiac=-1 .* greater than or equal to 0"),
        (RunSettings(), {"matrix": (8, 0)}, r"matrix=\(8, 0\) .* one for each axis"),
        (RunSettings(), {"solver": "admm"}, "solver='admm' .* SolverSettings"),
    ],
)
def test_a_mistake_in_python_is_named_too(settings, keys, named):
    with pytest.raises(ReconError, match=named):
        replace(settings, **keys)


def test_python_may_give_objects_that_a_file_cannot():
    @dataclass
    class Own(Regularizer):
        strength: float = 1.0

    weights = {"spatial": torch.ones(4, 4, 4), "cardiac": Learnable(0.1), "strength": Learnable(0.2)}
    assert all(getattr(Own(**weights), name) is each for name, each in weights.items())
    assert VPALSettings(rho=(rho := torch.tensor(0.1))).rho is rho
    given = RunSettings(matrix=np.array([8, 8, 4]), triggers_file=Path("a.csv"), device=torch.device("cpu"))
    assert given == RunSettings(matrix=[8, 8, 4], triggers_file="a.csv", device="cpu")


@pytest.mark.parametrize(
    ("words", "function", "advised"),
    [("run a -o b", "commands.run", True), ("simulate -o b", "commands.simulate", False)],
)
def test_memory_gb_is_advised_only_where_it_is_a_key(words, function, advised, monkeypatch, capsys):
    def exhausted(*_):
        raise MemoryError

    monkeypatch.setattr(f"recon.workflows.cli.{function}", exhausted)
    assert main(words.split()) == 1
    assert ("memory_gb" in capsys.readouterr().err) == advised
