"""A column of dates and clock times in a CSV file. What could be read two ways is refused."""

import contextlib
import csv
import io
import re
import zoneinfo
from collections import Counter
from collections.abc import Sequence
from datetime import datetime, timedelta
from itertools import pairwise
from typing import NamedTuple

from optctl._csv import dates
from optctl._csv.cells import Row, clean, is_number, place, rows_of
from optctl._errors import ProblemError, warn

_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".split()
_PART = rf"\d{{1,4}}|(?:{'|'.join(_MONTHS)})[a-z]*"
_DATE = rf"(?P<a>{_PART})(?P<mark>[-./ ]) ?(?P<b>{_PART})(?:[-./]|,? ) ?(?P<c>\d{{1,4}})\.?"
_CLOCK = (
    r"(?P<h>\d+):(?P<m>[0-5]\d)(?::(?P<s>[0-5]\d(?:[.,]\d+)?))? ?(?:(?P<half>[ap])\.?m\.?)?"
    r" ?(?P<zone>z|utc|gmt|(?:utc|gmt)?[+-]\d\d(?::?\d\d)?)?"
)
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
_STAMP = re.compile(rf"(?:{_WEEKDAY}{_DATE})?(?:(?(a)(?:t|,? ))(?:{_CLOCK}))?", re.I | re.ASCII)
_HOUR, _DAY, _TICK = timedelta(hours=1), timedelta(days=1), timedelta(microseconds=1)
_CENTURY_TURNS = 69  # a year of two digits from this on is in the 1900s, as for `strptime`


class Dating(NamedTuple):
    """The user's options."""

    unit: dates.Unit | None
    origin: dates.Origin | None
    dayfirst: bool | None
    timezone: str | None

    @property
    def ticks(self) -> float:
        """In one unit. The text of `numbered` counts in these, and so needs no decimal mark."""
        if self.unit is None and any(each is not None for each in self):
            raise ProblemError(f"With origin, dayfirst or timezone, {dates.ASK_FOR_A_UNIT}.")
        return 1 if self.unit is None else dates.length_of(self.unit) / _TICK


class _Stamp(NamedTuple):
    parts: re.Match
    where: str

    def __str__(self) -> str:
        return f"{self.parts[0]!r} at {self.where}"


def is_stamp(cell: str) -> bool:
    return bool(cell and _STAMP.fullmatch(cell)) and not is_number(cell)


def _clock(stamp: _Stamp) -> timedelta:
    parts = stamp.parts
    hours, half = int(parts["h"] or 0), (parts["half"] or "").lower()
    if (half and not 1 <= hours <= 12) or (parts["a"] and hours > 24):
        raise ValueError(f"{stamp} is no time of day")
    hours = hours % 12 + 12 * (half == "p") if half else hours
    seconds = float((parts["s"] or "0").replace(",", "."))
    return timedelta(hours=hours, minutes=int(parts["m"] or 0), seconds=seconds)


def _day(stamp: _Stamp, order: str) -> datetime | None:
    """None if it cannot be read in this order of day, month and year."""
    d, m, y = (stamp.parts["abc"[order.index(part)]] for part in "dmy")
    with contextlib.suppress(ValueError):
        if len(d) <= 2 and len(y) in (2, 4):
            year = int(y) + (0 if len(y) == 4 else 2000 if int(y) < _CENTURY_TURNS else 1900)
            return datetime(
                year, int(m) if m.isdigit() else _MONTHS.index(m[:3].lower()) + 1, int(d)
            )
    return None


def _days(stamps: Sequence[_Stamp], dayfirst: bool | None) -> list[datetime]:
    first = stamps[0].parts
    orders = ["dmy", "mdy", "ymd"] if dayfirst is None else ["dmy" if dayfirst else "mdy"]
    if len(first["a"]) == 4 and first["a"].isdigit():
        orders = ["ymd"]
    elif not (first["a"] + first["b"]).isdigit():
        orders = ["dmy", "mdy"]
    elif first["mark"] == "." and dayfirst is None:
        orders = ["dmy"]  # as is the rule wherever dates have points
    read = [[_day(stamp, order) for stamp in stamps] for order in orders]
    if not (whole := [days for days in read if None not in days]):
        raise ValueError(
            f"{stamps[max(days.index(None) for days in read)]} is no date like the others"
        )
    for stamp, *each in zip(stamps, *whole, strict=True):
        if len(set(each)) > 1:
            raise ValueError(
                f"pass dayfirst=True or dayfirst=False: {stamp} may be "
                + " or ".join(f"{day:%d %B %Y}" for day in dict.fromkeys(each))
            )
    return whole[0]  # type: ignore[return-value]


