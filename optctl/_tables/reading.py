"""Reading a table from CSV, as people and spreadsheets save it. What is ambiguous is refused."""

import codecs
import csv
import io
import os
import re
import unicodedata
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import numpy as np

from optctl._errors import ProblemError

MAX_BYTES = 256 * 2**20

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_GROUPING = " '\u2019"


def _number_pattern(decimal: str) -> re.Pattern:
    point, group = re.escape(decimal), "[" + ".,".replace(decimal, "") + _GROUPING + "]"
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:{group}\d{{3}})+)"
    return re.compile(rf"[+-]?(?:{whole}(?:{point}\d*)?|{point}\d+)(?:[eEdD][+-]?\d+)?", re.ASCII)


_NUMBERS = {mark: _number_pattern(mark) for mark in ".,"}


class _Row(NamedTuple):
    line: int
    cells: list[str]
    margin: int = 0  # the empty columns that were cut off its left


def _decode(data: bytes, encoding: str | None) -> str:
    marked = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    if not (encoding or marked) and data[:200].count(0) > len(data[:200]) / 4:
        marked = "utf-16-le" if data[1:200:2].count(0) > data[:200:2].count(0) else "utf-16-be"
    if encoding or marked:
        return data.decode(encoding or marked or "")
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        # Digits are the same in every legacy code page, so a wrong choice can spoil only names.
        return data.decode("cp1252", errors="replace")


def _clean(cell: str) -> str:
    text = "".join(c for c in cell if unicodedata.category(c) != "Cf").replace("\u2212", "-")
    return " ".join(unicodedata.normalize("NFC", text).split()).strip("\"'\x1a ")


def _is_number(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in _NUMBERS.values())


def _is_comment(row: _Row) -> bool:
    """A spreadsheet's error, such as #DIV/0!, starts the same way, but has cells beside it."""
    return row.cells[0].startswith("#") and not any(row.cells[1:])


def _split(text: str, separator: str) -> list[_Row]:
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True)
    rows = [_Row(reader.line_num, [_clean(cell) for cell in cells]) for cells in reader]
    return [row for row in rows if any(row.cells) and not _is_comment(row)]


def _rows(text: str) -> tuple[list[_Row], str]:
    """The rows that hold anything, by the separator under which most rows start with numbers."""

    def score(rows: list[_Row]) -> int:
        return sum(
            sum(map(_is_number, [cell for cell in row.cells if cell][:2])) == 2 for row in rows
        )

    splits = {separator: _split(text, separator) for separator in "\t;|, "}
    separator = max(splits, key=lambda separator: score(splits[separator]))
    rows = splits[separator]
    used = [i for row in rows for i, cell in enumerate(row.cells) if cell]
    first, last = min(used, default=0), max(used, default=0)
    return [
        _Row(line, (cells + [""] * last)[first : last + 1], first) for line, cells, _ in rows
    ], separator


def _place(row: _Row, index: int) -> str:
    return f"row {row.line}, column {row.margin + index + 1}"


def _decimal_mark(cells: list[tuple[_Row, int]], separator: str) -> str:
    """The mark that the cells show. A comma between cells rules it out, unless quotes say so."""
    evidence: dict[str, tuple[_Row, int]] = {}
    unclear = None
    for row, index in cells:
        cell = row.cells[index]
        fits = [mark for mark, pattern in _NUMBERS.items() if pattern.fullmatch(cell)]
        if len(fits) == 1:
            evidence.setdefault(fits[0], (row, index))
        elif fits and ("," in cell or ("." in cell and separator != ",")):
            unclear = unclear or (row, index)
    if len(evidence) == 2:
        examples = " and ".join(
            f"{row.cells[i]!r} at {_place(row, i)}" for row, i in evidence.values()
        )
        raise ValueError(f"use one decimal mark throughout: it has {examples}")
    # With semicolons a point often groups thousands, and an axis may be written another way.
    beside_axis = [
        row.cells[i] for row, i in cells if i and not _NUMBERS[","].fullmatch(row.cells[i])
    ]
    doubtful = separator == ";" and "." in evidence and not beside_axis
    if unclear and (doubtful or not evidence):
        row, index = unclear
        raise ValueError(
            f"pass decimal='.' or decimal=',': {row.cells[index]!r} at "
            f"{_place(row, index)} may hold a "
            "decimal mark or a thousands separator"
        )
    return next(iter(evidence), ".")


