"""How far a trajectory is from the true optimum, whichever method made it.

The integration error comes from one Newton step of four-point Radau collocation (order 7) on each
interval, which is safe for stiff dynamics. The error in the cost adds to it what a better control
could still gain from the Hamiltonian, and what the path gains by leaving its limits.
"""

from typing import NamedTuple

import numpy as np

from optctl._canonical import fitting, outputs
from optctl._canonical.grid import bend_price
from optctl._canonical.model import Model, cost_size
from optctl._canonical.segments import Point
from optctl._canonical.trajectory import Trajectory
from optctl._numerics import dense
from optctl._numerics.arrays import Array, epsilon, finite, join, largest, sums_by, xp
from optctl._numerics.curve import Curve, spread
from optctl._numerics.radau import RADAU, Radau

CHECK = Radau.of(4)
_SAMPLES = np.linspace(0, 1, 9)
# An unstable plant grows any error without bound. Past this factor, its local errors are judged.
MAX_GROWTH = 100.0
_LEAST_STATE = 1e-2  # a state that stays below this share of its scale is judged as that large
_STEP_VARIANCE = 0.2  # times s (1 - s): what a quadratic misses of a unit step at s, squared
_OFF_THE_STOP = 1e-4  # a scaled stopping condition this large is clearly on one side


class Accuracy(NamedTuple):
    error: Array  # relative, of the cost and the states
    shares: Array  # each interval's part in it
    excess: Array  # by how much each interval leaves the limits of each column, by its scale
    stops_right: Array  # whether the end is the first crossing of the stopping condition


def _points(model: Model, edges: Array, nodes: np.ndarray) -> Point:
    return model.locate(spread(edges, nodes), (edges[:-1, None] + edges[1:, None]) / 2)


def state_sizes(path: Trajectory) -> Array:
    """What an error in each scaled state is relative to."""
    return xp.maximum(largest(path.x.coefficients, (0, 1)), _LEAST_STATE)


def hamiltonian(model: Model, path: Trajectory) -> Curve:
    """In the user's units."""
    points, variables = _points(model, path.edges, CHECK.nodes), path.variables(CHECK.nodes)
    flow, n = outputs.evaluate(model, outputs.Sites(points), variables), model.spec.n
    value = xp.sum(path.costate.at(CHECK.nodes) * flow[..., :n], axis=-1) + flow[..., n]
    value = value * model.cost_scale / model.clock(points, path.theta)[1]
    return Curve.through(path.edges, CHECK.nodes, value[..., None])


def _expand(model: Model, points: Point, variables: Array) -> tuple[Array, Array, Array, Array]:
    """The flow and the rows; their derivatives by x; and the first and second by each control.

    An estimate needs few digits, and differences compile several times as fast as derivatives.
    """
    spec = model.spec
    short, long = epsilon() ** 0.5, epsilon() ** 0.25
    lo, hi = model.bounds.along[:, : spec.variables]
    inward = xp.where(variables - lo > hi - variables, -1.0, 1.0)
    unit = np.eye(spec.variables)
    steps = np.vstack(
        [0 * unit[:1], short * unit[spec.x], long * unit[spec.u], 2 * long * unit[spec.u]]
    )

    probes = variables[..., None, :] + inward[..., None, :] * steps
    points = Point(*(xp.broadcast_to(part[..., None], probes.shape[:3]) for part in points))
    values = outputs.evaluate(model, outputs.Sites(points), probes).mT
    changes = finite(values[..., 1:] - values[..., :1])
    near, far = changes[..., spec.u], changes[..., spec.u.stop :]
    by_state = changes[..., spec.x] * inward[..., None, spec.x] / short
    by_control = (4 * near - far) * inward[..., None, spec.u] / (2 * long)
    return values[..., 0], by_state, by_control, (far - 2 * near) / long**2


