"""The one reader of text that people save: any usual encoding, separator and spelling of numbers.

A file reads like a clean one, or the error names the file, the line and the cause.
"""

import csv
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from difflib import get_close_matches
from functools import cached_property
from itertools import chain, islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from aerocomp_cloud.common.arrays import Float64
from aerocomp_cloud.common.errors import InputError
from aerocomp_cloud.common.files import Location, read_bytes, redact

MAX_BYTES = 512 * 2**20
_MAX_TITLE_LINES = 100
_MAX_HEADER_CHARACTERS = 100_000
_BATCH_CELLS = 2**18
_SEPARATORS = (",", ";", "\t", "|", " ")
_MISSING = {"", "n/a", "na", "nan", "#n/a", "null", "none"}
_PADDING = " \t\n\0\xa0\u200b\u202f"
_EXPONENT = r"(?:[eE][+-]?\d+)?"

HeaderTest = Callable[[list[str]], bool]


def decode(data: bytes, name: str) -> str:
    """The text of a file's bytes, with ``\\n`` line ends."""
    import chardet

    # Among all of history's encodings, a short table can pass for a mainframe's EBCDIC.
    detected = chardet.detect(data, encoding_era=chardet.EncodingEra.MODERN_WEB, max_bytes=MAX_BYTES)
    if not (encoding := detected["encoding"]):
        raise InputError(f"{name}: this is not a text file; save a spreadsheet's table as CSV")
    # Files that were joined keep their byte-order marks, and DOS ends a file with a sign of its own.
    text = data.decode(encoding, "replace").replace("\ufeff", "").rstrip("\x1a")
    return re.sub(r"\r\r?\n|\r", "\n", text)


def read_text(path: Location, limit: int = MAX_BYTES) -> str:
    """The text of a path or URL; see `decode`."""
    return decode(read_bytes(path, limit), redact(path))


def column_key(name: str) -> str:
    """A column's name without the differences that do not count: case, padding, spaces for underscores."""
    name = unicodedata.normalize("NFKC", name).replace("−", "-")
    return re.sub(r"\s+", "_", name.strip(_PADDING).lstrip("#").strip().casefold())


