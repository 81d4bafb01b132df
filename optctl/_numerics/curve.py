"""Piecewise polynomials in Bernstein form: a curve stays within the range of its coefficients."""

from functools import reduce
from math import comb
from operator import add
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from optctl._engine.arrays import Array, anew, xp
from optctl._jax import is_eager


def bernstein(degree: int, position: Array) -> Array:
    """The basis at positions in [0, 1], along a new last axis."""
    stack = np.stack if isinstance(position, np.ndarray | np.generic) else jnp.stack
    terms = (
        comb(degree, k) * position**k * (1 - position) ** (degree - k) for k in range(degree + 1)
    )
    return stack(list(terms), axis=-1)


def lagrange(nodes: np.ndarray, position: Array) -> Array:
    """The weights that interpolate from the nodes to each position."""
    degree = len(nodes) - 1
    return bernstein(degree, position) @ np.linalg.inv(bernstein(degree, nodes))


def bernstein_slope(degree: int, position: np.ndarray) -> Array:
    return degree * bernstein(degree - 1, position) @ np.diff(np.eye(degree + 1), axis=0)


def blend(matrix: Array, values: Array) -> Array:
    """Apply one small matrix to the points of every interval: (i, j), (N, j, d) -> (N, i, d)."""
    if is_eager():
        return matrix @ values
    return reduce(add, (matrix[:, j, None] * values[:, None, j] for j in range(matrix.shape[1])))


def spread(edges: Array, nodes: np.ndarray) -> Array:
    """The same relative nodes in every interval. Nodes 0 and 1 give the edges exactly."""
    return edges[:-1, None] * (1 - nodes) + edges[1:, None] * anew(nodes)


def interval_of(edges: Array, time: Array) -> Array:
    """The interval that holds each time; an edge belongs to the interval that it starts."""
    inner = edges[1:-1]
    if is_eager():
        return np.searchsorted(inner, time, side="right")
    method = "compare_all" if len(inner) <= 128 else "scan"
    return jnp.searchsorted(inner, time, side="right", method=method)


class Curve(NamedTuple):
    """A vector function with one polynomial on each interval, which may jump at the edges."""

    edges: Array  # (intervals + 1,)
    coefficients: Array  # (intervals, degree + 1, components)

    @classmethod
    def through(cls, edges: Array, nodes: np.ndarray, values: Array) -> "Curve":
        """Interpolate values given at the same relative nodes in every interval."""
        return cls(edges, blend(np.linalg.inv(bernstein(len(nodes) - 1, nodes)), values))

    @property
    def degree(self) -> int:
        return self.coefficients.shape[-2] - 1

    def at(self, nodes: np.ndarray) -> Array:
        """The values at relative nodes of every interval."""
        return blend(bernstein(self.degree, nodes), self.coefficients)

    def slope_at(self, nodes: np.ndarray) -> Array:
        """The derivatives there, by the relative position."""
        return blend(bernstein_slope(self.degree, nodes), self.coefficients)

    def piece(self, interval: Array, time: Array) -> Array:
        """The polynomial of one interval, held at its ends."""
        edges = xp.asarray(self.edges)
        start, width = edges[interval], edges[interval + 1] - edges[interval]
        position = (time - start) / xp.where(width > 0, width, 1)
        position = xp.where(position < -1e-9, 0, xp.where(position > 1 + 1e-9, 1, position))
        weights = bernstein(self.degree, position)[..., None]
        return xp.sum(weights * xp.asarray(self.coefficients)[interval], axis=-2)

    def __call__(self, time: Array) -> Array:
        return self.piece(interval_of(self.edges, time), time)

    def resampled(self, edges: Array, nodes: np.ndarray) -> "Curve":
        """Interpolate on another mesh. A node on a jump takes the side of its own interval."""
        inside = spread(edges, 1e-5 + (1 - 2e-5) * nodes)
        values = self.piece(interval_of(self.edges, inside), spread(edges, nodes))
        return Curve.through(edges, nodes, values)

    def times(self, factor: Array) -> "Curve":
        return Curve(self.edges, self.coefficients * factor)

    def plus(self, offset: Array) -> "Curve":
        return Curve(self.edges, self.coefficients + offset)

    def columns(self, which: slice) -> "Curve":
        return Curve(self.edges, self.coefficients[..., which])
