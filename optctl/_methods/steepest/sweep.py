"""The state forward and the influence functions backward, on the same adaptive steps.

The integrated vector `y` is the state and then the running cost. Every Radau point of the mesh
ends a step. The backward sweep is the adjoint of the steps that were taken, so it gives the exact
derivative of what the forward sweep computed.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from diffrax import AbstractSolver

from optctl._engine.arrays import Array, epsilon, finite, join, largest
from optctl._model.phase import PhaseModel
from optctl._numerics import stepping
from optctl._numerics.curve import bernstein, spread
from optctl._numerics.dense import matvec
from optctl._numerics.radau import RADAU

# A path is followed for this many times its duration, in search of the stopping condition.
HORIZON = 4.0
_GENTLE = 0.5  # gains that change less over an interval stay stable if they act a little late


class Choice(NamedTuple):
    """All that the method chooses."""

    u: Array  # (intervals, 3, m), the Bernstein coefficients
    theta: Array
    x0: Array


class Rollout(NamedTuple):
    points: Array  # y at the Radau points; any after the stop are not reached
    end: Array  # y at the stop
    tau: Array  # of the stop
    reached: Array  # the number of points before it
    hit: Array  # whether the stopping condition was met
    tape: Array  # of each step: its start, width and next point, whether it ends there, and y
    steps: Array
    u: Array  # the coefficients that were flown


class Feedback(NamedTuple):
    """At the start of each interval, its controls answer the state's miss of what was expected."""

    gains: Array  # (intervals, 3 * m, n)
    expected: Array

    def answer(self, interval: Array, x: Array, last: Array) -> Array:
        """A gentle one goes on from the `last`, so that it puts no step into the control."""
        gains = self.gains[interval].reshape(3, len(last), -1)
        answer = matvec(gains, self.expected[interval] - x)
        is_gentle = largest(gains[2] - gains[0], 1) < _GENTLE * largest(gains[0], 1)
        return jnp.concatenate([jnp.where(is_gentle, last, answer[0])[None], answer[1:]])


def rate(model: PhaseModel, edges: Array, interval: Array, u: Array, theta: Array) -> Callable:
    """The right-hand side on one interval. Past the end of the mesh the control is held."""
    left, right = edges[interval], edges[interval + 1]

    def flow(tau: Array, y: Array) -> Array:
        weights = bernstein(2, jnp.minimum((tau - left) / (right - left), 1))
        point = model.locate(tau, (left + right) / 2)
        return model.flow(point, y[:-1], jnp.sum(weights[:, None] * u, axis=0), theta)

    return flow


class _Stepping(NamedTuple):
    rollout: Rollout
    width: Array
    stop: Array  # the stopping condition, and the direction of its crossing once that is armed
    trials: Array


