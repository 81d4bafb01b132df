"""How far a trajectory is from the true optimum, whichever method made it.

The integration error comes from one Newton step of four-point Radau collocation (order 7) on each
interval, which is safe for stiff dynamics. The error in the cost adds to it what a better control
could still gain from the Hamiltonian, and what the path gains by leaving its limits.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from optctl._canonical.grid import bend_price
from optctl._canonical.model import Model, Point, cost_size
from optctl._canonical.trajectory import Trajectory
from optctl._numerics import dense
from optctl._numerics.arrays import Array, epsilon, finite, join, largest
from optctl._numerics.curve import Curve, spread
from optctl._numerics.radau import RADAU, Radau

CHECK = Radau.of(4)
_SAMPLES = np.linspace(0, 1, 9)
# An unstable plant grows any error without bound. Past this factor, its local errors are judged.
MAX_GROWTH = 100.0


class Accuracy(NamedTuple):
    error: Array  # relative, of the cost and the states
    shares: Array  # each interval's part in it
    excess: Array  # by how much each interval leaves the path limits, relative to their scale
    stops_right: Array  # whether the end is the first crossing of the stopping condition


def _points(model: Model, edges: Array, nodes: np.ndarray) -> Point:
    return model.locate(spread(edges, nodes), (edges[:-1, None] + edges[1:, None]) / 2)


def _variables(path: Trajectory, nodes: np.ndarray) -> Array:
    x = path.x.at(nodes)
    theta = jnp.broadcast_to(path.theta, x.shape[:2] + path.theta.shape)
    return jnp.concatenate([x, path.u.at(nodes), theta], axis=-1)


def state_sizes(path: Trajectory) -> Array:
    """What an error in each scaled state is relative to."""
    return jnp.maximum(largest(path.x.coefficients, (0, 1)), 1e-2)


def hamiltonian(model: Model, path: Trajectory) -> Curve:
    points, variables = _points(model, path.edges, CHECK.nodes), _variables(path, CHECK.nodes)
    at = points, *model.split(variables), path.costate.at(CHECK.nodes)
    return Curve.through(
        path.edges, CHECK.nodes, jax.vmap(jax.vmap(model.hamiltonian))(*at)[..., None]
    )


def _expand(model: Model, points: Point, variables: Array) -> tuple[Array, Array, Array, Array]:
    """The flow and the rows; their derivatives by x; and the first and second by each control.

    An estimate needs few digits, and differences compile several times as fast as derivatives.
    """
    spec = model.spec
    short, long = epsilon() ** 0.5, epsilon() ** 0.25
    lo, hi = model.bounds.along[:, : spec.variables]
    inward = jnp.where(variables - lo > hi - variables, -1.0, 1.0)
    unit = np.eye(spec.variables)
    steps = np.vstack(
        [0 * unit[:1], short * unit[spec.x], long * unit[spec.u], 2 * long * unit[spec.u]]
    )

    def outputs(point: Point, at: Array) -> Array:
        return join([model.flow(point, *model.split(at)), model.rows(point, *model.split(at))])

    probes = variables[..., None, :] + inward[..., None, :] * steps
    points = jax.tree.map(lambda a: jnp.repeat(a.ravel(), len(steps)), points)
    values = jax.vmap(outputs)(points, probes.reshape(-1, spec.variables))
    values = values.reshape(*probes.shape[:3], -1).mT
    changes = finite(values[..., 1:] - values[..., :1])
    near, far = changes[..., spec.u], changes[..., spec.u.stop :]
    by_state = changes[..., spec.x] * inward[..., None, spec.x] / short
    by_control = (4 * near - far) * inward[..., None, spec.u] / (2 * long)
    return values[..., 0], by_state, by_control, (far - 2 * near) / long**2


def _state_errors(model: Model, path: Trajectory, flow: Array, slopes: Array) -> tuple[Array, ...]:
    """Each interval's own errors at its check points, and the errors carried to its end."""
    n, weights = model.spec.n, jnp.diff(path.edges)[:, None, None] * CHECK.weights[:, None]
    defects = weights * flow - CHECK.weights[:, None] * path.x.slope_at(CHECK.nodes)
    inverse = dense.inverse(CHECK.stage_matrix(weights[..., None] * slopes))
    local = -dense.matvec(inverse, defects.reshape(len(defects), -1)).reshape(defects.shape)
    transition = jnp.sum(inverse[:, -n:].reshape(-1, n, 4, n) * CHECK.slopes[:, :1], axis=2)
    starts, ends = path.x.coefficients[:, 0], path.x.coefficients[:, -1]
    at_end = local[:, -1] + ends - jnp.concatenate([starts[1:], ends[-1:]])

    def carry(error: Array, interval: tuple[Array, Array]) -> tuple[Array, Array]:
        error = dense.matvec(interval[0], error) + interval[1]
        return error, error

    return local, at_end, jax.lax.scan(carry, jnp.zeros(n), (transition, at_end))[1]


def _control_gain(model: Model, u: Array, slope: Array, bend: Array) -> Array:
    """How much the Hamiltonian falls along each control, within its bounds and its scale."""
    lo, hi = model.bounds.along[:, model.spec.u]
    room = jnp.clip(jnp.where(slope > 0, u - lo, hi - u), 0, 1)
    slope, bend = jnp.abs(slope), jnp.maximum(bend, 0)
    step = jnp.where(slope < bend * room, slope / bend, room)
    return jnp.sum(step * (slope - bend * step / 2), axis=-1)


