"""Three-point Radau collocation, of order 5. The row of no length leads, and holds the start."""

import numpy as np

from optctl._engine.arrays import Array, finite, join, padded, xp
from optctl._model import outputs
from optctl._model.phase import PhaseModel
from optctl._model.segments import Point
from optctl._model.trajectory import Trajectory
from optctl._numerics.curve import Curve, bernstein, blend, lagrange
from optctl._numerics.dense import vecmat
from optctl._numerics.radau import RADAU
from optctl._transcription.grid import Grid, held, is_steady
from optctl._transcription.scheme import OnPoints, Scheme, on_controls
from optctl._transcription.terms import timed

# A control is held as the Bernstein coefficients of a quadratic, and its bounds apply to those.
# It then keeps its bounds at every time, so the discrete cost cannot beat the true optimum.
MIX = bernstein(2, RADAU.nodes)


class Collocation(Scheme):
    rule, mix, idle, is_exact = RADAU, MIX, 0, False

    def stencil(self, interval: Array, position: Array) -> tuple[Array, Array, Array]:
        of_u = padded(lagrange(RADAU.nodes, position), 1, 0)
        return interval + 1, lagrange(RADAU.support, position), of_u

    def on_points(self, phase: PhaseModel, grid: Grid, path: Trajectory) -> OnPoints:
        spec, x = phase.spec, path.x.at(RADAU.nodes)
        theta = xp.broadcast_to(path.theta, (*x.shape[:2], spec.p))
        u = path.u.coefficients
        if phase.steady is not None:
            # Its price on any other would swamp the multipliers of a warm start.
            is_held = is_steady(phase, path.edges)[:, None, None]
            u = xp.where(is_held, xp.mean(u, axis=1, keepdims=True), u)
        variables: Array = xp.concatenate([x, u, theta], -1)
        leading = join([path.x.coefficients[0, 0], variables[0, 0, spec.n :]])
        variables = xp.concatenate([xp.broadcast_to(leading, variables[:1].shape), variables])
        led = lambda rows: xp.concatenate([xp.zeros_like(rows[:1]), rows])
        masses = on_controls(spec, MIX.T, path.along.at(RADAU.nodes) * grid.weights[1:, :, None])
        prices = led(masses) + grid.at_their_times(phase.when, path.first, path.last)
        return OnPoints(variables, led(path.costate.at(RADAU.nodes)), finite(prices))

    def trajectory(
        self, phase: PhaseModel, grid: Grid, found: OnPoints, costs: Array, end_pull: Array
    ) -> Trajectory:
        spec, edges, (x, u, theta) = phase.spec, grid.edges, phase.split(found.variables)
        first, masses, last = grid.sorted_prices(spec.variables, found.prices)
        along = on_controls(spec, np.linalg.inv(MIX.T), masses[1:]) / grid.weights[1:, :, None]
        rights = Point(*(part[1:, 2] for part in grid.points))
        at, is_last = self.at_points(spec, found.variables), xp.arange(1, len(x)) == len(x) - 1
        at_edges = outputs.differentiate(
            phase, outputs.Sites(rights, 0.0, rights.tau == 1), at[1:, 2]
        )
        end, pulls = at_edges.values[-1, spec.n], is_last[:, None] * end_pull
        if phase.timed_cost is not None:
            pulls = pulls + timed.expansion(phase, self, edges, at).at_edges
        single = xp.sum(xp.where(grid.pointwise, found.prices, 0), axis=0)[1:, 2]
        if phase.segments.schedule is not None:
            single = single + _masses_on_breaks(phase, grid, masses[1:])
        slopes = at_edges.jacobian[:, spec.n :, spec.x]
        jumps = slopes[:, 0] - vecmat(single[:, spec.g], slopes[:, 1:]) - single[:, spec.x]
        return Trajectory(
            x=Curve.through(edges, RADAU.support, xp.concatenate([x[:-1, 2:], x[1:]], axis=1)),
            u=Curve(edges, held(phase, edges, u[1:])),
            theta=theta[0, 2],
            costate=_costate_curve(edges, found.costates[1:], jumps + pulls),
            first=first,
            along=Curve.through(edges, RADAU.nodes, along),
            last=last,
            spent=xp.sum(costs[1:], axis=1) - end * is_last,
            end_cost=end,
        )


COLLOCATION = Collocation()


def _masses_on_breaks(phase: PhaseModel, grid: Grid, masses: Array) -> Array:
    """A limit that is reached just at a break has a point mass there, beside any density."""
    first, second, _ = RADAU.nodes
    onward = np.array([second - 1, 1 - first, 0]) / (second - first)
    spread = blend((RADAU.weights[2] * onward / RADAU.weights)[None], masses)[:, 0]
    ends_segment = join([xp.diff(grid.points.segment[1:, 2]), 1.0]) > 0
    is_state = np.arange(phase.spec.columns) < phase.spec.n
    return xp.where(ends_segment[:, None] & is_state, masses[:, 2] - spread, 0)


def _costate_curve(edges: Array, costates: Array, jumps: Array) -> Curve:
    """The cubic that meets the fifth-order values at both edges of each interval.

    The multipliers of the defects form a quadratic that is that accurate at the left edge alone.
    `jumps` is what costs, limits and links add to the costate at each right edge.
    """
    values = blend(lagrange(RADAU.nodes, RADAU.support), costates)
    right = jumps + xp.concatenate([values[1:, 0], xp.zeros_like(values[:1, 0])])
    # The cubic that is 0 at the left edge, 1 at the right, and orthogonal to every line.
    lift = RADAU.support * (10 * RADAU.support**2 - 12 * RADAU.support + 3)
    values = values + lift[:, None] * (right - values[:, 3])[:, None]
    return Curve.through(edges, RADAU.support, values)


def bend_price(edges: Array, u: Array) -> Array:
    """What each interval pays for the bend of its quadratic controls.

    Terms of the whole path see it only at its points, and a spike between those would cheat them.
    """
    return (xp.diff(edges)[:, None] ** 2 * xp.diff(u, 2, axis=1)[:, 0] ** 2).sum(axis=1) / 2