def forward(
    model: PhaseModel,
    solver: AbstractSolver,
    edges: Array,
    choice: Choice,
    to_event: Array,
    tol: Array,
    capacity: int,
    feedback: Feedback | None = None,
) -> Rollout:
    """With `to_event`, the path ends at the root of the stopping condition instead of at 1."""
    count = 3 * (len(edges) - 1)
    stops = join([spread(edges, RADAU.nodes), HORIZON])
    at_root, limits = epsilon() ** 0.5, model.bounds.along[:, model.spec.u]
    exponent = -1 / (solver.order(None) or 1)
    condition = lambda tau, y: model.stop_value(model.locate(tau), y[:-1], choice.theta)

    def armed(value: Array, direction: Array) -> Array:
        near_side = (jnp.abs(value) > 10 * at_root) & (value * model.direction <= 0)
        return jnp.stack(
            [value, jnp.where((direction == 0) & near_side, -jnp.sign(value), direction)]
        )

    def attempt(progress: _Stepping) -> _Stepping:
        rollout, stop, hit = progress.rollout, progress.stop, jnp.array(False)
        tau, y, index = rollout.tau, rollout.end, rollout.reached
        interval = jnp.minimum(index, count - 1) // 3
        lands = progress.width >= stops[index] - tau
        width = jnp.where(lands, stops[index] - tau, progress.width)
        flow = rate(model, edges, interval, rollout.u[interval], choice.theta)
        following, error = stepping.step(solver, flow, tau, width, y)
        excess = finite(jnp.sum(jnp.abs(error) / (1 + jnp.abs(following))) / tol, 1e9)
        accept = excess <= 1
        proposal = width * jnp.clip(0.8 * (excess + 1e-30) ** exponent, 0.2, 5)
        proposal = jnp.where(accept & lands, jnp.maximum(proposal, progress.width), proposal)
        if model.spec.until:
            value = condition(tau + width, following)
            watching = to_event & accept & (stop[1] != 0)
            hit = watching & (jnp.abs(value) <= at_root)
            # A step across the root is tried again, as far as the secant says that the root lies.
            across = watching & ~hit & (stop[1] * value > 0)
            proposal = jnp.where(across, width * stop[0] / (stop[0] - value), proposal)
            accept &= ~across
            stop = jnp.where(accept, armed(value, stop[1]), stop)
        u = rollout.u
        if feedback is not None:
            ahead = jnp.minimum(interval + 1, len(u) - 1)
            added = u[interval, 2] - jnp.asarray(choice.u)[interval, 2]
            amended = jnp.clip(u[ahead] + feedback.answer(ahead, following[:-1], added), *limits)
            enters = accept & lands & ~hit & (index + 1 == 3 * ahead)
            u = jax.lax.dynamic_update_index_in_dim(
                u, jnp.where(enters, amended, u[ahead]), ahead, 0
            )
        row = join([tau, width, index, lands & ~hit, y])
        rollout = Rollout(
            points=jax.lax.dynamic_update_index_in_dim(rollout.points, following, index, 0),
            end=jnp.where(accept, following, y),
            tau=jnp.where(accept, jnp.where(lands, stops[index], tau + width), tau),
            reached=index + (accept & lands & ~hit),
            hit=hit,
            tape=jax.lax.dynamic_update_index_in_dim(rollout.tape, row, rollout.steps, 0),
            steps=rollout.steps + accept,
            u=u,
        )
        return _Stepping(rollout, proposal, stop, progress.trials + 1)

    def under_way(progress: _Stepping) -> Array:
        rollout = progress.rollout
        alive = (
            (rollout.steps < capacity)
            & (progress.trials < 2 * capacity)
            & (progress.width > epsilon() ** 2)
        )
        return alive & ~rollout.hit & (rollout.reached < count + to_event)

    y, zero = join([choice.x0, 0.0]), jnp.zeros((), int)
    tape, points = jnp.zeros((capacity, len(y) + 4)), jnp.zeros((count + 1, len(y)))
    rollout = Rollout(points, y, jnp.zeros(()), zero, jnp.array(False), tape, zero, choice.u)
    stop = armed(condition(rollout.tau, y), jnp.zeros(())) if model.spec.until else jnp.zeros(2)
    rollout = jax.lax.while_loop(
        under_way, attempt, _Stepping(rollout, stops[0], stop, zero)
    ).rollout
    whole = jnp.where(to_event, rollout.hit, rollout.reached == count) & (
        largest(rollout.end) < 1e12
    )
    return rollout._replace(
        points=rollout.points[:count], end=jnp.where(whole, rollout.end, jnp.nan)
    )


def backward(
    model: PhaseModel,
    solver: AbstractSolver,
    edges: Array,
    choice: Choice,
    rollout: Rollout,
    seeds: Array,
    last: Array,
) -> tuple[Choice, Array]:
    """The gradients of several functionals, and their adjoints just after each point.

    `seeds` (points, functionals, y) holds their derivatives by y at the points, and `last` those
    by y at the stop. The adjoints have one more row in front, for the start.
    """
    count = len(seeds)

    def undo(carry: tuple) -> tuple:
        steps, adjoint, by_control, by_theta, after = carry
        row = rollout.tape[steps - 1]
        index = row[2].astype(int)
        interval = jnp.minimum(index, count - 1) // 3
        lands = (row[3] > 0) & (index < count)
        after = jax.lax.dynamic_update_index_in_dim(
            after, adjoint, jnp.where(lands, index + 1, 0), 0
        )
        adjoint += jnp.where(lands, seeds[index], 0)

        def advance(y: Array, u: Array, theta: Array) -> Array:
            slope = rate(model, edges, interval, u, theta)
            return stepping.step(solver, slope, row[0], row[1], y)[0]

        pull = jax.vjp(advance, row[4:], choice.u[interval], choice.theta)[1]
        adjoint, control, theta = jax.vmap(pull)(adjoint)
        control += by_control[interval]
        by_control = jax.lax.dynamic_update_index_in_dim(by_control, control, interval, 0)
        return steps - 1, adjoint, by_control, by_theta + theta, after

    by_control = jnp.zeros((count // 3, len(last), *choice.u.shape[1:]))
    after = jnp.broadcast_to(last, (count + 1, *last.shape))
    start = rollout.steps, last, by_control, jnp.zeros((len(last), len(choice.theta))), after
    _, adjoint, by_control, by_theta, after = jax.lax.while_loop(lambda c: c[0] > 0, undo, start)
    after = jax.lax.dynamic_update_index_in_dim(after, adjoint, 0, 0)
    return Choice(by_control.swapaxes(0, 1), by_theta, adjoint[:, :-1]), after
