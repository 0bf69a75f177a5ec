"""Write docs/api.md from the docstrings of the public names. A test fails if that page is out of date."""

import dataclasses
import inspect
import re
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path

import recon

PAGE = Path(__file__).parents[1] / "docs/api.md"
MODULES = [
    "recon",
    *(
        f"recon.{name}"
        for name in ("operators", "solvers", "gating", "io", "learning", "simulation", "evaluation")
    ),
]
# Users do not construct what these return, so those constructors are no part of the interface.
MAKERS = recon.build_model, recon.run, recon.open_run
HEAD = """# API reference

`python scripts/write_api.py` writes this page from the docstrings.
[The Python interface](python.md) explains how the parts fit together.
"""


def signature(name: str, thing: object) -> str:
    """Without annotations, which the docstrings say better, and without private arguments."""
    words = []
    try:
        parameters = inspect.signature(thing).parameters.values()
    except ValueError:
        return name
    for each in parameters:
        if each.name in ("self", "cls") or (each.name.startswith("_") and each.name != "_target_"):
            continue
        if each.kind is each.KEYWORD_ONLY and "*" not in words:
            words.append("*")
        default = "" if each.default is each.empty else f"={each.default!r}"
        words.append(each.name + ("=..." if "<" in default else default))
    return f"{name}({', '.join(words)})"


def markdown(docstring: str) -> str:
    """From NumPy's style."""
    text, *sections = re.split(r"\n(\w+)\n-{3,}\n", inspect.cleandoc(docstring).replace("``", "`"))
    parts = [text.strip()]
    for title, body in zip(sections[::2], sections[1::2], strict=True):
        entries = re.findall(r"^(\S.*)\n((?: {4}.*\n?)+)", body, re.MULTILINE)
        if title == "Examples":
            parts.append(f"```pycon\n{body.strip()}\n```")
        elif entries:
            items = (
                f"- `{'`, `'.join(names.split(', '))}`: {' '.join(told.split())}" for names, told in entries
            )
            parts.append(f"{title}:\n\n" + "\n".join(items))
        else:
            parts.append(f"{title}: {' '.join(body.split())}")
    return "\n\n".join(parts)


def members(kind: type) -> Iterator[str]:
    """Those that the class documents itself, or takes from a base that is not public."""
    public = {getattr(module, name) for module in map(import_module, MODULES) for name in module.__all__}
    own = [
        kind,
        *(base for base in kind.__bases__ if base.__module__.startswith("recon") and base not in public),
    ]
    fields = {each.name for each in dataclasses.fields(kind)} if dataclasses.is_dataclass(kind) else set()
    for name, member in (item for base in own for item in vars(base).items()):
        function = getattr(member, "fget", None) or getattr(member, "func", None) or getattr(kind, name, None)
        if (
            not name.startswith("_")
            and name not in fields
            and inspect.isroutine(function)
            and function.__doc__
        ):
            title = signature(name, function) if callable(member) or isinstance(member, classmethod) else name
            yield f"**`{kind.__name__}.{title}`**\n\n{markdown(function.__doc__)}"


def page() -> str:
    links = ", ".join(f"[{name}](#{name.replace('.', '')})" for name in MODULES)
    parts, seen = [HEAD.strip(), f"{links}, [results](#results)"], set()
    for module in map(import_module, MODULES):
        parts.append(f"## {module.__name__}")
        for name in module.__all__:
            if (thing := getattr(module, name)) in seen:
                continue
            seen.add(thing)
            parts += [f"### {name}", f"`{signature(name, thing)}`", markdown(thing.__doc__)]
            parts += members(thing) if inspect.isclass(thing) else []
    parts.append("## Results")
    for kind in dict.fromkeys(inspect.signature(each).return_annotation for each in MAKERS):
        parts += [f"### {kind.__name__}", markdown(kind.__doc__), *members(kind)]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
