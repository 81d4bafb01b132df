"""The iterate of the interior-point method, from a start and back to a trajectory."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from optctl._canonical.grid import Grid, at_points
from optctl._canonical.model import Model, Point, cost_size
from optctl._canonical.trajectory import Start, Trajectory
from optctl._errors import Status
from optctl._methods.interior import program
from optctl._methods.interior.barrier import SIGN, Constraints
from optctl._numerics.arrays import Array, finite, real
from optctl._numerics.curve import Curve, bernstein, blend
from optctl._numerics.radau import RADAU

FILTER_SIZE = 12
FIRST_MU = 0.1


class Iterate(NamedTuple):
    variables: Array
    costates: Array
    slacks: Array
    multipliers: Array


class State(NamedTuple):
    iterate: Iterate
    grid: Grid
    sides: Constraints
    mu: Array
    barrier: Array  # of the slacks, kept because logarithms are slow
    shift: Array  # the last inertia correction that was needed
    filter: Array  # (FILTER_SIZE, 2): infeasibilities and barrier costs that must be beaten
    restoring: Array
    recentre: Array  # if positive, set the slacks anew, to at least this
    entry: Array  # the violation and mu at which restoration began
    ceiling: Array  # on the infeasibility of a trial; each restoration lowers it
    least_error: Array  # at this mu
    idle_steps: Array  # since that error last fell
    short_steps: Array  # in a row
    restarts: Array
    status: Array


def begin(model: Model, start: Start) -> State:
    path, spec = start.path, model.spec
    grid = Grid.of(model, path.edges)
    sides = Constraints.of(model, grid)
    x, u = path.x.at(RADAU.nodes), path.u.coefficients
    variables = jnp.concatenate([x, u, jnp.broadcast_to(path.theta, (*x.shape[:2], spec.p))], -1)
    leading = variables[0, 0].at[spec.x].set(path.x.coefficients[0, 0])
    variables = jnp.concatenate([jnp.broadcast_to(leading, variables[:1].shape), variables])

    # Start strictly inside the bounds, since the functions may be undefined on them.
    lo, hi = grid.limits[..., : spec.variables]
    floor = jnp.where(start.warm, 1e-3, 0.1)
    margin = jnp.where(start.warm, 1e-7, floor) * jnp.minimum(1, hi - lo)
    inside = jnp.clip(variables, lo + margin, hi - margin)
    columns = np.arange(spec.variables)
    is_leading = (jnp.arange(len(variables)) == 0)[:, None, None]
    shared = (columns >= spec.theta.start) | (is_leading & (columns < spec.n))
    variables = jnp.where(shared, inside[0, 2], inside)

    costates = path.costate.at(RADAU.nodes)
    costates = jnp.concatenate([jnp.zeros_like(costates[:1]), costates])
    masses = finite(grid.masses(model, path.first, path.along, path.last))
    multipliers = jnp.stack([masses, jnp.zeros_like(masses)])
    mu = jnp.where(start.warm, 1e-6 * cost_size(path.cost), FIRST_MU).astype(real())
    return State(
        iterate=Iterate(variables, costates, jnp.zeros_like(multipliers), multipliers),
        grid=grid,
        sides=sides,
        mu=mu,
        barrier=jnp.zeros_like(mu),
        shift=jnp.zeros_like(mu),
        filter=jnp.full((FILTER_SIZE, 2), jnp.inf, real()),
        restoring=jnp.array(False),
        recentre=floor.astype(real()),
        entry=jnp.zeros(2),
        ceiling=jnp.zeros_like(mu),
        least_error=jnp.full_like(mu, jnp.inf),
        idle_steps=jnp.zeros((), int),
        short_steps=jnp.zeros((), int),
        restarts=jnp.zeros((), int),
        status=jnp.array(Status.RUNNING, jnp.int32),
    )


def _costate_curve(model: Model, grid: Grid, iterate: Iterate) -> Curve:
    """The cubic that meets the fifth-order values at both edges of each interval.

    The multipliers of the defects form a quadratic that is that accurate at the left edge alone.
    """
    spec, last = model.spec, jax.tree.map(lambda a: a[1:, 2], grid.points)
    single = jnp.sum(jnp.where(grid.pointwise, SIGN * iterate.multipliers, 0), axis=0)[1:, 2]

    def jump(point: Point, variables: Array, prices: Array) -> Array:
        x, u, theta = model.split(variables)

        def conditions(x: Array) -> Array:
            end = jnp.where(point.tau == 1, x, jax.lax.stop_gradient(x))
            rows = model.rows(point, x, u, theta)
            return model.end_cost(point, end, theta) - jnp.sum(prices[spec.g] * rows)

        return jax.grad(conditions)(x) - prices[spec.x]

    jumps = jax.vmap(jump)(last, at_points(model, iterate.variables)[1:, 2], single)
    elevate = bernstein(2, RADAU.support) @ np.linalg.inv(bernstein(2, RADAU.nodes))
    values = blend(elevate, iterate.costates[1:])
    right = jumps + jnp.concatenate([values[1:, 0], jnp.zeros_like(values[:1, 0])])
    # The cubic that is 0 at the left edge, 1 at the right, and orthogonal to every line.
    lift = RADAU.support * (10 * RADAU.support**2 - 12 * RADAU.support + 3)
    values += lift[:, None] * (right - values[:, 3])[:, None]
    return Curve.through(grid.edges, RADAU.support, values)


def trajectory(model: Model, grid: Grid, iterate: Iterate) -> Trajectory:
    x, u, theta = model.split(iterate.variables)
    first, along, last = grid.multipliers(model, SIGN * iterate.multipliers)
    costs = program.evaluate(model, grid, iterate.variables).costs
    end = model.end_cost(jax.tree.map(lambda a: a[-1, 2], grid.points), x[-1, 2], theta[0, 2])
    spent = jnp.sum(costs[1:], axis=1) - end * (jnp.arange(1, len(x)) == len(x) - 1)
    return Trajectory(
        x=Curve.through(grid.edges, RADAU.support, jnp.concatenate([x[:-1, 2:], x[1:]], axis=1)),
        u=Curve(grid.edges, u[1:]),
        theta=theta[0, 2],
        costate=_costate_curve(model, grid, iterate),
        first=first,
        along=along,
        last=last,
        spent=spent,
        end_cost=end,
    )
