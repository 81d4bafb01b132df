"""One iteration: judge the iterate, choose the barrier weight, factor, search, and move."""

from collections.abc import Callable

import numpy as np

from optctl._engine import control
from optctl._engine.arrays import Array, as_real, epsilon, first_true, join, largest, select, xp
from optctl._errors import Status
from optctl._methods.interior import constants as c
from optctl._methods.interior import newton
from optctl._methods.interior.barrier import (
    Constraints,
    Linearised,
    charged,
    of_excess,
    own,
    signed,
    with_excess,
)
from optctl._methods.interior.judgement import (
    OFF_SCALE,
    STUCK,
    Errors,
    Goal,
    is_converged,
    is_stationary,
    size_of_cost,
    status_of,
)
from optctl._methods.interior.search import Subproblem, Trial, line_search
from optctl._methods.interior.state import Iterate, State, local_sizes
from optctl._scaling import decades
from optctl._transcription.grid import Grid
from optctl._transcription.program import Derivatives, StageProgram, Values


def least_relaxation(grid: Grid, constraints: Constraints) -> Array:
    """The dual regularisation that keeps the Riccati recursion within the working precision.

    The initial conditions come last in it and can be much firmer, which their multipliers need
    when a state starts on its bound. An excess needs none, since its limit has it.
    """
    is_limit = np.arange(constraints.weight.shape[-1]) < grid.limits.shape[-1]
    firm = as_real(is_limit * epsilon() ** 0.2)
    return epsilon() ** 0.5 * xp.where(constraints.tight & constraints.later, 1, firm)


def factor_definite(
    factor: Callable[[Array], newton.Factors], last: Array, least: Array, is_test: Array
) -> tuple[newton.Factors, Array]:
    """Factor with the first of a ladder of shifts, from `least`, that gives the right inertia.

    The ladder starts near the `last` shift; or, as the test for a minimum, at the most that passes.
    """
    factor, blank = control.with_placeholder(factor, least)
    likely = xp.where(last > 0, xp.maximum(last / c.SHIFT_FALL, c.LEAST_SHIFT), c.FIRST_SHIFT)
    likely = xp.where(is_test, c.SADDLE_SHIFT, likely)
    rise = xp.where(last > 0, c.SHIFT_RISE, c.FIRST_SHIFT_RISE)

    def attempt(carry: tuple) -> tuple:
        shift = carry[2]
        factors, raised = factor(shift), xp.where(shift < likely / 2, likely, shift * rise)
        return factors, shift, raised, ~factors.definite & (raised < c.MOST_SHIFT)

    first = blank, least, least, xp.asarray(True)
    return control.while_loop(lambda carry: carry[3], attempt, first)[:2]


def _against_concavity(program: StageProgram, hessian: Array) -> Array:
    """The diagonal that mirrors a control's negative curvature at a point, and cancels a state's.

    On a fine mesh a few points are often concave, and a shift that cured them would slow them all.
    """
    spec = program.spec
    strength = np.repeat([1, 2, 0], [spec.n, spec.m, spec.p])
    return strength * xp.maximum(-xp.diagonal(hessian, axis1=-2, axis2=-1), 0)


def _subproblem(
    program: StageProgram,
    state: State,
    values: Values,
    derivatives: Derivatives,
    errors: Errors,
    converged: Array,
) -> tuple[Subproblem, Array]:
    constraints, iterate = state.constraints, state.iterate
    # A step that lets an equality yield may gain nothing that the filter sees, and so get stuck.
    yields = constraints.tight & constraints.later & (state.resets == 0)
    loose = xp.where(yields, c.LOOSE_EQUALITY * state.mu, 0)
    relaxation = xp.maximum(loose, least_relaxation(program.grid, constraints))
    relaxation = relaxation * with_excess(program.grid, state.sizes) ** 2
    linearised = Linearised.of(program.grid, constraints, values.columns, *iterate[2:], relaxation)
    stiffness = linearised.on_columns(program.grid)
    derivatives = linearised.curved(program.spec, program.grid, derivatives)
    condensed = newton.condense(program, derivatives)
    early = state.mu > c.FIRST_MU / 2
    # At the answer the shift must stand alone, since it is the test for a minimum.
    local = xp.where(early | converged, 0, _against_concavity(program, derivatives.hessian))

    def factor(shift: Array) -> newton.Factors:
        parts = condensed, derivatives, stiffness
        more = xp.minimum(shift / c.FULL_LOCAL_SHIFT, 1) * local
        # XLA would copy the coupling into the loop and out again.
        return newton.factor(program, *parts, shift, more)._replace(coupling=None)

    least = xp.where(early, c.EARLY_SHIFT * xp.minimum(errors.violation, 1), 0)
    damped = xp.minimum(c.SHORT_STEP_SHIFT * state.shift, c.MOST_DAMPING_SHIFT)
    least = xp.where(state.short_steps > 0, xp.maximum(least, damped), least)
    least = xp.where(converged, 0, least)
    least = xp.where(xp.isfinite(errors.worst + values.cost), least, c.MOST_SHIFT)
    factors, shift = factor_definite(factor, state.shift, least, converged)
    factors = factors._replace(coupling=derivatives.coupling)
    return Subproblem(values, derivatives, condensed, factors, linearised, relaxation), shift


