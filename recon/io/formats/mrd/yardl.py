"""yardl's compact binary encoding, read by the schema that each file begins with.

The ``mrd`` package reads only files of its own release's schema, and does not check the lengths in them.
"""

import json
import math
from collections.abc import Callable, Iterator
from typing import IO, Any, NamedTuple

import numpy as np

_FIXED = {"bool": "?", "int8": "i1", "uint8": "u1", "float32": "<f4", "float64": "<f8"}
_FIXED |= {"complexfloat32": "<c8", "complexfloat64": "<c16"}
_UNSIGNED = ("uint16", "uint32", "uint64", "size")
_SIGNED = ("int16", "int32", "int64", "date", "time", "datetime")
# Anything but an array of fixed-size numbers is held in memory.
_MOST_ITEMS, _MOST_TEXT_BYTES, _FEW = 1 << 20, 16 << 20, 9

Reader = Callable[[], Any]


class Span(NamedTuple):
    """An array that stays in the file."""

    offset: int
    shape: tuple[int, ...]
    dtype: str


class Decoder:
    """A record becomes a dict, a tagged union a dict of one key, and an enumeration an `int`.

    Damage raises ValueError, or whatever a schema of the wrong form leads to.
    """

    def __init__(self, file: IO[bytes], size: int) -> None:
        self._file, self._size = file, size
        if self._take(9) != b"yardl\1\0\0\0":
            raise ValueError("its encoding is not yardl's first")
        self.schema = json.loads(self._text())
        self._types = {each["name"]: each for each in self.schema["types"]}

    def __iter__(self) -> Iterator[tuple[str, Any]]:
        """The name and the value of each step of the protocol, or of each item where that is a stream."""
        for step in self.schema["protocol"]["sequence"]:
            if isinstance(step["type"], dict) and "stream" in step["type"]:
                read = self._reader(step["type"]["stream"]["items"], {})
                while count := self._bounded(self._unsigned(), self._size):
                    for _ in range(count):
                        yield step["name"], read()
            else:
                yield step["name"], self._reader(step["type"], {})()

    def _reader(self, kind: Any, bound: dict[str, Reader | str]) -> Reader:
        """``bound`` has what a generic type's parameters stand for."""
        if isinstance(kind, list):
            return self._union(kind, bound)
        if isinstance(kind, str):
            if not isinstance(kind := bound.get(kind, kind), str):
                return kind
            if kind in _FIXED:
                dtype = np.dtype(_FIXED[kind])
                return lambda: np.frombuffer(self._take(dtype.itemsize), dtype)[0].item()
            plain = dict.fromkeys(_UNSIGNED, self._unsigned) | dict.fromkeys(_SIGNED, self._signed)
            return (plain | {"string": self._text}).get(kind) or self._named(kind, [])
        if "typeArguments" in kind:
            given = (
                bound.get(each, each) if isinstance(each, str) else each for each in kind["typeArguments"]
            )
            arguments = [
                self._reader(each, bound) if isinstance(each, dict | list) else each for each in given
            ]
            return self._named(kind["name"], arguments)
        if "map" in kind:
            key, value = (self._reader(kind["map"][part], bound) for part in ("keys", "values"))
            return lambda: {key(): value() for _ in range(self._bounded(self._unsigned()))}
        if "vector" in kind:
            item, length = self._reader(kind["vector"]["items"], bound), kind["vector"].get("length")
            return lambda: [item() for _ in range(self._bounded(length or self._unsigned()))]
        return self._array(kind["array"], bound)

    def _named(self, name: str, arguments: list[Reader | str]) -> Reader:
        about = self._types[name.rpartition(".")[2]]
        bound = dict(zip(about.get("typeParameters", []), arguments, strict=True))
        if "fields" in about:
            fields = {each["name"]: self._reader(each["type"], bound) for each in about["fields"]}
            if not fields:
                raise ValueError("a record in its schema is empty")
            return lambda: {name: read() for name, read in fields.items()}
        return self._reader(about.get("base", "int32") if "values" in about else about["type"], bound)

    def _union(self, cases: list[Any], bound: dict[str, Reader | str]) -> Reader:
        def case(kind: Any) -> Reader:
            if kind is None:
                return lambda: None
            if not (isinstance(kind, dict) and "type" in kind):
                return self._reader(kind, bound)
            tag, read = kind.get("tag") or kind["label"], self._reader(kind["type"], bound)
            return lambda: {tag: read()}

        readers = list(map(case, cases))
        return lambda: readers[self._unsigned()]()

    def _array(self, about: dict[str, Any], bound: dict[str, Reader | str]) -> Reader:
        items, axes = about["items"], about.get("dimensions")
        item, named = self._reader(items, bound), bound.get(items, items) if isinstance(items, str) else None
        dtype = _FIXED.get(named) if isinstance(named, str) else None
        fixed = [each["length"] for each in axes if "length" in each] if isinstance(axes, list) else []
        rank = len(axes) if isinstance(axes, list) else axes

        def read() -> Any:
            shape = tuple(
                fixed or (self._unsigned() for _ in range(rank or self._bounded(self._unsigned(), 64)))
            )
            if dtype is None:
                return {"shape": shape, "data": [item() for _ in range(self._bounded(math.prod(shape)))]}
            size, offset = math.prod(shape) * np.dtype(dtype).itemsize, self._file.tell()
            if fixed and math.prod(shape) <= _FEW:
                return np.frombuffer(self._take(size), dtype)
            self._file.seek(offset + self._bounded(size, self._size - offset))
            return Span(offset, shape, dtype)

        return read

    def _bounded(self, count: int, most: int = _MOST_ITEMS) -> int:
        if not 0 <= count <= min(most, self._size):
            raise ValueError(f"it declares {count:,} values before byte {self._file.tell():,}")
        return count

    def _take(self, count: int) -> bytes:
        if len(content := self._file.read(count)) < count:
            raise ValueError("it breaks off")
        return content

    def _unsigned(self) -> int:
        value = 0
        for shift in range(0, 70, 7):
            byte = self._take(1)[0]
            value |= (byte & 127) << shift
            if byte < 128:
                return value
        raise ValueError("a number has no end")

    def _signed(self) -> int:
        value = self._unsigned()
        return (value >> 1) ^ -(value & 1)

    def _text(self) -> str:
        return self._take(self._bounded(self._unsigned(), _MOST_TEXT_BYTES)).decode("utf-8", "replace")