def _limits_between_points(model: Model, path: Trajectory) -> tuple[Array, Array]:
    """Each interval's excess over the limits of `spec.path_columns`, and whether it stops right."""
    spec, variables = model.spec, _variables(path, _SAMPLES)
    points = _points(model, path.edges, _SAMPLES)
    points = points._replace(tau=jnp.maximum(points.tau, 1e-30))
    rows = jax.vmap(jax.vmap(lambda point, at: model.rows(point, *model.split(at))))(
        points, variables
    )
    held = np.array(spec.path_columns, int)
    values = jnp.concatenate([variables, rows], axis=-1)[..., held]
    lo, hi = model.bounds.along[:, held]
    excess = jnp.max(finite(jnp.maximum(jnp.maximum(lo - values, values - hi), 0)), axis=1)
    if not spec.until:
        return excess, jnp.array(True)
    stop, order = rows[..., -1].ravel(), jnp.arange(rows[..., -1].size)
    below, above = (jnp.min(jnp.where(side * stop > 1e-4, order, len(order))) for side in (-1, 1))
    direction = jnp.where(model.direction == 0, jnp.where(below < above, 1, -1), model.direction)
    # From the first time that it is on the near side, it must never be on the far one.
    armed = jnp.where(direction > 0, below, above)
    crosses = jnp.any((direction * stop > 1e-4) & (order > armed))
    return excess, ~crosses & (armed < len(order))


def _gain_past_limits(model: Model, path: Trajectory, columns: Array, excess: Array) -> Array:
    """What each interval's cost gains from the excess, at the price of the multipliers."""
    held = np.array(model.spec.path_columns, int)
    lo, hi = model.bounds.along[:, held]
    weights = jnp.diff(path.edges)[:, None, None] * CHECK.weights[:, None]
    masses = weights * path.along.at(CHECK.nodes)[..., held]
    # An equality is missed on both sides in turn, which largely cancels.
    signed = jnp.sum(masses * finite(columns[..., held] - lo), axis=1)
    return jnp.sum(jnp.abs(jnp.where(lo == hi, signed, jnp.sum(masses, axis=1) * excess)), axis=-1)


def _quadrature_error(model: Model, path: Trajectory) -> Array:
    """Of the terms of the whole path, by two rules.

    With a kink in them they differ by half of it.
    """

    def terms(rule: Radau) -> Array:
        points = jax.tree.map(jnp.ravel, _points(model, path.edges, rule.nodes))
        x, u, _ = model.split(_variables(path, rule.nodes).reshape(len(points.tau), -1))
        return model.path_terms(
            points, (jnp.diff(path.edges)[:, None] * rule.weights).ravel(), x, u, path.theta
        )

    return 2 * largest(terms(CHECK) - terms(RADAU))


def assess(model: Model, path: Trajectory, free_form: bool) -> Accuracy:
    """Without `free_form` the control is taken as given, and only the integration is judged."""
    spec, n = model.spec, model.spec.n
    points, variables = _points(model, path.edges, CHECK.nodes), _variables(path, CHECK.nodes)
    values, by_state, by_control, bends = _expand(model, points, variables)
    local, at_end, carried = _state_errors(model, path, values[..., :n], by_state[..., :n, :])
    excess, stops_right = _limits_between_points(model, path)
    weights = jnp.diff(path.edges)[:, None] * CHECK.weights

    running = values[..., n] + jnp.sum(by_state[..., n, :] * local, axis=-1)
    cost_error = jnp.sum(weights * running, axis=1) - path.spent
    cost_error = jnp.abs(cost_error + jnp.sum(path.costate.coefficients[:, -1] * at_end, axis=-1))
    if spec.whole_path:
        cost_error += _quadrature_error(model, path) / len(cost_error)
        cost_error += bend_price(path.edges, path.u.coefficients)
    elif free_form:
        along = path.along.at(CHECK.nodes)
        parts = [path.costate.at(CHECK.nodes), jnp.ones_like(along[..., :1]), -along[..., spec.g]]
        prices = jnp.concatenate(parts, axis=-1)
        slope, bend = dense.vecmat(prices, by_control), dense.vecmat(prices, bends)
        cost_error += jnp.sum(
            weights * _control_gain(model, variables[..., spec.u], slope, bend), 1
        )
        columns = jnp.concatenate([variables, values[..., n + 1 :]], axis=-1)
        cost_error += _gain_past_limits(model, path, columns, excess)
    cost_error /= cost_size(path.cost)

    size = state_sizes(path)
    own = largest(at_end / size, 1)
    growth = jnp.minimum(finite(largest(carried / size) / jnp.sum(own), MAX_GROWTH), MAX_GROWTH)
    error = jnp.maximum(jnp.sum(cost_error), growth * jnp.sum(own))
    size = join([size, jnp.ones(spec.columns - n)])[np.array(spec.path_columns, int)]
    return Accuracy(
        error, jnp.maximum(cost_error, growth * own), largest(excess / size, 1), stops_right
    )