def _with_next_mu(program: StageProgram, state: State, errors: Errors, goal: Goal) -> State:
    """Lower the barrier weight, superlinearly, for as long as its problem counts as solved.

    Where the steps stay short along a boundary, it was lowered too soon, and is raised again.
    """
    mu, floor = state.mu, goal.least_mu
    # At a degenerate limit the errors may stay above a tiny mu, though they are small enough.
    is_settled = is_stationary(state, errors, goal) & ~(
        errors.worst < state.least_error * c.PROGRESS
    )
    worst = xp.where(is_settled, errors.off_centre, errors.worst)
    rests = any(phase.roughness.rests for phase in program.model.phases)
    for _ in range(1 if rests else 2):
        lower = xp.maximum(xp.minimum(c.MU_FACTOR * mu, mu**c.MU_POWER), floor)
        # A corner that narrows at a leap would leave the points that rest on it behind.
        lower = xp.where(state.is_newton & (not rests), lower, xp.maximum(c.MU_FACTOR * mu, floor))
        allowed = mu * xp.where(state.is_newton, c.SOLVED_AT, c.CAUTIOUSLY_SOLVED_AT)
        solved = worst <= xp.minimum(allowed, c.MOST_SOLVED_ERROR)
        mu = xp.where(solved & (mu > c.NEAR_FLOOR * floor), lower, mu)
    is_slow = (state.slow_steps >= c.SLOW_STEPS) & (state.raises < c.MAX_RAISES)
    is_slow = is_slow & (mu == state.mu) & (c.MU_RAISE * mu < c.MOST_RAISED_MU)
    most = xp.minimum(c.MOST_RAISE * mu, c.MOST_RAISED_MU)
    mu = xp.where(is_slow, xp.clip(state.least_error / c.SOLVED_AT, c.MU_RAISE * mu, most), mu)
    changed, better = mu != state.mu, errors.worst < c.PROGRESS * state.least_error
    return state._replace(
        mu=mu,
        raises=state.raises + is_slow,
        slow_steps=xp.where(changed | state.is_newton, 0, state.slow_steps + 1),
        filter=xp.where(changed, np.inf, state.filter),
        least_error=xp.where(changed, np.inf, xp.where(better, errors.worst, state.least_error)),
        ceiling=xp.where(
            state.ceiling > 0, state.ceiling, c.CEILING * xp.maximum(errors.violation, 1)
        ),
        idle_steps=xp.where(changed | better, 0, state.idle_steps + 1),
    )


def _moved(state: State, trial: Trial) -> Iterate:
    constraints, (variables, costates, _, multipliers) = state.constraints, state.iterate
    length, direction = trial.length, trial.direction
    multipliers = multipliers + (
        xp.where(constraints.equality, length, trial.dual_length) * direction.multipliers
    )
    central = state.mu * constraints.weight / trial.slacks
    near_central = xp.clip(multipliers, central / c.OFF_CENTRE, central * c.OFF_CENTRE)
    moved = Iterate(
        decades.stepped(variables, length * direction.variables, state.sizes),
        costates + length * direction.costates,
        trial.slacks,
        xp.where(constraints.inequality, near_central, multipliers),
    )
    return select(trial.accepted, moved, state.iterate)


