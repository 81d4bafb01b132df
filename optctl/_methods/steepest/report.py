"""From the last state of the descent to a trajectory and its influence functions."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from optctl._engine.arrays import Array, join
from optctl._methods.steepest.functionals import Influence, end_multipliers, selector
from optctl._methods.steepest.judgement import GRAZING
from optctl._methods.steepest.metric import MASS
from optctl._methods.steepest.state import State, flat, unflat, violation
from optctl._model.phase import PhaseModel
from optctl._model.trajectory import Trajectory
from optctl._numerics.curve import Curve, bernstein, blend
from optctl._numerics.dense import vecmat
from optctl._numerics.radau import RADAU

_ON_THE_STOP = 1e-2  # of the scale of the stopping condition


def _as_density(edges: Array, masses: Array) -> Array:
    return blend(np.linalg.inv(MASS), masses) / jnp.diff(edges)[:, None, None]


def _theta(model: PhaseModel, state: State) -> Array:
    """With the duration that the path took to its stop, if it has one."""
    spec, theta = model.spec, unflat(model, state.nominal.choice).theta
    is_duration = spec.until & (np.arange(spec.p) == spec.design.size)
    return theta * jnp.where(is_duration, state.nominal.measured.tau, 1)


def trajectory(model: PhaseModel, state: State) -> Trajectory:
    spec, edges, count = model.spec, state.edges, len(state.edges) - 1
    choice, measured, influence, active, *_ = state.nominal
    prices = join([1.0, -active.multipliers])
    pressure = unflat(model, ~active.subspace.free * vecmat(prices, flat(influence.gradients)))
    held = (measured.multipliers @ selector(model, spec.held_columns)).reshape(count, 3, -1)
    along = Curve.through(edges, RADAU.nodes, held).coefficients
    along += _as_density(edges, pressure.u) @ np.eye(spec.columns)[spec.u]
    left, inner = measured.states[:-1:3, None], measured.states[1:].reshape(count, 3, -1)
    return Trajectory(
        x=Curve.through(edges, RADAU.support, jnp.concatenate([left, inner], axis=1)),
        u=Curve(edges, unflat(model, choice).u),
        theta=_theta(model, state),
        costate=Curve.through(edges, RADAU.support, vecmat(prices, influence.adjoints)),
        first=join([pressure.x0, jnp.zeros(spec.m), pressure.theta, jnp.zeros(spec.rows.size)]),
        along=Curve(edges, along),
        last=end_multipliers(model, influence, active),
        spent=jnp.diff(join([0.0, measured.running[2::3]])),
        end_cost=measured.end_cost,
    )


def violations(model: PhaseModel, state: State) -> Array:
    spec, measured = model.spec, state.nominal.measured
    at_end = vecmat(jnp.abs(violation(model, measured.values)), selector(model, spec.end_columns))
    return at_end + vecmat(measured.path_error, selector(model, spec.held_columns))


def _through_the_stop(model: PhaseModel, state: State) -> tuple[Influence, Array]:
    """For a path that ends at its root, if this one does (Bryson and Denham's equation 51)."""
    measured, influence = state.nominal.measured, state.nominal.influence
    if state.guide is None or not model.spec.until or len(model.segments.knots) > 2:
        return influence, state.to_event
    ends_there = (jnp.abs(measured.values[-1]) < _ON_THE_STOP) & (
        jnp.abs(measured.steepness) > GRAZING
    )
    shares = join([influence.rates[:-1], influence.rates[-1] + 1]) / influence.rates[-1]
    shares = jnp.where(ends_there, shares, 0)
    gradients = jax.tree.map(
        lambda rows: rows - jnp.tensordot(shares, rows[-1], 0), influence.gradients
    )
    adjoints = influence.adjoints - shares[:, None] * influence.adjoints[..., -1:, :]
    return influence._replace(gradients=gradients, adjoints=adjoints), ends_there


def influence_functions(model: PhaseModel, state: State, direction: Callable) -> dict[str, Array]:
    """Those of the cost and the end conditions, and their matrix I, in the user's units."""
    spec, scale, (influence, to_event) = model.spec, model.scale, _through_the_stop(model, state)
    duration = model.duration(_theta(model, state))
    units = join([model.cost_scale, selector(model, spec.end_columns) @ scale])
    if spec.until:
        units = join([units[:-1], jnp.where(to_event, duration, units[-1])])
    units, adjoints = units[:, None], influence.adjoints
    by_control = jax.vmap(_as_density, (None, 0))(state.edges, influence.gradients.u)
    to_coefficients = np.linalg.inv(bernstein(3, RADAU.support))
    by_state = blend(to_coefficients, adjoints.reshape(len(adjoints), 4, -1))

    free_start = jnp.diff(model.bounds.first[:, spec.x], axis=0)[0] > 0
    movable = unflat(model, jnp.ones_like(state.trial))._replace(x0=free_start)
    gradients = flat(influence.gradients) * flat(movable)
    return {
        "_influence of x": by_state.reshape(adjoints.shape) * units / scale[spec.x],
        "_influence of u": by_control.transpose(1, 2, 0, 3) * units / (scale[spec.u] * duration),
        "_influence of theta": influence.gradients.theta * units / scale[spec.theta],
        "I": units * (gradients @ jax.vmap(direction)(gradients).T) * units.T,
    }
