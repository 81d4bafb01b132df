"""How far an iterate is from the answer, and whether to stop there.

In an ensemble each sum is a mean over the members, so that one set of thresholds serves any number.
"""

from typing import NamedTuple

import numpy as np

from optctl._engine.arrays import (
    Array,
    any_of,
    epsilon,
    first_true,
    in_one_pass,
    largest,
    padded,
    xp,
)
from optctl._errors import Status
from optctl._methods.interior import constants as c
from optctl._methods.interior.barrier import of_excess, own, unpaid, with_excess
from optctl._methods.interior.state import State
from optctl._model.phase import LEAST_COST, PhaseModel, cost_size, worth_of_moves
from optctl._scaling import rows
from optctl._transcription.extents import Extents
from optctl._transcription.program import StageProgram, Values

# These statuses only pass between the attempts of a solve, and never reach the user.
OFF_SCALE = -2  # the iterate needs new scales
STUCK = -3  # the search cannot go on from an infeasible iterate
RESTORED = -4  # restoration has found a feasible one
SWAMPED = -5  # it has converged only under scales that have blown up


class Errors(NamedTuple):
    dual: Array
    primal: Array
    off_centre: Array
    violation: Array  # of the user's limits and the dynamics, whatever the slacks are
    infeasibility: Array  # of the dynamics and the slacks, which the filter watches
    gap: Array  # what the barrier, the residuals and the rounding of kinks are worth in cost

    @classmethod
    def of(cls, program: StageProgram, state: State, values: Values, gradient: Array) -> "Errors":
        constraints, (_, costates, slacks, multipliers) = state.constraints, state.iterate
        members, of_states = program.model.members, state.sizes[..., program.spec.x]
        dual = program.dual_error(gradient * state.sizes[..., : program.spec.variables])
        defects = xp.abs(values.defects)
        felt = lambda residuals: xp.maximum(residuals - state.rounding, 0)
        defect, worth, steepest = in_one_pass(
            sums=(defects / of_states, xp.abs(costates) * felt(defects)),
            peaks=[xp.abs(costates) * of_states],
        )
        grid, sizes = program.grid, with_excess(program.grid, state.sizes)
        weight, products = constraints.weight, slacks * multipliers
        residuals = xp.abs(constraints.gaps(grid, values.columns, of_excess(grid, slacks)) - slacks)
        violation = xp.sum(
            own(grid, weight) * constraints.violations(grid, values.columns) / state.sizes
        )
        if grid.soft is not None:
            price, rest = unpaid(program.grid, values.columns, slacks, multipliers)
            dual = dual + xp.sum(xp.abs(rest) / xp.maximum(price, 1)) / members
        off_centre, missed, gap, residual = in_one_pass(
            sums=(
                xp.where(constraints.inequality, xp.abs(products - state.mu * weight), 0),
                weight * residuals / sizes,
                products + xp.abs(multipliers) * felt(residuals),
            ),
            peaks=[felt(residuals) / sizes],
        )
        return cls(
            dual=dual / xp.maximum(1, steepest / c.DUAL_SCALE),
            primal=xp.maximum(defect / members, residual),
            off_centre=off_centre / constraints.total,
            violation=(defect + violation) / members,
            infeasibility=(defect + missed) / members,
            gap=(gap + worth) / members
            + (c.ROUNDING_COST * state.kinks.softness if state.kinks else 0),
        )

    @property
    def worst(self) -> Array:
        """The error of the barrier problem."""
        return xp.maximum(xp.maximum(self.dual, self.primal), self.off_centre)


def size_of_cost(program: StageProgram, state: State, costs: Array) -> Array:
    variables, costates, *_ = state.iterate
    # The last point of a phase holds its terminal cost.
    is_running = program.grid.points.tau < 1
    spent, widths = (
        xp.sum(xp.where(is_running, each, 0), 1) for each in (costs, program.grid.weights)
    )
    worth = worth_of_moves(variables[:, -1, program.spec.x], costates[1:, 0], spent, widths)
    return cost_size(xp.sum(costs) / program.model.members, worth / program.model.members)


class Goal(NamedTuple):
    tol: Array
    allowed: Array  # the error in the scaled cost
    gap: Array  # what the barrier may add to it
    least_mu: Array

    @classmethod
    def of(cls, program: StageProgram, state: State, of_cost: Array, tol: Array) -> "Goal":
        allowed = xp.maximum(tol * of_cost, c.ROUND_OFF * epsilon())
        weight = xp.maximum(state.constraints.total / program.model.members, 1)
        weight = weight + (c.ROUNDING_COST if state.kinks else 0)
        gap = allowed
        if program.is_exact.any():
            sharper = xp.maximum(c.SHARPER * allowed, c.ROUND_OFF * epsilon())
            gap = xp.where(_is_undecided(state, tol) & (not state.kinks), sharper, allowed)
        return cls(tol, allowed, gap, c.GAP_SHARE * gap / weight)


