"""The nonlinear program that three-point Radau collocation makes of a model.

The variables are an array (intervals + 1, 3, variables): at each point the state, a coefficient of
the control, and a copy of theta. The Lagrangian is

    cost + sum(costates * defects) - sum(multipliers * columns),

so that its multipliers are the costates and the derivatives of the cost by the limits.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from optctl._methods.interior import constants as c
from optctl._model import outputs
from optctl._model.model import Canonical, Chain, variables_by_phase
from optctl._model.spec import Spec
from optctl._numerics.arrays import Array, padded, xp
from optctl._numerics.curve import blend
from optctl._numerics.dense import vecmat
from optctl._transcription import fitting
from optctl._transcription.grid import Grid, at_points, by_coefficients, scheme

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
    leaps: Float[Array, "intervals n variables"] | None  # of the state, after each last point
    misfit: Float[Array, "intervals 4*variables 4*variables"] | None  # its Hessian by the stencil


def _sites(grid: Grid) -> outputs.Sites:
    return outputs.Sites(grid.points, grid.weights, grid.points.tau == 1, on_grid=True)


def smoothing(model: Canonical, grid: Grid) -> Array:
    """The Hessian of the price on each interval's coefficients: (intervals + 1, 3, 3, m)."""
    price = 2 * c.SMOOTHING * model.smoothing * xp.where(model.affine, 1, c.NONLINEAR_SMOOTHING)
    widths = xp.sum(grid.weights, axis=1)[:, None, None, None]
    hessian = widths**2 * (np.zeros((1, 1)) if model.spec.steps else _BEND)[..., None] * price
    for softness in [phase.softness for phase in model.phases if phase.softness is not None][:1]:
        hessian = hessian + c.RECALL * softness * widths * np.eye(grid.weights.shape[1])[..., None]
    return hessian


def _smoothing_gradient(model: Canonical, grid: Grid, variables: Array) -> Array:
    spec = model.spec
    gradient = xp.sum(smoothing(model, grid) * variables[:, None, :, spec.u], axis=2)
    return padded(gradient, spec.n, spec.p)


def _collect(
    model: Canonical, grid: Grid, variables: Array, found: Array, leaps: Array | None = None
) -> Values:
    n, x = model.spec.n, variables[..., model.spec.x]
    rates, costs = found[..., :n], found[..., n]
    if model.spec.steps:
        rates, leaps = xp.zeros_like(rates), rates[:, 0]
    ends = x[:, -1:] if leaps is None else x[:, -1:] + leaps[:, None]
    left = xp.concatenate([x[:1, -1:], ends[:-1]])
    defects = rates - blend(scheme(model.spec)[0].slopes[:, 1:], x - left)
    if model.phases[0].samples is not None:
        at = variables_by_phase(model, at_points(model.spec, variables))[0]
        is_last = np.arange(costs.size).reshape(costs.shape) == costs.size - 1
        costs = costs + xp.where(is_last, fitting.misfit(model.phases[0], grid.edges, at), 0)
    price = xp.sum(_smoothing_gradient(model, grid, variables) * variables, axis=-1) / 2
    rows = found[..., n + 1 :] + grid.of_changes(variables[..., model.spec.u])
    limited = xp.concatenate([variables, rows], axis=-1)
    return Values(xp.sum(costs + price), costs, defects, limited)


def evaluate(model: Canonical, grid: Grid, variables: Array) -> Values:
    at = at_points(model.spec, variables)
    if isinstance(model, Chain):
        return _collect(model, grid, variables, *model.evaluate(grid, at))
    return _collect(model, grid, variables, outputs.evaluate(model, _sites(grid), at))


def columns(model: Canonical, grid: Grid, variables: Array) -> Array:
    if isinstance(model, Chain):
        return evaluate(model, grid, variables).columns
    rows = outputs.columns(model, grid.points, at_points(model.spec, variables))[..., model.spec.g]
    return xp.concatenate(
        [variables, rows + grid.of_changes(variables[..., model.spec.u])], axis=-1
    )


