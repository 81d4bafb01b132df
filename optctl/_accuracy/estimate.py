"""How far a trajectory is from the true optimum, whichever method made it.

The integration error comes from one Newton step of four-point Radau collocation (order 7) on each
interval, which is safe for stiff dynamics. The error in the cost adds to it what a better control
could still gain from the Hamiltonian, and what the path gains by leaving its limits.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from optctl._accuracy import soft
from optctl._accuracy.stopping import is_first_stop
from optctl._engine import control
from optctl._engine.arrays import (
    Array,
    anew,
    as_real,
    epsilon,
    finite,
    frozen,
    join,
    largest,
    padded,
    real,
    sums_by,
    xp,
)
from optctl._model import outputs
from optctl._model.charges import Seen
from optctl._model.phase import PhaseModel
from optctl._model.segments import JUST_AFTER_THE_START, Point
from optctl._model.terms.holds import change_columns, reach
from optctl._model.trajectory import Trajectory
from optctl._numerics import dense
from optctl._numerics.curve import Curve, bernstein, blend, lagrange, spread
from optctl._numerics.radau import RADAU, Radau
from optctl._numerics.stages import Stages
from optctl._scaling import decades
from optctl._transcription.collocation import COLLOCATION, MIX, bend_price
from optctl._transcription.steps import scheme_of
from optctl._transcription.terms import timed

CHECK = Radau.of(4)
_SAMPLES = np.linspace(0, 1, 9)
# An unstable plant grows any error without bound. Past this factor, its local errors are judged.
MAX_GROWTH = 100.0
_LEAST_STATE = 1e-2  # a state that stays below this share of its scale is judged as that large
_STEP_VARIANCE = 0.2  # times s (1 - s): what a quadratic misses of a unit step at s, squared
_TRIAL_STEPS = np.outer([-1, 1], 0.5 * 5.0 ** -np.arange(6)).ravel()  # of a control's scale
_TRIAL_SHARE = 0.5  # of the whole gain, which the best of those steps finds
# Each zoom looks round the best point so far, a third as widely, down to a 6000th of an interval.
_ZOOM, _ZOOM_WIDTHS = np.linspace(-2, 2, 5) / 3, 3.0 ** -np.arange(6) / 8
_ON_A_BOUND = 1e-4  # of a scale
_LEAST_BEND = 1e-6  # of the scaled Hamiltonian, for a control that it is straight in
_LEAST_ROW = 1e-5  # of its scale: a row that hardly changes is judged as that large, at most


class Accuracy(NamedTuple):
    error: Array  # relative, of the cost and the states
    shares: Array  # each interval's part in it
    excess: Array  # by how much each interval leaves the limits of each column, by its scale
    stops_right: Array  # whether the end is the first crossing of the stopping condition


class Pull(NamedTuple):
    """What the other members of an ensemble add to the Hamiltonian's derivatives by controls."""

    slope: Float[Array, "intervals points m"]
    bend: Float[Array, "intervals points m"]


def _points(model: PhaseModel, edges: Array, nodes: np.ndarray) -> Point:
    return model.locate(spread(edges, nodes), (edges[:-1, None] + edges[1:, None]) / 2)


def state_sizes(path: Trajectory) -> Array:
    """What an error in each scaled state is relative to."""
    return xp.maximum(xp.ptp(path.x.coefficients, axis=(0, 1)), _LEAST_STATE)


def _local_sizes(model: PhaseModel, path: Trajectory, slopes: Array) -> Array:
    """By interval, the share of its size that each state has there. See `decades`."""
    n, limits = model.spec.n, xp.stack(model.bounds)[..., model.spec.follows]
    least = decades.least_size(limits, path.costate.coefficients)
    return decades.unless_driven(decades.by_value(path.x.coefficients, least), slopes[:, :, :n])


