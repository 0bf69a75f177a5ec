"""Digests of inputs that live in memory: scans, estimates, images, and the user's own code."""

import hashlib
import sys
import sysconfig
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import fields, is_dataclass
from functools import partial
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from recon.io.disk_array import blocks

_LIBRARIES = {"recon", "torch", "numpy", *sys.stdlib_module_names}
_INSTALLED = sysconfig.get_path("purelib")
_PLAIN = (bool, int, float, complex, str, bytes, slice, type(None), np.generic, np.ndarray, Tensor)
_OF_EVERY_MODULE = set(vars(nn.Module()))


def digest_of(value: Any) -> str:
    """Of arrays and numbers, and of lists and dataclasses of them, less the fields that are not compared."""
    digest = hashlib.sha256()
    for part in _bytes(value):
        digest.update(part)
    return digest.hexdigest()


def digest_of_code(value: Any) -> str:
    """Of terms, networks, classes or functions: their tensors, the user's code, and what that reads."""
    return digest_of(list(_Walk().parts(value)))


def holds_users_code(value: Any) -> bool:
    list((walk := _Walk()).parts(value))
    return any(isinstance(each, FunctionType | type) and _is_users(each) for each in walk.seen.values())


def _is_users(thing: Any) -> bool:
    """Whether a class or a function comes from neither recon nor the libraries under it."""
    return str(getattr(thing, "__module__", None)).partition(".")[0] not in _LIBRARIES


def _bytes(value: Any) -> Iterator[bytes]:
    if isinstance(value, Tensor):
        value = (value.float() if value.dtype == torch.bfloat16 else value).numpy(force=True)
    # Readouts may be a dataclass too.
    if is_dataclass(value) and not hasattr(value, "__getitem__"):
        value = [getattr(value, each.name) for each in fields(value) if each.compare]
    if isinstance(value, list | tuple):
        for each in value:
            yield from _bytes(each)
    elif getattr(value, "shape", ()):
        yield repr(tuple(value.shape)).encode()
        for rows in blocks(value.shape):
            yield np.ascontiguousarray(value[rows]).tobytes()
    else:
        yield repr(value).encode()


class _Walk:
    """Takes an object apart into plain values. What a library defines counts by its name."""

    def __init__(self) -> None:
        self.seen: dict[int, Any] = {}

    def parts(self, value: Any) -> Iterator[Any]:
        if isinstance(value, _PLAIN):
            yield value
        elif id(value) not in self.seen:
            self.seen[id(value)] = value  # kept, as a freed object's id is used again
            for inner in self._within(value):
                yield from self.parts(inner)

    def _within(self, value: Any) -> list[Any]:
        if isinstance(value, list | tuple):
            return list(value)
        if isinstance(value, dict):
            return list(value.items())
        if isinstance(value, set | frozenset):
            return sorted(map(repr, value))
        if isinstance(value, partial):
            return [value.func, value.args, value.keywords]
        if isinstance(value, MethodType):
            return [value.__func__, value.__self__]
        if isinstance(value, staticmethod | classmethod):
            return [value.__func__]
        if isinstance(value, property):
            return [value.fget]
        if isinstance(value, CodeType):
            return [value.co_code, value.co_consts, value.co_names]
        if isinstance(value, FunctionType):
            return _of_function(value)
        if isinstance(value, type):
            return _of_class(value)
        return _of_instance(value)


def _of_function(function: FunctionType) -> list[Any]:
    wrapped = getattr(function, "__wrapped__", None)
    if not _is_users(function):
        return [function.__qualname__, wrapped]
    parts: list[Any] = [function.__code__, function.__defaults__, function.__kwdefaults__]
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # not yet filled
            parts.append(cell.cell_contents)
    if function.__code__.co_filename.startswith(_INSTALLED):
        return parts
    names = _names_in(function.__code__)
    for read in (function.__globals__[name] for name in names if name in function.__globals__):
        parts.append(read)
        if isinstance(read, ModuleType) and read.__name__.partition(".")[0] not in _LIBRARIES:
            parts += [vars(read)[name] for name in names if name in vars(read)]
    return parts


def _names_in(code: CodeType) -> list[str]:
    inner = (name for each in code.co_consts if isinstance(each, CodeType) for name in _names_in(each))
    return [*code.co_names, *inner]


def _of_class(kind: type) -> list[Any]:
    if not _is_users(kind):
        return [kind.__qualname__]
    # Python's own notes on a class, such as its line in the file, change nothing that it computes.
    members = {
        name: each
        for name, each in vars(kind).items()
        if not name.startswith("__") or (isinstance(each, FunctionType) and _is_users(each))
    }
    return [kind.__bases__, members]


def _of_instance(value: Any) -> list[Any]:
    """A library's private attributes are caches, and its other objects, such as loggers, compute nothing."""
    kind, attributes = type(value), getattr(value, "__dict__", {})
    parts: list[Any] = [kind, attributes.get("__wrapped__")]
    if isinstance(value, nn.Module):
        parts += [value._parameters, value._buffers, value._modules]
        attributes = {name: each for name, each in attributes.items() if name not in _OF_EVERY_MODULE}
    if _is_users(kind):
        return [*parts, attributes]
    if isinstance(value, nn.Module) or is_dataclass(value) or kind.__name__ == "SimpleNamespace":
        return [*parts, {name: each for name, each in attributes.items() if not name.startswith("_")}]
    return [*parts, attributes.get("__name__") or getattr(value, "__qualname__", None)]
