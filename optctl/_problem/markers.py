"""The markers and constraints that a problem is written with."""

import dataclasses
from collections.abc import Callable
from typing import TypeAlias, TypeGuard

import equinox as eqx
from jax.typing import ArrayLike
from jaxtyping import PyTree

from optctl._engine.arrays import Array
from optctl._engine.trees import Numbers, Record
from optctl._errors import ProblemError


class Free(Record):
    """A value that the solver chooses, from `guess` and within `lo` and `hi`.

    It marks controls, free ends, design parameters and free times. Its shape is that of its
    values, broadcast together. Entries with `lo == hi` are fixed.

    Args:
        guess: Where the search starts. By default, the middle of the limits.
        lo: The lower limit, or `None` for none.
        hi: The upper limit, or `None` for none.

    Example:
        ```python
        controls = {"angle": oc.Free(0.1, -1.5, 1.5), "force": oc.Free(jnp.zeros(3))}
        ```
    """

    guess: PyTree = None
    lo: PyTree = None
    hi: PyTree = None


class Control(Free):
    """A control that is held between samples, limited in its rate, or priced for its moves.

    Args:
        guess: Where the search starts, as for `Free`.
        lo: The lower limit, or `None` for none.
        hi: The upper limit, or `None` for none.
        hold: It is constant over each such span of time from the start. The last may be short.
            A list gives spans of different lengths, and its last one repeats.
        rate: The most that it may change in unit time; if it is held, `rate` times the span that
            has just ended.
        fall: The most that it may fall in unit time, if that differs from `rate`.
        move_cost: The price of the square of each change if it is held, and otherwise of the
            integral of its squared slope.
        initial: Its value at the start, or over its first step. It needs one of the four above.
        final: The same at the end.
        before: Its value just before the start, from which the first move and the rate count.

    Example:
        ```python
        valve = oc.Control(0.5, 0, 1, hold=0.1, rate=2, initial=0)
        ```
    """

    _: dataclasses.KW_ONLY
    hold: PyTree = None
    rate: PyTree = None
    initial: PyTree = None
    final: PyTree = None
    fall: Numbers | None = None
    move_cost: Numbers | None = None
    before: Numbers | None = None


class Levels(Free):
    """A control that takes only some values, such as off and on, or the gears.

    Args:
        values: The levels.
        hold: It keeps its level over each such span of time from the start, as for `Control`. With
            none, in continuous time, it may switch at any moment.
        dwell: The least time on a level, as one number or one for each. A run that the horizon's
            end cuts short is allowed.
        switch_cost: The cost of each change, as one number or a matrix from level to level.
        before: Its level just before the start, so that its first level may be a change.

    Example:
        ```python
        pump = oc.Levels([0, 1], hold=0.5, dwell=[0, 2], switch_cost=0.3, before=0)
        ```
    """

    _: dataclasses.KW_ONLY
    values: Array
    hold: Numbers | None
    dwell: Array
    switch_cost: Array
    before: Array | None
    _since: Array | None  # for how long it has had that level, if that matters

    def __init__(
        self,
        values: Numbers,
        *,
        hold: Numbers | None = None,
        dwell: Numbers | None = None,
        switch_cost: Numbers = 0,
        before: ArrayLike | None = None,
        _since: Array | None = None,
    ) -> None:
        self.guess = self.lo = self.hi = None
        self.values, self.dwell, self.switch_cost = values, dwell, switch_cost  # type: ignore[assignment]
        self.hold, self.before, self._since = hold, before, _since  # type: ignore[assignment]


class Discrete(eqx.Module):
    """Dynamics in steps, in the place of a function that gives rates.

    The running cost is then a plain sum over the steps, and limits hold at each step.

    Args:
        step: `step(t, x, u, p)` returns the next state.
        dt: The time that a step takes. The horizon must be a whole number of them.

    Example:
        ```python
        def step(t, x, u, p):
            return {"stock": 0.9 * x["stock"] + u["order"]}

        dynamics = oc.Discrete(step, dt=1)
        ```
    """

    step: Callable
    dt: ArrayLike
    _count: int = eqx.field(default=0, static=True, kw_only=True)  # for a horizon that is traced


class Until(eqx.Module):
    """In the place of `tf`: the path ends where a condition first reaches zero.

    Args:
        fn: The stopping condition `fn(t, x, p)`, a scalar.
        guess: A rough final time.
        direction: 1 counts only a rising crossing, -1 only a falling one, and 0 either.

    Example:
        ```python
        touchdown = oc.Until(lambda t, x, p: x["height"], 60.0, direction=-1)
        ```
    """

    fn: Callable
    guess: PyTree
    direction: ArrayLike = 0


