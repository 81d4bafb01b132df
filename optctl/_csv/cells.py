"""The cells of a CSV file, as people and spreadsheets save it. What is ambiguous is refused."""

import codecs
import csv
import io
import os
import re
import unicodedata
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple, TypeVar

from optctl._errors import ProblemError, warn

T = TypeVar("T")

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
_PLAIN = re.compile(r"[\w.,;:+-]*", re.ASCII)  # most cells, which need no cleaning
_SIMPLE = re.compile(r"[\d.eE+-]+")
_SUMMARY = re.compile(r"(grand |sub-?)?(totals?|sum|mean|average|avg|median)\b:?.{0,12}", re.I)
_COUNT = re.compile(r"\d+([.,]0*)?")
_NO_HEADING = re.compile(r"|Unnamed: 0")
_GUESSES = "the axis", "row numbers"
_MOST_FILTERED = 10  # times as many rows as are left: a frame may have had so many at first
_SNIFFED = 2**18  # characters of a long file, from which its separator is told


class Row(NamedTuple):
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


def clean(cell: str) -> str:
    if _PLAIN.fullmatch(cell):
        return cell
    text = "".join(c for c in cell if unicodedata.category(c) != "Cf").replace("\u2212", "-")
    return " ".join(unicodedata.normalize("NFC", text).split()).strip("\"'\x1a ")


def is_number(cell: str) -> bool:
    return bool(_NUMBERS["."].fullmatch(cell) or _NUMBERS[","].fullmatch(cell))


def _is_comment(row: Row) -> bool:
    """A spreadsheet's error, such as #DIV/0!, starts the same way, but has cells beside it."""
    return row.cells[0].startswith("#") and not any(row.cells[1:])


def _split(text: str, separator: str) -> list[Row]:
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True)
    rows = [Row(reader.line_num, [clean(cell) for cell in cells]) for cells in reader]
    return [row for row in rows if any(row.cells) and not _is_comment(row)]


def _squared(rows: list[Row]) -> list[Row]:
    """All as wide as the columns that are in use."""
    used = [i for row in rows for i, cell in enumerate(row.cells) if cell]
    first, last = min(used, default=0), max(used, default=0)
    return [Row(line, (cells + [""] * last)[first : last + 1], first) for line, cells, _ in rows]


def rows_of(text: str, score: Callable[[list[Row]], int]) -> tuple[list[Row], str]:
    """The rows that hold anything, by the separator under which they score best."""
    separator = max("\t;|, ", key=lambda each: score(_squared(_split(text[:_SNIFFED], each))))
    return _squared(_split(text, separator)), separator


def _is_summary(row: Row) -> bool:
    labels = (cell for cell in row.cells if cell and not is_number(cell))
    return bool(_SUMMARY.fullmatch(next(labels, "")))


def without_totals(body: list[Row]) -> list[Row]:
    """Rows of totals or means that close the data are left out. Others like them are refused."""
    is_dated = [any(map(str.isdigit, row.cells[0])) or not row.cells[0] for row in body]
    is_stamp = lambda cell: any(map(str.isdigit, cell)) and not is_number(cell)
    has_stamps = 2 * sum(is_stamp(row.cells[0]) for row in body) > len(body)
    odd = [
        row
        for row, dated in zip(body, is_dated, strict=True)
        if _is_summary(row) or (has_stamps and not dated)
    ]
    if 2 * len(odd) > len(body):  # then they are only labels
        return body
    while odd and odd[-1] is body[-1] and _is_summary(body[-1]):
        warn(f"Row {body[-1].line} holds totals or means, and is left out.")
        body, odd = body[:-1], odd[:-1]
    for row in odd:
        label = next(i for i, cell in enumerate(row.cells) if cell and not is_number(cell))
        raise ValueError(
            f"the cell at {place(row, label)} is {row.cells[label]!r}, so that row may hold "
            "totals; delete the row or the cell"
        )
    return body