def _check_summer_time(stamps: Sequence[_Stamp], local: Sequence[datetime]) -> None:
    """Clocks change by an hour, in the small hours of a Sunday in spring or in autumn."""
    steps = [later - earlier for earlier, later in pairwise(local)]
    usual, count = max(Counter(steps).items(), key=lambda item: item[1], default=(_DAY, 0))
    for stamp, time, step in zip(stamps[1:], local[1:], steps, strict=True):
        if not (time.weekday() == 6 and time.month in (3, 4, 9, 10, 11) and time.hour < 4):
            continue
        advice = (
            f"timezone=, such as 'Europe/Berlin', or 'UTC' if it has none: by {stamp} the clock"
        )
        if usual > 0 * step and -_HOUR <= step <= 0 * step and (step or usual == _HOUR):
            raise ValueError(f"pass {advice} has gone back, as at the end of summer time")
        if step == usual + _HOUR and count > 1:
            warn(f"Pass {advice} has skipped an hour, as at the start of summer time.")


def _in_zone(stamps: Sequence[_Stamp], local: Sequence[datetime], name: str) -> list[datetime]:
    """The hour that comes twice is told by the order of the rows."""
    try:
        zone = zoneinfo.ZoneInfo(name)
    except (LookupError, ValueError, OSError):
        raise ValueError(
            f"no time zone is called {name!r}; write it as in 'Europe/Berlin'"
        ) from None
    found = [time.replace(tzinfo=zone) for time in local]
    twice: dict[object, list[int]] = {}
    for index, time in enumerate(found):
        first, second = (time.replace(fold=fold).utcoffset() or 0 * _HOUR for fold in (0, 1))
        if first < second:
            raise ValueError(f"{stamps[index]} is skipped by the start of summer time in {name}")
        if first > second:
            twice.setdefault(time.date(), []).append(index)
    for rows in twice.values():
        rows = rows if local[0] <= local[-1] else rows[::-1]
        back = [k for k in range(1, len(rows)) if local[rows[k]] <= local[rows[k - 1]]]
        if len(back) != 1:
            raise ValueError(f"{stamps[rows[0]]} comes twice in {name}; add its offset, as +01:00")
        for index in rows[back[0] :]:
            found[index] = found[index].replace(fold=1)
    return found


def _with_offset(time: datetime, written: str | None) -> datetime:
    offset = (written or "").upper().lstrip("UTCGMZ") or "+00"
    return datetime.fromisoformat(time.isoformat() + offset) if written else time


def _elapsed(stamps: Sequence[_Stamp], dating: Dating) -> list[timedelta]:
    clocks = list(map(_clock, stamps))
    for stamp in (each for each in stamps if bool(each.parts["a"]) != bool(stamps[0].parts["a"])):
        raise ValueError(f"give a date to every time or to none, but it has {stamp}")
    if not stamps[0].parts["a"]:
        if dating.origin is not None or dating.timezone or any(s.parts["zone"] for s in stamps):
            raise ValueError(f"an origin or a time zone needs dates, but it has {stamps[0]}")
        for index in range(1, len(clocks)):
            while clocks[index] < clocks[index - 1] - _DAY / 2:  # past midnight
                clocks[index] += _DAY
        earliest = min(clocks)
        return [clock - earliest for clock in clocks]
    local = [day + clock for day, clock in zip(_days(stamps, dating.dayfirst), clocks, strict=True)]
    found = [
        _with_offset(time, each.parts["zone"]) for time, each in zip(local, stamps, strict=True)
    ]
    plain = [index for index, time in enumerate(found) if time.tzinfo is None]
    own = [stamps[index] for index in plain], [local[index] for index in plain]
    if dating.timezone is None:
        _check_summer_time(*own)
        return dates.since(found, dating.origin)
    for index, time in zip(plain, _in_zone(*own, dating.timezone), strict=True):
        found[index] = time
    return dates.since(found, dating.origin, zoneinfo.ZoneInfo(dating.timezone))


