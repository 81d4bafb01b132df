"""The markers and constraints that a problem is written with."""

from collections.abc import Callable

import equinox as eqx
from jaxtyping import PyTree

from optctl._numerics.trees import Record


class Free(Record):
    """A value that the solver chooses, from `guess` and within `lo` and `hi`.

    It marks controls, free ends, design parameters and the final time. Its shape is that of its
    values, broadcast together. Entries with `lo == hi` are fixed.
    """

    guess: PyTree = None
    lo: PyTree = None
    hi: PyTree = None


class Until(eqx.Module):
    """Stop where `fn(t, x, p)` first reaches zero; `guess` is a rough final time.

    With `direction=1` only a rising crossing counts, and with `direction=-1` only a falling one.
    """

    fn: Callable
    guess: PyTree
    direction: PyTree = 0


class Constraint(eqx.Module):
    """`lo <= fn <= hi`, for a scalar or an array. `None` is no limit; `lo == hi`, an equality."""

    fn: eqx.AbstractVar[Callable]


class Path(Constraint):
    """`lo <= fn(t, x, u, p) <= hi` at all times."""

    fn: Callable
    lo: PyTree = None
    hi: PyTree = None


class Integral(Constraint):
    """The integral of `fn(t, x, u, p)` over the path lies between `lo` and `hi`."""

    fn: Callable
    lo: PyTree = None
    hi: PyTree = None


class Terminal(Constraint):
    """`lo <= fn(t, x, p) <= hi` at the final time."""

    fn: Callable
    lo: PyTree = None
    hi: PyTree = None


class At(Constraint):
    """`lo <= fn(t, x, p) <= hi` at the given time. A free final time stays after it."""

    time: PyTree
    fn: Callable
    lo: PyTree = None
    hi: PyTree = None
