"""Damaged configuration files get one message."""

import contextlib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from recon.errors import ReconError
from recon.settings import RunSettings
from recon.workflows.config.composing import load_settings
from recon.workflows.config.file import read_config

DOUBLING = "a0: &a0 {x: 1}\n" + "".join(f"a{n + 1}: &a{n + 1} {{x: *a{n}, y: *a{n}}}\n" for n in range(18))
PIECES = [*":-[]{},#'\"\t\n \0\xe9?|", ": ", "\n  ", "a: ", "&a ", "*a", "<<: ", "1", "2026-13-45"]
TAGS = [f"!!{name} " for name in ("int", "float", "bool", "timestamp", "binary", "set", "python/name:len")]


@pytest.mark.parametrize("text", ["gating: &a {mode: *a}", DOUBLING], ids=["circular", "doubling"])
def test_aliases_without_end_are_refused(tmp_path, text):
    (tmp_path / "a.yaml").write_text(text)
    with pytest.raises(ReconError, match="aliases"):
        load_settings(RunSettings, [], tmp_path / "a.yaml")


@settings(max_examples=300)
@given(st.binary(max_size=2), st.lists(st.sampled_from(PIECES + TAGS), max_size=8))
def test_fuzzed_text(tmp_path_factory, start, pieces):
    path = tmp_path_factory.getbasetemp() / "fuzz.yaml"
    for first in (start, b"a: "):
        path.write_bytes(first + "".join(pieces).encode())
        with contextlib.suppress(ReconError):
            assert isinstance(read_config(path), dict)
