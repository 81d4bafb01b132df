"""The filter line search, with second-order corrections (Waechter and Biegler, 2006)."""

from typing import NamedTuple

import numpy as np

from optctl._engine import control
from optctl._engine.arrays import Array, epsilon, in_one_pass, xp
from optctl._methods.interior import constants as c
from optctl._methods.interior import newton
from optctl._methods.interior.barrier import (
    Linearised,
    change_of_penalty,
    charged,
    of_excess,
    with_excess,
)
from optctl._methods.interior.state import Iterate, State
from optctl._scaling import decades
from optctl._transcription.program import Derivatives, StageProgram, Values


class Subproblem(NamedTuple):
    """One barrier problem, linearised and factored."""

    values: Values
    derivatives: Derivatives
    condensed: newton.Condensed
    factors: newton.Factors
    linearised: Linearised
    relaxation: Array


class Trial(NamedTuple):
    direction: Iterate
    length: Array
    dual_length: Array
    slope: Array  # of the barrier cost along the uncorrected direction
    defects: Array  # the right-hand side for the next direction
    residuals: Array
    slacks: Array
    barrier: Array
    infeasibility: Array  # before the last correction
    tries: Array
    corrections: Array  # at this length
    accepted: Array
    by_cost: Array  # accepted for its fall in cost alone, which leaves the filter as it is


def _trusted_length(program: StageProgram, variables: Array, changes: Array) -> Array:
    """No step moves a variable by more than its size or the radius, or halves the duration."""
    reach = xp.max(xp.abs(changes) / xp.maximum(c.TRUST_RADIUS, xp.abs(variables)))
    for old, new in zip(*map(program.durations, (variables, variables + changes)), strict=True):
        if old is not None and new is not None:
            reach = xp.maximum(reach, xp.max(2 - 2 * new / old))
    return 1 / reach


