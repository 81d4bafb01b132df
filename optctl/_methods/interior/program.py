"""The nonlinear program that three-point Radau collocation makes of a model.

The variables are an array (intervals + 1, 3, variables): at each point the state, a coefficient of
the control, and a copy of theta. The Lagrangian is

    cost + sum(costates * defects) - sum(multipliers * columns),

so that its multipliers are the costates and the derivatives of the cost by the limits.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from optctl._canonical import outputs
from optctl._canonical.grid import Grid, at_points, by_coefficients
from optctl._canonical.model import Model
from optctl._methods.interior import constants as c
from optctl._methods.interior.barrier import Constraints
from optctl._numerics.arrays import Array, padded, xp
from optctl._numerics.curve import blend
from optctl._numerics.dense import vecmat
from optctl._numerics.radau import RADAU

_BEND = np.outer([1.0, -2.0, 1.0], [1.0, -2.0, 1.0])


class Values(NamedTuple):
    cost: Array  # with the price of smoothing
    costs: Float[Array, "intervals 3"]  # at each point, without it
    defects: Float[Array, "intervals 3 n"]
    columns: Float[Array, "intervals 3 columns"]


class Derivatives(NamedTuple):
    """By the values at each point; the controls there are not yet coefficients."""

    jacobian: Float[Array, "intervals 3 outputs variables"]  # of the outputs
    hessian: Float[Array, "intervals 3 variables variables"]  # of the Lagrangian
    gradient: Float[Array, "intervals 3 variables"]  # of it, by the variables themselves
    cost_gradient: Float[Array, "intervals 3 variables"]  # likewise


def _sites(grid: Grid) -> outputs.Sites:
    return outputs.Sites(grid.points, grid.weights, grid.points.tau == 1)


def smoothing(model: Model, grid: Grid) -> Array:
    """The Hessian of the price on each interval's coefficients: (intervals + 1, 3, 3, m)."""
    price = 2 * c.SMOOTHING * model.smoothing * xp.where(model.affine, 1, c.NONLINEAR_SMOOTHING)
    return xp.sum(grid.weights, axis=1)[:, None, None, None] ** 2 * _BEND[..., None] * price


def _smoothing_gradient(model: Model, grid: Grid, variables: Array) -> Array:
    spec = model.spec
    gradient = xp.sum(smoothing(model, grid) * variables[:, None, :, spec.u], axis=2)
    return padded(gradient, spec.n, spec.p)


def _collect(model: Model, grid: Grid, variables: Array, found: Array) -> Values:
    n, x = model.spec.n, variables[..., model.spec.x]
    left = xp.concatenate([x[:1, 2:], x[:-1, 2:]])
    defects = found[..., :n] - blend(RADAU.slopes[:, 1:], x - left)
    price = xp.sum(_smoothing_gradient(model, grid, variables) * variables, axis=-1) / 2
    limited = xp.concatenate([variables, found[..., n + 1 :]], axis=-1)
    return Values(xp.sum(found[..., n] + price), found[..., n], defects, limited)


def evaluate(model: Model, grid: Grid, variables: Array) -> Values:
    found = outputs.evaluate(model, _sites(grid), at_points(model, variables))
    return _collect(model, grid, variables, found)


def columns(model: Model, grid: Grid, variables: Array) -> Array:
    rows = outputs.columns(model, grid.points, at_points(model, variables))[..., model.spec.g]
    return xp.concatenate([variables, rows], axis=-1)


def violation(constraints: Constraints, values: Values) -> Array:
    """Of the user's limits and the dynamics, whatever the slacks are."""
    of_limits = xp.sum(constraints.weight * constraints.violations(values.columns))
    return xp.sum(xp.abs(values.defects)) + of_limits


def tied(model: Model, variables: Array) -> Array:
    """With theta, and the states of the leading interval, read from the start of the path."""
    columns, is_leading = np.arange(model.spec.variables), xp.arange(len(variables)) == 0
    shared = (columns >= model.spec.theta.start) | (
        is_leading[:, None, None] & (columns < model.spec.n)
    )
    return xp.where(shared, variables[0, 2], variables)


def linearise(model: Model, grid: Grid, variables: Array) -> tuple[Values, Array]:
    found, jacobian, _ = outputs.differentiate(model, _sites(grid), at_points(model, variables))
    return _collect(model, grid, variables, found), jacobian


def differentiate(
    model: Model, grid: Grid, variables: Array, costates: Array, multipliers: Array
) -> tuple[Values, Derivatives]:
    spec = model.spec

    parts = costates, xp.ones_like(costates[..., :1]), -multipliers[..., spec.g]
    prices = xp.concatenate(parts, axis=-1)
    found, jacobian, hessian = outputs.differentiate(
        model, _sites(grid), at_points(model, variables), prices
    )
    smooth = _smoothing_gradient(model, grid, variables)
    pulled = blend(RADAU.slopes.T, costates)
    following = xp.concatenate([pulled[1:, :1], xp.zeros_like(pulled[:1, :1])])
    linear = pulled[:, 1:] + (np.arange(3) == 2)[:, None] * following
    gradient = by_coefficients(model, vecmat(prices, jacobian))
    gradient = gradient + (
        smooth - multipliers[..., : spec.variables] - padded(linear, 0, spec.m + spec.p)
    )
    cost_gradient = by_coefficients(model, jacobian[..., spec.n, :]) + smooth
    derivatives = Derivatives(jacobian, hessian, gradient, cost_gradient)
    return _collect(model, grid, variables, found), derivatives