def outputs_along(model: PhaseModel, path: Trajectory) -> Curve:
    """The Hamiltonian and then the rows of each `Path`, in the user's units."""
    # In discrete time it is constant over a step, and takes the costate at the end of that.
    nodes, of_costate = (
        (np.zeros(1), np.ones(1)) if scheme_of(model.spec).is_exact else (CHECK.nodes,) * 2
    )
    points, variables = _points(model, path.edges, nodes), path.variables(nodes)
    flow, n = outputs.evaluate(model, outputs.Sites(points), variables), model.spec.n
    value = xp.sum(path.costate.at(of_costate) * flow[..., :n], axis=-1) + flow[..., n]
    value = value * model.whole_scale / model.clock(points, path.theta)[1]
    if model.spec.soft and not model.spec.steps:
        excess = Seen.of(model, path).excess_along(model, nodes) * soft.pays(model, path)[:, None]
        value = value + xp.sum(model.scaled_prices.penalty(excess), axis=-1) * model.whole_scale
    found, rows = value[..., None], model.spec.path_rows
    if rows.size:
        own = flow[..., rows - model.spec.variables + n + 1]
        own = Seen.of(*frozen((model, path))).columns[:, -1:, rows] if model.spec.steps else own
        found = xp.concatenate([found, frozen(own * model.scale[rows] + model.origin[rows])], -1)
    return Curve.through(path.edges, nodes, found)


def _state_errors(
    model: PhaseModel, path: Trajectory, flow: Array, slopes: Array
) -> tuple[Array, ...]:
    """Each interval's own errors at its check points, and the errors carried to its end."""
    n, weights = model.spec.n, xp.diff(path.edges)[:, None, None] * CHECK.weights[:, None]
    defects = weights * flow - CHECK.weights[:, None] * path.x.slope_at(CHECK.nodes)
    by_start = as_real(CHECK.slopes[:, :1, None] * np.eye(n, n + 1, 1))
    right = by_start - padded(defects[..., None], 0, n)
    both = Stages.of(CHECK, weights[..., None] * slopes).solve(list(right.swapaxes(0, 1)))
    local, transition = xp.stack([part[..., 0] for part in both], axis=1), both[-1][..., 1:]
    starts, ends = path.x.coefficients[:, 0], path.x.coefficients[:, -1]
    at_end = local[:, -1] + ends - xp.concatenate([starts[1:], ends[-1:]])

    return (
        local,
        at_end,
        dense.recurrence(transition, at_end, xp.zeros(n), False, model.parallel)[1:],
    )


def _timed_errors(model: PhaseModel, path: Trajectory, local: Array) -> tuple[Array, Array, Array]:
    """By interval: the error in the timed cost, whether that reads it, and the costate's roughness.

    The true costate steps at each of its times, which its polynomial cannot do inside an interval.
    """
    places, count = timed.Places.of(model, path.edges, path.theta), len(local)
    at = path.stencils()
    gradient = timed.slopes(model, places, places.variables(model, COLLOCATION, at))[0][
        :, model.spec.x
    ]
    weights = lagrange(CHECK.support, places.position)[:, 1:, None]
    errors = xp.sum(gradient * xp.sum(weights * local[places.interval], axis=1), axis=1)
    inside = (places.position * (1 - places.position))[:, None]
    summed = lambda terms: sums_by(places.interval, terms, count)
    rough = xp.sqrt(_STEP_VARIANCE * xp.abs(summed(inside * gradient**2)))
    return summed(errors), summed(inside) > epsilon() ** 0.5, rough


def _control_gain(model: PhaseModel, room: Array, slope: Array, bend: Array) -> Array:
    """How much the Hamiltonian falls along each control, within its room below and above."""
    slope = xp.where(np.arange(model.spec.m) < model.spec.controls.size, slope, 0)
    room = xp.clip(xp.where(slope > 0, room[0], room[1]), 0, 1)
    slope, bend = xp.abs(slope), xp.maximum(bend, 0)
    step = xp.where(slope < bend * room, slope / bend, room)
    return step * (slope - bend * step / 2)


def _gain_within_rows(
    model: PhaseModel, room: Array, rows: Array, by_control: Array, prices: Array, bend: Array
) -> Array:
    """The same, with a row that reads one control alone taken as a bound on it.

    Where such a row closes on a bound their multipliers are not unique, and swing between points.
    """
    spec, (lo, hi) = model.spec, model.bounds.along[:, model.spec.g]
    slopes = by_control[..., spec.n + 1 :, :]
    is_bound = (xp.sum(slopes != 0, axis=-1) == 1) & (lo < hi) & ~spec.is_soft[spec.g]
    gaps = finite(xp.stack([rows - lo, hi - rows]), np.inf)[..., None]
    reach = xp.where(slopes > 0, gaps, gaps[::-1]) / xp.where(slopes == 0, 1, xp.abs(slopes))
    reach = xp.min(xp.where(is_bound[..., None] & (slopes != 0), reach, np.inf), axis=-2)
    slope = dense.vecmat(xp.where(padded(is_bound, spec.n + 1, 0), 0, prices), by_control)
    return _control_gain(model, xp.minimum(room, reach), slope, bend)


