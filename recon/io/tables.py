"""CSV tables: written plainly, and read however a spreadsheet saved them."""

import codecs
import csv
import io
import logging
import math
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from recon.errors import ReconError
from recon.io.files import existing, reading

log = logging.getLogger(__name__)

_MAX_BYTES = 256 << 20
_NUMBER = re.compile(r"[+-]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][+-]?[0-9]+)?")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}(?P<group>[.,' ])\d{3}((?P=group)\d{3})*((?P<mark>[.,])\d+)?")
_COMMENT = re.compile(r"#(\s|$)")  # not a spreadsheet's #DIV/0! or ####
_TIME_NAMES = ("time_s", "time_ms", "time", "trigger_time_s", "trigger_s", "seconds")
_SECONDS_IN = {"s": 1.0, "sec": 1.0, "seconds": 1.0, "ms": 1e-3, "msec": 1e-3}
_WITH_UNIT = re.compile(rf"(.*[0-9.,]) ?({'|'.join(_SECONDS_IN)})", re.IGNORECASE)
_UNIT = re.compile(rf"|-|\[.*\]|\(.*\)|{'|'.join(_SECONDS_IN)}", re.IGNORECASE)
_SUMMARIES = {"total", "totals", "grand_total", "sum", "mean", "average"}
# Marks of byte order and zero width, a terminal's colours, and the fences of Markdown.
_INVISIBLE = re.compile(r"[\ufeff\u200b]|\x1b\[[0-9;]*m|(?<![^\r\n\ufeff])```\w*(?![^\r\n])")
_Row = tuple[int, list[str]]


def write_triggers(path: str | Path, times: np.ndarray) -> None:
    Path(path).write_text("time_s\n" + "".join(f"{time:.6f}\n" for time in times), newline="")


def write_table(path: Path, rows: Sequence[dict[str, object]]) -> None:
    """Write rows with the same keys. Text that a spreadsheet would run as a formula gets an apostrophe."""

    def cell(value: object) -> object:
        if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")):
            return f"'{value}"
        return f"{value:.6g}" if isinstance(value, float) else value

    with path.open("w", encoding="utf-8", errors="replace", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows([rows[0], *(map(cell, row.values()) for row in rows)])


def read_triggers(path: str | Path) -> np.ndarray:
    """Read ascending trigger times in seconds, from the column ``time_s`` or from a table's only column."""
    rows = _split(existing(path), _TIME_NAMES)
    names = {_key(cell) for _, cells in rows for cell in cells[:64]}
    name = next((name for name in _TIME_NAMES if name in names), None)
    if name is not None:
        table = _table(Path(path), rows, [name])
    else:
        name, table = "time", _only_column(Path(path), rows)
    times = _seconds(table, name)
    order = np.sign(np.diff(times))
    if (order <= 0).any():
        raise ReconError(
            f"{path}, line {table.lines[np.argmax(order <= 0) + 1]}: the trigger is not later than the one "
            "before. List each beat's time once, in ascending order."
        )
    if len(times) > 2 and np.median(np.diff(times)) > 30:
        raise ReconError(f"The triggers in {path} are too far apart for seconds. Convert them to seconds.")
    return times


def read_respiration(path: str | Path) -> np.ndarray:
    """Read (n, 2) seconds and depths of inspiration, from the columns ``time_s`` and ``respiratory``."""
    rows = _split(existing(path), _TIME_NAMES)
    names = {_key(cell) for _, cells in rows for cell in cells[:64]}
    name = next((name for name in _TIME_NAMES if name in names), "time_s")
    table = _table(Path(path), rows, [name, "respiratory"])
    return np.column_stack([_seconds(table, name), table.numbers("respiratory")])


def _seconds(table: "Table", name: str) -> np.ndarray:
    """A column of times, whose unit may stand in its name, in a row below that, or beside each number."""
    parts = [_WITH_UNIT.fullmatch(_plain_number(cell)) for cell in table.text(name)]
    stated = [name.rpartition("_")[2], table.units.get(name, ""), *(part[2] for part in parts if part)]
    factors = {_SECONDS_IN[unit.lower()] for unit in stated if unit.lower() in _SECONDS_IN}
    if len(factors) > 1:
        raise ReconError(
            f"{table.path} gives its times both in s and in ms. Use one unit, and name it alone."
        )
    cells = [part[1] if part else cell for part, cell in zip(parts, table.text(name), strict=True)]
    return replace(table, columns={name: cells}).numbers(name) * (factors.pop() if factors else 1)


@dataclass(frozen=True)
class Table:
    """Trimmed text cells by column, and the line of the file that each row is on.

    Column names are in lower case, with underscores between words: ``Time (s)`` becomes ``time_s``.
    """

    path: Path
    columns: dict[str, list[str]]
    lines: list[int]
    units: dict[str, str] = field(default_factory=dict)

    def text(self, name: str) -> list[str]:
        return self.columns[_key(name)]

    def numbers(self, name: str, allow_blank: bool = False) -> np.ndarray:
        """A column as finite numbers, with decimal points or commas. Blank cells, if allowed, are NaN."""
        cells = [_ungrouped(_plain_number(cell)) for cell in self.text(name)]
        has_points = any("." in cell for cell in cells)
        values = np.full(len(cells), np.nan)
        for row, cell in enumerate(cells):
            if allow_blank and not cell:
                continue
            # Beside decimal points, a comma may separate thousands.
            if _NUMBER.fullmatch(cell) and not (has_points and "," in cell):
                values[row] = float(cell.replace(",", "."))
            if not math.isfinite(values[row]):
                raise ReconError(
                    f"{self.path}, line {self.lines[row]}: {name} is {cell[:40]!r}, which is not a plain "
                    "number. Write it like 1234.5, with one kind of decimal mark in the column."
                )
        return values


def read_table(path: str | Path, required: Sequence[str]) -> Table:
    """Read a table whose header names the ``required`` columns, in any order and among any others.

    Encoding and separator are detected. Lines above the header, blank lines, ``#`` comments, a row of units
    and a last row of totals are skipped.
    """
    return _table(Path(path), _split(existing(path), required), required)


def _key(name: str) -> str:
    return re.sub(r"[\W_]+", "_", unicodedata.normalize("NFKC", name).casefold()).strip("_")


def _plain_number(cell: str) -> str:
    return unicodedata.normalize("NFKC", cell).replace("\N{MINUS SIGN}", "-").removeprefix("'")


def _ungrouped(cell: str) -> str:
    """Without separators of thousands, where they cannot be a decimal mark."""
    found = _GROUPED.fullmatch(cell)
    if found is None or found["group"] == found["mark"]:
        return cell
    is_plain = found["mark"] or found["group"] not in ".," or cell.count(found["group"]) > 1
    return cell.replace(found["group"], "") if is_plain else cell


def _decode(path: Path) -> str:
    if path.stat().st_size > _MAX_BYTES:
        raise ReconError(f"{path} is too large for a table. Give a CSV file.")
    with reading(path):
        content = path.read_bytes()
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ReconError(f"{path} is a workbook. Save the sheet as CSV.")
    # Text that is partly valid UTF-8 is damaged, and would be garbled as a whole by the other encoding.
    encodings = ["utf-8", "cp1252"] if content.decode("utf-8", "ignore").isascii() else ["utf-8"]
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encodings = ["utf-32"]
    elif content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encodings = ["utf-16"]
    elif b"\0" in content[:2]:
        encodings = ["utf-16-le" if content[0] else "utf-16-be"]
    for encoding in encodings:
        try:
            text = content.decode(encoding).rstrip("\0\x1a")
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            return _INVISIBLE.sub("", text)
    cause = "holds NUL characters, or is not text" if b"\0" in content else "is not text"
    raise ReconError(f"{path} {cause} in a known encoding. Save it as CSV in UTF-8.")


def _split(path: Path, names: Sequence[str]) -> list[_Row]:
    """The rows that are not blank, split by the separator that best reveals a header."""
    text = _decode(path)
    keys = {_key(name) for name in names}

    def rows_with(separator: str) -> list[_Row]:
        reader = csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True)
        try:
            return [
                (reader.line_num, [unicodedata.normalize("NFC", cell.strip()) for cell in cells])
                for cells in reader
            ]
        except csv.Error as error:
            raise ReconError(f"{path}, line {reader.line_num}: {error}. Save the table as CSV.") from error

    def evidence(rows: list[_Row]) -> tuple[int, int]:
        found = [(len(keys & set(map(_key, cells[:256]))), len(cells)) for _, cells in rows[:1000]]
        return max((pair for pair in found if pair[0]), default=(0, 0))

    # On a tie the comma loses: in a single column, it is a decimal mark.
    rows = max(map(rows_with, ";\t,|"), key=evidence)
    for _, cells in rows:
        while cells and not cells[-1]:
            cells.pop()
    return [(line, cells) for line, cells in rows if cells]


def _table(path: Path, rows: list[_Row], required: Sequence[str]) -> Table:
    keys = {_key(name) for name in required}
    start = next((at for at, (_, cells) in enumerate(rows) if keys <= set(map(_key, cells))), None)
    if start is None:
        raise ReconError(f"{path} has no header line that names {', '.join(required)}. Add one.")
    header = [_key(cell) for cell in rows[start][1]]
    if repeated := [key for key in keys if header.count(key) > 1]:
        raise ReconError(f"{path} has several columns named {repeated[0]}. Rename all but one.")
    body = [
        (line, cells)
        for line, cells in rows[start + 1 :]
        if not (_COMMENT.match(cells[0]) and len(cells) < max(2, len(header)))
        and [_key(cell) for cell in cells] != header
    ]
    units = {}
    if body and all(map(_UNIT.fullmatch, body[0][1])):
        units = dict(zip(header, map(_key, body.pop(0)[1]), strict=False))
    if body and _key(next(filter(None, body[-1][1]))) in _SUMMARIES:
        log.warning("%s, line %d sums up the table, and is left out.", path, body.pop()[0])
    for line, cells in body:
        if len(cells) > len(header):
            raise ReconError(
                f"{path}, line {line}: {len(cells)} cells under {len(header)} column names. "
                "Quote cells that hold the separator, or name every column."
            )
    columns = {
        key: [cells[column] if column < len(cells) else "" for _, cells in body]
        for column, key in enumerate(header)
        if key
    }
    return Table(path, columns, [line for line, _ in body], units)


def _only_column(path: Path, rows: list[_Row]) -> Table:
    """A list of numbers, under any title or none."""
    start = next((at for at, (_, cells) in enumerate(rows) if _NUMBER.match(_plain_number(cells[0]))), None)
    if start is None or any(len(cells) > 1 for _, cells in rows[start:]) or _names_two_columns(rows[:start]):
        raise ReconError(f"{path} has no column named time_s. Put that name above the trigger times.")
    titles = [_key(cells[0]).rpartition("_")[2] for _, cells in rows[:start][-1:]]
    unit = [(0, titles)] if titles and titles[0] in _SECONDS_IN else []
    return _table(path, [(0, ["time"]), *unit, *rows[start:]], ["time"])


def _names_two_columns(titles: list[_Row]) -> bool:
    return bool(titles) and "," in titles[-1][1][0].rstrip(",")