def _state_errors(model: Model, path: Trajectory, flow: Array, slopes: Array) -> tuple[Array, ...]:
    """Each interval's own errors at its check points, and the errors carried to its end."""
    n, weights = model.spec.n, xp.diff(path.edges)[:, None, None] * CHECK.weights[:, None]
    defects = weights * flow - CHECK.weights[:, None] * path.x.slope_at(CHECK.nodes)
    inverse = dense.inverse(CHECK.stage_matrix(weights[..., None] * slopes))
    local = -dense.matvec(inverse, defects.reshape(len(defects), -1)).reshape(defects.shape)
    transition = xp.sum(inverse[:, -n:].reshape(-1, n, 4, n) * CHECK.slopes[:, :1], axis=2)
    starts, ends = path.x.coefficients[:, 0], path.x.coefficients[:, -1]
    at_end = local[:, -1] + ends - xp.concatenate([starts[1:], ends[-1:]])

    return local, at_end, dense.recurrence(transition, at_end, xp.zeros(n))[1:]


def _sample_errors(model: Model, path: Trajectory, local: Array) -> tuple[Array, Array, Array]:
    """By interval: the error in the misfit, whether it has samples, and the costate's roughness.

    The true costate steps at each sample, which its polynomial cannot do inside an interval.
    """
    places, count = fitting.Places.of(model, path.edges, path.theta), len(local)
    at = path.stencils()
    gradient = fitting.slopes(model, places, places.variables(model, at))[0][:, model.spec.x]
    weights = fitting.lagrange(CHECK.support, places.position)[:, 1:, None]
    errors = xp.sum(gradient * xp.sum(weights * local[places.interval], axis=1), axis=1)
    inside = (places.position * (1 - places.position))[:, None]
    summed = lambda terms: sums_by(places.interval, terms, count)
    rough = xp.sqrt(_STEP_VARIANCE * xp.abs(summed(inside * gradient**2)))
    return summed(errors), summed(inside) > epsilon() ** 0.5, rough


def _control_gain(model: Model, u: Array, slope: Array, bend: Array) -> Array:
    """How much the Hamiltonian falls along each control, within its bounds and its scale."""
    lo, hi = model.bounds.along[:, model.spec.u]
    slope = xp.where(np.arange(model.spec.m) < model.spec.controls.size, slope, 0)
    room = xp.clip(xp.where(slope > 0, u - lo, hi - u), 0, 1)
    slope, bend = xp.abs(slope), xp.maximum(bend, 0)
    step = xp.where(slope < bend * room, slope / bend, room)
    return xp.sum(step * (slope - bend * step / 2), axis=-1)


def _limits_between_points(model: Model, path: Trajectory) -> tuple[Array, Array]:
    """Each interval's excess over the limits of `spec.path_columns`, and whether it stops right."""
    spec, variables = model.spec, path.variables(_SAMPLES)
    points = _points(model, path.edges, _SAMPLES)
    points = points._replace(tau=xp.maximum(points.tau, 1e-30))
    columns, held = outputs.columns(model, points, variables), np.array(spec.path_columns, int)
    values = columns[..., held]
    lo, hi = model.bounds.along[:, held]
    excess = xp.max(finite(xp.maximum(xp.maximum(lo - values, values - hi), 0)), axis=1)
    if not spec.until:
        return excess, xp.array(True)
    stop, order = columns[..., -1].ravel(), xp.arange(columns[..., -1].size)
    below, above = (
        xp.min(xp.where(side * stop > _OFF_THE_STOP, order, len(order))) for side in (-1, 1)
    )
    direction = xp.where(model.direction == 0, xp.where(below < above, 1, -1), model.direction)
    # From the first time that it is on the near side, it must never be on the far one.
    armed = xp.where(direction > 0, below, above)
    crosses = xp.any((direction * stop > _OFF_THE_STOP) & (order > armed))
    return excess, ~crosses & (armed < len(order))