def line_search(
    program: StageProgram, state: State, sub: Subproblem, here: Array, felt: Array, go: Array
) -> Trial:
    """`here` is the iterate's infeasibility and barrier cost, and `felt` the least changes in them
    that matter. Without `go`, it tries nothing.
    """
    constraints, iterate, mu, grid = state.constraints, state.iterate, state.mu, program.grid
    residuals = (
        constraints.gaps(grid, sub.values.columns, of_excess(grid, iterate.slacks)) - iterate.slacks
    )
    centring = xp.where(
        constraints.inequality, mu * constraints.weight - iterate.slacks * iterate.multipliers, 0
    )
    # A warm start may be far from feasible at a tiny mu, and would lodge against a bound.
    fraction = xp.clip(1 - xp.maximum(mu, here[0] ** 2), c.TO_BOUNDARY, 1 - epsilon() ** 0.5)

    def aim(trial: Trial) -> Trial:
        target = trial.residuals
        offset = sub.linearised.offset(centring, target)
        step = newton.solve(
            program,
            sub.condensed,
            sub.factors,
            sub.derivatives.gradient,
            sub.linearised.pull(grid, offset),
            trial.defects,
        )
        moved = sub.linearised.changes(grid, offset, step.columns)
        moved = xp.where(constraints.weight > 0, moved, 0)
        multipliers = offset - sub.linearised.stiffness * moved
        slacks = xp.where(constraints.inequality, moved + target + sub.relaxation * multipliers, 0)
        # The share of each slack and each multiplier that a full step would use up.
        used, dual_used = (
            xp.where(constraints.inequality, -change / value, 0)
            for change, value in ((slacks, iterate.slacks), (multipliers, iterate.multipliers))
        )
        rise, *most = in_one_pass(sums=[constraints.weight * used], peaks=(used, dual_used))
        longest, dual_length = (fraction / xp.maximum(each, fraction) for each in most)
        slope = xp.sum(sub.derivatives.cost_gradient * step.variables) + mu * rise
        if grid.soft is not None:
            at = sub.values.columns, iterate.slacks
            slope = slope + change_of_penalty(grid, *at, step.columns, slacks)
        longest = xp.minimum(longest, _trusted_length(program, iterate.variables, step.variables))
        is_first_correction = (trial.tries == 1) & (trial.corrections == 1)
        return trial._replace(
            direction=Iterate(step.variables, step.costates, slacks, multipliers),
            length=xp.where(is_first_correction, longest, xp.minimum(longest, trial.length)),
            dual_length=dual_length,
            slope=xp.where(trial.tries == 0, slope, trial.slope),
        )

    def attempt(carry: tuple) -> tuple:
        trial = control.cond(carry[1], lambda: aim(carry[0]), lambda: carry[0])
        length, direction = trial.length, trial.direction
        variables = decades.stepped(iterate.variables, length * direction.variables, state.sizes)
        planned = iterate.slacks + length * direction.slacks
        values = charged(grid, program.evaluate(variables), of_excess(grid, planned))
        gaps = constraints.gaps(grid, values.columns, of_excess(grid, planned))
        # A slack that lags behind its gap can catch up for nothing, but not in a soft equality,
        # where that would leave the other side to bear all of a curved step.
        caught_up = xp.where(constraints.tight, planned, xp.maximum(planned, gaps))
        slacks = xp.where(constraints.inequality, caught_up, 0)
        missed, barrier = in_one_pass(
            sums=(
                constraints.weight * xp.abs(gaps - slacks) / with_excess(grid, state.sizes),
                constraints.barrier_terms(slacks),
            )
        )
        defect = xp.sum(xp.abs(values.defects) / state.sizes[..., program.spec.x])
        there = xp.stack([(defect + missed) / program.model.members, values.cost + mu * barrier])

        noise = c.ROUND_OFF * epsilon() * xp.stack([xp.sqrt(values.defects.size), xp.abs(here[1])])
        noise = xp.maximum(noise, felt)
        fall, ceiling = here - there + noise, xp.maximum(state.ceiling, here[0])
        promise = length * xp.maximum(-trial.slope, 0) ** c.COST_POWER
        by_cost = (here[0] < c.NEARLY_FEASIBLE) & (promise > here[0] ** c.VIOLATION_POWER)
        enough = xp.where(
            by_cost,
            fall[1] >= -c.ARMIJO * length * trial.slope,
            xp.any(fall >= c.FILTER_MARGIN * here[0]),
        )
        # A slack at its bound may allow only a tiny step, which its multiplier needs to grow.
        enough = enough | (~by_cost & (trial.tries == 0) & (fall[0] > length * here[0] / 2))
        is_over = ~(there[0] < ceiling)
        allowed = xp.all(xp.any(there - noise <= state.filter, axis=1)) & ~is_over
        # A correction that a bound cuts short would gain less than the plain step at half length.
        plain = xp.where(trial.corrections > 0, carry[0].length, length)
        is_cut = length < plain / 2
        accepted = enough & allowed & xp.isfinite(there[1]) & ~is_cut
        # Beside a curved limit the slack catches up, and the curvature shows in the cost instead.
        curved = (there[0] >= here[0]) | (here[0] < c.NEARLY_FEASIBLE)
        # In a curved valley, corrections pull each step back onto the dynamics, and are no tries.
        # Under the first, high ceiling they would only let wild steps through.
        strays = is_over & (state.ceiling < c.CEILING)
        strays = strays | ((here[0] < c.NEARLY_FEASIBLE) & (there[0] > here[0]))
        projects = strays & (trial.corrections < c.MOST_CORRECTIONS) & ~is_cut
        correct = ~accepted & (projects | ((trial.tries == 0) & curved))
        correct = correct & (there[0] < c.CONTRACTION * trial.infeasibility)
        # The first is Waechter and Biegler's, which after a short step corrects only in part.
        share = xp.where(trial.tries == 0, 1, length)
        corrected = lambda aimed, found, first: xp.where(
            correct, aimed + (found - (1 - length) * first) / share, first
        )
        following = trial._replace(
            length=xp.where(accepted, length, xp.where(correct, plain, plain / 2)),
            defects=corrected(trial.defects, values.defects, sub.values.defects),
            residuals=corrected(trial.residuals, gaps - planned, residuals),
            slacks=slacks,
            barrier=barrier,
            infeasibility=xp.where(correct, there[0], np.inf),
            tries=trial.tries + (~(correct & strays) | (trial.tries == 0)),
            corrections=xp.where(correct, trial.corrections + 1, 0),
            accepted=accepted,
            by_cost=by_cost,
        )
        return following, correct | (trial.corrections > 0)

    zero, no = xp.zeros_like(mu), xp.array(False)
    first = Trial(
        direction=iterate,
        length=zero + 1,
        dual_length=zero,
        slope=zero,
        defects=sub.values.defects,
        residuals=residuals,
        slacks=iterate.slacks,
        barrier=zero,
        infeasibility=zero + np.inf,
        tries=xp.zeros((), int),
        corrections=xp.zeros((), int),
        accepted=no,
        by_cost=no,
    )
    searching = lambda carry: go & ~carry[0].accepted & (carry[0].tries < c.MAX_TRIALS)
    return control.while_loop(searching, attempt, (first, ~no))[0]