def _progress(state: State, trial: Trial, errors: Errors, cost: Array, shift: Array) -> State:
    """With the counts of idle and of short steps in a row. A fall in the cost is progress too."""
    length = xp.where(trial.accepted, trial.length, 0)
    is_long = (length > c.LONG_STEP) & (shift < c.MOST_DAMPING_SHIFT)
    worthwhile = xp.where(is_long, c.LONG_STEP_GAIN, c.SHORT_STEP_GAIN) * xp.abs(cost)
    descending = (trial.slope * length < -worthwhile) & (errors.violation < c.DESCENT_VIOLATION)
    return state._replace(
        idle_steps=xp.where(descending, 0, state.idle_steps),
        short_steps=xp.where(length < c.SHORT_STEP, state.short_steps + 1, 0),
    )


def _unless_stuck(state: State, trial: Trial, errors: Errors) -> State:
    """A search that is stuck goes to restoration, or clears its filter if it is feasible."""
    feasible, costates = errors.violation <= c.RESTORE_ABOVE, state.iterate.costates
    too_short = state.short_steps >= xp.where(feasible, c.FEASIBLE_SHORT_STEPS, c.SHORT_STEPS)
    steepest = largest(costates * state.sizes[..., : costates.shape[-1]])
    diverges = (errors.violation > c.DIVERGED_VIOLATION) & (steepest > c.DIVERGED_COSTATE)
    is_idle = state.idle_steps > c.PATIENCE
    stuck = (trial.tries > 0) & (~trial.accepted | is_idle | too_short | diverges)
    return state._replace(
        filter=xp.where(stuck, np.inf, state.filter),
        idle_steps=xp.where(stuck, 0, state.idle_steps),
        resets=state.resets + stuck * xp.where(is_idle, c.IDLE_RESET, 1),
        status=first_true((stuck & ~feasible, STUCK), otherwise=Status.RUNNING),
    )


def _unless_cycling(state: State, is_cycling: Array) -> State:
    iterate, keep = state.iterate, xp.where(is_cycling, c.CYCLING_SHRINK, 1.0)
    multipliers = xp.where(state.constraints.equality, keep, 1) * iterate.multipliers
    iterate = iterate._replace(costates=keep * iterate.costates, multipliers=multipliers)
    return state._replace(iterate=iterate)


def _next_shift(trial: Trial, shift: Array) -> Array:
    """One that only just made the Hessian definite gives a step that is far too long."""
    overshot = (trial.tries > c.OVERSHOT) & (shift > 0)
    raised = xp.where(overshot, xp.maximum(c.OVERSHOT_RISE * shift, c.OVERSHOT_SHIFT), shift)
    rejected = xp.maximum(c.REJECTED_SHIFT_RISE * shift, c.REJECTED_SHIFT)
    return xp.where(trial.accepted, raised, rejected)


def _following(state: State, trial: Trial, errors: Errors, here: Array, used: Array) -> State:
    """The state after a search, for which the shift `used` made the Hessian definite."""
    shift, is_full = _next_shift(trial, used), trial.accepted & (trial.length > c.NEWTON_STEP)
    grown = xp.concatenate([(here - c.FILTER_MARGIN * here[0])[None], state.filter[:-1]])
    # Damping that allowed a full step must fall, or it would rise with every short one between.
    was_damped = state.short_steps > 0
    shift = shift / xp.where(was_damped & is_full, c.SHORT_STEP_SHIFT * c.SHIFT_FALL, 1)
    change = xp.maximum(*(largest(each) for each in trial.direction[:2]))
    is_near = xp.max(xp.stack([errors.worst, errors.gap, change])) < c.SAME_CURVATURE
    state = state._replace(
        iterate=_moved(state, trial),
        barrier=xp.where(trial.accepted, trial.barrier, state.barrier),
        shift=xp.where(shift > 0, shift, state.shift),
        filter=xp.where(trial.by_cost, state.filter, grown),
        is_newton=is_full & ((shift < c.NEWTON_SHIFT) | (state.mu > c.FIRST_MU / 2)),
        is_convex=is_near & (shift == 0) & (not state.kinks),
    )
    state = _unless_stuck(_progress(state, trial, errors, here[1], used), trial, errors)
    cycles = (trial.tries > 0) & (used > c.CYCLING_SHIFT) & (errors.violation > c.CYCLING_VIOLATION)
    return _unless_cycling(state, cycles)


