"""The decisions of the descent: whether a trial stands, how far to go next, and when to stop."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from optctl._engine.arrays import Array, epsilon, finite, first_true, largest, select
from optctl._errors import Status
from optctl._methods.steepest.functionals import Penalty
from optctl._methods.steepest.state import State, violation
from optctl._model.phase import PhaseModel, cost_size

_MAX_RESTORATIONS = 2
_MAX_REVIVALS = 5
MAX_PENALTY = 1e8
# A learnt curvature may hide much of what is left to gain. The slope gives a second opinion.
_REMAINING_SAFETY, SLOPE_SHARE = 30.0, 0.1
# Below this rate the stopping condition is grazed, and its root is no longer a smooth function.
GRAZING = 0.05


def _merit(model: PhaseModel, state: State, values: Array) -> Array:
    """The augmented Lagrangian, which is not put off by a second-order drift of the ends."""
    multipliers = state.nominal.active.multipliers
    multipliers /= jnp.maximum(1, largest(multipliers) / 1e3)
    lagrangian = values[0] - jnp.sum(multipliers * values[1:])
    return lagrangian + state.price * jnp.sum(violation(model, values) ** 2)


class Verdict(NamedTuple):
    ratio: Array  # of the gain in merit to the gain that was predicted
    drift: Array  # of the active end conditions, from their prediction
    restore: Array  # the end conditions alone spoilt the trial: restore them and integrate it again
    accept: Array


def judged(model: PhaseModel, state: State, values: Array, tol: Array, corrects: bool) -> Verdict:
    """`values` are those of the trial. With `corrects`, even a good one has its drift restored."""
    before = state.nominal.measured.values
    expected, merit = before + state.predicted, _merit(model, state, before)
    noise = 100 * epsilon() * (1 + jnp.abs(merit))
    promised, gained = merit - _merit(model, state, expected), merit - _merit(model, state, values)
    ratio = finite((gained + noise) / (jnp.abs(promised) + noise), -1e9)

    drift = (values[1:] - expected[1:]) * state.nominal.active.subspace.active
    spoilt = state.price * jnp.sum(violation(model, values) ** 2 - violation(model, expected) ** 2)
    restore = (ratio < 0.3) & (spoilt > 0.3 * promised)
    restore &= ratio * promised + spoilt > 0.1 * promised
    if corrects:
        noticeable = jnp.maximum(tol, 0.1 * largest(violation(model, before)))
        restore |= (ratio > 0) & (largest(drift) > noticeable)
    restore &= ~state.fresh & (state.counts.restorations < _MAX_RESTORATIONS)
    return Verdict(ratio, drift, restore, state.fresh | ((ratio > 1e-4) & ~restore))


def next_length(dP: Array, length: Array, ratio: Array) -> Array:
    """After a poor step, go where a parabola through it has its least value, as Kelley does."""
    shorter = jnp.clip(0.5 / (1 - ratio), 0.2, 0.6) * jnp.minimum(length, dP)
    longer = jnp.maximum(dP, jnp.where(ratio > 0.45, 2, 1) * length)
    return jnp.where(ratio > 0.15, longer, shorter)


class Outlook(NamedTuple):
    """How far the nominal path is from the answer."""

    missed: Array  # the violation of the end conditions
    gained: Array  # what the next trial should take off that
    remaining: Array  # the fall in cost that is thought to remain
    slope: Array  # of the cost, along the steepest descent
    optimality: Array  # what those two are worth in cost

    @classmethod
    def of(
        cls, model: PhaseModel, state: State, predicted: Array, remaining: Array, slope: Array
    ) -> "Outlook":
        values = state.nominal.measured.values
        missed = jnp.linalg.norm(violation(model, values))
        gained = missed - jnp.linalg.norm(violation(model, values + predicted))
        optimality = jnp.maximum(_REMAINING_SAFETY * remaining, SLOPE_SHARE * slope)
        return cls(missed, gained, remaining, slope, optimality)


def next_price(model: PhaseModel, state: State, predicted: Array, outlook: Outlook) -> Array:
    """The price of a violation at which the next trial promises a gain in merit."""
    values, missed, gained = state.nominal.measured.values, outlook.missed, outlook.gained
    unpriced = state._replace(price=jnp.zeros(()))
    rise = _merit(model, unpriced, values + predicted) - _merit(model, unpriced, values)
    restoring = gained > 1e-3 * jnp.minimum(missed, state.dP)
    needed = jnp.where(restoring, 2 * rise / (gained * (2 * missed - gained)), 0)
    least = 10 * (1 + jnp.minimum(largest(state.nominal.active.multipliers), 1e3))
    return jnp.maximum(jnp.maximum(needed, least), 0.5 * state.price)


def allowed_misses(tol: Array) -> tuple[Array, Array]:
    """Of the end conditions, and of the limits along the path."""
    return jnp.minimum(tol, 1e4 * epsilon() + 1e-6) / 3, jnp.minimum(1e-4, 10 * tol) / 4


def concluded(
    model: PhaseModel, state: State, outlook: Outlook, accepted: Array, tol: Array
) -> State:
    """The state with its status. A new penalty, a lost stop or a revival starts it afresh."""
    nominal, penalty, counts = state.nominal, state.penalty, state.counts
    measured, (missed, gained, remaining, slope, optimality) = nominal.measured, outlook
    allowed, path_error = tol * cost_size(measured.values[0]), largest(measured.path_error)
    bought = jnp.abs(jnp.sum(nominal.active.multipliers * nominal.active.wanted))
    at_ends, along = allowed_misses(tol)
    met = (missed <= at_ends) & (bought <= allowed / 3)
    path_met = (path_error <= along) & (measured.path_gain <= allowed / 3)
    calm = jnp.where(met & (optimality <= allowed), counts.calm + accepted, 0)
    nearer = met | (gained > 1e-4 * missed)
    in_vain = jnp.where(accepted & nearer, 0, counts.in_vain + accepted)
    collapsed = state.dP < 10 * epsilon() ** 0.75
    settled = (calm >= 2) | (met & (optimality <= 1e-3 * allowed))
    settled |= collapsed & met & (remaining <= allowed)

    # The penalty's multipliers follow once the cost has settled to within their own error.
    update = accepted & ~path_met & (missed <= jnp.maximum(0.1 * path_error, tol))
    update &= settled | (~state.fresh & (optimality <= 1e-2 * penalty.weight * path_error**2))
    growth = jnp.where(path_error > 0.5 * state.path_error, 4, 1)
    updated = Penalty(measured.multipliers, jnp.minimum(growth * penalty.weight, MAX_PENALTY))
    steer = state.to_event & ((counts.misses > 1) | (jnp.abs(measured.steepness) < GRAZING))
    # What the last steps taught may be what blocks the next, so forget it before giving up.
    revive = collapsed & ~update & ~steer & (counts.revivals < _MAX_REVIVALS)
    collapsed &= ~revive
    update |= revive & ~path_met
    forgotten = jax.tree.map(jnp.zeros_like, state.memory)._replace(curvature=jnp.full((), 1e-2))

    hopeless = ~met & (missed > tol) & ((in_vain > 30) | collapsed)
    off_stop = model.spec.until & (largest(violation(model, measured.values)[-1:]) > 0.3 * missed)
    unyielding = path_error > jnp.maximum(0.9 * state.path_error, 1e-4)
    status = first_true(
        (~jnp.isfinite(jnp.sum(measured.values) + slope), Status.NOT_FINITE),
        (settled & path_met, Status.SUCCESS),
        ((largest(nominal.choice) > 1e10) | (met & (measured.values[0] < -1e11)), Status.UNBOUNDED),
        (hopeless & off_stop, Status.STOP_NOT_REACHED),
        (hopeless, Status.UNCONTROLLABLE),
        (update & (penalty.weight >= MAX_PENALTY) & unyielding, Status.INFEASIBLE),
        (collapsed & ~update & ~steer, Status.STALLED),
        otherwise=Status.RUNNING,
    )
    anew = update | steer | revive
    return state._replace(
        trial=jnp.where(anew, 0, state.trial),
        dP=jnp.where(anew, jnp.maximum(state.dP, jnp.where(revive, 0.05, 1e-3)), state.dP),
        price=jnp.where(revive, 1.0, state.price),
        memory=select(revive, forgotten, state.memory),
        penalty=select(update, updated, penalty),
        path_error=jnp.where(update, path_error, state.path_error),
        to_event=state.to_event & ~steer,
        fresh=anew,
        counts=counts._replace(
            calm=calm * ~anew, in_vain=in_vain, revivals=counts.revivals + revive
        ),
        status=status,
    )
