"""The misfit of samples, which may lie anywhere between the points of a mesh.

A sample reads the polynomials of its interval. So it couples a stencil of four points: the left
edge, and the three points of the interval.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from optctl._model import outputs
from optctl._model.phase import PhaseModel
from optctl._model.segments import Point
from optctl._model.spec import SAMPLES
from optctl._numerics.arrays import Array, frozen, padded, sums_by, xp
from optctl._numerics.curve import bernstein
from optctl._numerics.radau import RADAU


def lagrange(nodes: np.ndarray, position: Array) -> Array:
    """The weights that interpolate from the nodes to each position."""
    degree = len(nodes) - 1
    return bernstein(degree, position) @ np.linalg.inv(bernstein(degree, nodes))


def unit_times(model: PhaseModel, theta: Array) -> Array:
    """No sample moves with a free start or end, because the first and the last are on knots."""
    assert model.samples is not None
    knots = xp.asarray(model.segments.knots)
    return xp.interp(model.samples.times, model.clock(model.locate(knots), frozen(theta))[0], knots)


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

    def basis(self, model: PhaseModel) -> Float[Array, "samples 4 variables"]:
        spec = model.spec
        of_x = lagrange(RADAU.support, self.position)[..., None]
        of_u = padded(lagrange(RADAU.nodes, self.position), 1, 0)[..., None]
        is_x, is_u, is_theta = np.repeat(np.eye(3), [spec.n, spec.m, spec.p], axis=1)
        return of_x * is_x + of_u * is_u + np.eye(4)[3, :, None] * is_theta

    def variables(self, model: PhaseModel, at: Float[Array, "intervals+1 3 variables"]) -> Array:
        stencils = xp.concatenate([at[:-1, 2:], at[1:]], axis=1)
        return xp.sum(self.basis(model) * stencils[self.interval], axis=1)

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


def misfit(model: PhaseModel, edges: Array, at: Float[Array, "intervals+1 3 variables"]) -> Array:
    """What the samples add to the scaled cost."""
    places = Places.of(model, edges, at[0, 2, model.spec.theta])
    predicted = predictions(model, places, places.variables(model, at))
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
    gradient: Float[Array, "intervals+1 3 variables"]
    hessian: Float[Array, "intervals+1 4 variables 4 variables"]  # by the stencil
    at_edges: Float[Array, "intervals n"]  # the gradient that the right edge of each gets directly


def expansion(
    model: PhaseModel, edges: Array, at: Float[Array, "intervals+1 3 variables"]
) -> Expansion:
    places = Places.of(model, edges, at[0, 2, model.spec.theta])
    basis, (gradient, hessian) = (
        places.basis(model),
        slopes(model, places, places.variables(model, at)),
    )
    summed = lambda terms: sums_by(places.interval + 1, terms, len(edges))
    on_edge = summed((places.position == 1)[:, None] * gradient)
    gradient = summed(basis * gradient[:, None])
    left = xp.concatenate([gradient[1:, 0], xp.zeros_like(gradient[:1, 0])])
    hessian = summed(basis[..., None, None] * hessian[:, None, :, None] * basis[:, None, None])
    gradient = gradient[:, 1:] + (np.arange(3) == 2)[:, None] * left[:, None]
    return Expansion(gradient, hessian, (left + on_edge)[1:, model.spec.x])
