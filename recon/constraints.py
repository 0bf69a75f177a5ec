"""What a setting may be. The limits stand in the annotations of the dataclasses, and pydantic checks them."""

import os
import reprlib
from collections.abc import Callable
from dataclasses import MISSING, Field, dataclass, fields, is_dataclass
from functools import cache
from typing import Annotated, Any, ClassVar, Literal, get_type_hints

from annotated_types import Ge, Gt, Interval

from recon.errors import ReconError

Positive = Annotated[float, Gt(0)]
NotNegative = Annotated[float, Ge(0)]
Share = Annotated[float, Interval(gt=0, lt=1)]
Count = Annotated[int, Ge(1)]
Index = Annotated[int, Ge(0)]


@dataclass(frozen=True)
class CheckedAs:
    """In ``Annotated``: a narrower type to check by, the words for it, and what to apply to a value first."""

    kind: Any
    allowed: str = ""
    before: Callable[[Any], Any] = lambda value: value

    def __get_pydantic_core_schema__(self, source: Any, handler: Any) -> Any:
        from pydantic import BeforeValidator

        return handler.generate_schema(Annotated[self.kind, BeforeValidator(self.before)])


def one_of(*choices: str) -> CheckedAs:
    return CheckedAs(Literal[choices])


class Checked:
    """The base of the dataclasses of settings. Fields that a user's subclass adds are left as they are."""

    # What stands before each key in a configuration.
    _prefix: ClassVar[str] = ""
    # Fields that also take objects from Python, such as tensors and modules.
    _take_objects: ClassVar[tuple[str, ...]] = ()

    def __post_init__(self) -> None:
        hints = own_hints(type(self))  # type: ignore[arg-type]
        for each in fields(self):  # type: ignore[arg-type]
            value = getattr(self, each.name)
            is_object = each.name in self._take_objects and not isinstance(value, int | float | str)
            if each.name not in hints or is_object or is_default(value, each):
                continue
            checked = converted(value, hints[each.name], self._prefix + each.name)
            # A number stays the object that it was: it may be a tensor with a gradient.
            if isinstance(value, str) or not isinstance(checked, float):
                setattr(self, each.name, checked)


@cache
def own_hints(kind: type) -> dict[str, Any]:
    """The annotations of the nearest class that is recon's own."""
    own = next(base for base in kind.__mro__ if base is object or base.__module__.startswith("recon."))
    return get_type_hints(own, include_extras=True)


def is_default(value: Any, field: Field[Any]) -> bool:
    """Defaults need no check, so a command that sets nothing does not wait for pydantic to load."""
    if field.default_factory is not MISSING:
        return isinstance(value, list | dict) and repr(value) == repr(field.default_factory())
    return type(value) is type(field.default) and value == field.default


def converted(value: Any, hint: Any, key: str, finite: bool = True) -> Any:
    """The value as the type that the annotation gives, if it keeps to the annotation's limits."""
    if isinstance(hint, type) and is_dataclass(hint):
        if not isinstance(value, hint):
            raise _refusal(key, value, f"It should be an instance of {hint.__name__}")
        return value
    from pydantic import ValidationError

    value = os.fspath(value) if isinstance(value, os.PathLike) else value
    try:
        result = _adapter(hint, finite).validate_python(value)
    except ValidationError as error:
        told = [each.allowed for each in getattr(hint, "__metadata__", ()) if getattr(each, "allowed", "")]
        first = error.errors()[0]
        reason = first["msg"].replace("Input", "Each entry" if first["loc"] else "It").split(", unable")[0]
        reason = f"It should be {told[0]}" if told else reason.replace(" after validation", "")
        raise _refusal(key, value, reason) from error
    if _booleans(value) > _booleans(result) and not isinstance(result, str):
        raise _refusal(key, value, "It should be a number")
    return result


@cache
def _adapter(hint: Any, finite: bool) -> Any:
    from pydantic import ConfigDict, TypeAdapter

    config = ConfigDict(allow_inf_nan=not finite, coerce_numbers_to_str=True, arbitrary_types_allowed=True)
    return TypeAdapter(hint, config=config)


def _booleans(value: Any) -> int:
    """Pydantic takes true for 1."""
    return sum(isinstance(each, bool) for each in (value if isinstance(value, list | tuple) else [value]))


def _refusal(key: str, value: Any, reason: str) -> ReconError:
    return ReconError(f"{key}={reprlib.repr(value)} is not allowed. {reason}.")
