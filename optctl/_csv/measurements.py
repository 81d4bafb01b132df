"""Reading measurements from CSV: a header, a column of times, and gaps anywhere else."""

from collections.abc import Mapping

import numpy as np

from optctl._csv.cells import (
    Row,
    clean,
    column_called,
    decimal_mark,
    is_number,
    place,
    rows_of,
    value_at,
    without_row_numbers,
    without_totals,
)
from optctl._csv.dates import ASK_FOR_A_UNIT

_GAPS = {"", "-", "--", "\u2013", "\u2014", "nan", "na", "n/a", "#n/a", "null", "none"}


def _is_gap(cell: str) -> bool:
    return cell.casefold() in _GAPS


def _header(rows: list[Row], time: str | None) -> int | None:
    """The row that names the times; or the widest of those above the numbers."""
    wide = [i for i, row in enumerate(rows) if sum(map(bool, row.cells)) > 1]
    wanted = clean(time or "").casefold()
    named = [i for i in wide if time and wanted in map(str.casefold, rows[i].cells)]
    data = next((i for i in wide if sum(map(is_number, rows[i].cells)) > 1), len(rows))
    above = [i for i in wide if i < data and not any(map(is_number, rows[i].cells))]
    widest = max(above, key=lambda i: sum(map(bool, rows[i].cells)), default=None)
    return named[0] if named else widest


def _body(rows: list[Row], time: int) -> list[Row]:
    """Without a row of units before the numbers, or notes of one cell after them."""
    has_numbers = [any(map(is_number, row.cells)) for row in rows]
    if not rows:
        raise ValueError("it has no rows below its header")
    if not any(is_number(row.cells[time]) for row in rows):
        seen = f"{place(rows[-1], time)} is {rows[-1].cells[time]!r}"
        raise ValueError(f"its times must be plain numbers, but {seen}; {ASK_FOR_A_UNIT}")
    end = len(rows)
    while not has_numbers[end - 1] and sum(map(bool, rows[end - 1].cells)) == 1:
        end -= 1
    return rows[has_numbers.index(True) : end]


def measurements(
    text: str, time: str | None, columns: Mapping[str, str] | None, decimal: str | None
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The times, and the values by name. `columns` has the heading for each name."""

    def score(rows: list[Row]) -> int:
        top = _header(rows, time)
        if top is None:
            return 0
        headed = [i for i, cell in enumerate(rows[top].cells) if cell]
        is_whole = lambda row: sum(map(bool, row.cells)) == sum(bool(row.cells[i]) for i in headed)
        is_data = lambda row: is_whole(row) and any(map(is_number, row.cells))
        return 1 + sum(map(is_data, rows[top + 1 :]))

    rows, separator = rows_of(text, score)
    rows = rows if time else without_row_numbers(rows)
    if (top := _header(rows, time)) is None:
        raise ValueError("it needs a header that names the time and at least one more column")
    names = rows[top].cells
    clock = column_called(time, names) if time else next(i for i, name in enumerate(names) if name)
    body = without_totals(_body(rows[top + 1 :], clock))
    # A first column with no heading is the row number that pandas and R write.
    for row, i in ((row, i) for row in body for i in range(1, len(names))):
        if row.cells[i] and not names[i]:
            raise ValueError(f"the cell at {place(row, i)} has no heading in row {rows[top].line}")
    for row in body if separator == " " else ():
        if not all(cell for cell, name in zip(row.cells, names, strict=True) if name):
            raise ValueError(f"row {row.line} has fewer cells than the header; write NaN for a gap")
    columns = columns or {name: name for i, name in enumerate(names) if name and i != clock}
    chosen = {name: column_called(heading, names) for name, heading in columns.items()}
    cells = [(row, i) for row in body for i in (clock, *chosen.values())]
    mark = decimal or decimal_mark(cells, separator)
    reading = lambda row, i: np.nan if _is_gap(row.cells[i]) else value_at(row, i, mark)
    return np.array([value_at(row, clock, mark) for row in body]), {
        name: np.array([reading(row, i) for row in body]) for name, i in chosen.items()
    }
