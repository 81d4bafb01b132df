"""One step in the metric of the second variation: plan it, fly it, and sweep back along it.

The end conditions join the path limits in a penalty that is shifted by multipliers, so that a
step which cannot meet them all gives up the dearest first.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from optctl._engine import control
from optctl._engine.arrays import Array, epsilon, finite, largest, select
from optctl._methods.steepest import functionals
from optctl._methods.steepest.curvature import Plan, Variation, shortfall
from optctl._methods.steepest.descent import Descent
from optctl._methods.steepest.functionals import Measured, Penalty
from optctl._methods.steepest.judgement import (
    MAX_PENALTY,
    SLOPE_SHARE,
    Outlook,
    allowed_misses,
    next_length,
)
from optctl._methods.steepest.projection import Active, Linear, pressed
from optctl._methods.steepest.state import FIRST_WEIGHTS, Guide, State, violation
from optctl._methods.steepest.sweep import Feedback, Rollout
from optctl._numerics.dense import vecmat
from optctl._numerics.radau import RADAU

_MOST_TRIALS = 6  # in one step, each shorter than the last
_ENOUGH = 1e-4  # of the predicted gain, for a trial to stand
_POOR = 0.3  # of that gain; after two such trials, the feedback is turned off, or on again
_CUT = 0.8  # of the most that was allowed: a step this long was cut short
_UNDAMPED = 1e-2  # a step with less damping, and not cut, shows all that is left to gain
_SAFETY = 3.0  # on that

# The multipliers follow once a step gains less than their error is worth. Of that worth only a
# share counts after a cut step, and far from the limits, where an estimate says little.
_CUT_SHARE, _NEAR, _FAR_SHARE = 0.1, 0.01, 0.01
# A weight grows if its error fell too slowly, although the steps gained only a small share of it.
_SLOW, _SMALL_SHARE, _GROWTH = 0.5, 0.1, 4.0
_ASTRAY = 0.03  # of a scale: it grows too if a step meant to leave the end conditions by more
_MOST_ASTRAY_WEIGHT = 1e3
_EASING = 2.0  # of a weight whose limits are met, when it cuts the steps short


class _Tried(NamedTuple):
    state: State
    plan: Plan
    choice: Array
    rollout: Rollout
    measured: Measured
    promised: Array
    is_cut: Array
    accepted: Array


def _guide(state: State) -> Guide:
    assert state.guide is not None
    return state.guide


def _end_room(descent: Descent, state: State, values: Array) -> Array:
    multipliers, weight = _guide(state).ends
    return functionals.end_limits(descent.model) - values[1:] + multipliers / weight


def _estimates(descent: Descent, state: State, values: Array) -> Array:
    """Of the multipliers of the end conditions: the force of their penalty."""
    return _guide(state).ends.weight * shortfall(_end_room(descent, state, values))


def _merit(descent: Descent, state: State, values: Array) -> Array:
    squares = jnp.sum(_estimates(descent, state, values) ** 2)
    return values[0] + squares / (2 * _guide(state).ends.weight)


def _linear(descent: Descent, state: State) -> Linear:
    choice, measured, influence, *_ = state.nominal
    linear = descent.linear(state, choice, measured.values, influence)
    return linear._replace(end_room=_end_room(descent, state, measured.values))


def _searched(descent: Descent, state: State) -> _Tried:
    """The first trial that gains, or the last of those that did not."""
    model, nominal, fresh = descent.model, state.nominal, state.fresh
    variation, before = Variation.of(model, state, _linear(descent, state)), nominal.measured.values
    merit, time_change = _merit(descent, state, before), descent.method.max_time_change
    noise = 100 * epsilon() * (1 + jnp.abs(merit))

    def tried(both: tuple[State, Plan]) -> _Tried:
        state, plan = both[0], variation.planned(both[0].dP, both[1], time_change, ~fresh)
        guide = _guide(state)
        feedback = plan.feedback._replace(gains=guide.feeds_back * plan.feedback.gains)
        state, choice, rollout = descent.integrated(state._replace(trial=plan.change), feedback)
        measured = descent.measure(state, choice, rollout)
        promised = merit - _merit(descent, state, before + plan.predicted)
        gained = merit - _merit(descent, state, measured.values)
        ratio = finite((gained + noise) / (jnp.abs(promised) + noise), -1e9)
        dP = jnp.where(fresh, state.dP, next_length(state.dP, finite(plan.length, state.dP), ratio))
        verdict = promised, plan.excess > _CUT, fresh | (ratio > _ENOUGH)
        # On a mesh too coarse for the dynamics the expected path is wrong, and feedback misleads.
        poor = jnp.where(fresh | (ratio > _POOR), 0, guide.poor_trials + 1)
        guide = guide._replace(feeds_back=guide.feeds_back ^ (poor == 2), poor_trials=poor % 2)
        return _Tried(state._replace(dP=dP, guide=guide), plan, choice, rollout, measured, *verdict)

    zero = jnp.zeros(())
    expected = nominal.measured.states[:-1:3]
    still = Feedback(jnp.zeros((len(expected), 3 * model.spec.m, model.spec.n)), expected)
    plan = Plan(0 * state.trial, still, 0 * state.predicted, zero, zero, _guide(state).damping)
    attempt, blank = control.with_placeholder(tried, (state, plan))
    return jax.lax.while_loop(
        lambda carry: ~carry[1].accepted & (carry[0] < _MOST_TRIALS),
        lambda carry: (carry[0] + 1, attempt(carry[1][:2])),
        (0, blank._replace(state=state, plan=plan)),
    )[1]


def _followed(descent: Descent, tried: _Tried) -> State:
    """With the next multipliers and weights of the two penalties: on the ends and on the path."""
    state, measured, guide = tried.state, tried.measured, _guide(tried.state)
    estimates = _estimates(descent, state, measured.values)
    weights = jnp.stack([guide.ends.weight, state.penalty.weight])
    errors = jnp.stack(
        [largest(estimates - guide.ends.multipliers) / weights[0], largest(measured.path_error)]
    )
    spans = (jnp.diff(state.edges)[:, None] * RADAU.weights).ravel()
    moves = jnp.sum((measured.multipliers - state.penalty.multipliers) ** 2, axis=1)
    worths = jnp.stack([weights[0] * errors[0] ** 2, spans @ moves / weights[1]])

    share = jnp.where(tried.is_cut, _CUT_SHARE, 1) * jnp.clip(_NEAR / errors.max(), _FAR_SHARE, 1)
    is_due = tried.accepted & ~state.fresh & (tried.promised < share * worths.max())
    is_met = errors < jnp.stack(allowed_misses(descent.tol))
    is_slow = (errors > _SLOW * guide.errors) & (jnp.abs(tried.promised) < _SMALL_SHARE * worths)
    grown = jnp.where(is_slow & ~is_met, jnp.minimum(_GROWTH * weights, MAX_PENALTY), weights)
    is_stiff = tried.accepted & tried.is_cut & is_met
    eased = jnp.where(is_stiff, jnp.maximum(weights / _EASING, FIRST_WEIGHTS), weights)
    weights = jnp.where(is_due, grown, eased)
    values = state.nominal.measured.values
    before, planned = (
        largest(violation(descent.model, values + k)) for k in (0, tried.plan.predicted)
    )
    strays = tried.accepted & ~state.fresh & (planned > jnp.maximum(before, _ASTRAY))
    weights *= jnp.where(strays & (np.arange(2) == 0) & (weights < _MOST_ASTRAY_WEIGHT), _GROWTH, 1)
    at_ends, along, last_errors = select(
        is_due,
        (estimates, measured.multipliers, errors),
        (guide.ends.multipliers, state.penalty.multipliers, guide.errors),
    )
    guide = guide._replace(
        ends=Penalty(at_ends, weights[0]), errors=last_errors, damping=tried.plan.damping
    )
    return state._replace(guide=guide, penalty=Penalty(along, weights[1]))


def step(descent: Descent, state: State) -> tuple[State, Array]:
    model, previous, tried = descent.model, state.nominal, _searched(descent, state)
    state, plan = _followed(descent, tried), tried.plan
    measured, influence = descent.influence(state, tried.choice, tried.rollout)
    found = previous._replace(choice=tried.choice, measured=measured, influence=influence)
    state = state._replace(nominal=select(tried.accepted, found, previous))

    linear, missed = _linear(descent, state), violation(model, state.nominal.measured.values)
    multipliers = _estimates(descent, state, state.nominal.measured.values)
    free = pressed(linear, multipliers) == 0
    nominal = state.nominal._replace(
        active=Active(previous.active.subspace._replace(free=free), -missed, multipliers),
        projected=free * (linear.gradient - vecmat(multipliers, linear.jacobian)),
    )
    state, missed = state._replace(nominal=nominal), jnp.linalg.norm(missed)
    hope = missed * (_guide(state).ends.weight < MAX_PENALTY)
    is_newton = ~state.fresh & ~tried.is_cut & (plan.damping < _UNDAMPED)
    remaining, slope = _SAFETY * jnp.abs(tried.promised), descent.slope(state)
    optimality = jnp.where(is_newton, remaining, jnp.maximum(remaining, SLOPE_SHARE * slope))
    outlook = Outlook(missed, hope, remaining, slope, optimality)
    change = jnp.stack([plan.predicted[0], tried.measured.values[0] - previous.measured.values[0]])
    return descent.closed(state, outlook, tried.rollout, tried.accepted, plan.length, change)
