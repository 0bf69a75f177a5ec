"""A stored configuration, however its editor saved it."""

import codecs
import re
import unicodedata
from pathlib import Path
from typing import Any

import yaml

from recon.errors import ReconError

_MAX_BYTES = 2**20
_MAX_VALUES, _MAX_DEPTH = 100_000, 20
_BLANKS = "\t\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}"


class _Loader(yaml.SafeLoader):
    """Refuses a key that is given twice, of which YAML would silently keep the last."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode):
                if key.value in seen:
                    raise yaml.YAMLError(f"line {key.start_mark.line + 1} sets {key.value} a second time")
                seen.add(key.value)
        return super().construct_mapping(node, deep)


def read_config(path: Path) -> dict[str, Any]:
    """The mapping in a YAML file."""
    try:
        with path.open("rb") as file:
            text = _tidy(_decode(file.read(_MAX_BYTES + 1), path))
        documents = [each for each in yaml.load_all(text, _Loader) if each is not None]
    except ReconError:
        raise
    # PyYAML lets the last three through for a value that does not fit its tag.
    except (OSError, RecursionError, yaml.YAMLError, ValueError, LookupError, AttributeError) as error:
        reason = " ".join(str(error).replace('in "<unicode string>",', "in").split())
        raise ReconError(f"Cannot read the configuration {path}: {reason}") from error
    if len(documents) != 1 or not isinstance(documents[0], dict):
        raise ReconError(
            f"{path} is not a configuration. Give one YAML mapping, such as a run's config.yaml."
        )
    values = documents[0]
    _require_few(values, path)
    if re.fullmatch("[0-9]{1,9}", str(values.get("format_version"))):
        values["format_version"] = int(values["format_version"])
    return values


def _require_few(values: Any, path: Path) -> None:
    """With YAML's aliases, a few lines can stand for any number of values, or contain themselves."""
    waiting = [(values, 0)]
    for _ in range(_MAX_VALUES):
        if not waiting:
            return
        value, depth = waiting.pop()
        if depth > _MAX_DEPTH or len(waiting) > _MAX_VALUES:
            break
        if isinstance(value, dict | list | tuple):
            waiting += [(each, depth + 1) for each in (value.values() if isinstance(value, dict) else value)]
    raise ReconError(f"{path} holds too many values for a configuration, or nests them. Check its aliases.")


def with_plain_keywords(values: Any, defaults: Any) -> Any:
    """Put into plain lower case each value that is a keyword, which shows in its default being one."""
    if isinstance(values, dict) and isinstance(defaults, dict) and values.get("_target_") is None:
        return {key: with_plain_keywords(value, defaults.get(key)) for key, value in values.items()}
    if isinstance(values, str) and isinstance(defaults, str) and "${" not in values:
        return unicodedata.normalize("NFKC", values).lower().removesuffix(".")
    return values


def _decode(content: bytes, path: Path) -> str:
    if len(content) > _MAX_BYTES:
        raise ReconError(f"{path} is too large for a configuration. Give a YAML file.")
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in content[:2]:
        encoding = "utf-16-le" if content[0] else "utf-16-be"
    else:
        # Text that is partly valid UTF-8 is damaged, and Windows' code page would garble it as a whole.
        encoding = "cp1252" if content.decode("utf-8", "ignore").isascii() else "utf-8"
    try:
        return content.decode(encoding)
    except UnicodeDecodeError as error:
        raise ReconError(
            f"The configuration {path} is not text in a known encoding. Save it as UTF-8."
        ) from error


def _tidy(text: str) -> str:
    """Remove what an editor or a paste adds unseen, and leave the inside of values alone."""
    text = re.sub("[\ufeff\u200b]", "", text).rstrip("\0\x1a")
    text = re.sub(r"\r*\n|\r", "\n", text)
    if fenced := re.fullmatch(r"\s*```\w*\n(.*)\n```\s*", text, re.DOTALL):
        text = "\n" + fenced[1]
    # A tab stands for one level of the file's own indentation.
    level = min(map(len, re.findall(r"^ +(?=[\w-])", text, re.MULTILINE)), default=2)
    lines = []
    for line in text.split("\n"):
        start = re.match(f"[ {_BLANKS}]*(?:[\\w.]+:[ {_BLANKS}]+)?", line)
        assert start is not None
        spaced = re.sub(f"[{_BLANKS}]", " ", start[0].expandtabs(level))
        lines.append((spaced + line[start.end() :]).rstrip(f" {_BLANKS}"))
    return "\n".join(lines)
