"""A tensor-product cubic spline through tabulated values."""

import contextlib
import contextvars
import os
from collections.abc import Iterator, Mapping, Sequence
from math import prod

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import PyTree

from optctl._errors import ProblemError
from optctl._jax import trace_state
from optctl._numerics.arrays import Array, as_real, is_traced
from optctl._problem import values as checks
from optctl._tables.reading import read_csv

MAX_AXIS, MAX_VALUES = 5000, 10_000_000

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


def _curvature_operator(axis: Array) -> Array:
    """The matrix from values to the second derivatives of their natural spline."""
    from scipy.interpolate import CubicSpline

    return as_real(CubicSpline(axis, np.eye(len(axis)), bc_type="natural")(axis, 2))


class Table(eqx.Module):
    """Tabulated data with continuous second derivatives, called as `table(mach, h)`.

    `axes` is one array of points, a sequence of them, or a dict that names them; each ascends or
    descends. `values` has one dimension for each. Outside its range the table goes on as a straight
    line, and `verify` says when a path went there. It can be differentiated by its `values`.
    """

    axes: tuple[Array, ...]
    values: Array
    _operators: tuple[Array, ...]
    names: tuple[str, ...] = eqx.field(static=True)

    def __init__(self, axes: PyTree, values: PyTree) -> None:
        if not isinstance(axes, Mapping):
            several = isinstance(axes, Sequence) and len(axes) and np.ndim(axes[0])
            axes = {f"axis {i}": axis for i, axis in enumerate(axes if several else [axes])}
        if is_traced(list(axes.values())):
            raise ProblemError("The axes of a Table must be concrete; its values may be traced.")
        points = {name: checks.number(axis, f"The table's {name}") for name, axis in axes.items()}
        for name, axis in points.items():
            if axis.ndim != 1 or not 2 <= len(axis) <= MAX_AXIS:
                raise ProblemError(f"The table's {name} must be a list of 2 to {MAX_AXIS} points.")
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
        self._operators = tuple(map(_curvature_operator, self.axes))

    @classmethod
    def from_csv(
        cls,
        path: str | os.PathLike,
        column: str | None = None,
        *,
        decimal: str | None = None,
        encoding: str | None = None,
    ) -> "Table":
        """Read a grid, with one axis down and one across, or a named `column` against the first.

        Encoding, separator and decimal mark are detected; where a file is ambiguous, the error
        says which of `decimal` and `encoding` to give.
        """
        return cls(*read_csv(path, column, decimal, encoding))

    def _weights(self, index: int, at: Array) -> Array:
        """The weight of each point of one axis."""
        axis, operator = jax.lax.stop_gradient(
            (jnp.asarray(self.axes[index]), jnp.asarray(self._operators[index]))
        )
        left = jnp.searchsorted(axis[1:-1], at, side="right", method="compare_all")
        width = axis[left + 1] - axis[left]
        position = (at - axis[left]) / width

        def bend(s: Array) -> Array:
            """`s**3 - s`, going on straight where the table ends."""
            return jnp.where(s < 0, -s, jnp.where(s > 1, 2 * (s - 1), s**3 - s)) * width**2 / 6

        points = jnp.arange(len(axis))
        line = (points == left) * (1 - position) + (points == left + 1) * position
        return line + bend(1 - position) * operator[left] + bend(position) * operator[left + 1]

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
                for name, *pair in zip(self.names, at, self.axes, strict=True)
            )

        def one(*at: Array) -> Array:
            result = jnp.asarray(self.values)
            for index in reversed(range(len(at))):
                result = result @ self._weights(index, at[index])
            return result

        return jnp.vectorize(one)(*at)