def _along_equalities(model: PhaseModel, slope: Array, by_control: Array, bend: Array) -> Array:
    """What is left of the slopes, with the least-squares multipliers of the equalities.

    A control that an equality ties cannot gain alone, however rough that multiplier is.
    """
    spec, (lo, hi) = model.spec, model.limits.along[:, model.spec.g]
    is_tie = (lo == hi) & spec.is_along[spec.g] & ~spec.is_soft[spec.g]

    def projected() -> Array:
        # The gain is the square of a slope over its bend, so that is what is made least.
        root = xp.sqrt(xp.maximum(bend, _LEAST_BEND))
        rows = is_tie[:, None] * by_control[..., spec.n + 1 :, :] / root[..., None, :]
        rows = finite(rows / largest(rows, -1)[..., None]).reshape(-1, *rows.shape[-2:])
        inverse = dense.inverse(xp.eye(spec.m) + dense.matmul(rows.mT, rows) / epsilon() ** 0.5)
        return root * dense.matvec(inverse, (slope / root).reshape(-1, spec.m)).reshape(slope.shape)

    return control.cond(xp.any(is_tie), projected, lambda: slope)


def _to_mean_costate(model: PhaseModel, path: Trajectory) -> Array:
    """What makes a costate its mean, in the intervals where its state is on a bound.

    Any costate bounds the gain of a control. Between two prices that of a full store is not
    unique, and its polynomial may overshoot where its mean does not.
    """
    x, costate = path.x.coefficients, path.costate
    lo, hi = model.bounds.along[:, model.spec.x]
    rests = xp.minimum(largest(x - lo, 1), largest(x - hi, 1)) < _ON_A_BOUND
    mean = xp.mean(costate.coefficients, axis=1, keepdims=True)
    return xp.where(rests[:, None], mean - costate.at(CHECK.nodes), 0)


def _gain_within_rates(model: PhaseModel, path: Trajectory, slope: Array) -> Array:
    """By interval and control, what a better slope could gain. A held control has none.

    A control whose slope has a limit or a price is a state, with that slope for its control. Its
    costate is the multiplier of its continuity at the left edge, less the integral of the
    Hamiltonian's slope from there.
    """
    assert model.sampling is not None
    spec, widths, sampling = model.spec, xp.diff(path.edges)[:, None, None], model.sampling
    at_edge = path.along.at(RADAU.nodes[:1]) @ change_columns(spec) * widths * RADAU.weights[0]
    # A pinned end is a mass on one coefficient, and no force along its interval.
    weights = as_real(RADAU.weights[:, None]) * widths
    masses = blend(as_real(MIX.T), weights * path.along.at(RADAU.nodes)[..., spec.u])
    order = xp.arange(masses[..., :1].size).reshape(len(masses), -1, 1)
    is_pinned = lambda ends, index: (order == index) & (ends[0] == ends[1])
    is_first = is_pinned(sampling.first, 0)
    at_edge = at_edge + (is_first * masses)[:, :1]
    masses = xp.where(is_first | is_pinned(sampling.last, order.size - 1), 0, masses)
    along = blend(as_real(np.linalg.inv(MIX.T)), masses) / xp.where(weights > 0, weights, 1)
    force = slope - blend(as_real(lagrange(RADAU.nodes, CHECK.nodes)), along)
    costate = at_edge - widths * blend(np.linalg.inv(CHECK.slopes[:, 1:]) * CHECK.weights, force)

    pace = model.clock(_points(model, path.edges, CHECK.nodes), path.theta)[1]
    time = (pace * xp.ones(len(CHECK.nodes)))[..., None] * widths
    up, down = (reach(rates / model.scale[spec.u], time) for rates in sampling.rates)
    price = (model.move_prices if model.prices_moves else 0) / xp.where(time > 0, time, np.inf)
    best = xp.where(price > 0, -costate / (2 * price), xp.where(costate > 0, -np.inf, np.inf))
    best, own = xp.clip(best, -down, up), path.u.slope_at(CHECK.nodes)
    gap = finite((own - best) * (costate + price * (own + finite(best))), np.inf)
    gain = xp.sum(CHECK.weights[:, None] * xp.abs(gap), axis=1)
    return xp.where(sampling.is_held, 0, xp.where(change_columns(spec).any(axis=0), gain, np.inf))