def _is_undecided(state: State, tol: Array) -> Array:
    """Whether some limit is neither clearly reached nor clearly slack.

    The cost hardly feels that, but a whole step of a discrete path then has a blurred derivative.
    """
    constraints, (*_, slacks, multipliers) = state.constraints, state.iterate
    prices = multipliers / xp.where(constraints.inequality, constraints.weight, np.inf)
    return xp.any(xp.minimum(slacks, prices) > c.SAFETY * tol)


def is_stationary(state: State, errors: Errors, goal: Goal) -> Array:
    """And feasible, so that only the barrier stands between it and the answer."""
    leeway = xp.where(state.idle_steps >= c.ACCEPTABLE_STEPS, c.ACCEPTABLE_FACTOR, 1)
    stationary = errors.dual <= leeway * xp.maximum(goal.allowed, c.STATIONARY_SHARE * goal.tol)
    feasible = errors.primal <= goal.tol / c.SAFETY
    return stationary & feasible


def is_converged(state: State, errors: Errors, goal: Goal) -> Array:
    return is_stationary(state, errors, goal) & (c.SAFETY * errors.gap <= goal.gap)


def is_zero(sizes: Array) -> Array:
    """A variable that is zero but for round-off says nothing of its size."""
    return sizes < epsilon() ** c.ZERO_POWER


def _size_ranges(extents: Extents) -> np.ndarray:
    """The shift of a start may have any size."""
    ranges = np.array([c.SIZE_RANGE, c.DURATION_RANGE, (0, np.inf)])
    return ranges[extents.is_duration + 2 * extents.is_start_time].T


def shrink_below(program: StageProgram, state: State, has_own_scales: Array) -> Array:
    """For each variable, the error below which a small size asks for a smaller scale.

    One that starts small may be on its way to any size, and counts only near a solution. If its
    scale came from an iterate that had it that small, it has been looked at already, unless it
    was zero. Small is here halfway to the end of the range, or one that starts near that end would
    cross it at once.
    """
    extents = Extents.of(program, state.iterate.variables)
    is_small = extents.moves < np.sqrt(_size_ranges(extents)[0])
    is_seen = has_own_scales & ~is_zero(extents.moves)
    return xp.where(is_small, xp.where(is_seen, 0, c.NEAR_SOLUTION), np.inf)


def is_off_scale(program: StageProgram, state: State, error: Array) -> Array:
    extents = Extents.of(program, state.iterate.variables)
    (sizes, moves, *_), (least, most) = extents, _size_ranges(extents)
    off = (sizes > most) | ((moves < least) & ~is_zero(moves) & (error < state.shrink_below))
    return state.revisable & xp.any(off & ~extents.is_stated)


def overlooks_a_limit(
    program: StageProgram, state: State, columns: Array, jacobian: Array, below: Array
) -> Array:
    """Whether a limit is passed where its row is `below` this share of its scale."""
    model, spec = program.model, program.spec
    if not any(rows.is_users_row(phase).any() for phase in model.phases):
        return xp.asarray(False)
    room = state.constraints.room(program.grid, columns)
    slopes = padded(largest(jacobian[:, :, spec.n + 1 :], 3), spec.variables, 0)

    def overlooks(phase: PhaseModel, room: Array, slopes: Array) -> Array:
        return rows.Binding.of(phase, room, slopes).is_unseen(below)

    return any_of(model.each(overlooks, *map(program.by_own_columns, (room, slopes))))


def status_of(
    program: StageProgram,
    state: State,
    errors: Errors,
    goal: Goal,
    values: Values,
    jacobian: Array,
) -> Array:
    """If the iterate needs no inertia correction."""
    members = program.model.members
    cost = xp.sum(values.costs) / members
    size, converged = largest(state.iterate.variables), is_converged(state, errors, goal)
    plunging = (cost < c.PLUNGE_COST) & (size > c.PLUNGE_SIZE)
    plunging = plunging & (errors.violation <= c.PLUNGE_VIOLATION * size)
    needs_cost_scale = converged & state.cost_may_shrink & (cost != 0) & (xp.abs(cost) < LEAST_COST)
    if program.grid.soft is not None:
        # An upset may cost far more than the path that the scales were taken from.
        is_large = (xp.sum(values.terms) > members * c.MOST_PENALTY) & (
            errors.worst < c.NEAR_SOLUTION * cost
        )
        needs_cost_scale = needs_cost_scale | is_large
    # On its way down a steep row it would otherwise ask for new scales too often.
    below = xp.where(converged, rows.SMALL, c.UNFELT_ROW)
    overlooks = overlooks_a_limit(program, state, values.columns, jacobian, below)
    needs_scales = state.revisable & (needs_cost_scale | overlooks)
    stalled = state.resets > c.MAX_RESETS
    return first_true(
        (~xp.isfinite(errors.worst + cost), Status.NOT_FINITE),
        (is_off_scale(program, state, errors.worst) | needs_scales, OFF_SCALE),
        (converged & ~overlooks, Status.SUCCESS),
        ((size > c.DIVERGED_SIZE) | plunging, Status.UNBOUNDED),
        (stalled & (cost < c.SLIDE_COST) & (size > c.SLIDE_SIZE), Status.UNBOUNDED),
        (stalled, Status.STALLED),
        otherwise=Status.RUNNING,
    )
