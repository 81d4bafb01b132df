"""The Radau points of a mesh, and the limits that hold at each.

An interval of zero length leads the mesh. Its last point is the start of the path, so that the
initial conditions and the limits on theta are limits at a point like any other.
"""

from typing import NamedTuple

import numpy as np

from optctl._canonical.model import Model
from optctl._canonical.segments import Point
from optctl._canonical.spec import Spec
from optctl._numerics.arrays import Array, join, xp
from optctl._numerics.curve import Curve, bernstein, blend, spread
from optctl._numerics.radau import RADAU

# A control is held as the Bernstein coefficients of a quadratic, and its bounds apply to those.
# It then keeps its bounds at every time, so the discrete cost cannot beat the true optimum.
MIX = bernstein(2, RADAU.nodes)


class Grid(NamedTuple):
    points: Point  # (intervals + 1, 3)
    weights: Array  # of the quadrature
    limits: Array  # (2, intervals + 1, 3, columns), scaled
    pointwise: Array  # where the tighter limit belongs to `first` or `last` and not to `along`
    yields: Array  # where a limit may leave no interior, because the path must touch it

    @classmethod
    def of(cls, model: Model, edges: Array) -> "Grid":
        spec, bounds = model.spec, model.bounds
        padded = join([0.0, edges])
        tau = spread(padded, RADAU.nodes)
        interval, node = xp.arange(len(edges))[:, None, None], np.arange(3)[:, None]
        is_start = (interval == 0) & (node == 2)
        held_at_start = np.arange(spec.columns) < (spec.columns if spec.free_start else spec.n)
        is_along = (interval > 0) | (is_start & held_at_start) | spec.is_control
        is_due = (tau[..., None] == model.when) & (node == 2)

        sign = np.array([1.0, -1.0])[:, None, None, None]
        first, along, last = (
            xp.where(applies, sign * limit[:, None, None], -xp.inf)
            for applies, limit in zip((is_start, is_along, is_due), bounds, strict=True)
        )
        single = xp.where(first >= last, first, last)
        pointwise = (single >= along) & (single > -xp.inf)
        points = model.locate(tau, tau[:, :1])
        weights = xp.diff(padded)[:, None] * RADAU.weights
        end = model.limits.last
        ends_on_it = (np.arange(spec.columns) < spec.n) & (end[0] == end[1])
        yields = (ends_on_it & (end == model.limits.along))[:, None, None]
        return cls(points, weights, sign * xp.where(pointwise, single, along), pointwise, yields)

    @property
    def is_leading(self) -> Array:
        return self.edges == 0

    @property
    def edges(self) -> Array:
        return self.points.tau[:, 2]

    def multipliers(self, model: Model, prices: Array) -> tuple[Array, Curve, Array]:
        """Sort the signed multipliers of both sides at every point into first, along and last."""
        single = xp.sum(xp.where(self.pointwise, prices, 0), axis=(0, 2))
        masses: Array = xp.sum(xp.where(self.pointwise, 0, prices), axis=0)[1:]
        is_row = np.arange(model.spec.columns) >= model.spec.variables
        first = xp.where(is_row, 0, single[0])
        masses = _on_controls(model.spec, np.linalg.inv(MIX.T), masses)
        along = Curve.through(self.edges, RADAU.nodes, masses / self.weights[1:, :, None])
        return first, along, xp.sum(single, axis=0) - first

    def masses(self, model: Model, first: Array, along: Curve, last: Array) -> Array:
        """The inverse of `multipliers`, with the two sides added up."""
        masses = _on_controls(model.spec, MIX.T, along.at(RADAU.nodes) * self.weights[1:, :, None])
        masses = xp.concatenate([xp.zeros_like(masses[:1]), masses])
        is_end = np.arange(3)[:, None] == 2
        tau = self.points.tau[..., None]
        return masses + is_end * ((tau == 0) * first + (tau == model.when) * last)


def _on_controls(spec: Spec, matrix: Array, values: Array) -> Array:
    """Mix the three points of each interval, in the control columns alone."""
    return xp.where(spec.is_control[: values.shape[-1]], blend(matrix, values), values)


def at_points(spec: Spec, variables: Array) -> Array:
    """Turn the control coefficients among the variables into values at the points."""
    return _on_controls(spec, MIX, variables)


def by_coefficients(spec: Spec, gradient: Array) -> Array:
    """The transpose of `at_points`."""
    return _on_controls(spec, MIX.T, gradient)


def bend_price(edges: Array, u: Array) -> Array:
    """What each interval pays for the bend of its quadratic controls.

    Terms of the whole path see it only at its points, and a spike between those would cheat them.
    """
    return (xp.diff(edges)[:, None] ** 2 * xp.diff(u, 2, axis=1)[:, 0] ** 2).sum(axis=1) / 2
