"""How far an iterate is from the answer, and whether to stop there."""

from typing import NamedTuple

import numpy as np

from optctl._errors import Status
from optctl._methods.interior import constants as c
from optctl._methods.interior.state import State
from optctl._model.model import Canonical, variables_by_phase
from optctl._model.phase import LEAST_COST, PhaseModel, cost_size, worth_of_moves
from optctl._numerics.arrays import Array, epsilon, first_true, in_one_pass, join, largest, xp
from optctl._transcription.program import Values

# These statuses only pass between the attempts of a solve, and never reach the user.
OFF_SCALE = -2  # the iterate needs new scales
STUCK = -3  # the search cannot go on from an infeasible iterate
RESTORED = -4  # restoration has found a feasible one


class Errors(NamedTuple):
    dual: Array
    primal: Array
    off_centre: Array
    violation: Array  # of the user's limits and the dynamics, whatever the slacks are
    infeasibility: Array  # of the dynamics and the slacks, which the filter watches
    gap: Array  # what the barrier, the residuals and the rounding of kinks are worth in cost

    @classmethod
    def of(cls, model: Canonical, state: State, values: Values, gradient: Array) -> "Errors":
        constraints, (_, costates, slacks, multipliers) = state.constraints, state.iterate
        shared, of_states = model.spec.theta.start, state.sizes[..., model.spec.x]
        gradient = gradient * state.sizes[..., : model.spec.variables]
        dual = xp.sum(xp.abs(gradient[..., :shared]))
        dual = dual + xp.sum(xp.abs(xp.sum(gradient[..., shared:], (0, 1))))
        defects = xp.abs(values.defects)
        defect, worth, steepest = in_one_pass(
            sums=(defects / of_states, xp.abs(costates) * defects),
            peaks=[xp.abs(costates) * of_states],
        )
        weight, products = constraints.weight, slacks * multipliers
        residuals = xp.abs(constraints.gaps(values.columns) - slacks)
        off_centre, violation, missed, gap, residual = in_one_pass(
            sums=(
                xp.where(constraints.inequality, xp.abs(products - state.mu * weight), 0),
                weight * constraints.violations(values.columns) / state.sizes,
                weight * residuals / state.sizes,
                products + xp.abs(multipliers) * residuals,
            ),
            peaks=[residuals / state.sizes],
        )
        return cls(
            dual=dual / xp.maximum(1, steepest / c.DUAL_SCALE),
            primal=xp.maximum(defect, residual),
            off_centre=off_centre / constraints.total,
            violation=defect + violation,
            infeasibility=defect + missed,
            gap=gap + worth + (c.ROUNDING_COST * state.kinks.softness if state.kinks else 0),
        )

    @property
    def worst(self) -> Array:
        """The error of the barrier problem."""
        return xp.maximum(xp.maximum(self.dual, self.primal), self.off_centre)


def size_of_cost(model: Canonical, state: State, costs: Array) -> Array:
    variables, costates, *_ = state.iterate
    # The last point of a phase holds its terminal cost.
    is_running = state.grid.points.tau < 1
    spent, widths = (
        xp.sum(xp.where(is_running, each, 0), 1) for each in (costs, state.grid.weights)
    )
    worth = worth_of_moves(variables[:, -1, model.spec.x], costates[1:, 0], spent, widths)
    return cost_size(xp.sum(costs), worth)


class Goal(NamedTuple):
    tol: Array
    allowed: Array  # the error in the scaled cost
    gap: Array  # what the barrier may add to it
    least_mu: Array

    @classmethod
    def of(cls, model: Canonical, state: State, of_cost: Array, tol: Array) -> "Goal":
        allowed = xp.maximum(tol * of_cost, c.ROUND_OFF * epsilon())
        weight = state.constraints.total + (c.ROUNDING_COST if state.kinks else 0)
        gap = allowed
        if model.spec.steps:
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


def is_converged(state: State, errors: Errors, goal: Goal) -> Array:
    leeway = xp.where(state.idle_steps >= c.ACCEPTABLE_STEPS, c.ACCEPTABLE_FACTOR, 1)
    stationary = errors.dual <= leeway * xp.maximum(goal.allowed, c.STATIONARY_SHARE * goal.tol)
    feasible = errors.primal <= goal.tol / c.SAFETY
    return stationary & feasible & (c.SAFETY * errors.gap <= goal.gap)


