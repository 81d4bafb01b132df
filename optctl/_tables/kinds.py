"""The ways to read between the points of a table, one axis at a time.

Each takes the points of the first axis of some values, and gives the values at one place on it.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from optctl._engine.arrays import Array, as_real

# A value's pull on a spline at least halves with each point, so this many give ten digits or more.
WINDOW = 72
_SHORT = 128  # an axis on which comparing with every point beats a search


def cell_of(axis: Array, at: Array) -> Array:
    method = "compare_all" if len(axis) <= _SHORT else "scan"
    return jnp.searchsorted(axis[1:-1], at, side="right", method=method)


@partial(jax.jit, static_argnums=2)
def window(axis: Array, at: Array, size: int) -> tuple[Array, Array]:
    """The first of this many points round a place, and the place's cell among them.

    As a call of its own, it shows the search for pulses where the points of a table lie.
    """
    cell = cell_of(axis, at)
    first = jnp.clip(cell + 1 - size // 2, 0, len(axis) - size)
    return first, cell - first


def curvature_operator(axis: np.ndarray) -> Array:
    """The matrix from values to the second derivatives of their natural spline."""
    from scipy.interpolate import CubicSpline

    return as_real(CubicSpline(axis, np.eye(len(axis)), bc_type="natural")(axis, 2))


def _curvature_rows(axis: Array, cell: Array) -> Array:
    """The rows of that matrix for both ends of a cell, from its symmetric tridiagonal system."""
    widths, inner = jnp.diff(axis), jnp.arange(1, len(axis) - 1)
    beside = widths[1:-1] / 6
    ends = (inner[:, None] == cell + np.arange(2)).astype(axis.dtype)
    found = lax.linalg.tridiagonal_solve(
        jnp.pad(beside, (1, 0)), (widths[:-1] + widths[1:]) / 3, jnp.pad(beside, (0, 1)), ends
    )
    slopes = jnp.diff(jnp.pad(found.T, ((0, 0), (1, 1)))) / widths
    return jnp.diff(jnp.pad(slopes, ((0, 0), (1, 1))))


def spline(axis: Array, cell: Array, at: Array, values: Array, operator: Array | None) -> Array:
    width = axis[cell + 1] - axis[cell]
    position, points = (at - axis[cell]) / width, jnp.arange(len(axis))

    def bend(s: Array) -> Array:
        """`s**3 - s`, going on straight where the table ends."""
        return jnp.where(s < 0, -s, jnp.where(s > 1, 2 * (s - 1), s**3 - s)) * width**2 / 6

    left, right = _curvature_rows(axis, cell) if operator is None else operator[cell + np.arange(2)]
    line = (points == cell) * (1 - position) + (points == cell + 1) * position
    return jnp.tensordot(line + bend(1 - position) * left + bend(position) * right, values, 1)


def _monotone_slopes(widths: Array, secants: Array) -> Array:
    """Weighted harmonic means inside, and a limited three-point formula at the ends."""
    if len(secants) == 1:
        return jnp.concatenate([secants, secants])
    before, after, agree = secants[:-1], secants[1:], secants[:-1] * secants[1:] > 0
    of_before, of_after = 2 * widths[1:] + widths[:-1], widths[1:] + 2 * widths[:-1]
    mean = (of_before + of_after) * before * after
    inner = jnp.where(agree, mean / jnp.where(agree, of_before * after + of_after * before, 1), 0)

    def end(near: int, far: int) -> Array:
        own, other = secants[near], secants[far]
        slope = own + (own - other) * widths[near] / (widths[near] + widths[far])
        overshoots = (own * other <= 0) & (jnp.abs(slope) > 3 * jnp.abs(own))
        return jnp.where(slope * own <= 0, 0, jnp.where(overshoots, 3 * own, slope))[None]

    return jnp.concatenate([end(0, 1), inner, end(-1, -2)])


def monotone(axis: Array, cell: Array, at: Array, values: Array, _: Array | None) -> Array:
    widths = jnp.diff(axis).reshape(-1, *[1] * (values.ndim - 1))
    secants = jnp.diff(values, axis=0) / widths
    slopes, width = _monotone_slopes(widths, secants), axis[cell + 1] - axis[cell]
    position = (at - axis[cell]) / width
    # These are s (1 - s)**2 and its mirror image, going on straight where the table ends.
    hump = lambda s: jnp.where(s < 0, s, jnp.where(s > 1, 0, s * (1 - s) ** 2))
    left, right = slopes[cell] - secants[cell], slopes[cell + 1] - secants[cell]
    rise = position * secants[cell] + hump(position) * left - hump(1 - position) * right
    return values[cell] + width * rise


def linear(axis: Array, at: Array, values: Array) -> Array:
    """By `jnp.interp`, whose corners the solver knows."""
    along = lambda row: jnp.interp(at, axis, row, "extrapolate", "extrapolate")
    for _ in range(values.ndim - 1):
        along = jax.vmap(along, 1)
    return along(values)


def step(axis: Array, at: Array, values: Array) -> Array:
    return values[jnp.searchsorted(axis[1:], at, side="right")]
