"""The cost and the end conditions of one rollout, and their gradients.

Path limits enter the cost as a penalty on their violation (Fitzgerald 3.9), shifted by multipliers
so that a finite weight meets them exactly.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from diffrax import AbstractSolver

from optctl._engine.arrays import Array, epsilon, finite, join, largest
from optctl._methods.steepest import sweep
from optctl._methods.steepest.projection import Active
from optctl._methods.steepest.sweep import Choice, Rollout
from optctl._model.phase import PhaseModel
from optctl._model.segments import Point
from optctl._numerics.curve import blend, spread
from optctl._numerics.dense import vecmat
from optctl._numerics.radau import RADAU
from optctl._transcription.collocation import MIX, bend_price

_CURVATURE_RANGE = 50.0  # either way from its mean, that the first metric follows


class Penalty(NamedTuple):
    multipliers: Array  # (points, held columns), per unit time
    weight: Array


class Measured(NamedTuple):
    values: Array  # the cost with the penalty, and then the end conditions
    running: Array  # the running cost up to each point
    end_cost: Array
    states: Array  # at the start and at each point
    multipliers: Array  # the penalty's estimate of those of the path limits
    path_error: Array  # by how much each held column misses its limits or complementarity
    path_gain: Array  # what that is worth in cost
    tau: Array  # of the stop
    steepness: Array  # the rate of the stopping condition there


def end_limits(model: PhaseModel) -> Array:
    return model.bounds.last[:, np.array(model.spec.end_columns, int)]


def _stopped(
    model: PhaseModel, edges: Array, choice: Choice, rollout: Rollout, level: Array
) -> tuple[Array, ...]:
    """The stop, moved to first order so that the stopping condition is at `level[0]`.

    `level[1]` moves it on in time.
    Its derivative gives the influence functions of Bryson and Denham's equation 51.
    """
    if not model.spec.until:
        return rollout.end, rollout.tau, jnp.ones(())
    frozen, y = jax.lax.stop_gradient((choice, rollout.end))
    interval = jnp.minimum(rollout.reached // 3, len(edges) - 2)
    flow = sweep.rate(model, edges, interval, frozen.u[interval], frozen.theta)(rollout.tau, y)
    condition = lambda tau, y, theta: model.stop_value(model.locate(tau), y[:-1], theta)
    steepness = jax.jvp(
        condition, (rollout.tau, y, frozen.theta), (jnp.ones(()), flow, 0 * frozen.theta)
    )[1]
    miss = condition(rollout.tau, rollout.end, choice.theta) - level[0]
    shift = level[1] - miss * jnp.where(rollout.hit, 1 / steepness, 0)
    return rollout.end + shift * flow, rollout.tau + shift, steepness


def measure(
    model: PhaseModel,
    edges: Array,
    choice: Choice,
    rollout: Rollout,
    penalty: Penalty,
    level: Array,
) -> tuple[Array, Measured]:
    """First the part of the cost that is spread along the path, then `values` without it."""
    spec, theta = model.spec, choice.theta
    end, tau_end, steepness = _stopped(model, edges, choice, rollout, level)
    tau = spread(edges, RADAU.nodes)
    is_past = jnp.arange(tau.size) >= jnp.minimum(rollout.reached, tau.size - 1)
    y = jnp.where(is_past[:, None], end, rollout.points)
    points = model.locate(jnp.where(is_past, tau_end, tau.ravel()), jnp.repeat(tau[:, 0], 3))
    x, u = y[:, :-1], blend(MIX, choice.u).reshape(tau.size, spec.m)
    weights = (jnp.diff(edges)[:, None] * RADAU.weights).ravel()

    def columns(point: Point, x: Array, u: Array, always: bool = False) -> Array:
        return join([x, u, theta, model.rows(point, x, u, theta, always)])

    held = model.spec.held_columns
    lo, hi = model.bounds.along[:, held]
    along = jax.vmap(columns)(points, x, u)[:, held]
    shifted = along - penalty.multipliers / penalty.weight
    push = jnp.clip(jax.lax.stop_gradient(shifted), lo, hi)
    push = jnp.where(push == shifted, 0, push - shifted)
    spread_cost = (
        jnp.sum(
            weights[:, None] * (push**2 * penalty.weight - penalty.multipliers**2 / penalty.weight)
        )
        / 2
    )
    spread_cost += jnp.sum(bend_price(edges, choice.u)) if spec.whole_path else 0
    whole_path = model.path_terms(points, weights, x, u, theta)

    last = jax.tree.map(lambda a: a[-1], points)
    ends, states = columns(last, x[-1], u[-1], True), jnp.concatenate([choice.x0[None], x])
    if len(model.segments.stops):
        inner = jax.vmap(lambda tau, x: columns(model.locate(tau), x, u[-1], False))(
            edges, states[::3]
        )
        ends = jnp.where(
            model.when < 1, jnp.sum(jnp.where(edges[:, None] == model.when, inner, 0), 0), ends
        )
    ends = (ends + whole_path[1:])[np.array(spec.end_columns, int)]
    if spec.until:
        # Once the root ends the path, what is left to ask is that the control program ends there.
        ends = join([ends[:-1], jnp.where(rollout.hit, tau_end - 1, ends[-1] - level[0])])
    end_cost = model.end_cost(last, x[-1], theta)
    parts = join([spread_cost + whole_path[0], end[-1] + end_cost, ends])
    measured = Measured(
        values=join([parts[0] + parts[1], ends]),
        running=y[:, -1],
        end_cost=end_cost + whole_path[0],
        states=states,
        multipliers=penalty.weight * push,
        path_error=largest(push - penalty.multipliers / penalty.weight, 0),
        path_gain=jnp.abs(
            jnp.sum(weights[:, None] * push * (penalty.weight * push - penalty.multipliers))
        ),
        tau=tau_end,
        steepness=steepness,
    )
    return parts, measured


class Influence(NamedTuple):
    gradients: Choice  # of each of `Measured.values`
    adjoints: Array  # (intervals, 4, values, n), at the left edge and the Radau points
    by_level: Array  # the derivatives by the level of the stopping condition
    rates: Array  # and by flying on past the stop


def influence(
    model: PhaseModel,
    solver: AbstractSolver,
    edges: Array,
    choice: Choice,
    rollout: Rollout,
    penalty: Penalty,
) -> tuple[Measured, Influence]:
    def parts(choice: Choice, points: Array, end: Array, level: Array) -> tuple[Array, Measured]:
        return measure(
            model, edges, choice, rollout._replace(points=points, end=end), penalty, level
        )

    found, measured = jax.jacrev(parts, (0, 1, 2, 3), has_aux=True)(
        choice, rollout.points, rollout.end, jnp.zeros(2)
    )
    spread_seeds = jnp.concatenate([found[1][0, :-1], found[2][:1]])
    direct, seeds, last, by_level = jax.tree.map(
        lambda a: jnp.concatenate([a[:1] + a[1:2], a[2:]]), found
    )
    seeds = seeds.swapaxes(0, 1)
    swept, after = sweep.backward(model, solver, edges, choice, rollout, seeds, last)

    # What is spread along the path acts at the points, but stands for a force between them.
    spread_seeds = spread_seeds[:, None] * (np.arange(len(last)) == 0)[:, None]
    share = np.tile([0.5, 0.5, 1.0], len(edges) - 1)[:, None, None]
    before = (after[1:] + seeds - share * spread_seeds).reshape(-1, 3, *last.shape)
    adjoints = jnp.concatenate([after[:-1:3, None], before], axis=1)[..., :-1]
    return measured, Influence(jax.tree.map(jnp.add, direct, swept), adjoints, *by_level.T)


def control_curvature(
    model: PhaseModel, edges: Array, choice: Choice, states: Array, costates: Array
) -> Array:
    """The size of the Hamiltonian's curvature in each control and at each point, over its mean.

    It is the natural weighting W(t): the descent is slow wherever it is far from uniform.
    """
    m, step = model.spec.m, epsilon() ** 0.25
    lo, hi = model.bounds.along[:, model.spec.u]
    margin = jnp.minimum(step, (hi - lo) / 2)
    offsets = np.array([-1, 0, 1])[:, None, None] * np.eye(m) * margin

    def curvature(tau: Array, x: Array, u: Array, costate: Array) -> Array:
        flow = jax.vmap(lambda u: model.flow(model.locate(tau), x, u, choice.theta))
        flows = flow((jnp.clip(u, lo + margin, hi - margin) + offsets).reshape(3 * m, m)).reshape(
            3, m, -1
        )
        return jnp.abs((flows[0] - 2 * flows[1] + flows[2]) @ join([costate, 1.0]))

    tau, u = spread(edges, RADAU.nodes).ravel(), blend(MIX, choice.u).reshape(-1, m)
    sizes = jax.vmap(curvature)(tau, states[1:], u, costates[:, 1:].reshape(len(tau), -1))
    relative = finite(sizes / ((jnp.diff(edges)[:, None] * RADAU.weights).ravel() @ sizes), 1.0)
    # Softly within the range, since a corner here would be a corner in every step.
    relative = 1 / (1 / (relative + 1 / _CURVATURE_RANGE) + 1 / _CURVATURE_RANGE)
    return jnp.where(model.affine, 1, relative).reshape(-1, 3, m)


def selector(model: PhaseModel, columns: Sequence[int] | np.ndarray) -> np.ndarray:
    return np.eye(model.spec.columns)[np.array(columns, int)]


def end_multipliers(model: PhaseModel, influence: Influence, active: Active) -> Array:
    """By column."""
    last = vecmat(active.multipliers, selector(model, model.spec.end_columns))
    if not model.spec.until:
        return last
    return join([last[:-1], jnp.sum(join([1.0, -active.multipliers]) * influence.by_level)])


def blank(model: PhaseModel, choice: Choice) -> tuple[Measured, Influence]:
    """Zeros, for a path that has not been integrated yet."""
    spec, count, zeros = model.spec, len(choice.u), jnp.zeros
    values, held, zero = 1 + len(spec.end_columns), len(spec.held_columns), zeros(())
    measured = Measured(
        values=zeros(values),
        running=zeros(3 * count),
        end_cost=zero,
        states=zeros((3 * count + 1, spec.n)),
        multipliers=zeros((3 * count, held)),
        path_error=zeros(held),
        path_gain=zero,
        tau=zero,
        steepness=zero,
    )
    gradients = jax.tree.map(lambda part: zeros((values, *part.shape)), choice)
    return measured, Influence(
        gradients, zeros((count, 4, values, spec.n)), zeros(values), zeros(values)
    )
