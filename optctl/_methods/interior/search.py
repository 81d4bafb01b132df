"""The filter line search, with one second-order correction (Waechter and Biegler, 2006)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from optctl._canonical.model import Model
from optctl._methods.interior import newton, program
from optctl._methods.interior.barrier import SIGN, Linearised, step_to_boundary
from optctl._methods.interior.program import Derivatives, Values
from optctl._methods.interior.state import Iterate, State
from optctl._numerics.arrays import Array, epsilon

_MAX_TRIALS = 22
_MARGIN = 1e-5


class Subproblem(NamedTuple):
    """One barrier problem, linearised and factored. In restoration the elastic sides are soft."""

    values: Values
    derivatives: Derivatives
    condensed: newton.Condensed
    factors: newton.Factors
    linearised: Linearised
    softness: Array
    give: Array


class Trial(NamedTuple):
    direction: Iterate
    length: Array
    dual_length: Array
    slope: Array  # of the barrier cost along the uncorrected direction
    defects: Array  # the right-hand side for the next direction
    residuals: Array
    slacks: Array
    barrier: Array
    count: Array
    correcting: Array
    accepted: Array
    by_cost: Array  # accepted for its fall in cost alone, which leaves the filter as it is


def merits(state: State, softness: Array, values: Values, slacks: Array, barrier: Array) -> Array:
    """The infeasibility and the barrier cost."""
    sides, soft = state.sides, softness > 0
    residuals = sides.gaps(values.columns) - slacks
    hard = jnp.where(soft, 0, sides.weight * jnp.abs(residuals))
    penalty = jnp.where(soft, residuals**2 / (2 * softness), 0)
    cost = jnp.where(state.restoring, 0, values.cost)
    cost += jnp.sum(penalty) + state.mu * barrier
    return jnp.stack([jnp.sum(jnp.abs(values.defects)) + jnp.sum(hard), cost])


def _trusted_length(model: Model, variables: Array, changes: Array) -> Array:
    """No step moves a variable by more than its size or two scales, or halves the duration."""
    reach = jnp.max(jnp.abs(changes) / jnp.maximum(2, jnp.abs(variables)))
    if model.spec.free_time:
        duration = 0, 2, model.spec.theta.start + model.spec.design.size
        reach = jnp.maximum(reach, -2 * changes[duration] / variables[duration])
    return 1 / reach


def line_search(model: Model, state: State, sub: Subproblem, here: Array, go: Array) -> Trial:
    """`here` holds the merits of the iterate. Without `go`, it tries nothing."""
    sides, iterate, mu = state.sides, state.iterate, state.mu
    residuals = sides.gaps(sub.values.columns) - iterate.slacks
    centring = jnp.where(
        sides.inequality, mu * sides.weight - iterate.slacks * iterate.multipliers, 0
    )
    fraction = jnp.clip(1 - mu, 0.99, 1 - epsilon() ** 0.5)

    def aim(trial: Trial) -> Trial:
        target = trial.residuals + sub.softness * iterate.multipliers
        offset = sub.linearised.offset(centring, target)
        step = newton.solve(
            model,
            sub.condensed,
            sub.factors,
            sub.derivatives.gradient,
            offset[1] - offset[0],
            trial.defects,
        )
        moved = jnp.where(sides.weight > 0, SIGN * step.columns, 0)
        multipliers = offset - sub.linearised.stiffness * moved
        slacks = jnp.where(sides.inequality, moved + target + sub.give * multipliers, 0)
        barrier = jnp.where(sides.inequality, -mu * sides.weight * slacks / iterate.slacks, 0)
        penalty = jnp.where(sub.softness > 0, residuals * (moved - slacks) / sub.softness, 0)
        slope = jnp.where(
            state.restoring, 0, jnp.sum(sub.derivatives.cost_gradient * step.variables)
        )
        longest = step_to_boundary(sides, iterate.slacks, slacks, fraction)
        longest = jnp.minimum(longest, _trusted_length(model, iterate.variables, step.variables))
        return trial._replace(
            direction=Iterate(step.variables, step.costates, slacks, multipliers),
            length=jnp.where((trial.count == 0) | trial.correcting, longest, longest / 2),
            dual_length=step_to_boundary(sides, iterate.multipliers, multipliers, fraction),
            slope=jnp.where(trial.count == 0, slope + jnp.sum(barrier + penalty), trial.slope),
        )

    def attempt(carry: tuple[Trial, Array]) -> tuple[Trial, Array]:
        trial = jax.lax.cond(carry[1], aim, lambda trial: trial, carry[0])
        length, direction = trial.length, trial.direction
        values = program.evaluate(
            model, state.grid, iterate.variables + length * direction.variables
        )
        gaps = sides.gaps(values.columns)
        # A slack that lags behind its gap can catch up for nothing.
        slacks = jnp.maximum(iterate.slacks + length * direction.slacks, gaps)
        slacks = jnp.where(sides.inequality, slacks, 0)
        barrier = sides.log_barrier(slacks)
        there = merits(state, sub.softness, values, slacks, barrier)

        noise = 100 * epsilon() * jnp.stack([jnp.sqrt(values.defects.size), jnp.abs(here[1])])
        fall, ceiling = here - there + noise, jnp.maximum(state.ceiling, here[0])
        by_cost = (here[0] < 1e-4) & (length * jnp.maximum(-trial.slope, 0) ** 2.3 > here[0] ** 1.1)
        enough = jnp.where(
            by_cost, fall[1] >= -1e-8 * length * trial.slope, jnp.any(fall >= _MARGIN * here[0])
        )
        allowed = jnp.all(jnp.any(there - noise <= state.filter, axis=1)) & (there[0] < ceiling)
        accepted = enough & allowed & jnp.isfinite(there[1])
        correct = ~accepted & (trial.count == 0) & (there[0] >= here[0]) & (there[0] < jnp.inf)
        following = trial._replace(
            length=jnp.where(accepted, length, length / 2),
            defects=jnp.where(
                correct, length * sub.values.defects + values.defects, sub.values.defects
            ),
            residuals=jnp.where(correct, length * residuals + gaps - slacks, residuals),
            slacks=slacks,
            barrier=barrier,
            count=trial.count + 1,
            correcting=correct,
            accepted=accepted,
            by_cost=by_cost,
        )
        return following, correct | trial.correcting

    zero, no = jnp.zeros_like(mu), jnp.array(False)
    first = Trial(
        direction=iterate,
        length=zero,
        dual_length=zero,
        slope=zero,
        defects=sub.values.defects,
        residuals=residuals,
        slacks=iterate.slacks,
        barrier=zero,
        count=jnp.zeros((), int),
        correcting=no,
        accepted=no,
        by_cost=no,
    )
    searching = lambda carry: go & ~carry[0].accepted & (carry[0].count < _MAX_TRIALS)
    return jax.lax.while_loop(searching, attempt, (first, ~no))[0]
