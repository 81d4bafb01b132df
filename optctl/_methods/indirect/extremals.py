"""Newton's method on the boundary-value problem, in the two forms that McIntyre gives.

Shooting integrates the true equations from the start of each segment. Quasilinearization
integrates the equations linearised about the whole stored path. Both carry the variational
equations along, solve one small dense system for the corrections, and store the corrected path.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from diffrax import AbstractSolver
from jaxtyping import PyTree

from optctl._engine.arrays import Array, anew, epsilon, finite, first_true, join, largest, select
from optctl._errors import Status
from optctl._methods.base import Report
from optctl._methods.indirect import conditions
from optctl._methods.indirect.conditions import Decision
from optctl._model.phase import PhaseModel
from optctl._model.segments import Point
from optctl._model.trajectory import Start, Trajectory
from optctl._numerics import stepping
from optctl._numerics.curve import Curve, bernstein, spread

# The path is stored at these nodes of each interval, and one step runs from each to the next.
NODES = (1 - np.cos(np.linspace(0, np.pi, 6))) / 2
_TO_COEFFICIENTS = np.linalg.inv(bernstein(len(NODES) - 1, NODES))


class Scheme(NamedTuple):
    solver: AbstractSolver
    segments: int
    linearised: bool


class Unknowns(NamedTuple):
    z: Array  # (intervals, nodes, 2 n)
    theta: Array
    prices: Array  # of the rows at the end


class Nominal(NamedTuple):
    unknowns: Unknowns
    y: Array  # as integrated from them
    decisions: Array
    correction: Unknowns
    residual: Array


class State(NamedTuple):
    nominal: Nominal
    length: Array  # of the next trial along the correction; zero at the start
    edges: Array
    status: Array


def begin(model: PhaseModel, start: Start) -> State:
    spec, path = model.spec, start.path
    z = jnp.concatenate([path.x.at(NODES), path.costate.at(NODES)], axis=-1)
    lo, hi = model.bounds.along[:, spec.g]
    u = path.u.at(NODES)
    decisions = jnp.concatenate([u, path.along.at(NODES)[..., spec.g] * (lo == hi), 0 * u], axis=-1)
    unknowns = Unknowns(z, path.theta, path.last[spec.g])
    y = jnp.pad(z, ((0, 0), (0, 0), (0, spec.p + 1)))
    nominal = Nominal(
        unknowns, y, decisions, jax.tree.map(jnp.zeros_like, unknowns), jnp.full(2, jnp.inf)
    )
    return State(nominal, jnp.zeros(()), path.edges, jnp.int32(Status.RUNNING))


def _integrate(
    method: Scheme,
    model: PhaseModel,
    state: State,
    stored: Unknowns,
    begins: np.ndarray,
    change: Array,
) -> tuple[Array, Array]:
    """y and the decisions at the nodes, with `change` added to theta and each segment's start."""
    spec, size = model.spec, 2 * model.spec.n
    theta = stored.theta + change[size:]

    def across(y: Array, interval: tuple) -> tuple[PyTree, tuple[Array, Array]]:
        restarts, times, z, decisions = interval
        curve = anew(_TO_COEFFICIENTS) @ jnp.concatenate([z, decisions], axis=-1)

        def field(tau: Array, y: Array) -> tuple[Array, Array]:
            known = jnp.sum(
                bernstein(len(NODES) - 1, (tau - times[0]) / (times[-1] - times[0]))[:, None]
                * curve,
                axis=0,
            )
            guess = Decision(
                known[size : size + spec.m], known[size + spec.m : len(known) - spec.m]
            )
            true = lambda z, theta: conditions.field(
                model, model.locate(tau, times[2]), z, theta, guess
            )
            if not method.linearised:
                return true(y[:size], theta)
            # Near the answer, the stored curve would only blur a corner of the control.
            close = state.nominal.residual[0] < 1e-4
            about = jnp.where(close, jax.lax.stop_gradient(y[:size]), known[:size])
            parts = jax.jvp(true, (about, stored.theta), (y[:size] - about, change[size:]))
            return jax.tree.map(jnp.add, *parts)

        def advance(y: Array, span: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
            following, _, decision = stepping.step_with(method.solver, field, *span, y)
            return following, (y, decision)

        y = jnp.where(restarts, jnp.pad(z[0] + change[:size], (0, spec.p + 1)), y)
        return jax.lax.scan(advance, y, (times, jnp.diff(times, append=times[-1])))

    inputs = begins, spread(state.edges, NODES), stored.z, state.nominal.decisions
    return jax.lax.scan(across, jnp.zeros(size + spec.p + 1), inputs)[1]


def _segments(method: Scheme, intervals: int) -> np.ndarray:
    """The segment of each interval."""
    return np.arange(intervals) * min(method.segments, intervals) // intervals


def _totalled(ends: Array, size: int) -> Array:
    """y at the end of the path, from y at the end of each segment."""
    return join([ends[-1, :size], jnp.sum(ends[:, size:], axis=0)])


def _linearised(method: Scheme, model: PhaseModel, state: State, stored: Unknowns) -> Nominal:
    spec, size = model.spec, 2 * model.spec.n
    segment = _segments(method, len(stored.z))
    begins, finishes = np.diff(segment, prepend=-1) > 0, np.diff(segment, append=len(segment)) > 0

    def integrated(change: Array) -> tuple[Array, tuple[Array, Array]]:
        y, decisions = _integrate(method, model, state, stored, begins, change)
        return y, (y, decisions)

    tangents, (y, decisions) = jax.jacfwd(integrated, has_aux=True)(jnp.zeros(size + spec.p))
    count = segment[-1] + 1

    def by_segment(flat: Array) -> Array:
        starts = flat[: count * size].reshape(count, size)
        return jnp.hstack(
            [starts, jnp.tile(flat[count * size : count * size + spec.p], (count, 1))]
        )

    def residuals(flat: Array) -> tuple[Array, Array]:
        changes = by_segment(flat)
        starts = stored.z[begins, 0] + changes[:, :size]
        ends = y[finishes, -1] + jnp.einsum("sij,sj->si", tangents[finishes, -1], changes)
        theta = stored.theta + changes[0, size:]
        prices = stored.prices + flat[count * size + spec.p :]
        at_ends = conditions.boundary(model, starts[0], _totalled(ends, size), theta, prices)
        return (join([ends[:-1, :size] - starts[1:], at_ends]),) * 2

    matrix, misses = jax.jacfwd(residuals, has_aux=True)(
        jnp.zeros(count * size + spec.p + spec.rows.size)
    )
    flat = -jnp.linalg.solve(matrix, misses)
    changes, drift = by_segment(flat), y[..., :size] - stored.z
    correction = Unknowns(
        drift + jnp.einsum("knij,kj->kni", tangents[:, :, :size], changes[segment]),
        changes[0, size:],
        flat[count * size + spec.p :],
    )
    residual = jnp.maximum(largest(misses), largest(drift) * method.linearised) + 0 * jnp.sum(y)
    return Nominal(stored, y, decisions, correction, jnp.stack([residual, jnp.linalg.norm(flat)]))


def _cost(method: Scheme, model: PhaseModel, nominal: Nominal) -> tuple[Array, Array]:
    y, theta = nominal.y, nominal.unknowns.theta
    return y[:, -1, -1] - y[:, 0, -1], model.end_cost(
        model.locate(jnp.ones(())), y[-1, -1, : model.spec.n], theta
    )


def step(method: Scheme, model: PhaseModel, state: State, tol: Array) -> tuple[State, Array]:
    """Try the damped correction. It stands if it lowers the residual or the next correction."""
    before, length = state.nominal, state.length
    moved = jax.tree.map(
        lambda value, change: value + length * change, before.unknowns, before.correction
    )
    trial = _linearised(method, model, state, moved)
    better = jnp.any(trial.residual < (1 - 0.01 * length) * before.residual)
    better &= trial.residual[0] < 100 * before.residual[0]
    accept = (length == 0) | (better & jnp.all(jnp.isfinite(trial.residual)))
    nominal = select(accept, trial, before)
    residual, (spent, end_cost) = nominal.residual[0], _cost(method, model, nominal)
    # No step may move the path by more than its scale.
    longest = jnp.minimum(
        1,
        jnp.maximum(1, largest(nominal.unknowns.z))
        / largest(nominal.correction.z[..., : model.spec.n]),
    )
    full = (length == 0) & (residual < jnp.inf)
    following = jnp.where(
        full, 1.0, jnp.where(accept, jnp.minimum(longest, 4 * length), length / 3)
    )
    fine = jnp.maximum(jnp.minimum(1e-3 * tol, 1e-9), 1e3 * epsilon())
    status = first_true(
        (
            (residual <= fine) | ((residual <= 0.03 * tol) & (residual > 0.5 * before.residual[0])),
            Status.SUCCESS,
        ),
        (~jnp.isfinite(residual), Status.NOT_FINITE),
        (~jnp.isfinite(nominal.residual[1]), Status.UNCONTROLLABLE),
        (following < 1e-6, Status.STALLED),
        otherwise=Status.RUNNING,
    )
    record = [
        (jnp.sum(spent) + end_cost) * model.cost_scale,
        residual,
        nominal.residual[1],
        length * accept,
    ]
    return State(nominal, following, state.edges, status), jnp.stack(record)


def report(method: Scheme, model: PhaseModel, state: State) -> Report:
    spec, n, edges, nominal = model.spec, model.spec.n, state.edges, state.nominal
    y, (_, theta, prices) = nominal.y, nominal.unknowns
    u, of_rows, slope = jnp.split(nominal.decisions, [spec.m, spec.m + spec.rows.size], axis=-1)
    finishes = np.diff(_segments(method, len(y)), append=len(y)) > 0
    of_x, of_theta, _ = conditions.end_multipliers(
        model, _totalled(y[finishes, -1], 2 * n), theta, prices
    )
    lo, hi = model.bounds.along
    on_bound = (u <= lo[spec.u]) | (u >= hi[spec.u])
    blank = lambda count: jnp.zeros((*u.shape[:2], count))
    along = jnp.concatenate(
        [blank(n), jnp.where(on_bound, slope, 0), blank(spec.p), of_rows], axis=-1
    )
    spent, end_cost = _cost(method, model, nominal)
    path = Trajectory(
        x=Curve.through(edges, NODES, y[..., :n]),
        u=Curve(
            edges, jnp.clip(Curve.through(edges, NODES, u).coefficients, lo[spec.u], hi[spec.u])
        ),
        theta=theta,
        costate=Curve.through(edges, NODES, y[..., n : 2 * n]),
        first=join([y[0, 0, n : 2 * n], jnp.zeros(spec.m), of_theta, jnp.zeros(spec.rows.size)]),
        along=Curve.through(edges, NODES, along),
        last=join([of_x, jnp.zeros(spec.m + spec.p), prices]),
        spent=spent,
        end_cost=end_cost,
    )
    # Inequalities along the path had no part in the conditions, so they must hold of themselves.
    columns = lambda point, x, u: join([x, u, theta, model.rows(point, x, u, theta)])
    points = model.locate(spread(edges, NODES[1:]), spread(edges, NODES[2:3]))
    seen = jax.vmap(jax.vmap(columns))(points, y[:, 1:, :n], u[:, 1:])
    outside = largest(finite(seen - jnp.clip(seen, lo, hi)), (0, 1)) * np.isin(
        np.arange(spec.columns), spec.path_columns
    )
    status = first_true((largest(outside) > 1e-6, Status.ACTIVE_LIMIT), otherwise=Status.SUCCESS)

    def hamiltonian(point: Point, y: Array, u: Array) -> Array:
        return model.hamiltonian(point, y[:n], u, theta, y[n : 2 * n])[None]

    points = model.locate(spread(edges, NODES), spread(edges, NODES[2:3]))
    values = jax.vmap(jax.vmap(hamiltonian))(points, y, u)
    return Report(path, outside, {}, status, Curve.through(edges, NODES, values))