def _with_sharper_kinks(
    program: StageProgram, state: State, following: State, trial: Trial
) -> State:
    if state.kinks is None:
        return following
    step, length = trial.direction.variables, xp.maximum(trial.length, c.SHORT_STEP**2)
    kinks = state.kinks.after(program, state.iterate.variables, step, length)
    sharpens = kinks.softness != state.mu
    return following._replace(
        kinks=select(trial.tries > 0, kinks._replace(softness=state.mu), state.kinks),
        filter=xp.where(sharpens, np.inf, following.filter),
        least_error=xp.where(sharpens, np.inf, following.least_error),
    )


def _resized(program: StageProgram, state: State, derivatives: Derivatives) -> State:
    """New sizes measure the infeasibility anew, which voids the filter."""
    sizes = local_sizes(program, *state.iterate[:2], derivatives.jacobian)
    differ = xp.any(xp.maximum(sizes / state.sizes, state.sizes / sizes) > c.RESIZE)
    return state._replace(
        sizes=xp.where(differ, sizes, state.sizes), filter=xp.where(differ, np.inf, state.filter)
    )


def _with_waiver(state: State, values: Values) -> State:
    """Take end conditions as met, where Newton's full steps leave them just as they are.

    An invariant makes them dependent, and the mesh does not keep it exactly. To chase that drift
    would bend the path. The solve fails later, unless the error of the mesh explains the waiver.
    """
    constraints = state.constraints
    is_due = (
        own(state.grid, constraints.equality[0] & constraints.later[0]) & state.grid.pointwise[0]
    )
    misses = xp.where(is_due, values.columns - constraints.limit[0], 0)
    miss = largest(misses)
    is_firm = state.is_newton & (c.LOOSE_EQUALITY * state.mu < c.FIRM_EQUALITY)
    is_stubborn = is_firm & (xp.abs(miss - state.last_miss) < c.STUBBORN * miss)
    moved = xp.where(is_stubborn, misses, 0)
    return state._replace(
        constraints=constraints._replace(limit=constraints.limit + xp.stack([moved, 0 * moved])),
        waived=state.waived + moved,
        last_miss=miss,
    )


def step(program: StageProgram, state: State, tol: Array, may_move: Array) -> tuple[State, Array]:
    variables, costates, slacks, multipliers = state.iterate
    of_columns = signed(program.grid, slacks, multipliers)
    values, derivatives = program.differentiate(variables, costates, of_columns)
    values = charged(program.grid, values, of_excess(program.grid, slacks))
    state = _with_waiver(_resized(program, state, derivatives), values)
    errors, cost = Errors.of(program, state, values, derivatives.gradient), xp.sum(values.costs)
    of_cost = size_of_cost(program, state, values.costs)
    goal = Goal.of(program, state, of_cost, tol)
    state = _with_next_mu(program, state, errors, goal)
    converged, zero = is_converged(state, errors, goal), xp.zeros_like(cost)
    verdict = status_of(program, state, errors, goal, values, derivatives.jacobian)

    def go_on() -> tuple[State, Array, Array]:
        sub, shift = _subproblem(program, state, values, derivatives, errors, converged)
        is_saddle = (verdict == Status.SUCCESS) & (shift > c.SADDLE_SHIFT)
        failures = (~sub.factors.definite, Status.NOT_FINITE), (is_saddle, Status.NOT_A_MINIMUM)
        status = first_true(*failures, otherwise=verdict)
        here = xp.stack([errors.infeasibility, values.cost + state.mu * state.barrier])
        felt, go = c.NEGLIGIBLE * join([tol, goal.gap]), (status == Status.RUNNING) & may_move
        trial = line_search(program, state, sub, here, felt, go)
        following = _following(state, trial, errors, here, shift)
        status = xp.where(status == Status.RUNNING, following.status, status)
        following = _with_sharper_kinks(program, state, following, trial)
        return following._replace(status=status), trial.length * trial.accepted, shift

    # These ends need no factorisation.
    stops = (verdict == OFF_SCALE) | ((verdict == Status.SUCCESS) & state.is_convex)
    stops = stops | ((verdict == Status.RUNNING) & ~may_move)
    stop = lambda: (state._replace(status=verdict), zero, zero)
    following, length, shift = control.cond(stops, stop, go_on)
    optimality = xp.maximum(errors.dual, c.SAFETY * errors.gap) / of_cost
    record = (
        cost * program.model.cost_scale,
        errors.primal,
        optimality,
        state.mu,
        length,
        shift,
        0.0,
    )
    return following, join(record)
