"""The restoration phase: forget the cost, and look for a feasible path.

As in Waechter and Biegler (2006), section 3.3, every equation may be violated here, the dynamics
too, and the violation is minimised near the present path. The measure is the sum of squares, so
the method is Levenberg-Marquardt's, on first derivatives, with a second-order correction that lets
a step follow a curved valley. The variables keep within their bounds.
A local minimum that is not zero shows that the problem is infeasible near this path.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from optctl._engine import control
from optctl._engine.arrays import Array, finite, first_true, join, largest, padded, select, xp
from optctl._errors import Status
from optctl._methods.interior import barrier
from optctl._methods.interior import constants as c
from optctl._methods.interior.judgement import OFF_SCALE, RESTORED, is_off_scale
from optctl._methods.interior.newton import change_matrix
from optctl._methods.interior.state import State, local_sizes
from optctl._numerics.dense import matvec
from optctl._scaling import decades
from optctl._transcription.program import Places, StageProgram, Values


class _Linearised(NamedTuple):
    """In each interval the unknowns are the steps of x and u at its three points, of x at its
    left edge, and of theta. A last unknown is fixed at 1, and carries the constant terms."""

    lift: Float[np.ndarray, "3 variables unknowns"]
    link: Float[Array, "*intervals carried unknowns"]  # to the next interval's last unknowns
    defects: Float[Array, "intervals 3*n unknowns"]  # weighted
    rows: Float[Array, "intervals 3 rows unknowns"]
    from_left: int  # how many unknowns come from the interval before: x, and any last controls


def _with_rate_weights(program: StageProgram, state: State, jacobian: Array) -> State:
    """Weight each equation by its largest term, once, so that the squares can only fall."""
    terms = xp.sum(largest(jacobian[:, :, : program.spec.n], 3), axis=(0, 1)) / len(
        program.grid.counts
    )
    chosen = 1 / xp.clip(terms / c.USUAL_RATE, 1, c.MOST_RATE)
    return state._replace(rate_weights=xp.where(state.rate_weights > 0, state.rate_weights, chosen))


def _defect_weights(program: StageProgram, state: State) -> Array:
    """With these the sum of squares is an integral of squared errors in the rates."""
    spec, is_first = program.spec, program.is_first
    widths = xp.where(program.grid.is_leading, ~is_first, xp.sum(program.spans, axis=1))
    spans = (widths[:, None] * program.scheme.rule.weights)[..., None]
    weights = state.rate_weights / state.sizes[..., spec.x]
    return xp.where(spans > 0, weights / xp.sqrt(xp.where(spans > 0, spans, 1)), 0)


def _linearised(
    program: StageProgram, state: State, values: Values, jacobian: Array, leaps: Array | None
) -> _Linearised:
    spec, n, own = program.spec, program.spec.n, program.spec.theta.start
    rule, mix = program.scheme.rule, program.scheme.mix
    points, changes = len(mix), program.grid.changes
    sizes = points * own, n, 0 if changes is None else spec.m, spec.p, 1
    inner, left, before, theta, one = np.split(np.eye(sum(sizes)), np.cumsum(sizes[:-1]))
    lift = np.concatenate([inner.reshape(points, own, -1), [theta] * points], axis=1)
    at_points = lift.copy()
    at_points[:, spec.u] = np.tensordot(mix, lift[:, spec.u], 1)
    outputs = jacobian @ at_points
    slopes = np.tensordot(rule.slopes[:, 1:], lift[:, spec.x] - left, 1)
    duration, by_theta = program.stretches(state.iterate.variables)
    constant = one - by_theta @ theta / (2 * duration)
    rates, rows = program.rates_and_leaps(outputs[:, :, :n])[0], outputs[:, :, n + 1 :]
    defects = (
        (0 if rates is None else rates) - slopes + values.defects[..., None] * constant[:, None]
    )
    defects = (defects * _defect_weights(program, state)[..., None]).reshape(
        len(jacobian), points * n, -1
    )
    link: Array = np.vstack([lift[-1, spec.x], lift[-1, spec.u][: len(before)], theta, one])
    if leaps is not None:
        link = link + padded((leaps @ at_points[-1]).mT, 0, len(link) - n).mT
    if changes is not None:
        rows = rows + changes @ change_matrix(lift[:, spec.u], before)
    return _Linearised(lift, link, defects, rows, n + len(before))


def _row_weights(program: StageProgram, state: State) -> Array:
    return (
        c.ROW_WEIGHT
        * (xp.max(barrier.own(program.grid, state.constraints.weight), axis=0) / state.sizes**2)[
            ..., program.spec.g
        ]
    )


def _misses(program: StageProgram, state: State, rows: Array) -> Array:
    return rows - xp.clip(rows, *program.grid.limits[..., program.spec.g])


def _weighted_defects(program: StageProgram, state: State, values: Values) -> Array:
    """The integral is over real time, or a shorter duration would seem the more feasible."""
    shrunk = program.stretches(state.iterate.variables)[0] / program.stretches(values.columns)[0]
    found = xp.sqrt(shrunk) * values.defects * _defect_weights(program, state)
    return found.reshape(len(found), -1)


def _squares(program: StageProgram, state: State, defects: Array, rows: Array) -> Array:
    misses = _misses(program, state, rows)
    return xp.sum(defects**2) + xp.sum(_row_weights(program, state) * misses**2)


def _least_squares(
    program: StageProgram, linear: _Linearised, springs: Array, targets: Array
) -> Array:
    """The unknowns that minimise the defects, with a spring from each column to its target."""
    count, (carried_size, size) = len(springs), linear.link.shape[-2:]
    spec, lift = program.spec, xp.broadcast_to(linear.lift, (count, *linear.lift.shape))
    columns = xp.concatenate([lift, linear.rows], axis=2) - padded(targets[..., None], size - 1, 0)
    columns = (xp.sqrt(springs)[..., None] * columns).reshape(count, -1, size)
    residuals = xp.concatenate([linear.defects, columns], axis=1)
    links = xp.broadcast_to(linear.link, (count, carried_size, size))
    forms, unread = residuals.mT @ residuals, np.arange(carried_size - 1) < linear.from_left
    places, moving = Places(spec.theta.start, spec.n, linear.from_left, unread), links[:, :-1, :-1]
    factors = program.factor_stages(forms[:, :-1, :-1], moving, places)
    found = program.solve_stages(factors, moving, forms[:, :-1, -1], links[:, :-1, -1], places)[0]
    return xp.concatenate([found, xp.ones_like(found[:, :1])], axis=1)


def _direction(
    program: StageProgram, state: State, columns: Array, linear: _Linearised
) -> tuple[Array, ...]:
    """The damped step, the defects and rows that it predicts, and the force on each limit.

    Each pass ties the columns that the last one took past a limit to that limit, and solves again.
    """
    spec, variables = program.spec, state.iterate.variables
    lo, hi = program.grid.limits - columns
    is_variable = np.arange(spec.columns) < spec.variables
    # A variable may go most of the way to a bound, and no further.
    reach = xp.where(is_variable & (lo < hi), c.RESTORATION_REACH, 1)
    lo, hi = xp.where(lo < 0, reach * lo, lo), xp.where(hi > 0, reach * hi, hi)
    spans = program.grid.weights[..., None] + c.LEAST_WEIGHT / program.rows_each
    damping = state.shift * spans / xp.maximum(1, largest(variables, (0, 1))) ** 2
    squared = state.sizes[..., : spec.variables] ** 2
    firm = xp.concatenate([c.FIRM * (1 + damping) / squared, _row_weights(program, state)], axis=-1)
    damping = padded(damping / squared, 0, spec.rows.size)

    def solve(carry: tuple) -> tuple:
        count, tied, targets = carry[:3]
        unknowns = _least_squares(program, linear, xp.where(tied, firm, damping), targets)
        moved = matvec(linear.lift.reshape(-1, unknowns.shape[1])[None], unknowns)
        rows = matvec(linear.rows, unknowns[:, None])
        moved = xp.concatenate([moved.reshape(variables.shape), rows], axis=-1)
        crossed = ~tied & ((moved < lo) | (moved > hi))
        targets = xp.where(crossed, xp.clip(moved, lo, hi), targets)
        return count + 1, tied | crossed, targets, unknowns, moved, xp.any(crossed)

    nothing, outside = xp.zeros(lo.shape), (lo >= hi) | (lo > 0) | (hi < 0)
    unknowns = xp.zeros((len(lo), linear.link.shape[-1]))
    first = 0, outside, xp.clip(nothing, lo, hi), unknowns, nothing, xp.asarray(True)
    going = lambda carry: carry[-1] & (carry[0] < c.RESTORATION_PASSES)
    _, tied, targets, unknowns, moved, _ = control.while_loop(going, solve, first)
    by_phase = program.by_own_columns(xp.where(tied, firm * xp.abs(moved - targets), 0))
    forces = join([xp.sum(each, axis=(-3, -2)) for each in by_phase])
    step = program.tied(xp.clip(moved, lo, hi)[..., : spec.variables], is_step=True)
    return step, matvec(linear.defects, unknowns), (columns + moved)[..., spec.g], forces


class _Trial(NamedTuple):
    variables: Array
    squares: Array
    predicted: Array  # the squares, by the linearisation
    forces: Array
    # What the linearisation missed.
    of_defects: Array
    of_rows: Array


def _tried(
    program: StageProgram, state: State, values: Values, linear: _Linearised, squares: Array
) -> _Trial:
    """A step that falls short of its promise is aimed again, allowing for what was missed."""
    spec, variables = program.spec, state.iterate.variables

    def attempt(carry: tuple[Array, _Trial]) -> tuple[Array, _Trial]:
        count, last = carry
        constant = padded(last.of_defects[..., None], linear.defects.shape[-1] - 1, 0)
        aimed = linear._replace(defects=linear.defects + constant)
        columns = values.columns + padded(last.of_rows, spec.variables, 0)
        change, defects, rows, forces = _direction(program, state, columns, aimed)
        moved = decades.stepped(variables, change, state.sizes)
        there = program.evaluate(moved)
        found = _weighted_defects(program, state, there), there.columns[..., spec.g]
        reached = finite(_squares(program, state, *found) + 0 * there.cost, np.inf)
        predicted = _squares(program, state, defects, rows)
        trial = _Trial(moved, reached, predicted, forces, found[0] - defects, found[1] - rows)
        better = select(
            reached < last.squares, last._replace(variables=moved, squares=reached), last
        )
        return count + 1, select(count == 0, trial, better)

    def is_due(carry: tuple[Array, _Trial]) -> Array:
        count, trial = carry
        is_poor = squares - trial.squares < c.GOOD_RATIO * (squares - trial.predicted)
        return (count == 0) | ((count == 1) & is_poor & (trial.squares < np.inf))

    blank = map(xp.zeros_like, (linear.defects[..., 0], values.columns[..., spec.g]))
    count: Array = xp.zeros((), np.int32)
    first = _Trial(variables, squares, squares, state.forces, *blank)
    return control.while_loop(is_due, attempt, (count, first))[1]


def step(program: StageProgram, state: State, tol: Array, may_move: Array) -> tuple[State, Array]:
    """Here `shift` is the damping, and `least_error` the squares at the last progress."""
    variables = state.iterate.variables
    values, jacobian, leaps = program.linearise(variables)
    sizes = local_sizes(program, variables, 0 * state.iterate.costates, jacobian)
    state = _with_rate_weights(program, state._replace(sizes=sizes), jacobian)
    missed = barrier.own(program.grid, state.constraints.weight)
    missed = missed * state.constraints.violations(program.grid, values.columns)
    violation = xp.sum(xp.abs(values.defects) / sizes[..., program.spec.x]) + xp.sum(missed / sizes)
    violation, rows = violation / program.model.members, values.columns[..., program.spec.g]
    squares = _squares(program, state, _weighted_defects(program, state, values), rows)
    linear = _linearised(program, state, values, jacobian, leaps)
    moved, reached, predicted, forces, *_ = _tried(program, state, values, linear, squares)
    gain = finite(squares - reached, -np.inf)
    ratio = gain / xp.maximum(squares - predicted, c.LEAST_PROMISE * squares)
    factor = xp.where(ratio > c.GOOD_RATIO, 1 / c.DAMPING_FACTOR, 1)
    factor = xp.where(
        ratio > c.POOR_RATIO, factor, c.DAMPING_FACTOR ** xp.where(gain > 0, 0.5, 1.5)
    )

    # Both count, since the weights change as a state falls through its decades.
    progress = (squares < c.RESTORATION_PROGRESS * state.least_error) | (
        squares - gain < c.RESTORATION_PROGRESS * squares
    )
    idle = xp.where(progress, 0, state.idle_steps + 1)
    promise = finite(xp.abs(squares - predicted) / squares, np.inf)
    is_least = promise <= c.LEAST_PROMISE
    is_least = is_least & (state.shift <= squares) & (violation > c.CLEAR_VIOLATION)
    is_spent = idle > c.RESTORATION_PATIENCE
    is_lost = is_spent & (violation > c.CLEAR_VIOLATION)
    status = first_true(
        (~xp.isfinite(squares + values.cost + largest(jacobian)), Status.NOT_FINITE),
        (violation <= xp.maximum(c.RESTORED_VIOLATION, tol), RESTORED),
        (is_off_scale(program, state, 1 + violation), OFF_SCALE),
        (is_least | (is_lost & (promise <= c.SMALL_PROMISE)), Status.INFEASIBLE),
        (is_lost, Status.STALLED),
        (is_spent, RESTORED),
        otherwise=Status.RUNNING,
    )
    moves = (gain > 0) & (status == Status.RUNNING) & may_move
    record = (
        xp.sum(values.costs) * program.model.cost_scale,
        violation,
        promise,
        0,
        moves,
        state.shift,
        1,
    )
    return state._replace(
        iterate=state.iterate._replace(variables=select(moves, moved, variables)),
        shift=xp.maximum(state.shift * factor, c.LEAST_DAMPING),
        least_error=xp.where(progress, squares, state.least_error),
        idle_steps=idle,
        forces=forces,
        status=status,
    ), xp.stack([xp.asarray(entry, violation.dtype) for entry in record])
