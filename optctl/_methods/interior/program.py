"""The nonlinear program that three-point Radau collocation makes of a model.

The variables are an array (intervals + 1, 3, variables): at each point the state, a coefficient of
the control, and a copy of theta. The Lagrangian is

    cost + sum(costates * defects) - sum(multipliers * columns),

so that its multipliers are the costates and the derivatives of the cost by the limits.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from optctl._canonical.grid import Grid, at_points, by_coefficients
from optctl._canonical.model import Model, Point
from optctl._numerics.arrays import Array, join, only_where
from optctl._numerics.curve import blend
from optctl._numerics.dense import vecmat
from optctl._numerics.radau import RADAU

# On a singular arc the quadrature error rewards a control that rings within each interval, by an
# amount of the order of width**2 * bend**2. A price of that same order on the bend outweighs it,
# and on a smooth arc it adds little. A control that acts nonlinearly cannot be singular, and pays a
# tenth. Stiff dynamics can reward ringing far more, and refinement then raises the price.
SMOOTHING = 0.05
_BEND = np.outer([1.0, -2.0, 1.0], [1.0, -2.0, 1.0])


class Values(NamedTuple):
    cost: Array  # with the price of smoothing
    costs: Array  # at each point, without it
    defects: Array
    columns: Array


class Derivatives(NamedTuple):
    """By the values at each point; the controls there are not yet coefficients."""

    jacobian: Array  # of the outputs
    hessian: Array  # of the Lagrangian
    gradient: Array  # of the Lagrangian, by the variables themselves
    cost_gradient: Array  # likewise


def _outputs(model: Model, point: Point, weight: Array, variables: Array) -> Array:
    """One point's weighted rates, its part of the cost, and its constraint rows."""
    x, u, theta = model.split(variables)
    flow = weight * only_where(weight > 0, lambda *args: model.flow(point, *args), x, u, theta)
    end = only_where(point.tau == 1, lambda *args: model.end_cost(point, *args), x, theta)
    flow += end * (np.arange(len(flow)) == model.spec.n)
    return join([flow, model.rows(point, x, u, theta)])


def _everywhere(fn: Callable, *arrays: Any) -> Array:
    """Map over all points as one axis, which compiles to simpler loops than two."""
    flat = jax.tree.map(lambda a: a.reshape(3 * len(a), *a.shape[2:]), arrays)
    result = jax.vmap(fn)(*flat)
    return jax.tree.map(lambda a: a.reshape(len(a) // 3, 3, *a.shape[1:]), result)


def smoothing(model: Model, grid: Grid) -> Array:
    """The Hessian of the price on each interval's coefficients: (intervals + 1, 3, 3, m)."""
    price = 2 * SMOOTHING * model.smoothing * jnp.where(model.affine, 1, 0.1)
    return jnp.sum(grid.weights, axis=1)[:, None, None, None] ** 2 * _BEND[..., None] * price


def _smoothing_gradient(model: Model, grid: Grid, variables: Array) -> Array:
    spec = model.spec
    gradient = jnp.sum(smoothing(model, grid) * variables[:, None, :, spec.u], axis=2)
    return jnp.pad(gradient, ((0, 0), (0, 0), (spec.n, spec.p)))


def _collect(model: Model, grid: Grid, variables: Array, outputs: Array) -> Values:
    n, x = model.spec.n, variables[..., model.spec.x]
    left = jnp.concatenate([x[:1, 2:], x[:-1, 2:]])
    defects = outputs[..., :n] - blend(RADAU.slopes[:, 1:], x - left)
    price = jnp.sum(_smoothing_gradient(model, grid, variables) * variables, axis=-1) / 2
    limited = jnp.concatenate([variables, outputs[..., n + 1 :]], axis=-1)
    return Values(jnp.sum(outputs[..., n] + price), outputs[..., n], defects, limited)


def evaluate(model: Model, grid: Grid, variables: Array) -> Values:
    point_outputs = lambda *args: _outputs(model, *args)
    outputs = _everywhere(point_outputs, grid.points, grid.weights, at_points(model, variables))
    return _collect(model, grid, variables, outputs)


def columns(model: Model, grid: Grid, variables: Array) -> Array:
    rows = lambda point, at: model.rows(point, *model.split(at))
    return jnp.concatenate(
        [variables, _everywhere(rows, grid.points, at_points(model, variables))], -1
    )


def differentiate(
    model: Model, grid: Grid, variables: Array, costates: Array, multipliers: Array, weight: Array
) -> tuple[Values, Derivatives]:
    """`weight` multiplies the cost in the Lagrangian."""
    spec = model.spec

    def expand(point: Point, quadrature: Array, at: Array, prices: Array) -> tuple[Array, ...]:
        def first_order(at: Array) -> tuple[tuple[Array, Array], Array]:
            outputs, pull = jax.vjp(lambda at: _outputs(model, point, quadrature, at), at)
            return (outputs, pull(prices)[0]), outputs

        (jacobian, hessian), outputs = jax.jacfwd(first_order, has_aux=True)(at)
        return outputs, jacobian, hessian

    parts = [
        costates,
        jnp.broadcast_to(weight, costates[..., :1].shape),
        -multipliers[..., spec.g],
    ]
    prices = jnp.concatenate(parts, axis=-1)
    outputs, jacobian, hessian = _everywhere(
        expand, grid.points, grid.weights, at_points(model, variables), prices
    )
    smooth = _smoothing_gradient(model, grid, variables)
    pulled = blend(RADAU.slopes.T, costates)
    following = jnp.concatenate([pulled[1:, :1], jnp.zeros_like(pulled[:1, :1])])
    linear = pulled[:, 1:] + (np.arange(3) == 2)[:, None] * following
    gradient = by_coefficients(model, vecmat(prices, jacobian))
    gradient += weight * smooth - multipliers[..., : spec.variables] - pad(model, linear)
    cost_gradient = by_coefficients(model, jacobian[..., spec.n, :]) + smooth
    derivatives = Derivatives(jacobian, hessian, gradient, cost_gradient)
    return _collect(model, grid, variables, outputs), derivatives


def pad(model: Model, states: Array) -> Array:
    """States as variables, with zeros for the rest."""
    return jnp.pad(states, ((0, 0), (0, 0), (0, model.spec.m + model.spec.p)))
