"""Reading a table from CSV: one axis and a column, or a grid."""

import os
from collections import Counter
from collections.abc import Callable
from itertools import dropwhile

import numpy as np

from optctl._csv.cells import (
    Row,
    clean,
    column_called,
    decimal_mark,
    is_number,
    parsed,
    place,
    rows_of,
    value_at,
    without_row_numbers,
    without_totals,
)
from optctl._csv.dates import ASK_FOR_A_UNIT
from optctl._csv.stamps import Dating, numbered

_TITLE_ROWS = 20  # among which the widest is taken for the header, to list its names


def _starting_with_numbers(rows: list[Row]) -> int:
    return sum(sum(map(is_number, [cell for cell in row.cells if cell][:2])) == 2 for row in rows)


def _with_numbers(rows: list[Row]) -> int:
    return sum(any(map(is_number, row.cells[1:])) for row in rows)


def _check_first_column(rows: list[Row]) -> None:
    for row in (row for row in rows if _with_numbers([row]) and not is_number(row.cells[0])):
        raise ValueError(
            f"its axis must be plain numbers, but {place(row, 0)} is {row.cells[0]!r}; pass axis= "
            f"the heading of another column, or {ASK_FOR_A_UNIT}"
        )


def _in_order(points: list[float], place_of: Callable[[int], str]) -> np.ndarray:
    order = np.argsort(points, kind="stable")
    for index in np.flatnonzero(np.diff(np.asarray(points)[order]) == 0)[:1]:
        first, second = order[index : index + 2]
        raise ValueError(
            f"the axis has {points[first]:g} twice, at {place_of(first)} and {place_of(second)}"
        )
    return order


def _against(
    rows: list[Row], separator: str, axis: str, column: str | None, decimal: str | None
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """One named column against another. The other columns may hold anything."""
    if not any(is_number(cell) for row in rows for cell in row.cells):
        raise ValueError("it has no row of numbers")
    has_axis = lambda row: clean(axis).casefold() in [cell.casefold() for cell in row.cells]
    filled = lambda row: sum(map(bool, row.cells))
    start = next((i for i, row in enumerate(rows) if has_axis(row) and filled(row) > 1), None)
    header = max(rows[:_TITLE_ROWS], key=filled) if start is None else rows[start]
    down = column_called(axis, header.cells)
    others = [i for i, name in enumerate(header.cells) if name and i != down]
    if column is None and len(others) != 1:
        names = [header.cells[i] for i in others]
        raise ValueError(f"pass column= one of {names}, the names in row {header.line}")
    across = others[0] if column is None else column_called(column, header.cells)
    has_number = lambda row: any(map(is_number, row.cells))
    body = list(dropwhile(lambda row: not has_number(row), rows[(start or 0) + 1 :]))
    while body and filled(body[-1]) == 1 and not has_number(body[-1]):
        body.pop()
    body = without_totals(body)
    for row in body:
        for index in (i for i, cell in enumerate(row.cells) if cell and i > max(down, *others)):
            raise ValueError(f"the cell at {place(row, index)} has no heading in row {header.line}")
    numeric = [(row, i) for row in body for i in range(len(row.cells)) if i in (down, across)]
    mark = decimal or decimal_mark(numeric, separator)
    points, values = ([value_at(row, i, mark) for row in body] for i in (down, across))
    order = _in_order(points, lambda index: place(body[index], down))
    return {header.cells[down]: np.array(points)[order]}, np.array(values)[order]


def _header_and_body(rows: list[Row]) -> tuple[Row | None, list[Row]]:
    """Titles come before the header, and notes of one cell may follow the numbers."""
    filled = [sum(map(bool, row.cells)) for row in rows]
    numbers = [sum(map(is_number, row.cells)) for row in rows]
    data = [i for i, row in enumerate(rows) if is_number(row.cells[0]) and numbers[i] > 1]
    if not data:
        raise ValueError("it has no row of numbers")
    end, width = len(rows), Counter(filled[i] for i in data).most_common(1)[0][0]
    while filled[end - 1] == 1 and not numbers[end - 1]:
        end -= 1
    # A header may lack its corner. After it, a row with any number is data, however damaged.
    wide = [
        i
        for i in range(data[0])
        if filled[i] >= max(2, width - 1) and not is_number(rows[i].cells[0])
    ]
    named = [i for i in wide if not numbers[i]] or wide
    header = (wide[0] if width > 2 else named[-1]) if wide else -1
    start = next(i for i in range(header + 1, end) if numbers[i])
    return rows[header] if wide else None, rows[start:end]


def _chosen_column(header: Row | None, width: int, column: str | None) -> int:
    names = header.cells[1:] if header else []
    if column is None:
        if width == 2:
            return 1
        if header is None:
            raise ValueError(
                "it has no header; put a name in the corner of a grid, or name the columns"
            )
        raise ValueError(f"pass column= one of {names}, the names in row {header.line}")
    return 1 + column_called(column, names)


def _table(
    text: str, axis: str | None, column: str | None, decimal: str | None
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    if axis is not None:
        has_numbers = lambda rows: sum(sum(map(is_number, row.cells)) > 1 for row in rows)
        return _against(*rows_of(text, has_numbers), axis, column, decimal)
    rows, separator = rows_of(text, _starting_with_numbers)
    if not _starting_with_numbers(rows):
        _check_first_column(rows_of(text, _with_numbers)[0])
    header, body = _header_and_body(without_row_numbers(rows))
    table = ([header] if header else []) + body
    width = max(i + 1 for row in table for i, cell in enumerate(row.cells) if cell)
    if header and not header.cells[width - 1]:
        row = next(row for row in body if row.cells[width - 1])
        raise ValueError(f"the cell at {place(row, width - 1)} has no heading in row {header.line}")
    is_grid = (
        header is not None
        and column is None
        and width > 2
        and any(map(is_number, header.cells[1:]))
    )
    indices = list(range(1, width)) if is_grid else [_chosen_column(header, width, column)]
    cells = [(row, i) for row in (table if is_grid else body) for i in range(width)]
    mark = decimal or decimal_mark(cells, separator)
    down = [value_at(row, 0, mark) for row in body]
    order = _in_order(down, lambda index: place(body[index], 0))
    values = np.array([[value_at(row, i, mark) for i in indices] for row in body])[order]
    name = (header and header.cells[0]) or "the first column"
    if header is None or not is_grid:
        return {name: np.array(down)[order]}, values[:, 0]
    across = [value_at(header, i, mark) for i in indices]
    columns = _in_order(across, lambda index: place(header, indices[index]))
    axes = {name: np.array(down)[order], "the top row": np.array(across)[columns]}
    return axes, values[:, columns]


def read_csv(
    path: str | os.PathLike,
    column: str | None,
    axis: str | None,
    decimal: str | None,
    encoding: str | None,
    dating: Dating,
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The named axes and the values of the table in a file."""
    parse = lambda text: _table(*numbered(text, axis, dating), column, decimal)
    ticks, (axes, values) = dating.ticks, parsed(path, parse, "a table", decimal, encoding)
    first = next(iter(axes))
    return axes | {first: axes[first] / ticks}, values