def tied(model: Canonical, variables: Array) -> Array:
    """With theta, and the states of the leading interval, read from the start of the path."""
    columns, is_leading = np.arange(model.spec.variables), xp.arange(len(variables)) == 0
    shared = (columns >= model.spec.theta.start) | (
        is_leading[:, None, None] & (columns < model.spec.n)
    )
    return xp.where(shared, variables[0, -1], variables)


def _expand(
    model: Canonical, grid: Grid, variables: Array, prices: Array, leap_prices: Array
) -> tuple[Values, Array, Array, Array | None]:
    """The values, the Jacobian, the Hessian, and the derivative of any leaps."""
    at, leaps, slopes = at_points(model.spec, variables), None, None
    if isinstance(model, Chain):
        found, leaps, slopes = model.differentiate(grid, at, prices, leap_prices)
    else:
        found = outputs.differentiate(model, _sites(grid), at, prices)
    values = _collect(model, grid, variables, found.values, leaps)
    if model.spec.steps:
        slopes = found.jacobian[:, 0, : model.spec.n]
    return values, found.jacobian, found.hessian, slopes


def linearise(model: Canonical, grid: Grid, variables: Array) -> tuple[Values, Array, Array | None]:
    spec = model.spec
    prices = np.zeros((*variables.shape[:2], spec.n + 1 + spec.rows.size), variables.dtype)
    values, jacobian, _, leaps = _expand(model, grid, variables, prices, prices[:, 0, spec.x])
    return values, jacobian, leaps


def _misfit(model: Canonical, grid: Grid, variables: Array) -> tuple[Array, Array]:
    """Its gradient by the values at the points, and its Hessian."""
    at = variables_by_phase(model, at_points(model.spec, variables))[0]
    gradient, hessian, _ = fitting.expansion(model.phases[0], grid.edges, at)
    if isinstance(model, Chain):
        gradient, hessian = model.widened(0, gradient), model.widened(0, hessian)
        hessian = model.widened(0, hessian.transpose(0, 3, 4, 1, 2))
    return gradient, hessian.reshape(len(at), 4 * model.spec.variables, -1)


def leap_prices(spec: Spec, costates: Array) -> Array:
    """The derivative of the Lagrangian by the state that each interval hands to the next."""
    pulled = blend(scheme(spec)[0].slopes.T[:1], costates)[1:, 0]
    return -xp.concatenate([pulled, xp.zeros_like(pulled[:1])])


def differentiate(
    model: Canonical, grid: Grid, variables: Array, costates: Array, multipliers: Array
) -> tuple[Values, Derivatives]:
    spec, (rule, _) = model.spec, scheme(model.spec)
    is_last, handed = rule.nodes[:, None] == 1, leap_prices(spec, costates)
    of_rates = handed[:, None] if spec.steps else costates
    parts = of_rates, xp.ones_like(costates[..., :1]), -multipliers[..., spec.g]
    prices = xp.concatenate(parts, axis=-1)
    values, jacobian, hessian, leaps = _expand(model, grid, variables, prices, handed)
    gradient, cost_gradient, misfit = vecmat(prices, jacobian), jacobian[..., spec.n, :], None
    if leaps is not None and not spec.steps:
        gradient = gradient + is_last * vecmat(handed, leaps)[:, None]
    if model.phases[0].samples is not None:
        slopes, misfit = _misfit(model, grid, variables)
        gradient, cost_gradient = gradient + slopes, cost_gradient + slopes
    smooth = _smoothing_gradient(model, grid, variables)
    linear = blend(rule.slopes.T[1:], costates) - is_last * handed[:, None]
    gradient = by_coefficients(spec, gradient) + (
        smooth - multipliers[..., : spec.variables] - padded(linear, 0, spec.m + spec.p)
    )
    if grid.changes is not None:
        gradient = gradient - padded(grid.by_changes(multipliers[..., spec.g]), spec.n, spec.p)
    cost_gradient = by_coefficients(spec, cost_gradient) + smooth
    return values, Derivatives(jacobian, hessian, gradient, cost_gradient, leaps, misfit)