def _gain_past_limits(model: Model, path: Trajectory, columns: Array, excess: Array) -> Array:
    """What each interval's cost gains from the excess, at the price of the multipliers."""
    held = np.array(model.spec.path_columns, int)
    lo, hi = model.bounds.along[:, held]
    weights = xp.diff(path.edges)[:, None, None] * CHECK.weights[:, None]
    masses = weights * path.along.at(CHECK.nodes)[..., held]
    # An equality is missed on both sides in turn, which largely cancels.
    signed = xp.sum(masses * finite(columns[..., held] - lo), axis=1)
    return xp.sum(xp.abs(xp.where(lo == hi, signed, xp.sum(masses, axis=1) * excess)), axis=-1)


def _quadrature_error(model: Model, path: Trajectory) -> Array:
    """Of the terms of the whole path, by two rules.

    With a kink in them they differ by half of it.
    """

    def terms(rule: Radau) -> Array:
        points = Point(*map(xp.ravel, _points(model, path.edges, rule.nodes)))
        x, u, _ = model.split(path.variables(rule.nodes).reshape(len(points.tau), -1))
        return model.path_terms(
            points, (xp.diff(path.edges)[:, None] * rule.weights).ravel(), x, u, path.theta
        )

    return 2 * largest(terms(CHECK) - terms(RADAU))


def assess(model: Model, path: Trajectory, total: Array, free_form: bool) -> Accuracy:
    """`total` is the cost of all phases. Without `free_form`, only the integration is judged."""
    spec, n = model.spec, model.spec.n
    points, variables = _points(model, path.edges, CHECK.nodes), path.variables(CHECK.nodes)
    values, by_state, by_control, bends = _expand(model, points, variables)
    local, at_end, carried = _state_errors(model, path, values[..., :n], by_state[..., :n, :])
    excess, stops_right = _limits_between_points(model, path)
    weights = xp.diff(path.edges)[:, None] * CHECK.weights

    running = values[..., n] + xp.sum(by_state[..., n, :] * local, axis=-1)
    cost_error = xp.sum(weights * running, axis=1) - path.spent
    if model.samples is not None:
        of_misfit, is_read, rough = _sample_errors(model, path, local)
        cost_error = cost_error + of_misfit
    cost_error = xp.abs(cost_error + xp.sum(path.costate.coefficients[:, -1] * at_end, axis=-1))
    if spec.whole_path:
        cost_error = cost_error + _quadrature_error(model, path) / len(cost_error)
        cost_error = cost_error + bend_price(path.edges, path.u.coefficients)
    elif free_form:
        along = path.along.at(CHECK.nodes)
        parts = [path.costate.at(CHECK.nodes), xp.ones_like(along[..., :1]), -along[..., spec.g]]
        prices = xp.concatenate(parts, axis=-1)
        slope, bend = dense.vecmat(prices, by_control), dense.vecmat(prices, bends)
        if model.samples is not None:
            unseen = dense.vecmat(rough[:, None], xp.abs(by_control[..., :n, :]))
            slope = slope + xp.where(slope > 0, unseen, -unseen)
        cost_error = cost_error + xp.sum(
            weights * _control_gain(model, variables[..., spec.u], slope, bend), 1
        )
        columns = xp.concatenate([variables, values[..., n + 1 :]], axis=-1)
        cost_error = cost_error + _gain_past_limits(model, path, columns, excess)
    cost_error = cost_error / cost_size(total)

    size = state_sizes(path)
    own = largest(at_end / size, 1)
    growth = xp.minimum(finite(largest(carried / size) / xp.sum(own), MAX_GROWTH), MAX_GROWTH)
    error = xp.maximum(xp.sum(cost_error), growth * xp.sum(own))
    if model.samples is not None:
        # A sample reads the inside of its interval, which is less accurate than the edges.
        inside = largest(is_read[:, None] * local / size, (1, 2))
        error, cost_error = xp.maximum(error, largest(inside)), cost_error + inside / len(inside)
    size = join([size, xp.ones(spec.columns - n)])
    excess = excess @ np.eye(spec.columns)[np.array(spec.path_columns, int)]
    return Accuracy(error, xp.maximum(cost_error, growth * own), excess / size, stops_right)
