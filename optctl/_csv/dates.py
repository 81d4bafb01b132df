"""Dates and clock times as numbers: so many of a unit since an origin."""

from collections.abc import Sequence
from datetime import UTC, date, datetime, timedelta, tzinfo
from typing import Literal, TypeAlias

import numpy as np

from optctl._errors import ProblemError

Unit: TypeAlias = Literal["s", "min", "h", "d"]
Origin: TypeAlias = date | np.datetime64 | str
_SECONDS = {"s": 1, "min": 60, "h": 3600, "d": 86400}
ASK_FOR_A_UNIT = "pass unit='s', 'min', 'h' or 'd' to count dates and clock times in"


def length_of(unit: str) -> timedelta:
    if unit not in _SECONDS:
        raise ProblemError(f"unit must be one of {list(_SECONDS)}, not {unit!r}.")
    return timedelta(seconds=_SECONDS[unit])


def _moment(value: object, label: str) -> datetime | timedelta:
    if isinstance(value, np.datetime64 | np.timedelta64):
        value = value.astype(f"{value.dtype.kind}8[us]").item()
    if not isinstance(value, date | timedelta) or value != value:
        raise ProblemError(f"{label} must be dates or times with none missing, but has {value!r}.")
    return value if isinstance(value, datetime | timedelta) else datetime(*value.timetuple()[:3])


def since(
    moments: Sequence[datetime], origin: Origin | None, zone: tzinfo | None = None
) -> list[timedelta]:
    """By default since the first. An origin with no time zone has `zone`, or that of the first."""
    if len({each.tzinfo is None for each in moments}) > 1:
        raise ProblemError("Give a time zone to all of the times, or to none.")
    # Python subtracts two times of one zone by their clocks, which summer time puts an hour off.
    absolute = lambda each: each.astimezone(UTC) if each.tzinfo else each
    first = min(moments, key=absolute)
    try:
        start = datetime.fromisoformat(origin) if isinstance(origin, str) else origin or first
    except ValueError:
        raise ProblemError(f"Write origin as in '2026-03-14 08:00', not {origin!r}.") from None
    start = _moment(start, "origin")  # type: ignore[assignment]
    if not isinstance(start, datetime) or (start.tzinfo and not first.tzinfo):
        raise ProblemError(f"origin must be a date with no time zone, like the times, not {start}.")
    start = start if start.tzinfo else start.replace(tzinfo=zone or first.tzinfo)
    return [absolute(each) - absolute(start) for each in moments]


def is_dated(values: object) -> bool:
    if isinstance(values, list | tuple):
        return any(map(is_dated, values))
    kind = getattr(getattr(values, "dtype", None), "kind", "")
    is_first_dated = kind == "O" and np.size(values) and is_dated(np.ravel(values)[0])  # type: ignore[call-overload,arg-type]
    return kind in ("M", "m") or isinstance(values, date | timedelta) or bool(is_first_dated)


def counted(values: object, unit: Unit | None, origin: Origin | None, label: str) -> object:
    """Dates and durations of NumPy, pandas or Python as numbers. Anything else stays as it is."""
    if not is_dated(values):
        if unit is not None or origin is not None:
            raise ProblemError(f"Leave out unit and origin: {label} are no dates.")
        return values
    if unit is None:
        raise ProblemError(f"{label.capitalize()} are dates; {ASK_FOR_A_UNIT}.")
    moments = [_moment(each, label) for each in np.ravel(values)]  # type: ignore[call-overload]
    dates = [each for each in moments if isinstance(each, datetime)]
    if len(dates) < len(moments) and (dates or origin is not None):
        raise ProblemError(f"Durations take no origin, and mix with no dates, but {label} do.")
    spans = since(dates, origin) if dates else moments
    return np.array([each / length_of(unit) for each in spans])  # type: ignore[operator]
