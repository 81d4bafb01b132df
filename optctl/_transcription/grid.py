"""The Radau points of a mesh, and the limits that hold at each.

An interval of zero length leads the mesh. Its last point is the start of the path, so that the
initial conditions and the limits on theta are limits at a point like any other.

In discrete time each row has one point, with the state of a step and the control that follows it.
The state leaps from there to the next row. The last row has the final state, and no control.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from optctl._model.phase import PhaseModel
from optctl._model.segments import Point
from optctl._model.spec import Spec
from optctl._numerics.arrays import Array, join, xp
from optctl._numerics.curve import Curve, bernstein, blend, spread
from optctl._numerics.dense import matvec, vecmat
from optctl._numerics.radau import RADAU, Radau

# A control is held as the Bernstein coefficients of a quadratic, and its bounds apply to those.
# It then keeps its bounds at every time, so the discrete cost cannot beat the true optimum.
MIX = bernstein(2, RADAU.nodes)


_ONE_POINT = Radau.of(1)


def scheme(spec: Spec) -> tuple[Radau, Array]:
    """The points of a row, and the matrix from the control coefficients to their values there."""
    return (_ONE_POINT, np.ones((1, 1))) if spec.steps else (RADAU, MIX)


def steered_columns(model: PhaseModel) -> np.ndarray:
    """In discrete time, the rows that read a control, and so hold from the first step on."""
    spec = model.spec
    names = [
        k for k, flag in zip(spec.own_rows, model.kernel.signature.steered, strict=True) if flag
    ]
    return np.isin(np.arange(spec.columns), spec.columns_of(names))


def elapsed(model: PhaseModel, edges: Array) -> Array:
    """The real time from the start to the middle of each interval, if the duration is fixed."""
    middles = model.locate((edges[1:] + edges[:-1]) / 2)
    if (inside := model.segments.inside(middles)) is None:
        return middles.tau * model.segments.duration
    return inside - model.segments.t0


def held(model: PhaseModel, edges: Array, u: Array) -> Array:
    if model.sampling is None:
        return u
    return model.sampling.snapped(elapsed(model, edges), u, model.bounds.along[:, model.spec.u])


class Grid(NamedTuple):
    points: Point  # (intervals + 1, 3)
    weights: Array  # of the quadrature
    limits: Array  # (2, intervals + 1, 3, columns), scaled
    pointwise: Array  # where the tighter limit belongs to `first` or `last` and not to `along`
    yields: Array  # where a limit may leave no interior, because the path must touch it
    # The derivative of the rows by the change of each control from the coefficient before.
    changes: Float[Array, "intervals+1 3 rows m"] | None = None

    @classmethod
    def of(cls, model: PhaseModel, edges: Array) -> "Grid":
        spec, bounds, (rule, _) = model.spec, model.bounds, scheme(model.spec)
        padded = join([0.0, edges])
        tau, widths = spread(padded, rule.nodes), xp.diff(padded)
        interval, ends_row = xp.arange(len(edges))[:, None, None], rule.nodes[:, None] == 1
        is_start = (interval == 0) & ends_row
        held_at_start = np.arange(spec.columns) < (spec.columns if spec.free_start else spec.n)
        is_along = (interval > 0) | (is_start & held_at_start) | spec.is_control
        is_due = (tau[..., None] == model.when) & ends_row
        if spec.steps:
            widths = xp.append(widths[1:], 0.0)
            is_along = xp.where(steered_columns(model), interval < spec.steps, is_along)

        sign = np.array([1.0, -1.0])[:, None, None, None]
        first, along, last = (
            xp.where(applies, sign * limit[:, None, None], -xp.inf)
            for applies, limit in zip((is_start, is_along, is_due), bounds, strict=True)
        )
        single = xp.where(first >= last, first, last)
        pointwise = (single >= along) & (single > -xp.inf)
        points = model.locate(tau, tau[:, :1])
        weights = widths[:, None] * rule.weights
        end = model.limits.last
        ends_on_it = (np.arange(spec.columns) < spec.n) & (end[0] == end[1])
        yields = (ends_on_it & (end == model.limits.along))[:, None, None]
        limits, changes = sign * xp.where(pointwise, single, along), None
        if model.sampling:
            times = elapsed(model, join([edges, 1.0]) if spec.steps else padded)
            limits, changes = model.sampling.on_grid(
                spec, model.scale, model.origin, model.usual_duration, widths, times, limits
            )
        return cls(points, weights, limits, pointwise, yields, changes)

    @property
    def is_idle(self) -> Array:
        """The rows whose controls act on nothing."""
        return self.edges == (0 if self.weights.shape[1] > 1 else 1)

    def of_changes(self, controls: Array) -> Array | float:
        """What the changes of the control coefficients add to the rows."""
        if self.changes is None:
            return 0.0
        flat = controls.reshape(-1, controls.shape[-1])
        return matvec(self.changes, xp.diff(flat, axis=0, prepend=flat[:1]).reshape(controls.shape))

    def by_changes(self, prices: Array) -> Array:
        """The transpose of that."""
        assert self.changes is not None
        pulls = vecmat(prices, self.changes)
        flat = pulls.reshape(-1, pulls.shape[-1])
        return -xp.diff(flat, axis=0, append=xp.zeros_like(flat[:1])).reshape(pulls.shape)

    @property
    def is_leading(self) -> Array:
        return self.edges == 0

    @property
    def edges(self) -> Array:
        return self.points.tau[:, -1]

    def multipliers(self, model: PhaseModel, prices: Array) -> tuple[Array, Curve, Array]:
        """Sort the signed multipliers of both sides at every point into first, along and last."""
        single = xp.sum(xp.where(self.pointwise, prices, 0), axis=(0, 2))
        masses: Array = xp.sum(xp.where(self.pointwise, 0, prices), axis=0)[1:]
        is_row = np.arange(model.spec.columns) >= model.spec.variables
        first = xp.where(is_row, 0, single[0])
        masses = _on_controls(model.spec, np.linalg.inv(MIX.T), masses)
        along = Curve.through(self.edges, RADAU.nodes, masses / self.weights[1:, :, None])
        return first, along, xp.sum(single, axis=0) - first

    def masses(self, model: PhaseModel, first: Array, along: Curve, last: Array) -> Array:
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
    return variables if spec.steps else _on_controls(spec, MIX, variables)


def by_coefficients(spec: Spec, gradient: Array) -> Array:
    """The transpose of `at_points`."""
    return gradient if spec.steps else _on_controls(spec, MIX.T, gradient)


def bend_price(edges: Array, u: Array) -> Array:
    """What each interval pays for the bend of its quadratic controls.

    Terms of the whole path see it only at its points, and a spike between those would cheat them.
    """
    return (xp.diff(edges)[:, None] ** 2 * xp.diff(u, 2, axis=1)[:, 0] ** 2).sum(axis=1) / 2