def parse_number(text: str, decimal: str | None = None) -> float:
    """One number, NaN if it is marked as missing. Raises ValueError with the cause.

    Only a number like 1,234 needs ``decimal``, the file's decimal mark; any other shows its own.
    """
    plain = unicodedata.normalize("NFKC", text).strip(_PADDING).replace("−", "-")
    if plain.casefold() in _MISSING:
        return np.nan
    if re.fullmatch(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", plain):
        if decimal is None:
            raise ValueError(
                f"{text!r} could hold a decimal mark or a thousands separator; write 1.234 or 1234"
            )
        return float(plain.replace(decimal, ".") if decimal in plain else re.sub("[.,]", "", plain))
    if re.fullmatch(rf"[+-]?(\d+[.,]?\d*|[.,]\d+){_EXPONENT}", plain):
        number = float(plain.replace(",", "."))
    elif grouped := re.fullmatch(r"([+-]?[1-9]\d{0,2}([ ',.])\d{3}(?:\2\d{3})*)((?!\2)[.,]\d*)?", plain):
        if grouped[2] == "." and not grouped[3]:  # what a spreadsheet in another locale makes of 1.234567
            raise ValueError(f"{text!r} has several points; a spreadsheet may have lost its decimal point")
        number = float(grouped[1].replace(grouped[2], "") + (grouped[3] or "").replace(",", "."))
    else:
        raise ValueError(f"{text[:40]!r} is not a number")
    if not np.isfinite(number):
        raise ValueError(f"{text[:40]!r} is not a finite number")
    return number


class _Packed:
    """A column's cells in a few long strings: a string for each cell takes ten times the file's size."""

    def __init__(self) -> None:
        self._batches: list[str | tuple[str | None, ...]] = []

    def extend(self, cells: tuple[Any, ...]) -> None:
        joined = None if None in cells else "\n".join(cells)
        self._batches.append(joined if joined is not None and joined.count("\n") == len(cells) - 1 else cells)

    def __iter__(self) -> Iterator[str | None]:
        return chain.from_iterable(one.split("\n") if isinstance(one, str) else one for one in self._batches)


@dataclass(frozen=True)
class Table:
    """The cells of a table, still as text. Columns are asked for by name, in any letter case."""

    name: str
    titles: list[str]
    """The lines above the column names."""
    cells: dict[str, Iterable[str | None]]
    """By `column_key`. None stands where a row ended early."""
    lines: list[int]
    """The line of the file on which each row starts."""
    repeated: frozenset[str] = frozenset()
    """Keys of several columns that differ."""

    def __len__(self) -> int:
        return len(self.lines)

    def find(self, *names: str) -> str | None:
        """The first of these names that is a column."""
        return next((name for name in names if column_key(name) in self.cells), None)

    def take(self, rows: Sequence[int]) -> "Table":
        """Only these rows."""
        columns = {key: list(cells) for key, cells in self.cells.items()}
        cells: dict[str, Any] = {key: [one[row] for row in rows] for key, one in columns.items()}
        return replace(self, cells=cells, lines=[self.lines[row] for row in rows])

    def error(self, row: int, column: str, cause: str) -> InputError:
        """An error that points at one cell, for the caller to raise."""
        return InputError(f"{self.name}, line {self.lines[row]}, column {column}: {cause}")

    def texts(self, column: str) -> list[str]:
        return [cell.strip(_PADDING).replace("\xa0", " ") for cell in self._column(column)]

    def numbers(self, column: str, *, required: bool = False) -> Float64:
        """A column as finite numbers. Empty cells and N/A are NaN, or an error if ``required``."""
        cells = self._column(column)
        try:
            values = np.array(cells, dtype=np.float64)
            plain = self._decimal == "." and not np.isinf(values).any() and "_" not in "".join(cells)
        except ValueError:
            plain = False
        if not plain:
            known = dict.fromkeys(cells, np.nan)
            for cell in known:
                try:
                    known[cell] = parse_number(cell, self._decimal)
                except ValueError as error:
                    raise self.error(cells.index(cell), column, str(error)) from None
            values = np.array([known[cell] for cell in cells], dtype=np.float64)
        if required and np.isnan(values).any():
            raise self.error(int(np.isnan(values).argmax()), column, "the value is missing")
        return values

    def times(
        self, column: str, clock: str | None = None, day_of_year: str | None = None
    ) -> NDArray[np.datetime64]:
        """A column of dates as UTC. ``clock`` and ``day_of_year`` name further columns, if there are any."""
        from aerocomp_cloud.common.dates import DateError, parse_times  # pandas is slow to import.

        texts, clocks = self.texts(column), self.texts(clock) if clock else None
        days = self.numbers(day_of_year) if day_of_year else None
        try:
            return parse_times(texts, clocks, days).astype("datetime64[ns]")
        except DateError as error:
            raise self.error(error.row, column, str(error)) from None

    def _column(self, column: str) -> Sequence[str]:
        key = column_key(column)
        if key not in self.cells:
            hint = "".join(f" (the nearest is {near})" for near in get_close_matches(key, self.cells, n=1))
            raise InputError(f"{self.name}: no column {column}{hint}")
        if key in self.repeated:
            raise InputError(f"{self.name}: more than one column is named {column}")
        cells = list(self.cells[key])
        if None in cells:
            raise self.error(cells.index(None), column, "the row ends before this column")
        return cells  # type: ignore[return-value]

    @cached_property
    def _decimal(self) -> str | None:
        """The decimal mark that the table's numbers prove, or None if they prove both or neither."""
        columns = ["\n".join(filter(None, cells)) for cells in self.cells.values()]
        if not any(re.search(r"\d,\d", column) for column in columns if "," in column):
            return "."
        proven = []
        for mark in ".,":
            unclear = rf"[+-]?[1-9]\d{{0,2}}[{mark}]\d{{3}} *$"
            whole = rf"(?:(?![{mark}])[\d.,' \xa0\u202f])*"
            proof = re.compile(rf"^(?! *{unclear})[ +-]*+{whole}[{mark}]\d+{_EXPONENT} *$", re.MULTILINE)
            if any(proof.search(column) for column in columns):
                proven.append(mark)
        return proven[0] if len(proven) == 1 else None


def read_table(
    path: Location,
    header: Sequence[str] | HeaderTest,
    *,
    expected: str = "",
    limit: int = MAX_BYTES,
) -> Table:
    """The table in a file or at a URL; see `parse_table`."""
    return parse_table(read_text(path, limit), redact(path), header, expected=expected)


def parse_table(
    text: str,
    name: str,
    header: Sequence[str] | HeaderTest,
    *,
    expected: str = "",
    keep: Callable[[str], object] = bool,
    number_repeats: Callable[[str], object] = lambda key: False,
) -> Table:
    """Find the line of column names, and with it the separator, and split the rows below it.

    ``header`` lists the columns that must be there, or tests a line's `column_key`s; ``expected`` then
    describes that line for the error. ``keep`` picks columns by key, which saves memory on wide files.
    Where ``number_repeats`` allows a key to recur, its later columns become ``key#2``, ``key#3`` and so on.
    A table without rows is an error.
    """
    if not text.strip():
        raise InputError(f"{name}: the file is empty")
    lines = text.split("\n")
    start, separator, keys = _find_header(lines[:_MAX_TITLE_LINES], name, header, expected)
    width = max(place for place, key in enumerate(keys) if key) + 1
    places = [place for place, key in enumerate(keys) if key and keep(key)]
    columns, numbers = [_Packed() for _ in places], list[int]()
    rows = _rows(lines, start + 1, separator, width, name)
    while batch := list(islice(rows, max(_BATCH_CELLS // width, 1))):
        numbers += [number for number, _ in batch]
        kept = [[fields[place] for place in places] for _, fields in batch]
        for column, values in zip(columns, zip(*kept, strict=True), strict=True):
            column.extend(values)
    if not numbers:
        raise InputError(f"{name}: no rows below the column names on line {start + 1}")
    cells: dict[str, Iterable[str | None]] = {}
    repeated = set()
    for place, column in zip(places, columns, strict=True):
        key = keys[place]
        if key in cells and number_repeats(key):
            key += f"#{keys[: place + 1].count(key)}"
        if cells.setdefault(key, column) is not column and list(cells[key]) != list(column):
            repeated.add(key)
    return Table(name, lines[:start], cells, numbers, frozenset(repeated))


def _split(lines: Iterator[str], separator: str) -> "csv._reader":  # type: ignore[name-defined]
    if separator == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _find_header(
    lines: list[str], name: str, header: Sequence[str] | HeaderTest, expected: str
) -> tuple[int, str, list[str]]:
    wanted = [] if callable(header) else [column_key(column) for column in header]
    test = header if callable(header) else lambda keys: set(wanted) <= set(keys)
    closest: tuple[int, list[str]] = (0, [])
    # Spaces come last, since a title that mentions the columns would pass for them.
    for separators in (_SEPARATORS[:-1], _SEPARATORS[-1:]):
        for place, line in enumerate(lines):
            splits: list[tuple[str, list[str]]] = [
                (mark, next(_split(iter([line[:_MAX_HEADER_CHARACTERS]]), mark), [])) for mark in separators
            ]
            for separator, fields in sorted(splits, key=lambda split: -len(split[1])):
                keys = [column_key(field) for field in fields]
                if any(keys) and test(keys):
                    return place, separator, keys
                if len(present := [key for key in wanted if key in keys]) > len(closest[1]):
                    closest = (place, present)
    if closest[1]:
        absent = ", ".join(key for key in wanted if key not in closest[1])
        raise InputError(f"{name}, line {closest[0] + 1}: no column {absent}")
    raise InputError(f"{name}: found no line of column names with {expected or ', '.join(wanted)}")


def _rows(lines: list[str], start: int, separator: str, width: int, name: str) -> Iterator[tuple[int, Any]]:
    """The rows that hold anything, each with its line number, and filled with None to ``width`` fields."""
    reader = _split((line + "\n" for line in lines[start:]), separator)
    heading = {line for line in lines[:start] if line.strip()}  # It recurs where files were joined.
    number = start + 1
    try:
        for fields in reader:
            if reader.line_num + start == len(lines) and fields and fields[-1].endswith("\n"):
                raise csv.Error("a quotation mark is never closed")
            has_text = any(field.strip(_PADDING) for field in fields)
            if has_text and not fields[0].startswith(("# ", "```")) and lines[number - 1] not in heading:
                if len(fields) > width and "".join(fields[width:]).strip(_PADDING):
                    hint = "; a decimal comma needs quotes or another separator" * (separator == ",")
                    raise csv.Error(f"{len(fields)} fields under {width} column names{hint}")
                if len(fields) < width and number == len(lines) and width > 10:
                    raise csv.Error("the file ends in mid-row; was a download cut short?")
                yield number, fields + [None] * (width - len(fields))
            number = start + reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{name}, line {number}: {error}") from None
