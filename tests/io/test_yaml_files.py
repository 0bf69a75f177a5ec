"""Damaged configuration files get one message."""

import contextlib

import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

from recon.errors import ReconError
from recon.io.yaml_files import read_config
from recon.settings import RunSettings
from recon.workflows.config.composing import load_settings

DOUBLING = "a0: &a0 {x: 1}\n" + "".join(f"a{n + 1}: &a{n + 1} {{x: *a{n}, y: *a{n}}}\n" for n in range(18))
MERGING = "a0: &a0 {x: 1}\n" + "".join(f"a{n + 1}: &a{n + 1} {{<<: [*a{n}, *a{n}]}}\n" for n in range(40))
PIECES = [*":-[]{},#'\"\t\n \0\xe9?|", ": ", "\n  ", "a: ", "&a ", "*a", "<<: ", "1", "2026-13-45"]
TAGS = [f"!!{name} " for name in ("int", "float", "bool", "timestamp", "binary", "set", "python/name:len")]


ENDLESS = {
    "circular": "gating: &a {mode: *a}",
    "doubling": DOUBLING,
    "merging": MERGING,
    "deep": "a: " + 100_000 * "[",
    "deep by aliases": "a0: &a0 1\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}]\n" for n in range(30)),
}


@pytest.mark.parametrize("name", ENDLESS)
def test_aliases_and_nesting_without_end_are_refused(tmp_path, name):
    (tmp_path / "experiment").mkdir()
    (file := tmp_path / "experiment/a.yaml").write_text(ENDLESS[name])
    with pytest.raises(ReconError, match="aliases"):
        load_settings(RunSettings, [], file)
    with pytest.raises(ReconError, match="aliases"):
        load_settings(RunSettings, ["experiment=a"], config_dir=tmp_path)


def test_names_keep_their_spelling(tmp_path):
    values = {"1e-3": ["008", "y", "no", "2024-01-05", 1e-5, 10, None, False]}
    (file := tmp_path / "a.yaml").write_text(yaml.safe_dump(values))
    assert read_config(file) == values
    file.write_text("a: &a {off: 2024-01-05}\nb: {<<: *a}\nc: 1e-3")
    assert read_config(file) == {"a": {"off": "2024-01-05"}, "b": {"off": "2024-01-05"}, "c": 0.001}


@settings(max_examples=300)
@given(st.binary(max_size=2), st.lists(st.sampled_from(PIECES + TAGS), max_size=8))
def test_fuzzed_text(tmp_path_factory, start, pieces):
    path = tmp_path_factory.getbasetemp() / "fuzz.yaml"
    for first in (start, b"a: "):
        path.write_bytes(first + "".join(pieces).encode())
        with contextlib.suppress(ReconError):
            assert isinstance(read_config(path), dict)