def _value(row: _Row, index: int, decimal: str) -> float:
    cell = row.cells[index]
    if not _NUMBERS[decimal].fullmatch(cell):
        raise ValueError(
            f"the cell at {_place(row, index)} is "
            + (f"{cell!r}, which is no number" if cell else "missing")
        )
    digits = re.sub(f"[{'.,'.replace(decimal, '')}{_GROUPING}]", "", cell)
    return float(digits.replace(decimal, ".").lower().replace("d", "e"))


def _in_order(points: list[float], places: list[str]) -> np.ndarray:
    for i, point in enumerate(points):
        if point in points[:i]:
            raise ValueError(
                f"the axis has {point:g} twice, at {places[points.index(point)]} and {places[i]}"
            )
    return np.argsort(points)


def _header_and_body(rows: list[_Row]) -> tuple[_Row | None, list[_Row]]:
    """Titles come before the header, and notes of one cell may follow the numbers."""
    filled = [sum(map(bool, row.cells)) for row in rows]
    numbers = [sum(map(_is_number, row.cells)) for row in rows]
    data = [i for i, row in enumerate(rows) if _is_number(row.cells[0]) and numbers[i] > 1]
    if not data:
        raise ValueError("it has no row of numbers")
    end, width = len(rows), Counter(filled[i] for i in data).most_common(1)[0][0]
    while filled[end - 1] == 1 and not numbers[end - 1]:
        end -= 1
    # A header may lack its corner. After it, a row with any number is data, however damaged.
    wide = [
        i
        for i in range(data[0])
        if filled[i] >= max(2, width - 1) and not _is_number(rows[i].cells[0])
    ]
    header = (wide[0] if width > 2 else wide[-1]) if wide else -1
    start = next(i for i in range(header + 1, end) if numbers[i])
    return rows[header] if wide else None, rows[start:end]


def _chosen_column(header: _Row | None, width: int, column: str | None) -> int:
    names = header.cells[1:] if header else []
    if column is None:
        if width == 2:
            return 1
        if header is None:
            raise ValueError(
                "it has no header; put a name in the corner of a grid, or name the columns"
            )
        raise ValueError(f"pass column= one of {names}, the names in row {header.line}")
    exact = [i for i, name in enumerate(names, 1) if name == _clean(column)]
    matches = exact or [
        i for i, name in enumerate(names, 1) if name.casefold() == _clean(column).casefold()
    ]
    if len(matches) != 1:
        hint = "; if they look garbled, pass encoding=" * (not "".join(names).isascii())
        raise ValueError(
            f"{len(matches) or 'no'} columns are called {column!r}; it has {names}{hint}"
        )
    return matches[0]


def _table(
    text: str, column: str | None, decimal: str | None
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    rows, separator = _rows(text)
    header, body = _header_and_body(rows)
    table = ([header] if header else []) + body
    width = max(i + 1 for row in table for i, cell in enumerate(row.cells) if cell)
    if header and not header.cells[width - 1]:
        row = next(row for row in body if row.cells[width - 1])
        raise ValueError(
            f"the cell at {_place(row, width - 1)} has no heading in row {header.line}"
        )
    is_grid = (
        header is not None
        and column is None
        and width > 2
        and any(map(_is_number, header.cells[1:]))
    )
    indices = list(range(1, width)) if is_grid else [_chosen_column(header, width, column)]
    cells = [(row, i) for row in (table if is_grid else body) for i in range(width)]
    mark = decimal or _decimal_mark(cells, separator)
    down = [_value(row, 0, mark) for row in body]
    order = _in_order(down, [_place(row, 0) for row in body])
    values = np.array([[_value(row, i, mark) for i in indices] for row in body])[order]
    name = (header and header.cells[0]) or "the first column"
    if header is None or not is_grid:
        return {name: np.array(down)[order]}, values[:, 0]
    across = [_value(header, i, mark) for i in indices]
    columns = _in_order(across, [_place(header, i) for i in indices])
    axes = {name: np.array(down)[order], "the top row": np.array(across)[columns]}
    return axes, values[:, columns]


def read_csv(
    path: str | os.PathLike, column: str | None, decimal: str | None, encoding: str | None
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The named axes and the values of the table in a file."""
    if decimal not in (None, ".", ","):
        raise ProblemError(f"decimal must be '.' or ',', not {decimal!r}.")
    if Path(path).stat().st_size > MAX_BYTES:
        raise ProblemError(f"{path} is larger than the limit of {MAX_BYTES // 2**20} MiB.")
    data = Path(path).read_bytes()
    if data.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0")):
        raise ProblemError(f"Save {path} as CSV: it is a spreadsheet or an archive.")
    try:
        return _table(_decode(data, encoding), column, decimal)
    except (ValueError, LookupError, csv.Error) as error:
        raise ProblemError(f"Cannot read a table from {path}: {error}.") from None