def _gain_by_trial(
    model: PhaseModel, points: Point, variables: Array, prices: Array, pull: Pull | None
) -> Array:
    """The same across a kink, where slopes foretell nothing.

    It tries each control alone, and then all in proportion, which is how a norm is flat.
    """
    spec, (lo, hi) = model.spec, model.bounds.along[:, : model.spec.variables]
    units = np.eye(spec.variables)[spec.u] * (np.arange(spec.m) < spec.controls.size)[:, None]
    radial = (variables + (model.origin / model.scale)[: spec.variables]) * units.sum(axis=0)
    radial = radial / xp.maximum(largest(radial, -1), epsilon())[..., None]
    ways = xp.broadcast_to(as_real(units), (*radial.shape[:2], *units.shape))
    ways = xp.concatenate([ways, radial[..., None, :]], axis=2)
    moves = (as_real(_TRIAL_STEPS)[:, None] * ways[..., None, :]).reshape(
        *ways.shape[:2], -1, spec.variables
    )
    moves = xp.concatenate([0 * moves[:, :, :1], moves], axis=2)
    trials = variables[..., None, :] + moves
    trials = xp.where(moves == 0, trials, xp.clip(trials, lo, hi))
    points = Point(*(xp.broadcast_to(part[..., None], trials.shape[:3]) for part in points))
    found = outputs.evaluate(model, outputs.Sites(points), trials)
    # On its limit a row holds the control, however rough its multiplier is between the points.
    rows, (least, most) = found[..., spec.n + 1 :], model.bounds.along[:, spec.g]
    holds = (xp.minimum(rows - least, most - rows)[:, :, 0] < _ON_A_BOUND) & (least < most)
    held = dense.matvec(xp.abs(rows - rows[:, :, :1]), holds * xp.abs(prices[..., spec.n + 1 :]))
    values = dense.matvec(found, prices) + held
    if pull is not None:
        step = (trials - variables[..., None, :])[..., spec.u]
        values = values + dense.matvec(step, pull.slope) + dense.matvec(step**2, pull.bend) / 2
    gains = finite(values[..., :1] - values[..., 1:]).reshape(*values.shape[:2], spec.m + 1, -1)
    gains = xp.max(gains, axis=-1, initial=0) / _TRIAL_SHARE
    return xp.maximum(gains[..., :-1], gains[..., -1:] / spec.m)


def _excess(model: PhaseModel, path: Trajectory, positions: Array) -> tuple[Array, Array]:
    """The columns at positions in each interval, and by how much those of the path pass a limit."""
    spec, edges, held = model.spec, path.edges, np.array(model.spec.path_columns, int)
    tau = edges[:-1, None] * (1 - positions) + edges[1:, None] * positions
    x, u = (bernstein(each.degree, positions) @ each.coefficients for each in (path.x, path.u))
    theta = xp.broadcast_to(path.theta, (*tau.shape, spec.p))
    points = model.locate(
        xp.maximum(tau, JUST_AFTER_THE_START), (edges[:-1, None] + edges[1:, None]) / 2
    )
    columns = outputs.columns(model, points, xp.concatenate([x, u, theta], axis=-1))
    lo, hi = model.bounds.along[:, held]
    return columns, finite(xp.maximum(lo - columns[..., held], columns[..., held] - hi), -np.inf)


def _narrow_peaks(model: PhaseModel, path: Trajectory, excess: Array) -> tuple[Array, Array]:
    """The greatest excess in each interval, and where it is for the row that is most in doubt.

    An obstacle may be far smaller than the space between samples, so this zooms in on that row.
    """
    peaks, ranges = xp.max(excess, axis=1), finite(xp.ptp(excess, axis=1))
    is_row = np.array(model.spec.path_columns) >= model.spec.variables
    nearness = xp.where(is_row & (ranges > 0), peaks / xp.where(ranges > 0, ranges, 1), -np.inf)
    row = xp.argmax(nearness, axis=1)[:, None, None]
    best = lambda excess: xp.argmax(xp.take_along_axis(excess, row, axis=2)[..., 0], axis=1)

    def zoom(carry: tuple[Array, Array], width: Array) -> tuple[tuple[Array, Array], Array]:
        positions = xp.clip(carry[1][:, None] + width * anew(_ZOOM), 0, 1)
        excess = _excess(model, path, positions)[1]
        at = xp.take_along_axis(positions, best(excess)[:, None], axis=1)[:, 0]
        return (xp.maximum(carry[0], xp.max(excess, axis=1)), at), width

    first: tuple[Array, Array] = peaks, xp.asarray(as_real(_SAMPLES))[best(excess)]
    return control.scan(zoom, first, as_real(_ZOOM_WIDTHS))[0]