def without_row_numbers(rows: list[Row]) -> list[Row]:
    """Without the column that pandas and R put first: it has no heading, and counts the rows.

    If it holds other numbers, it is an axis that has lost its heading, and is given one.
    """
    is_header = lambda row: (
        _NO_HEADING.fullmatch(row.cells[0]) and sum(map(bool, row.cells[1:])) > 1
    )
    top = next((i for i, row in enumerate(rows) if sum(map(bool, row.cells)) > 1), None)
    if top is None or not is_header(rows[top]):
        return rows
    names = [cell for cell in rows[top].cells[1:] if cell]
    if any(map(is_number, names)):
        return rows
    firsts = [row.cells[0] for row in rows[top + 1 :] if any(map(is_number, row.cells[1:]))]
    if not all(map(is_number, firsts)):
        return rows
    counts = [int(re.split("[.,]", cell)[0]) if _COUNT.fullmatch(cell) else -1 for cell in firsts]
    is_index = all(0 <= count < _MOST_FILTERED * len(counts) for count in counts)
    if sorted(counts) not in ([*range(len(counts))], [*range(1, len(counts) + 1)]) and (
        min(counts) >= 0
    ):
        warn(
            f"The first column has no heading, and is taken for {_GUESSES[is_index]}. Give it a "
            "heading or delete it."
        )
    if not is_index:
        named = rows[top]._replace(cells=["the first column", *rows[top].cells[1:]])
        return [*rows[:top], named, *rows[top + 1 :]]
    return [Row(line, cells[1:], margin + 1) for line, cells, margin in rows if any(cells[1:])]


def place(row: Row, index: int) -> str:
    return f"row {row.line}, column {row.margin + index + 1}"


def decimal_mark(cells: list[tuple[Row, int]], separator: str) -> str:
    """The mark that the cells show. A comma between cells rules it out, unless quotes say so."""
    evidence: dict[str, tuple[Row, int]] = {}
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
            f"{row.cells[i]!r} at {place(row, i)}" for row, i in evidence.values()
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
            f"{place(row, index)} may hold a "
            "decimal mark or a thousands separator"
        )
    return next(iter(evidence), ".")


def value_at(row: Row, index: int, decimal: str) -> float:
    cell = row.cells[index]
    if not _NUMBERS[decimal].fullmatch(cell):
        raise ValueError(
            f"the cell at {place(row, index)} is "
            + (f"{cell!r}, which is no number" if cell else "missing")
        )
    if decimal == "." and _SIMPLE.fullmatch(cell):
        return float(cell)
    digits = re.sub(f"[{'.,'.replace(decimal, '')}{_GROUPING}]", "", cell)
    return float(digits.replace(decimal, ".").lower().replace("d", "e"))


def column_called(name: str, names: list[str]) -> int:
    """Case matters only between names that are otherwise the same."""
    exact = [i for i, each in enumerate(names) if each == clean(name)]
    matches = exact or [
        i for i, each in enumerate(names) if each.casefold() == clean(name).casefold()
    ]
    if len(matches) != 1:
        hint = "; if they look garbled, pass encoding=" * (not "".join(names).isascii())
        raise ValueError(
            f"{len(matches) or 'no'} columns are called {name!r}; it has {names}{hint}"
        )
    return matches[0]


def parsed(
    path: str | os.PathLike,
    parse: Callable[[str], T],
    kind: str,
    decimal: str | None,
    encoding: str | None,
) -> T:
    """`parse` takes the text of the file, and raises `ValueError` for what it cannot read."""
    if decimal not in (None, ".", ","):
        raise ProblemError(f"decimal must be '.' or ',', not {decimal!r}.")
    if Path(path).stat().st_size > MAX_BYTES:
        raise ProblemError(f"{path} is larger than the limit of {MAX_BYTES // 2**20} MiB.")
    data = Path(path).read_bytes()
    if data.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0")):
        raise ProblemError(f"Save {path} as CSV: it is a spreadsheet or an archive.")
    try:
        return parse(_decode(data, encoding))
    except (ValueError, LookupError, csv.Error) as error:
        raise ProblemError(f"Cannot read {kind} from {path}: {error}.") from None