def _columns(rows: list[Row], heading: str | None) -> list[int]:
    """That of the times; or that of the dates and that of the clock, if they lie side by side."""
    width = len(rows[0].cells) if rows else 0
    counts = [sum(is_stamp(row.cells[i]) for row in rows) for i in range(width)]
    wanted = clean(heading or "").casefold()
    named = [i for i in range(width) if any(row.cells[i].casefold() == wanted for row in rows)]
    found = [i for i in (named if heading else range(width)) if counts[i] > max(counts) / 2]
    if not found:
        raise ValueError("leave out unit: its times are no dates or clock times, in a known form")

    def has(index: int, part: str) -> bool:
        matches = (_STAMP.fullmatch(row.cells[index]) for row in rows if is_stamp(row.cells[index]))
        return 2 * sum(bool(each and each[part]) for each in matches) > counts[index]

    for day, clock in ((found[0], found[0] + 1), (found[0] - 1, found[0])):
        is_pair = day >= 0 and clock < width and 2 * min(counts[day : clock + 1]) > counts[found[0]]
        if is_pair and not (has(day, "h") or has(clock, "a")):
            return [day, clock]
    return found[:1]


def _is_data(row: Row) -> bool:
    return any(map(is_stamp, row.cells)) and any(map(is_number, row.cells))


def _dated_rows(rows: list[Row], written: list[str], column: int) -> list[int]:
    """Those below the header, since a title may have a date too."""
    is_dated = list(map(is_stamp, written))
    first = next((i for i, row in enumerate(rows) if is_dated[i] and _is_data(row)), 0)
    while first and is_dated[first - 1]:
        first -= 1
    for index in range(len(rows)):
        row, cell = rows[index], written[index]
        is_damaged = cell[:1].isdigit() and any(map(is_number, row.cells))
        is_number_alone = index > first and is_number(row.cells[column])
        if not is_dated[index] and (
            is_number_alone or (is_damaged and sum(map(bool, row.cells)) > 1)
        ):
            raise ValueError(
                f"the cell at {place(row, column)} is {cell!r}, which is no date or time"
            )
    return [index for index in range(first, len(rows)) if is_dated[index]]


def numbered(text: str, heading: str | None, dating: Dating) -> tuple[str, str | None]:
    """The same rows, with a count of ticks in the place of each time; and the heading of those."""
    if dating.unit is None:
        return text, heading
    rows, separator = rows_of(text, lambda rows: sum(map(_is_data, rows)))
    columns = _columns(rows, heading)
    is_named = lambda i: any(
        row.cells[i].casefold() == clean(heading or "?").casefold() for row in rows
    )
    kept = next(filter(is_named, columns), columns[0])
    written = [" ".join(row.cells[i] for i in columns) for row in rows]
    dated = _dated_rows(rows, written, kept)
    stamps = [_Stamp(_STAMP.fullmatch(written[i]), place(rows[i], kept)) for i in dated]  # type: ignore[arg-type]
    if not stamps:
        raise ValueError("it has no row with a date and a number")
    for index, span in zip(dated, _elapsed(stamps, dating), strict=True):
        rows[index].cells[kept] = str(span // _TICK)
    above = rows[: dated[0]]
    if above and not (heading or any(row.cells[kept] for row in above)):
        above[-1].cells[kept] = "time"  # which pandas leaves out above its index
    if columns[0] and not heading:
        headers = [row for row in above if row.cells[kept] and sum(map(bool, row.cells)) > 1]
        if not headers:
            raise ValueError("put its times in the first column, or give them a heading")
        heading = max(headers, key=lambda row: sum(map(bool, row.cells))).cells[kept]
    lines: list[list[str]] = [[] for _ in range(rows[-1].line)]
    for line, cells, margin in rows:
        lines[line - 1] = [""] * margin + [
            c for i, c in enumerate(cells) if i == kept or i not in columns
        ]
    found = io.StringIO()
    csv.writer(found, delimiter=separator, lineterminator="\n").writerows(lines)
    return found.getvalue(), heading
