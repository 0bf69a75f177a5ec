"""Reading a user's text and recon's stored JSON."""

import os

import pytest

from recon.errors import ReconError
from recon.io.files import read_json, read_text

WESTERN = ["", "x", "°", "€", "Zoë", "µs", "1\xa0003,25", "æøå ÆØÅ", "\x1b[32ma\x1b[0m"]
OTHERS = ["\N{MINUS SIGN}1.5", "Иванов", "王小明", "Łukasz", "Zoe\u0308"]
FRAMES = ["{}", "# coding: cp1252\r\nname: {}\n", "time_s\n0.5\n1.25\n# {}\n", "1,5;2\n" * 2000 + "{};3\n"]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "some.file"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"])
def test_text_comes_back_as_it_was_saved(path, encoding):
    for word in WESTERN if encoding == "cp1252" else WESTERN + OTHERS:
        for frame in FRAMES:
            path.write_bytes(frame.format(word).encode(encoding))
            assert read_text(path, 1 << 20) == frame.format(word)


@pytest.mark.parametrize("content", [bytes(range(256)), b"a: 1\n\0\0\0", "a: 1\n".encode("utf-16-le")])
def test_what_is_not_text_is_refused(path, content):
    path.write_bytes(content)
    with pytest.raises(ReconError, match=r"some\.file is not text"):
        read_text(path, 1 << 20)


def test_a_file_past_the_limit_is_refused_unread(path):
    path.write_text("12345")
    assert read_text(path, 5) == "12345"
    with pytest.raises(ReconError, match=r"5 bytes, and the limit for such a file is 4\."):
        read_text(path, 4)
    os.truncate(path, 1 << 40)
    with pytest.raises(ReconError, match=r"some\.file is too large"):
        read_json(path)


def test_json_comes_back(path):
    path.write_text('{"name": ["Zoë", 1.5]}', "utf-8")
    assert read_json(path) == {"name": ["Zoë", 1.5]}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "damaged"),
        (b'{"a": 1', "damaged"),
        (b'"\xff"', "damaged"),
        (b"[" * 200_000, "nested too deeply"),
    ],
    ids=["empty", "cut", "encoding", "deep"],
)
def test_damaged_json_is_blamed_on_its_file(path, content, message):
    path.write_bytes(content)
    with pytest.raises(ReconError, match=rf"some\.file .*{message}"):
        read_json(path)


def test_json_that_is_no_file(tmp_path):
    with pytest.raises(ReconError, match="does not exist"):
        read_json(tmp_path / "absent.json")
    with pytest.raises(ReconError, match="not a regular file"):
        read_json(tmp_path)