class Lasting(Record):
    """In the place of `tf`, the duration of a phase: a number or `Free`."""

    duration: PyTree


class Constraint(eqx.Module):
    """`lo <= fn <= hi`, for a scalar or an array. `None` is no limit; `lo == hi`, an equality."""

    fn: eqx.AbstractVar[Callable]


class Priced(Constraint):
    """With a price it is soft: an excess costs `price * excess + squared * excess**2`."""

    price: Numbers | None = eqx.field(default=None, kw_only=True)
    squared: Numbers | None = eqx.field(default=None, kw_only=True)


def is_soft(item: object) -> TypeGuard[Priced]:
    return isinstance(item, Priced) and not (item.price is None and item.squared is None)


class Path(Priced):
    """`lo <= fn(t, x, u, p) <= hi` at all times.

    Args:
        fn: `fn(t, x, u, p)`, a scalar or an array.
        lo: The lower limit, or `None` for none.
        hi: The upper limit, or `None` for none.
        price: Makes it soft, at this price for each unit of excess, per unit time or per step.
        squared: The same, for the square of the excess.

    Example:
        ```python
        power = oc.Path(lambda t, x, u, p: u["force"] * x["v"], hi=2e6)
        ```
    """

    fn: Callable
    lo: Numbers | None = None
    hi: Numbers | None = None


class Integral(Priced):
    """The integral of `fn(t, x, u, p)` over the path lies between `lo` and `hi`.

    Args:
        fn: `fn(t, x, u, p)`, a scalar or an array.
        lo: The lower limit, or `None` for none.
        hi: The upper limit, or `None` for none.
        price: Makes it soft, at this price for each unit of excess.
        squared: The same, for the square of the excess.

    Example:
        ```python
        fuel = oc.Integral(lambda t, x, u, p: u["thrust"], hi=500)
        ```
    """

    fn: Callable
    lo: Numbers | None = None
    hi: Numbers | None = None


class Terminal(Priced):
    """`lo <= fn(t, x, p) <= hi` at the final time.

    Args:
        fn: `fn(t, x, p)`, a scalar or an array.
        lo: The lower limit, or `None` for none.
        hi: The upper limit, or `None` for none.
        price: Makes it soft, at this price for each unit of excess.
        squared: The same, for the square of the excess.

    Example:
        ```python
        on_the_circle = oc.Terminal(lambda t, x, p: x["a"] ** 2 + x["b"] ** 2, 1, 1)
        ```
    """

    fn: Callable
    lo: Numbers | None = None
    hi: Numbers | None = None


class At(Priced):
    """`lo <= fn(t, x, p) <= hi` at one time, or at each of an array of times.

    For many times, `lo` and `hi` may have a first axis as long. Free ends stay outside the times.

    Args:
        time: One time, or an array of them.
        fn: `fn(t, x, p)`, a scalar or an array.
        lo: The lower limit, or `None` for none.
        hi: The upper limit, or `None` for none.
        price: Makes it soft, at this price for each unit of excess.
        squared: The same, for the square of the excess.
        times: Another name for `time`.

    Example:
        ```python
        gates = oc.At([1.0, 2.5], lambda t, x, p: x["height"], lo=[10, 25])
        ```
    """

    time: PyTree
    fn: Callable
    lo: Numbers | None
    hi: Numbers | None

    def __init__(
        self,
        time: PyTree = None,
        fn: Callable | None = None,
        lo: Numbers | None = None,
        hi: Numbers | None = None,
        *,
        times: PyTree = None,
        price: Numbers | None = None,
        squared: Numbers | None = None,
    ) -> None:
        if (time is None) == (times is None) or fn is None:
            raise ProblemError("Write oc.At(times, fn, lo, hi), with one time or an array of them.")
        self.time, self.fn, self.lo, self.hi = times if time is None else time, fn, lo, hi
        self.price, self.squared = price, squared


class Ends(Priced):
    """`lo <= fn(t0, x0, tf, xf, p) <= hi`, which links the start and the end.

    In a `MultiPhase`, each of the first four arguments is a dict by phase.

    Args:
        fn: `fn(t0, x0, tf, xf, p)`, a scalar or an array.
        lo: The lower limit, or `None` for none.
        hi: The upper limit, or `None` for none.
        price: Makes it soft, at this price for each unit of excess.
        squared: The same, for the square of the excess.

    Example:
        ```python
        gain = oc.Ends(lambda t0, x0, tf, xf, p: xf["height"] - x0["height"], lo=100)
        ```
    """

    fn: Callable
    lo: Numbers | None = None
    hi: Numbers | None = None


Time: TypeAlias = Array | Free  # once it has been read
End: TypeAlias = Array | Free | Until | Lasting
Pair: TypeAlias = tuple[Numbers | None, Numbers | None]  # of limits
