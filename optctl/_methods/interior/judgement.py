"""How far an iterate is from the answer, and whether to stop there."""

from typing import NamedTuple

import jax.numpy as jnp

from optctl._canonical.model import Model, cost_size
from optctl._errors import Status
from optctl._methods.interior.program import Values
from optctl._methods.interior.state import State
from optctl._numerics.arrays import Array, epsilon, first_true, largest

# Restoration minimises this times half the squared violation, under the dynamics.
RESTORATION_WEIGHT = 1e2
PATIENCE = 40  # steps without progress
_MAX_RESTARTS = 12


class Errors(NamedTuple):
    dual: Array
    primal: Array
    off_centre: Array
    violation: Array  # of the user's limits and the dynamics, whatever the slacks are
    gap: Array  # what the barrier and the residuals are worth in cost

    @classmethod
    def of(
        cls, model: Model, state: State, values: Values, gradient: Array, softness: Array
    ) -> "Errors":
        sides, (_, costates, slacks, multipliers) = state.sides, state.iterate
        shared = model.spec.theta.start
        dual = jnp.sum(jnp.abs(gradient[..., :shared]))
        dual += jnp.sum(jnp.abs(jnp.sum(gradient[..., shared:], (0, 1))))
        defect = jnp.sum(jnp.abs(values.defects))
        residuals = sides.gaps(values.columns) - slacks + softness * multipliers
        products = slacks * multipliers
        off_centre = jnp.where(sides.inequality, jnp.abs(products - state.mu * sides.weight), 0)
        return cls(
            dual=dual / jnp.maximum(1, largest(costates) / 100),
            primal=jnp.maximum(defect, largest(residuals)),
            off_centre=jnp.sum(off_centre) / sides.total,
            violation=defect + jnp.sum(sides.weight * sides.violations(values.columns)),
            gap=jnp.sum(products + jnp.abs(multipliers * residuals))
            + jnp.sum(jnp.abs(costates * values.defects)),
        )

    @property
    def worst(self) -> Array:
        """The error of the barrier problem."""
        return jnp.maximum(jnp.maximum(self.dual, self.primal), self.off_centre)


class Goal(NamedTuple):
    tol: Array
    allowed: Array  # the error in the scaled cost
    least_mu: Array

    @classmethod
    def of(cls, state: State, cost: Array, tol: Array) -> "Goal":
        allowed = jnp.maximum(tol * cost_size(cost), 100 * epsilon())
        return cls(
            tol, allowed, jnp.where(state.restoring, 1e-3 * tol, 0.02 * allowed / state.sides.total)
        )


def is_restored(state: State, errors: Errors, tol: Array) -> Array:
    return state.restoring & (errors.violation <= jnp.maximum(0.1 * state.entry[0], tol / 10))


def is_converged(state: State, errors: Errors, goal: Goal) -> Array:
    stationary = errors.dual <= jnp.maximum(goal.allowed, 1e-3 * goal.tol)
    feasible = errors.primal <= goal.tol / 3
    return stationary & feasible & (3 * errors.gap <= goal.allowed) & ~state.restoring


def _is_infeasible(state: State, errors: Errors, goal: Goal) -> Array:
    """Whether restoration has reached its least violation, or makes no more progress."""
    least = errors.worst <= 1e-3 * RESTORATION_WEIGHT * errors.violation
    least &= (errors.primal <= goal.tol) & (state.mu <= 1.5 * goal.least_mu)
    exhausted = least | (state.idle_steps > PATIENCE) | (state.short_steps > 8)
    return state.restoring & ~is_restored(state, errors, goal.tol) & exhausted


def status_of(
    state: State, errors: Errors, goal: Goal, cost: Array, shift: Array, factored: Array
) -> Array:
    """`shift` is the inertia correction that this iterate needs."""
    size, converged = largest(state.iterate.variables), is_converged(state, errors, goal)
    plunging = (cost < -1e9) & (size > 1e4) & (errors.violation <= 1e-4 * size)
    stalled = state.restarts > _MAX_RESTARTS
    return first_true(
        (~jnp.isfinite(errors.worst + cost) | ~factored, Status.NOT_FINITE),
        (converged & (shift > 1e-2) & (state.short_steps == 0), Status.NOT_A_MINIMUM),
        (converged, Status.SUCCESS),
        ((size > 1e9) | plunging, Status.UNBOUNDED),
        (_is_infeasible(state, errors, goal), Status.INFEASIBLE),
        # Far enough down an endless slope, round-off stalls the search first.
        (stalled & (cost < -1e4) & (size > 1e2), Status.UNBOUNDED),
        (stalled, Status.STALLED),
        otherwise=Status.RUNNING,
    )
