"""One iteration: judge the iterate, choose the barrier weight, factor, search, and move."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from optctl._canonical.model import Model, cost_size
from optctl._errors import Status
from optctl._methods.interior import newton, program
from optctl._methods.interior.barrier import Constraints, Linearised, signed
from optctl._methods.interior.judgement import (
    PATIENCE,
    RESTORATION_WEIGHT,
    Errors,
    Goal,
    is_converged,
    is_restored,
    status_of,
)
from optctl._methods.interior.program import Derivatives, Values
from optctl._methods.interior.search import Subproblem, Trial, line_search, merits
from optctl._methods.interior.state import FIRST_MU, Iterate, State
from optctl._numerics.arrays import Array, epsilon, largest, select

_MAX_SHIFT = 1e14


def least_give(sides: Constraints) -> Array:
    """The dual regularisation that keeps the Riccati recursion within the working precision.

    The initial conditions come last in it and can be much firmer, which their multipliers need
    when a state starts on its bound.
    """
    return epsilon() ** 0.5 * jnp.where(sides.equality & sides.elastic, 1, epsilon() ** 0.2)


def factor_definite(
    factor: Callable, last: Array, least: Array, go: Array
) -> tuple[newton.Factors, Array]:
    """Factor with the first of a ladder of shifts, from `least`, that gives the right inertia."""
    traced = jax.jit(factor, inline=True)
    likely = jnp.where(last > 0, jnp.maximum(last / 6, 1e-12), 1e-3)

    def attempt(carry: tuple) -> tuple:
        shift = carry[2]
        factors = traced(shift)
        raised = jnp.where(shift < likely / 2, likely, shift * jnp.where(last > 0, 5, 30))
        return factors, shift, raised, ~factors.definite & (raised < _MAX_SHIFT)

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(traced, least))
    return jax.lax.while_loop(lambda carry: carry[3], attempt, (blank, least, least, go))[:2]


def _against_concavity(model: Model, hessian: Array) -> Array:
    """The diagonal that mirrors a control's negative curvature at a point, and cancels a state's.

    On a fine mesh a few points are often concave, and a shift that cured them would slow them all.
    """
    spec = model.spec
    strength = np.repeat([1, 2, 0], [spec.n, spec.m, spec.p])
    return strength * jnp.maximum(-jnp.diagonal(hessian, axis1=-2, axis2=-1), 0)


def _subproblem(
    model: Model,
    state: State,
    values: Values,
    derivatives: Derivatives,
    softness: Array,
    errors: Errors,
    converged: Array,
) -> tuple[Subproblem, Array]:
    sides, iterate, weight = state.sides, state.iterate, 1.0 - state.restoring
    # Far from the answer, a softer equality keeps dependent constraints from blowing up.
    loose = jnp.where(sides.equality & sides.elastic, 1e-2 * state.mu, 0)
    give = softness + jnp.maximum(loose, least_give(sides))
    linearised = Linearised.of(sides, iterate.slacks, iterate.multipliers, give)
    stiffness = linearised.stiffness[0] + linearised.stiffness[1]
    condensed = newton.condense(model, derivatives.jacobian)
    early = state.mu > FIRST_MU / 2
    # At the answer the shift must stand alone, since it is the test for a minimum.
    local = jnp.where(early | converged, 0, _against_concavity(model, derivatives.hessian))

    def factor(shift: Array) -> newton.Factors:
        parts = condensed, derivatives, stiffness
        return newton.factor(model, state.grid, *parts, weight, shift, (shift > 0) * local)

    # The first steps from a naive guess know no multipliers and so no curvature: damp them.
    least = jnp.where(early, 0.2 * jnp.minimum(errors.violation, 1), 0)
    least = jnp.where(state.restoring, 0.1 * jnp.sqrt(state.mu), least)
    least = jnp.where(state.short_steps > 0, jnp.maximum(least, 3 * state.shift), least)
    factors, shift = factor_definite(
        factor, state.shift, least, jnp.isfinite(errors.worst + values.cost)
    )
    return Subproblem(values, derivatives, condensed, factors, linearised, softness, give), shift


def _recentred(model: Model, state: State) -> tuple[Iterate, Array]:
    """At the start and round a restoration, the slacks and their multipliers are set anew."""
    iterate = state.iterate
    columns = program.columns(model, state.grid, iterate.variables)
    slacks, multipliers = state.sides.centred(
        columns, signed(iterate.multipliers), state.mu, state.recentre
    )
    return iterate._replace(slacks=slacks, multipliers=multipliers), state.sides.log_barrier(slacks)


def _with_lower_mu(state: State, errors: Errors, floor: Array) -> State:
    """Lower the barrier weight, superlinearly, for as long as its problem counts as solved."""
    mu = state.mu
    for _ in range(2):
        lower = jnp.maximum(jnp.minimum(0.2 * mu, mu**1.5), floor)
        mu = jnp.where((errors.worst <= jnp.minimum(15 * mu, 0.9)) & (mu > 1.5 * floor), lower, mu)
    lowered, better = mu < state.mu, errors.worst < 0.9 * state.least_error
    return state._replace(
        mu=mu,
        filter=jnp.where(lowered, jnp.inf, state.filter),
        least_error=jnp.where(lowered, jnp.inf, jnp.where(better, errors.worst, state.least_error)),
        ceiling=jnp.where(state.ceiling > 0, state.ceiling, 5 * jnp.maximum(errors.violation, 1)),
        idle_steps=jnp.where(lowered | better, 0, state.idle_steps + 1),
    )


def _moved(state: State, trial: Trial) -> Iterate:
    sides, (variables, costates, _, multipliers) = state.sides, state.iterate
    length, direction = trial.length, trial.direction
    multipliers += jnp.where(sides.equality, length, trial.dual_length) * direction.multipliers
    central = state.mu * sides.weight / trial.slacks
    near_central = jnp.clip(multipliers, 1e-10 * central, 1e10 * central)
    moved = Iterate(
        variables + length * direction.variables,
        costates + length * direction.costates,
        trial.slacks,
        jnp.where(sides.inequality, near_central, multipliers),
    )
    return select(trial.accepted, moved, state.iterate)


def _following(
    state: State, trial: Trial, errors: Errors, here: Array, shift: Array, leave: Array, tol: Array
) -> State:
    """The state after a search. One that is stuck and not feasible goes into restoration."""
    iterate, length = _moved(state, trial), jnp.where(trial.accepted, trial.length, 0)
    searched, feasible = trial.count > 0, errors.violation <= tol
    worthwhile = jnp.where(length > 0.1, 1e-6, 1e-3) * jnp.abs(here[1])
    descending = (trial.slope * length < -worthwhile) & (errors.violation < 1e-2)
    idle = jnp.where(descending, 0, state.idle_steps)
    short = jnp.where(length < 1e-2, state.short_steps + 1, 0)
    stuck = ~trial.accepted | (idle > PATIENCE) | (short >= jnp.where(feasible, 10, 4))
    stuck |= (errors.violation > 1e-3) & (largest(iterate.costates) > 1e4)
    stuck &= searched & ~state.restoring
    enter = stuck & ~feasible
    switch = enter | leave
    # Regularisation and multipliers can drive each other up; shrinking the multipliers ends that.
    cycling = searched & (shift > 10) & (errors.violation > 1e-4)
    keep = jnp.where(switch, 0.0, jnp.where(cycling, 0.1, 1.0))
    multipliers = jnp.where(state.sides.equality | switch, keep, 1) * iterate.multipliers
    grown = jnp.concatenate([(here - 1e-5 * here[0])[None], state.filter[:-1]])
    shift = jnp.where(trial.accepted, shift, jnp.maximum(100 * shift, 1e-2))
    mu, left_at = state.mu, state.entry[1]
    return state._replace(
        iterate=iterate._replace(costates=keep * iterate.costates, multipliers=multipliers),
        mu=jnp.where(
            enter, jnp.clip(errors.violation, mu, FIRST_MU), jnp.where(leave, left_at, mu)
        ),
        barrier=jnp.where(trial.accepted, trial.barrier, state.barrier),
        shift=jnp.where(switch, 0, jnp.where(shift > 0, shift, state.shift)),
        filter=jnp.where(switch | stuck, jnp.inf, jnp.where(trial.by_cost, state.filter, grown)),
        restoring=state.restoring ^ switch,
        recentre=jnp.where(switch, jnp.minimum(1e-2, jnp.sqrt(mu)), 0),
        entry=jnp.where(enter, jnp.stack([errors.violation, mu]), state.entry),
        ceiling=jnp.where(leave, jnp.clip(state.entry[0] / 2, 1e-2, state.ceiling), state.ceiling),
        least_error=jnp.where(switch, jnp.inf, state.least_error),
        idle_steps=jnp.where(switch | stuck, 0, idle),
        short_steps=jnp.where(switch, 0, short),
        restarts=state.restarts + stuck * jnp.where(idle > PATIENCE, 7, 1),
    )


def step(model: Model, state: State, tol: Array, may_move: Array) -> tuple[State, Array]:
    iterate, barrier = jax.lax.cond(
        state.recentre > 0, lambda: _recentred(model, state), lambda: (state.iterate, state.barrier)
    )
    state = state._replace(iterate=iterate, barrier=barrier)
    sides, restoring = state.sides, state.restoring
    variables, costates, slacks, multipliers = state.iterate
    values, derivatives = program.differentiate(
        model, state.grid, variables, costates, signed(multipliers), 1.0 - restoring
    )
    softness = jnp.where(restoring & sides.elastic, 1 / (RESTORATION_WEIGHT * sides.weight), 0)
    errors = Errors.of(model, state, values, derivatives.gradient, softness)
    cost = jnp.sum(values.costs)
    goal = Goal.of(state, cost, tol)
    state = _with_lower_mu(state, errors, goal.least_mu)
    converged = is_converged(state, errors, goal)
    sub, shift = _subproblem(model, state, values, derivatives, softness, errors, converged)
    status = status_of(state, errors, goal, cost, shift, sub.factors.definite)

    restored = is_restored(state, errors, tol)
    go = (status == Status.RUNNING) & may_move
    here = merits(state, softness, values, slacks, barrier)
    trial = line_search(model, state, sub, here, go & ~restored)
    following = _following(state, trial, errors, here, shift, go & restored, tol)
    optimality = jnp.maximum(errors.dual, 3 * errors.gap) / cost_size(cost)
    record = (
        cost * model.cost_scale,
        errors.primal,
        optimality,
        state.mu,
        trial.length * trial.accepted,
        shift,
        restoring,
    )
    return following._replace(status=status), jnp.stack(record)