def _row_sizes(model: PhaseModel, path: Trajectory, positions: Array, ranges: Array) -> Array:
    """By interval, how much each row changes there as the path moves by its own size."""
    spec, edges = model.spec, path.edges
    x, u = (bernstein(c.degree, positions[:, None]) @ c.coefficients for c in (path.x, path.u))
    at = xp.concatenate([x, u, xp.broadcast_to(path.theta, (len(x), 1, spec.p))], axis=-1)
    tau = edges[:-1] + positions * xp.diff(edges)
    points = model.locate(
        xp.maximum(tau, JUST_AFTER_THE_START)[:, None], (edges[:-1, None] + edges[1:, None]) / 2
    )
    points = Point(*(xp.broadcast_to(part, (len(x), spec.variables + 1)) for part in points))
    steps = _LEAST_STATE**3 * np.eye(spec.variables + 1, spec.variables, -1)
    rows = outputs.columns(model, points, at + steps)[..., spec.g]
    sizes = join([state_sizes(path), xp.ones(spec.m + spec.p)])
    change = dense.vecmat(sizes, xp.abs(finite(rows[:, 1:] - rows[:, :1]))) / _LEAST_STATE**3
    return xp.clip(change, xp.where(ranges > 0, xp.minimum(ranges, _LEAST_ROW), _LEAST_ROW), 1)


def limits_between_points(model: PhaseModel, path: Trajectory) -> tuple[Array, Array, Array]:
    """Each interval's excess over the limits of `spec.path_columns`, and whether it stops right.

    The excess comes twice: in the scales, and then by column over the size that it is judged by.
    """
    spec, held = model.spec, np.array(model.spec.path_columns, int)
    columns, excess = _excess(model, path, as_real(_SAMPLES))
    sizes = join([state_sizes(path), xp.ones(spec.columns - spec.n)])
    if "Path" in dict(spec.constraints).values():
        excess, positions = _narrow_peaks(model, path, excess)
        is_limit = (model.limits.along[0] < model.limits.along[1])[spec.g]
        ranges = xp.ptp(columns[..., spec.g], axis=1)
        of_rows = xp.where(is_limit, _row_sizes(model, path, positions, ranges), 1)
        sizes = padded(sizes[: spec.variables], 0, spec.rows.size)
        sizes = sizes + padded(of_rows, spec.variables, 0)
    else:
        excess = xp.max(excess, axis=1)
    excess = xp.maximum(excess, 0)
    if spec.soft:
        excess = xp.where(soft.pays(model, path)[:, held], 0, excess)
    judged = excess @ np.eye(spec.columns)[held] / sizes
    if not spec.until:
        return excess, judged, xp.array(True)
    tau = spread(path.edges, _SAMPLES).ravel()
    return excess, judged, is_first_stop(tau, columns[..., -1].ravel(), model.direction)


def _gain_past_limits(model: PhaseModel, path: Trajectory, columns: Array, excess: Array) -> Array:
    """What each interval's cost gains from the excess, at the price of the multipliers."""
    held = np.array(model.spec.path_columns, int)
    lo, hi = model.bounds.along[:, held]
    weights = xp.diff(path.edges)[:, None, None] * CHECK.weights[:, None]
    masses = weights * path.along.at(CHECK.nodes)[..., held]
    # An equality is missed on both sides in turn, which largely cancels.
    signed = xp.sum(masses * finite(columns[..., held] - lo), axis=1)
    if model.spec.soft:
        signed = xp.where(soft.pays(model, path)[:, held], 0, signed)
    return xp.sum(xp.abs(xp.where(lo == hi, signed, xp.sum(masses, axis=1) * excess)), axis=-1)


def _quadrature_error(model: PhaseModel, path: Trajectory) -> Array:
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


def at_check_points(model: PhaseModel, path: Trajectory) -> tuple[Point, Array, Array]:
    """The points, the variables there, and the prices of the outputs in the Hamiltonian."""
    along = path.along.at(CHECK.nodes)
    parts = [path.costate.at(CHECK.nodes), xp.ones_like(along[..., :1]), -along[..., model.spec.g]]
    points = _points(model, path.edges, CHECK.nodes)
    return points, path.variables(CHECK.nodes), xp.concatenate(parts, axis=-1)


