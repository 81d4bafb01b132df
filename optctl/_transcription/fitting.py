"""The misfit of samples, which may lie anywhere between the points of a mesh.

A sample reads the polynomials of its interval. So it couples a stencil: the left edge, and
the points of its row.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from optctl._model import outputs
from optctl._model.phase import PhaseModel
from optctl._model.segments import Point
from optctl._model.spec import SAMPLES
from optctl._numerics.arrays import Array, epsilon, frozen, join, padded, sums_by, xp
from optctl._numerics.curve import Curve
from optctl._problem.samples import Prediction
from optctl._transcription.scheme import Scheme

_FEW_SAMPLES = 200


def wanted_points(model: PhaseModel) -> int:
    """With controls, a few samples get a mesh point each, since the costate steps there."""
    count = len(model.samples.times) if model.samples and model.spec.controls.size else 0
    return count + 2 if 0 < count <= _FEW_SAMPLES else 0


def unit_times(model: PhaseModel, theta: Array) -> Array:
    """No sample moves with a free start or end, because the first and the last are on knots."""
    assert model.samples is not None
    knots = xp.asarray(model.segments.knots)
    return xp.interp(model.samples.times, model.clock(model.locate(knots), frozen(theta))[0], knots)


def knots(model: PhaseModel, edges: Array, theta: Array) -> Array:
    """The model's own, and the times of the samples too if they are few beside the intervals."""
    own = model.segments.knots
    if model.samples is None or 2 * (len(model.samples.times) + len(own)) > len(edges):
        return own
    tau = unit_times(model, theta)
    # A sample that only round-off parts from a knot must not get an interval of its own.
    nearest = xp.asarray(own)[xp.argmin(xp.abs(tau[:, None] - own), axis=1)]
    tau = xp.where(xp.abs(tau - nearest) < epsilon() ** 0.5, nearest, tau)
    return frozen(xp.sort(join([own, tau])))


def guess(model: PhaseModel, t0: Array, duration: Array) -> dict[str, Curve]:
    """For the variables that are measured themselves."""
    prediction = next((row for row in model.kernel.rows if isinstance(row, Prediction)), None)
    if model.samples is None or prediction is None or prediction.fn is not None:
        return {}
    return model.samples.lines(prediction.layout, t0, duration)


class Places(NamedTuple):
    """Of the samples. One on an edge belongs to the interval that it ends."""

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
    ) -> tuple[Array, Float[Array, "samples stencil variables"]]:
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
        return outputs.Sites(self.points, 0.0, at_samples=True)


def _outputs(model: PhaseModel) -> slice:
    span, shift = model.spec.span(SAMPLES), model.spec.n + 1 - model.spec.variables
    return slice(span.start + shift, span.stop + shift)


def predictions(model: PhaseModel, places: Places, variables: Array) -> Array:
    """In their scales."""
    return outputs.evaluate(model, places.sites, variables)[:, _outputs(model)]


def residuals(model: PhaseModel, predicted: Array) -> Array:
    assert model.samples is not None
    (_, values, weights), span = model.samples, model.spec.span(SAMPLES)
    misses = xp.where(weights > 0, predicted, 0) * model.scale[span] - (values - model.origin[span])
    return misses * weights


def misfit(model: PhaseModel, scheme: Scheme, edges: Array, at: Array) -> Array | float:
    """What the samples add to the scaled cost, from the variables at the points."""
    if model.samples is None:
        return 0.0
    places = Places.of(model, edges, at[0, -1, model.spec.theta])
    predicted = predictions(model, places, places.variables(model, scheme, at))
    return xp.sum(residuals(model, predicted) ** 2) / model.cost_scale


def slopes(model: PhaseModel, places: Places, variables: Array) -> tuple[Array, Array]:
    """The gradient and the Hessian of each sample's misfit, by the variables at its time."""
    assert model.samples is not None
    rows, spec = _outputs(model), model.spec
    gain = model.samples.weights * model.scale[spec.span(SAMPLES)]
    prices = 2 * gain * residuals(model, predictions(model, places, variables)) / model.cost_scale
    all_prices = padded(prices, rows.start, spec.n + 1 + spec.rows.size - rows.stop)
    _, jacobian, hessian = outputs.differentiate(model, places.sites, variables, all_prices)
    weighted = gain[..., None] * jacobian[:, rows]
    gradient = xp.sum(prices[..., None] * jacobian[:, rows], axis=1)
    return gradient, hessian + 2 * weighted.mT @ weighted / model.cost_scale


class Expansion(NamedTuple):
    gradient: Float[Array, "rows points variables"]
    hessian: Float[Array, "rows stencil variables stencil variables"]
    at_edges: Float[Array, "intervals n"]  # the gradient that the right edge of each gets directly


def expansion(model: PhaseModel, scheme: Scheme, edges: Array, at: Array) -> Expansion:
    rows, points, size = at.shape
    if model.samples is None:
        flat = xp.zeros((rows, *(points + 1, size) * 2))
        return Expansion(xp.zeros_like(at), flat, xp.zeros((rows - 1, model.spec.n)))
    places = Places.of(model, edges, at[0, -1, model.spec.theta])
    row, basis = places.stencil(model, scheme)
    gradient, hessian = slopes(model, places, places.variables(model, scheme, at))
    summed = lambda terms: sums_by(row, terms, rows)
    on_edge = summed((places.position == 1)[:, None] * gradient)
    gradient = summed(basis * gradient[:, None])
    left = xp.concatenate([gradient[1:, 0], xp.zeros_like(gradient[:1, 0])])
    hessian = summed(basis[..., None, None] * hessian[:, None, :, None] * basis[:, None, None])
    gradient = gradient[:, 1:] + (np.arange(points) == points - 1)[:, None] * left[:, None]
    return Expansion(gradient, hessian, (left + on_edge)[1:, model.spec.x])
