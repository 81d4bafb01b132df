"""The iterate of the interior-point method, from a start and back to a trajectory."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from optctl._errors import Status
from optctl._methods.interior import constants as c
from optctl._methods.interior.barrier import SIGN, Constraints
from optctl._model import outputs
from optctl._model.model import Canonical
from optctl._model.phase import PhaseModel
from optctl._model.segments import Point
from optctl._model.trajectory import Start, Trajectory
from optctl._numerics import control
from optctl._numerics.arrays import Array, as_real, finite, join, real, xp
from optctl._numerics.curve import Curve, bernstein, blend
from optctl._numerics.dense import vecmat
from optctl._numerics.radau import RADAU
from optctl._scaling import decades
from optctl._transcription import fitting, program
from optctl._transcription import steps as stepwise
from optctl._transcription.grid import Grid, at_points, held
from optctl._transcription.kinks import Kinks


class Iterate(NamedTuple):
    variables: Float[Array, "intervals 3 variables"]
    costates: Float[Array, "intervals 3 n"]
    slacks: Float[Array, "2 intervals 3 columns"]
    multipliers: Float[Array, "2 intervals 3 columns"]


class State(NamedTuple):
    iterate: Iterate
    grid: Grid
    constraints: Constraints
    sizes: Float[Array, "intervals 1 columns"]  # below 1 where a state is decades below its scale
    mu: Array
    kinks: Kinks | None
    barrier: Array  # of the slacks, kept because logarithms are slow
    shift: Array  # the last inertia correction that was needed
    filter: Float[Array, "entries 2"]  # infeasibilities and barrier costs that must be beaten
    ceiling: Array  # on the infeasibility of a trial; each restoration lowers it
    least_error: Array  # at this mu
    idle_steps: Array  # since that error last fell
    short_steps: Array  # in a row
    is_newton: Array  # whether the last step was a full one on the true Hessian
    is_convex: Array  # whether it set out so near an answer that it has shown that to be a minimum
    slow_steps: Array  # in a row at this mu, that were not
    raises: Array  # of mu
    resets: Array  # of the filter
    forces: Float[Array, " columns"]  # on the limits, by which restoration is held back
    rate_weights: Float[Array, " n"]  # in restoration, once it has chosen them
    shrink_below: Float[Array, " variables"]  # the error at which each may ask for a smaller scale
    cost_may_shrink: Array  # whether a small cost may ask for a smaller scale
    revisable: Array  # whether it may stop to be given new scales
    status: Array


def on_grid(model: PhaseModel, grid: Grid, path: Trajectory) -> tuple[Array, Array, Array]:
    """The variables, the costates and the signed multipliers of a path."""
    spec = model.spec
    if spec.steps:
        return stepwise.on_grid(model, grid, path)
    x, u = path.x.at(RADAU.nodes), path.u.coefficients
    variables: Array = xp.concatenate(
        [x, u, xp.broadcast_to(path.theta, (*x.shape[:2], spec.p))], -1
    )
    leading = join([path.x.coefficients[0, 0], variables[0, 0, spec.n :]])
    variables = xp.concatenate([xp.broadcast_to(leading, variables[:1].shape), variables])
    costates = path.costate.at(RADAU.nodes)
    costates = xp.concatenate([xp.zeros_like(costates[:1]), costates])
    return variables, costates, finite(grid.masses(model, path.first, path.along, path.last))


def begin(model: PhaseModel, start: Start) -> State:
    grid = Grid.of(model, start.path.edges)
    return first_state(model, grid, start.gap, *on_grid(model, grid, start.path))


def _least_size(model: Canonical, grid: Grid, costates: Array) -> Array:
    return decades.least_size(grid.limits[..., -1, model.spec.follows], costates)


def _by_value(model: Canonical, variables: Array, least: Array) -> Array:
    x = variables[..., model.spec.x]
    return decades.by_value(xp.hstack([xp.concatenate([x[:1, -1:], x[:-1, -1:]]), x]), least)


def local_sizes(
    model: Canonical, grid: Grid, variables: Array, costates: Array, jacobian: Array
) -> Array:
    """Of the columns. A row of no length has no rates, and takes those of the one beside it."""
    spec, least = model.spec, _least_size(model, grid, costates)

    def found() -> Array:
        weights = grid.weights[..., None, None]
        rates = jacobian[:, :, : spec.n] / xp.where(weights == 0, 1, weights)
        rates = xp.where(weights == 0, xp.roll(rates, 1 if spec.steps else -1, axis=0), rates)
        sizes = decades.unless_driven(_by_value(model, variables, least), rates)
        return as_real(decades.of_columns(sizes, jacobian[:, :, spec.n + 1 :]))

    return control.cond(
        least < 1, found, lambda: xp.ones((len(variables), 1, spec.columns), real())
    )


def first_state(
    model: Canonical, grid: Grid, gap: Array, variables: Array, costates: Array, masses: Array
) -> State:
    spec, constraints = model.spec, Constraints.of(model, grid)
    # Start strictly inside the bounds, since the functions may be undefined on them.
    lo, hi = grid.limits[..., : spec.variables]
    mu = xp.asarray(gap, real())
    sizes = _by_value(model, variables, _least_size(model, grid, costates))
    of_rows = xp.repeat(xp.min(sizes, axis=1, keepdims=True), spec.rows.size, axis=1)
    sizes = xp.concatenate([decades.of_variables(sizes, spec.variables), of_rows], 1)[:, None]
    margin = xp.minimum(gap, c.MOST_MARGIN) * xp.minimum(sizes[..., : spec.variables], hi - lo)
    variables = program.tied(model, xp.clip(variables, lo + margin, hi - margin))
    columns = program.columns(model, grid, variables)
    floor = xp.minimum(xp.sqrt(gap), c.MOST_MARGIN) * sizes
    slacks, multipliers = constraints.centred(columns, masses, mu, floor)
    return State(
        iterate=Iterate(variables, costates, slacks, multipliers),
        grid=grid,
        constraints=constraints,
        sizes=sizes,
        mu=mu,
        kinks=Kinks.first(model, grid, mu),
        barrier=xp.sum(constraints.barrier_terms(slacks)),
        shift=xp.zeros_like(mu),
        filter=xp.full((c.FILTER_SIZE, 2), np.inf, real()),
        ceiling=xp.zeros_like(mu),
        least_error=xp.full_like(mu, np.inf),
        idle_steps=xp.zeros((), int),
        short_steps=xp.zeros((), int),
        is_newton=xp.array(True),
        is_convex=xp.array(False),
        slow_steps=xp.zeros((), int),
        raises=xp.zeros((), int),
        resets=xp.zeros((), int),
        forces=xp.zeros(sum(phase.spec.columns for phase in model.phases)),
        rate_weights=xp.zeros(spec.n),
        shrink_below=xp.zeros(sum(phase.spec.variables for phase in model.phases)),
        cost_may_shrink=xp.array(False),
        revisable=xp.array(False),
        status=xp.array(Status.RUNNING, np.int32),
    )


def _masses_on_breaks(model: PhaseModel, grid: Grid, iterate: Iterate) -> Array:
    """A limit that is reached just at a break has a point mass there, beside any density."""
    masses = xp.sum(xp.where(grid.pointwise, 0, SIGN * iterate.multipliers), axis=0)[1:]
    first, second, _ = RADAU.nodes
    onward = np.array([second - 1, 1 - first, 0]) / (second - first)
    spread = blend((RADAU.weights[2] * onward / RADAU.weights)[None], masses)[:, 0]
    ends_segment = join([xp.diff(grid.points.segment[1:, 2]), 1.0]) > 0
    is_state = np.arange(model.spec.columns) < model.spec.n
    return xp.where(ends_segment[:, None] & is_state, masses[:, 2] - spread, 0)


def _costate_curve(
    model: PhaseModel, grid: Grid, iterate: Iterate, at_edges: Array, pulls: Array
) -> Curve:
    """The cubic that meets the fifth-order values at both edges of each interval.

    The multipliers of the defects form a quadratic that is that accurate at the left edge alone.
    `at_edges` holds the derivatives of the terminal cost and the rows by x, at each right edge,
    and `pulls` what samples and links add to the costate there.
    """
    spec = model.spec
    single = xp.sum(xp.where(grid.pointwise, SIGN * iterate.multipliers, 0), axis=0)[1:, 2]
    if model.segments.schedule is not None:
        single = single + _masses_on_breaks(model, grid, iterate)
    jumps = at_edges[:, 0] - vecmat(single[:, spec.g], at_edges[:, 1:]) - single[:, spec.x]
    elevate = bernstein(2, RADAU.support) @ np.linalg.inv(bernstein(2, RADAU.nodes))
    values = blend(elevate, iterate.costates[1:])
    right = jumps + pulls + xp.concatenate([values[1:, 0], xp.zeros_like(values[:1, 0])])
    # The cubic that is 0 at the left edge, 1 at the right, and orthogonal to every line.
    lift = RADAU.support * (10 * RADAU.support**2 - 12 * RADAU.support + 3)
    values = values + lift[:, None] * (right - values[:, 3])[:, None]
    return Curve.through(grid.edges, RADAU.support, values)


def trajectory(
    model: PhaseModel, grid: Grid, iterate: Iterate, end_pull: Array | float = 0.0
) -> Trajectory:
    """`end_pull` is the derivative by the last state of all that lies beyond this phase."""
    if model.spec.steps:
        return stepwise.trajectory(model, grid, *iterate[:2], SIGN * iterate.multipliers)
    x, u, theta = model.split(iterate.variables)
    first, along, last = grid.multipliers(model, SIGN * iterate.multipliers)
    costs = program.evaluate(model, grid, iterate.variables).costs
    edges = Point(*(part[1:, 2] for part in grid.points))
    sites = outputs.Sites(edges, 0.0, edges.tau == 1)
    at, is_last = at_points(model.spec, iterate.variables), xp.arange(1, len(x)) == len(x) - 1
    at_edges = outputs.differentiate(model, sites, at[1:, 2])
    end, pulls = at_edges.values[-1, model.spec.n], is_last[:, None] * end_pull
    if model.samples is not None:
        end = end + fitting.misfit(model, grid.edges, at)
        pulls = pulls + fitting.expansion(model, grid.edges, at).at_edges
    spent = xp.sum(costs[1:], axis=1) - end * is_last
    return Trajectory(
        x=Curve.through(grid.edges, RADAU.support, xp.concatenate([x[:-1, 2:], x[1:]], axis=1)),
        u=Curve(grid.edges, held(model, grid.edges, u[1:])),
        theta=theta[0, 2],
        costate=_costate_curve(
            model, grid, iterate, at_edges.jacobian[:, model.spec.n :, model.spec.x], pulls
        ),
        first=first,
        along=along,
        last=last,
        spent=spent,
        end_cost=end,
    )