def _acting(model: Canonical, state: State) -> list[Array]:
    """By phase. An idle control drifts to the middle of its bounds, so it takes another's value."""

    def of_phase(phase: PhaseModel, at: Array) -> Array:
        idle, beside = (len(at) - 1, -2) if phase.spec.steps else (0, 1)
        is_idle = (np.arange(len(at)) == idle)[:, None, None]
        return xp.where(is_idle & phase.spec.is_control[: at.shape[-1]], at[beside], at)

    return list(map(of_phase, model.phases, variables_by_phase(model, state.iterate.variables)))


def sizes_by_phase(model: Canonical, state: State) -> list[Array]:
    """How far each variable is from its origin."""
    return [largest(each, (0, 1)) for each in _acting(model, state)]


def _moves(model: Canonical, state: State) -> Array:
    """How far each state moves. Any other variable may well be constant, and has its size.

    If it has an origin, that is its own value, and its size says nothing.
    """

    def of_phase(phase: PhaseModel, at: Array) -> Array:
        size, is_state = largest(at, (0, 1)), np.arange(at.shape[-1]) < phase.spec.n
        of_others = xp.where(phase.origin[: len(size)] == 0, size, 1)
        return xp.where(is_state, xp.minimum(xp.ptp(at, axis=(0, 1)), size), of_others)

    return join(list(map(of_phase, model.phases, _acting(model, state))))


def is_zero(sizes: Array) -> Array:
    """A variable that is zero but for round-off says nothing of its size."""
    return sizes < epsilon() ** c.ZERO_POWER


def _size_ranges(model: Canonical) -> np.ndarray:
    """Of the variables of all phases. The shift of a start may have any size."""
    ranges = np.array([c.SIZE_RANGE, c.DURATION_RANGE, (0, np.inf)])
    specs = [phase.spec for phase in model.phases]
    return ranges[np.concatenate([spec.is_duration + 2 * spec.is_start_time for spec in specs])].T


def shrink_below(model: Canonical, state: State, has_own_scales: Array) -> Array:
    """For each variable, the error below which a small size asks for a smaller scale.

    One that starts small may be on its way to any size, and counts only near a solution. If its
    scale came from an iterate that had it that small, it has been looked at already, unless it
    was zero. Small is here halfway to the end of the range, or one that starts near that end would
    cross it at once.
    """
    sizes = _moves(model, state)
    is_small, is_seen = sizes < np.sqrt(_size_ranges(model)[0]), has_own_scales & ~is_zero(sizes)
    return xp.where(is_small, xp.where(is_seen, 0, c.NEAR_SOLUTION), np.inf)


def is_off_scale(model: Canonical, state: State, error: Array) -> Array:
    sizes, (least, most) = join(sizes_by_phase(model, state)), _size_ranges(model)
    moves = _moves(model, state)
    off = (sizes > most) | ((moves < least) & ~is_zero(moves) & (error < state.shrink_below))
    stated = join([phase.stated_scales[: phase.spec.variables] for phase in model.phases])
    return state.revisable & xp.any(off & (stated == 0))


def status_of(
    model: Canonical,
    state: State,
    errors: Errors,
    goal: Goal,
    cost: Array,
    shift: Array,
    factored: Array,
) -> Array:
    """`shift` is the inertia correction that this iterate needs."""
    size, converged = largest(state.iterate.variables), is_converged(state, errors, goal)
    plunging = (cost < c.PLUNGE_COST) & (size > c.PLUNGE_SIZE)
    plunging = plunging & (errors.violation <= c.PLUNGE_VIOLATION * size)
    is_slight = state.revisable & state.cost_may_shrink & (cost != 0) & (xp.abs(cost) < LEAST_COST)
    stalled = state.resets > c.MAX_RESETS
    return first_true(
        (~xp.isfinite(errors.worst + cost) | ~factored, Status.NOT_FINITE),
        (is_off_scale(model, state, errors.worst) | (converged & is_slight), OFF_SCALE),
        (converged & (shift > c.SADDLE_SHIFT), Status.NOT_A_MINIMUM),
        (converged, Status.SUCCESS),
        ((size > c.DIVERGED_SIZE) | plunging, Status.UNBOUNDED),
        (stalled & (cost < c.SLIDE_COST) & (size > c.SLIDE_SIZE), Status.UNBOUNDED),
        (stalled, Status.STALLED),
        otherwise=Status.RUNNING,
    )
