"""A timed cost on a mesh.

At each of its times it reads the polynomials of one interval. So it couples a stencil: the left
edge, and the points of its row.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from optctl._engine.arrays import Array, epsilon, frozen, join, padded, sums_by, xp
from optctl._model import outputs
from optctl._model.phase import PhaseModel
from optctl._model.segments import Point
from optctl._model.spec import TIMED
from optctl._model.trajectory import Trajectory
from optctl._transcription.scheme import Scheme

_FEW_TIMES = 200


def wanted_points(model: PhaseModel) -> int:
    """With controls, a few times get a mesh point each, since the costate steps there."""
    count = model.timed_cost.times.shape[-1] if model.timed_cost and model.spec.controls.size else 0
    return count + 2 if 0 < count <= _FEW_TIMES else 0


def unit_times(model: PhaseModel, theta: Array) -> Array:
    """No time moves with a free start or end, because the first and the last are on knots."""
    assert model.timed_cost is not None
    knots = xp.asarray(model.segments.knots)
    return xp.interp(
        model.timed_cost.times, model.clock(model.locate(knots), frozen(theta))[0], knots
    )


def knots(model: PhaseModel, edges: Array, theta: Array) -> Array:
    """The model's own, and those of the timed cost too if they are few beside the intervals."""
    own = model.segments.knots
    if model.timed_cost is None or 2 * (len(model.timed_cost.times) + len(own)) > len(edges):
        return own
    tau = unit_times(model, theta)
    # A time that only round-off parts from a knot must not get an interval of its own.
    nearest = xp.asarray(own)[xp.argmin(xp.abs(tau[:, None] - own), axis=1)]
    tau = xp.where(xp.abs(tau - nearest) < epsilon() ** 0.5, nearest, tau)
    return frozen(xp.sort(join([own, tau])))


class Places(NamedTuple):
    """Of its times. One on an edge belongs to the interval that it ends."""

    points: Point
    interval: Array
    position: Array  # within it, from 0 to 1

    @classmethod
    def of(cls, model: PhaseModel, edges: Array, theta: Array) -> "Places":
        tau, edges = unit_times(model, theta), xp.asarray(edges)
        interval = xp.searchsorted(edges[1:-1], tau)
        start, width = edges[interval], xp.diff(edges)[interval]
        position = (tau - start) / xp.where(width > 0, width, 1)
        return cls(model.locate(tau, start + width / 2), interval, position)

    def stencil(
        self, model: PhaseModel, scheme: Scheme
    ) -> tuple[Array, Float[Array, "times stencil variables"]]:
        """The row of each, and the weights that give the variables at its time."""
        spec, (row, of_x, of_u) = model.spec, scheme.stencil(self.interval, self.position)
        is_x, is_u, is_theta = np.repeat(np.eye(3), [spec.n, spec.m, spec.p], axis=1)
        of_theta = np.eye(of_x.shape[1])[-1, :, None] * is_theta
        return row, of_x[..., None] * is_x + of_u[..., None] * is_u + of_theta

    def variables(self, model: PhaseModel, scheme: Scheme, at: Array) -> Array:
        row, basis = self.stencil(model, scheme)
        return xp.sum(basis * xp.concatenate([at[row - 1, -1:], at[row]], axis=1), axis=1)

    @property
    def sites(self) -> outputs.Sites:
        return outputs.Sites(self.points, 0.0, is_timed=True)


def _outputs(model: PhaseModel) -> slice:
    span, shift = model.spec.span(TIMED), model.spec.n + 1 - model.spec.variables
    return slice(span.start + shift, span.stop + shift)


def _in_units(model: PhaseModel, row: Array) -> tuple[Array, Array]:
    span = model.spec.span(TIMED)
    return row * model.scale[span], model.origin[span]


def values(model: PhaseModel, places: Places, variables: Array) -> tuple[Array, Array]:
    """Those of its row, and their origin."""
    return _in_units(model, outputs.evaluate(model, places.sites, variables)[:, _outputs(model)])


def cost_of_row(model: PhaseModel, row: Float[Array, "times row"]) -> Array:
    """In the user's units, from the scaled row."""
    assert model.timed_cost is not None
    return model.timed_cost.cost(*_in_units(model, row))


def cost(model: PhaseModel, scheme: Scheme, edges: Array, at: Array) -> Array | float:
    """Scaled, from the variables at the points."""
    if model.timed_cost is None:
        return 0.0
    places = Places.of(model, edges, at[0, -1, model.spec.theta])
    found = values(model, places, places.variables(model, scheme, at))
    return model.timed_cost.cost(*found) / model.cost_scale


def slopes(model: PhaseModel, places: Places, variables: Array) -> tuple[Array, Array]:
    """The gradient and the Hessian of the cost at each time, by the variables there."""
    assert model.timed_cost is not None
    rows, spec, scale = _outputs(model), model.spec, model.scale[model.spec.span(TIMED)]
    first, second = model.timed_cost.slopes(*values(model, places, variables))
    prices, bends = first * scale / model.cost_scale, second * scale**2 / model.cost_scale
    all_prices = padded(prices, rows.start, spec.n + 1 + spec.rows.size - rows.stop)
    _, jacobian, hessian = outputs.differentiate(model, places.sites, variables, all_prices)
    jacobian = jacobian[:, rows]
    gradient = xp.sum(prices[..., None] * jacobian, axis=1)
    return gradient, hessian + jacobian.mT @ (bends[..., None] * jacobian)


class Expansion(NamedTuple):
    gradient: Float[Array, "rows points variables"]
    hessian: Float[Array, "rows stencil variables stencil variables"]
    at_edges: Float[Array, "intervals n"]  # the gradient that the right edge of each gets directly


def expansion(model: PhaseModel, scheme: Scheme, edges: Array, at: Array) -> Expansion:
    rows, points, size = at.shape
    if model.timed_cost is None:
        flat = xp.zeros((rows, *(points + 1, size) * 2))
        return Expansion(xp.zeros_like(at), flat, xp.zeros((rows - 1, model.spec.n)))
    places = Places.of(model, edges, at[0, -1, model.spec.theta])
    row, basis = places.stencil(model, scheme)
    gradient, hessian = slopes(model, places, places.variables(model, scheme, at))
    summed = lambda terms: sums_by(row, terms, rows)
    on_edge = summed((places.position == 1)[:, None] * gradient)
    gradient = summed(basis * gradient[:, None])
    left = xp.concatenate([gradient[1:, 0], xp.zeros_like(gradient[:1, 0])])
    spread: Array = basis.reshape(len(row), -1)
    tiled: Array = xp.tile(hessian, (1, points + 1, points + 1))
    bends = summed(spread[..., None] * tiled * spread[:, None]).reshape(rows, *basis.shape[1:] * 2)
    gradient = gradient[:, 1:] + (np.arange(points) == points - 1)[:, None] * left[:, None]
    return Expansion(gradient, bends, (left + on_edge)[1:, model.spec.x])


def predicted(model: PhaseModel, path: Trajectory) -> Float[Array, "times row"]:
    places = Places.of(model, path.edges, path.theta)
    x, u = (curve.piece(places.interval, places.points.tau) for curve in (path.x, path.u))
    theta = xp.broadcast_to(path.theta, (len(x), model.spec.p))
    found, origin = values(model, places, xp.concatenate([x, u, theta], axis=1))
    return found + origin
