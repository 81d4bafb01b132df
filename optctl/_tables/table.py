"""Tabulated values as a function of one or more variables."""

import contextlib
import contextvars
import os
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from math import prod
from typing import Literal, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import PyTree

from optctl._csv.dates import Origin, Unit, counted, is_dated
from optctl._csv.stamps import Dating
from optctl._csv.tables import read_csv
from optctl._engine.arrays import Array, as_real, is_traced
from optctl._errors import ProblemError
from optctl._jax import own_conventions, trace_state
from optctl._problem import values as checks
from optctl._tables import kinds

MAX_VALUES = 10_000_000
Kind = Literal["spline", "monotone", "linear", "step"]

_lookups: contextvars.ContextVar[tuple[PyTree, list] | None] = contextvars.ContextVar(
    "lookups", default=None
)


@contextlib.contextmanager
def recorded_lookups() -> Iterator[list]:
    """Collect the label, the argument and the points of each axis that is read in this block."""
    seen: list = []
    token = _lookups.set((trace_state(), seen))
    try:
        yield seen
    finally:
        _lookups.reset(token)


def _window_size(kind: str, axis: Array) -> int:
    return min(kinds.WINDOW if kind == "spline" else 4, len(axis))


@partial(jax.jit, static_argnums=0)
def cubic(
    kind: str,
    axes: Sequence[Array],
    operators: Sequence[Array | None],
    values: Array,
    windows: Sequence[tuple[Array, Array]],
    *at: Array,
) -> Array:
    """Its name tells the solver that its branches are no jumps."""
    along = kinds.spline if kind == "spline" else kinds.monotone
    sizes, (firsts, cells) = [_window_size(kind, axis) for axis in axes], zip(*windows, strict=True)
    if tuple(sizes) != values.shape:
        values = jax.lax.dynamic_slice(values, firsts, sizes)
    for axis, first, count, cell, place, operator in zip(
        axes, firsts, sizes, cells, at, operators, strict=True
    ):
        near = axis if count == len(axis) else jax.lax.dynamic_slice(axis, [first], [count])
        values = along(near, cell, place, values, operator)
    return values


