"""The markers and constraints that a problem is written with."""

from typing import Any

import equinox as eqx

from optctl._numerics.trees import Record


class Free(Record):
    """A value that the solver chooses, from `guess` and within `lo` and `hi`.

    It marks controls, free ends, design parameters and the final time. Its shape is that of its
    values, broadcast together. Entries with `lo == hi` are fixed.
    """

    guess: Any = None
    lo: Any = None
    hi: Any = None


class Until(eqx.Module):
    """Stop where `fn(t, x, p)` first reaches zero; `guess` is a rough final time.

    With `direction=1` only a rising crossing counts, and with `direction=-1` only a falling one.
    """

    fn: Any
    guess: Any
    direction: Any = 0


class Constraint(eqx.Module):
    """`lo <= fn <= hi`, for a scalar or an array. `None` is no limit; `lo == hi`, an equality."""

    fn: eqx.AbstractVar[Any]


class Path(Constraint):
    """`lo <= fn(t, x, u, p) <= hi` at all times."""

    fn: Any
    lo: Any = None
    hi: Any = None


class Integral(Constraint):
    """The integral of `fn(t, x, u, p)` over the path lies between `lo` and `hi`."""

    fn: Any
    lo: Any = None
    hi: Any = None


class Terminal(Constraint):
    """`lo <= fn(t, x, p) <= hi` at the final time."""

    fn: Any
    lo: Any = None
    hi: Any = None


class At(Constraint):
    """`lo <= fn(t, x, p) <= hi` at the given time. A free final time stays after it."""

    time: Any
    fn: Any
    lo: Any = None
    hi: Any = None
