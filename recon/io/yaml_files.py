"""A configuration in a YAML file."""

import re
import unicodedata
from itertools import accumulate, islice
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML, MappingNode, Node, ScalarNode, SequenceNode, YAMLError, events

from recon.errors import ReconError
from recon.io.files import read_text

MAX_BYTES, _MAX_NODES, _MAX_DEPTH = 2**20, 30_000, 20
_STEPS = {
    events.MappingStartEvent: 1,
    events.SequenceStartEvent: 1,
    events.MappingEndEvent: -1,
    events.SequenceEndEvent: -1,
}
# A name such as 008, or a date. As a number or a date it would lose its spelling.
_NAME = re.compile(r"0\d+|\d{4}-.*")


def read_config(path: Path) -> dict[str, Any]:
    """The mapping in a YAML file."""
    documents = [each for each in read_yaml(path) if each is not None]
    if len(documents) != 1 or not isinstance(documents[0], dict):
        raise ReconError(
            f"{path} is not a configuration. Give one YAML mapping, such as a run's config.yaml."
        )
    values = documents[0]
    if re.fullmatch("[0-9]{1,9}", str(values.get("format_version"))):
        values["format_version"] = int(values["format_version"])
    return values


def read_yaml(path: Path) -> list[Any]:
    """The documents of a file that keeps to the limits. A key that is given twice is refused."""
    text, yaml = read_text(path, MAX_BYTES), YAML(typ="safe", pure=True)
    try:
        # Parsing is slow, so a long or deep file is given up at the limit.
        parsed = YAML(typ="safe", pure=True).parse(text)
        depths = accumulate(_STEPS.get(type(event), 0) for event in parsed)
        if any(depth > _MAX_DEPTH or count > 2 * _MAX_NODES for count, depth in enumerate(depths)):
            raise _too_many(path)
        documents = list(yaml.compose_all(text))
        for node in _nodes(documents, path):
            _keep_names_as_text(node)
        return [yaml.constructor.construct_document(each) for each in documents]
    except ReconError:
        raise
    # The library lets the others through for a value that does not fit its tag.
    except (YAMLError, ValueError, LookupError, AttributeError, TypeError, AssertionError) as error:
        mark, problem = getattr(error, "problem_mark", None), getattr(error, "problem", None) or str(error)
        where = f" in line {mark.line + 1}" if mark else ""
        raise ReconError(
            f"Cannot read the configuration {path}{where}: {' '.join(problem.split())[:200]}. Write plain "
            "YAML, with ordinary spaces and no tabs."
        ) from error


def _nodes(documents: list[Node], path: Path) -> list[Node]:
    """All keys and values. With aliases, a few lines can stand for any number, or contain themselves."""
    found, level = list[Node](), documents
    for _ in range(_MAX_DEPTH):
        found += level
        level = list(islice((child for node in level for child in _children(node)), _MAX_NODES))
        if len(found) + len(level) > _MAX_NODES:
            break
        if not level:
            return found
    raise _too_many(path)


def _children(node: Node) -> list[Node]:
    if isinstance(node, MappingNode):
        return [each for pair in node.value for each in pair]
    return node.value if isinstance(node, SequenceNode) else []


def _keep_names_as_text(node: Node) -> None:
    names = [key for key, _ in node.value if key.value != "<<"] if isinstance(node, MappingNode) else []
    if isinstance(node, ScalarNode) and _NAME.fullmatch(node.value):
        names = [node]
    for name in names:
        name.tag = "tag:yaml.org,2002:str"


def _too_many(path: Path) -> ReconError:
    return ReconError(
        f"{path} holds more than {_MAX_NODES:,} keys and values, or nests them more than {_MAX_DEPTH} deep. "
        "Check its aliases."
    )


def with_plain_keywords(values: Any, defaults: Any) -> Any:
    """Put into plain lower case each value that is a keyword, which shows in its default being one."""
    if isinstance(values, dict) and isinstance(defaults, dict) and values.get("_target_") is None:
        return {key: with_plain_keywords(value, defaults.get(key)) for key, value in values.items()}
    if isinstance(values, str) and isinstance(defaults, str) and "${" not in values:
        return unicodedata.normalize("NFKC", values).lower().removesuffix(".")
    return values