class Table(eqx.Module):
    """Tabulated data as a function, called as `table(mach, h)`.

    It can be differentiated by its `values`, and `verify` says when a path left its range.

    Args:
        axes: One array of points, a sequence of them, or a dict that names them. Each ascends or
            descends.
        values: An array with one dimension for each axis.
        kind: How to read between the points. `"spline"` has continuous second derivatives, and
            suits smooth data. `"monotone"` has a continuous slope and never overshoots its
            neighbours. `"linear"` joins the points by lines. All three go on as straight lines
            outside the range. `"step"` holds each value from its point up to the next.
        unit: For dates and clock times: `"s"`, `"min"`, `"h"` or `"d"`, in which they are counted.
        origin: The date from which they are counted; by default, the earliest.

    Example:
        ```python
        drag = oc.Table([0.0, 0.8, 1.0, 1.2], [0.013, 0.013, 0.031, 0.041], kind="monotone")
        print(drag(0.85))
        ```
    """

    axes: tuple[Array, ...]
    values: Array
    _operators: tuple[Array | None, ...]  # of the short axes of a spline
    kind: Kind = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)

    def __init__(
        self,
        axes: PyTree,
        values: PyTree,
        kind: Kind = "spline",
        *,
        unit: Unit | None = None,
        origin: Origin | None = None,
    ) -> None:
        if kind not in get_args(Kind):
            raise ProblemError(
                f"The kind of a Table must be one of {get_args(Kind)}, not {kind!r}."
            )
        if not isinstance(axes, Mapping):
            several = isinstance(axes, Sequence) and len(axes) and np.ndim(axes[0])
            axes = {f"axis {i}": axis for i, axis in enumerate(axes if several else [axes])}
        dated = [name for name, axis in axes.items() if is_dated(axis)] or list(axes)[:1]
        axes = dict(axes) | {k: counted(axes[k], unit, origin, f"the points of {k}") for k in dated}
        if is_traced(list(axes.values())):
            raise ProblemError("The axes of a Table must be concrete; its values may be traced.")
        points = {name: checks.number(axis, f"The table's {name}") for name, axis in axes.items()}
        for name, axis in points.items():
            if axis.ndim != 1 or len(axis) < 2:
                raise ProblemError(f"The table's {name} must be a list of at least 2 points.")
            if not (np.all(np.diff(axis) > 0) or np.all(np.diff(axis) < 0)):
                raise ProblemError(
                    f"The table's {name} must ascend or descend, with no point twice: {axis}."
                )
        shape = tuple(map(len, points.values()))
        if prod(shape) > MAX_VALUES:
            raise ProblemError(
                f"A table of shape {shape} is past the limit of {MAX_VALUES:,} values."
            )
        values = checks.number(values, "The table's values")
        if values.shape != shape:
            raise ProblemError(
                f"The table's values have shape {values.shape}, but its axes {shape}."
            )
        order = tuple(slice(None, None, 1 if axis[0] < axis[1] else -1) for axis in points.values())
        self.axes = tuple(
            axis[way].copy() for axis, way in zip(points.values(), order, strict=True)
        )
        self.values, self.names = values[order].copy(), tuple(map(str, points))
        is_short = lambda axis: kind == "spline" and len(axis) <= kinds.WINDOW
        self._operators = tuple(
            kinds.curvature_operator(np.asarray(axis)) if is_short(axis) else None
            for axis in self.axes
        )
        self.kind = kind

    @classmethod
    def from_csv(
        cls,
        path: str | os.PathLike,
        column: str | None = None,
        *,
        axis: str | None = None,
        kind: Kind = "spline",
        unit: Unit | None = None,
        origin: Origin | None = None,
        dayfirst: bool | None = None,
        timezone: str | None = None,
        decimal: str | None = None,
        encoding: str | None = None,
    ) -> "Table":
        """Read a grid, with one axis down and one across, or one named column.

        The encoding, the separator and the decimal mark are detected.

        Args:
            path: The file.
            column: The heading of the values. Without it, the file is a grid.
            axis: The heading of the column that `column` is read against; by default, the first.
            kind: As for `Table`.
            unit: As for `Table`.
            origin: As for `Table`.
            dayfirst: Whether the day comes before the month, if the file leaves that in doubt.
            timezone: That of times with no offset, such as `"Europe/Berlin"`, for its summer time.
            decimal: `"."` or `","`, if the file leaves that in doubt.
            encoding: The name of the file's encoding, if it is detected wrongly.
        """
        dating = Dating(unit, origin, dayfirst, timezone)
        return cls(*read_csv(path, column, axis, decimal, encoding, dating), kind)

    def _at(self, *at: Array) -> Array:
        axes, operators = jax.lax.stop_gradient(
            (list(map(jnp.asarray, self.axes)), self._operators)
        )
        values = jnp.asarray(self.values)
        if self.kind in ("spline", "monotone"):
            sizes = [_window_size(self.kind, axis) for axis in axes]
            windows = list(map(kinds.window, axes, at, sizes))
            return cubic(self.kind, axes, operators, values, windows, *at)
        # The longest axis goes first, since that leaves the least to work on.
        order = sorted(range(len(axes)), key=lambda index: -len(axes[index]))
        values = values.transpose(order)
        for index in order:
            values = getattr(kinds, self.kind)(axes[index], at[index], values)
        return values

    def _range(self, axis: Array) -> Array:
        """The last value of a step holds for as long as the one before it."""
        return jnp.stack([axis[0], axis[-1] + (axis[-1] - axis[-2]) * (self.kind == "step")])

    @own_conventions()
    def __call__(self, *point: ArrayLike) -> Array:
        if len(point) != len(self.axes):
            raise ProblemError(
                f"This table takes {len(self.axes)} arguments {self.names}, not {len(point)}."
            )
        at = jnp.broadcast_arrays(*(jnp.asarray(as_real(value)) for value in point))
        recording = _lookups.get()
        if recording and recording[0] == trace_state():
            label = f"the table over {' and '.join(self.names)}"
            recording[1].extend(
                (f"{name} in {label}", *pair)
                for name, *pair in zip(self.names, at, map(self._range, self.axes), strict=True)
            )
        return jnp.vectorize(self._at)(*at)
