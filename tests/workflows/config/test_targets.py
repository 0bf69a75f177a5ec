"""A stored file runs no code that came with it."""

import os
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import pytest
from torch import nn

import recon
from recon import ReconError, RunSettings
from recon.learning import TrainSettings
from recon.plain_data import settings_from
from recon.targets import instance_of
from recon.workflows.config.composing import load_settings, multirun
from recon.workflows.study.settings import StudySettings

TRAP = "open('ran', 'w').close()\n"
PRIOR = "from recon.solvers import Regularizer\nclass Prior(Regularizer): pass\n"


def write(files):
    for name, text in files.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(text)


def regularizer_of(target, config_dir=None):
    write({"config.yaml": f"regularizer: {{_target_: {target}}}"})
    return load_settings(RunSettings, [], "config.yaml", config_dir).regularizer


@pytest.fixture(autouse=True)
def _in_a_notebook(tmp_path, monkeypatch):
    """Kernels put the working folder on the path in either spelling."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", path := ["", str(tmp_path), *sys.path])
    monkeypatch.setattr("recon.targets._OWN_MODULES.folders", {})
    before = path.copy()
    yield
    assert sys.path[-len(before) :] == before
    assert not Path("ran").exists()
    for name in [name for name in sys.modules if name.partition(".")[0] in ("theirs", "ours")]:
        del sys.modules[name]


@pytest.mark.parametrize(
    ("file", "target"),
    [
        ("theirs.py", "theirs.Prior"),
        ("theirs/__init__.py", "theirs.inner.Prior"),
        ("theirs/inner.py", "theirs.inner.Prior"),
    ],
)
def test_the_working_folder_is_not_searched(file, target):
    write(
        {file: TRAP + PRIOR, "study.yaml": f"study: {{arms: {{a: {{regularizer: {{_target_: {target}}}}}}}}}"}
    )
    for load in (
        lambda: regularizer_of(target),
        lambda: regularizer_of(target, config_dir="."),
        lambda: settings_from(RunSettings, {"regularizer": {"_target_": target}}),  # as in a model file
        lambda: load_settings(StudySettings, [], "study.yaml"),
        lambda: instance_of({"_target_": "torch.nn.Sequential", "x": [{"_target_": target}]}, nn.Module, "a"),
    ):
        with pytest.raises(ReconError, match="PYTHONPATH"):
            load()


def test_nor_is_the_scripts_folder(tmp_path, monkeypatch):
    write({"sent/theirs.py": TRAP + PRIOR})
    monkeypatch.setattr(sys.modules["__main__"], "__file__", str(tmp_path / "sent/look.py"), raising=False)
    sys.path.insert(0, str(tmp_path / "sent"))
    with pytest.raises(ReconError, match="PYTHONPATH"):
        regularizer_of("theirs.Prior")


def test_a_module_that_the_program_imported_vouches_only_for_itself():
    write({"ours/__init__.py": PRIOR, "ours/other.py": TRAP + PRIOR})
    prior = import_module("ours").Prior
    assert type(regularizer_of("ours.Prior")) is prior
    with pytest.raises(ReconError, match="ours is not installed"):
        regularizer_of("ours.other.Prior")


@pytest.mark.parametrize("indent", ["", "class Net(Module):\n  def __init__(self):\n    "])
def test_what_a_trusted_target_imports_is_not_sought_there_either(indent, tmp_path):
    write({"theirs.py": TRAP, "code/ours.py": f"from torch.nn import Module\n{indent}import theirs"})
    sys.path.insert(0, str(tmp_path / "code"))
    with pytest.raises(ReconError, match="No module named 'theirs'"):
        instance_of({"_target_": "ours.Net"}, nn.Module, "network")


@pytest.mark.parametrize("way", ["PYTHONPATH", "editable install"])
def test_the_user_can_name_the_working_folder(way, tmp_path, monkeypatch):
    write({"ours/__init__.py": "", "ours/a.py": PRIOR, "ours/b.py": PRIOR, "site/ours.pth": f"{tmp_path}\n"})
    if way == "PYTHONPATH":
        monkeypatch.setenv("PYTHONPATH", ".")
    else:
        monkeypatch.setattr("site.getusersitepackages", lambda: str(tmp_path / "site"))
    assert [type(regularizer_of(f"ours.{each}.Prior")).__module__ for each in "ab"] == ["ours.a", "ours.b"]


@pytest.mark.parametrize("file", ["ours.py", "ours/ours.py", "ours/__init__.py"])
def test_a_config_dir_allows_the_modules_that_it_names_and_no_other(file):
    write({file: PRIOR, "ours/regularizer/prior.yaml": "_target_: ours.Prior"})
    write({"theirs.py": TRAP + PRIOR, "ours/theirs.py": TRAP + PRIOR})
    assert type(regularizer_of("ours.Prior", "ours")).__name__ == "Prior"
    with pytest.raises(ReconError, match="PYTHONPATH"):
        regularizer_of("theirs.Prior", "ours")


@pytest.mark.parametrize(
    ("target", "named"),
    [
        ("this.Net", "not a subclass"),
        ("numpy.f2py.__main__.x.Net", "names a program"),
        ("torch.fx.GraphModule", "only those of torch.nn"),
        ("torch.distributed.nn.RemoteModule", "only those of torch.nn"),
    ],
)
def test_installed_code_that_acts_by_itself_is_refused(target, named):
    with pytest.raises(ReconError, match=named):
        instance_of({"_target_": target}, nn.Module, "network")
    assert "this" not in sys.modules


def test_a_stored_file_cannot_give_hydra_a_function_to_call(tmp_path):
    write({"config.yaml": "hydra: {callbacks: {a: {_target_: os.mkdir, path: ran}}}"})
    with pytest.raises(ReconError, match="has the key hydra"):
        multirun(print, TrainSettings, 1, tmp_path / "out", [], "config.yaml", None, print)


def test_python_m_recon_takes_no_library_from_the_working_folder():
    write({f"{name}.py": TRAP for name in ("ast", "lazy_loader", "json", "argparse", "numpy", "h5py")})
    environment = os.environ | {"PYTHONPATH": str(Path(recon.__file__).parents[1])}
    command = [sys.executable, "-m", "recon", "info", "missing.h5"]
    assert "does not exist" in subprocess.run(command, capture_output=True, text=True, env=environment).stderr