def assess(
    model: PhaseModel, path: Trajectory, of_cost: Array, free_form: bool, pull: Pull | None = None
) -> Accuracy:
    """`of_cost` is the size of the whole cost. Without `free_form`, only integration is judged."""
    spec, n = model.spec, model.spec.n
    if scheme_of(spec).is_exact:
        nothing = xp.zeros((len(path.spent), spec.columns), real())
        return Accuracy(nothing[0, 0], nothing[:, 0], nothing, xp.array(True))
    points, variables, prices = at_check_points(model, path)
    values, slopes, hessian = outputs.differentiate(model, outputs.Sites(points), variables, prices)
    by_state, by_control = finite(slopes[..., spec.x]), finite(slopes[..., spec.u])
    local, at_end, carried = _state_errors(model, path, values[..., :n], by_state[..., :n, :])
    excess, judged, stops_right = limits_between_points(model, path)
    weights = xp.diff(path.edges)[:, None] * CHECK.weights

    running = values[..., n] + xp.sum(by_state[..., n, :] * local, axis=-1)
    cost_error = xp.sum(weights * running, axis=1) - path.spent
    if model.timed_cost is not None:
        of_timed, is_read, rough = _timed_errors(model, path, local)
        cost_error = cost_error + of_timed
    cost_error = xp.abs(cost_error + xp.sum(path.costate.coefficients[:, -1] * at_end, axis=-1))
    if spec.whole_path:
        cost_error = cost_error + _quadrature_error(model, path) / len(cost_error)
        cost_error = cost_error + bend_price(path.edges, path.u.coefficients)
    elif free_form:
        bend = finite(xp.diagonal(hessian, axis1=-2, axis2=-1)[..., spec.u])
        if pull is not None:
            is_cost = (np.arange(by_control.shape[-2]) == n)[:, None]
            by_control, bend = by_control + is_cost * pull.slope[..., None, :], bend + pull.bend
        slope = dense.vecmat(prices, by_control)
        if model.timed_cost is not None:
            unseen = dense.vecmat(rough[:, None], xp.abs(by_control[..., :n, :]))
            slope = slope + xp.where(slope > 0, unseen, -unseen)
        lo, hi = model.bounds.along[:, spec.u]
        room = xp.stack([variables[..., spec.u] - lo, hi - variables[..., spec.u]])
        if model.roughness.rests and spec.controls.size:
            gain = _gain_by_trial(model, points, variables, prices, pull)
        else:
            gain = _control_gain(model, room, slope, bend)
        gain = xp.sum(weights[..., None] * gain, 1)
        if model.segments.schedule is not None and spec.bounded and not model.roughness.rests:
            change = dense.vecmat(_to_mean_costate(model, path), by_control[..., :n, :])
            other = _control_gain(model, room, slope + change, bend)
            gain = xp.minimum(gain, xp.sum(weights[..., None] * other, 1))
        if spec.of_kind("Path") and not model.roughness.rests:
            other = _gain_within_rows(model, room, values[..., n + 1 :], by_control, prices, bend)
            gain = xp.minimum(gain, xp.sum(weights[..., None] * other, 1))
            left = _along_equalities(model, slope, by_control, bend)
            tied = xp.sum(weights[..., None] * _control_gain(model, room, left, bend), 1)
            gain = xp.where(xp.sum(tied - gain, 1, keepdims=True) < 0, tied, gain)
        if model.sampling:
            gain = xp.minimum(gain, _gain_within_rates(model, path, slope))
        cost_error = cost_error + xp.sum(gain, axis=1)
        columns = xp.concatenate([variables, values[..., n + 1 :]], axis=-1)
        cost_error = cost_error + _gain_past_limits(model, path, columns, excess)
    if spec.soft:
        cost_error = cost_error + soft.penalty_errors(model, path)
    cost_error = cost_error / of_cost

    size = state_sizes(path) * _local_sizes(model, path, slopes)
    own = largest(at_end / size, 1)
    growth = xp.minimum(finite(largest(carried / size) / xp.sum(own), MAX_GROWTH), MAX_GROWTH)
    error = xp.maximum(xp.sum(cost_error), growth * xp.sum(own))
    if model.timed_cost is not None:
        # A timed cost reads the inside of its interval, which is less accurate than the edges.
        inside = largest(is_read[:, None] * local / size[:, None], (1, 2))
        error, cost_error = xp.maximum(error, largest(inside)), cost_error + inside / len(inside)
    return Accuracy(error, xp.maximum(cost_error, growth * own), judged, stops_right)
