"""Choosing the order of breaks that free times and free parameters can move.

One solve keeps the breaks in the order of its schedule, which confines theta to a cell. If it ends
on a facet, where two breaks meet or one meets an end, the cell beyond is tried. An optimum may lie
on the facet itself, and is then accepted once the other side has proved no better.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from optctl._engine import control
from optctl._engine.arrays import (
    Array,
    as_real,
    epsilon,
    finite,
    frozen,
    join,
    largest,
    select,
    strongly_typed,
    xp,
)
from optctl._model.breaks.scheduling import scheduled
from optctl._model.ensemble import EnsembleModel
from optctl._model.model import Model
from optctl._model.phase import PhaseModel, cost_size
from optctl._model.result import Result, is_better
from optctl._solve.remedies.refinement import is_feasible
from optctl._solve.remedies.remedy import Again, Candidate, Remedy
from optctl._solve.settings import most_stops
from optctl._solve.starts.guess import Guess
from optctl._solve.starts.phases import make_starts
from optctl._solve.task import Task

_ROUNDS, _REPLANS = 80, 3
_STEP_POWER = 0.25  # of the machine epsilon: a step of 1e-4 of the duration is clear of a facet
_ON_FACET = 0.2  # of such a step
_AGREEMENT = 1e-2  # likewise: how near to its knot a break must be found again


def _step() -> float:
    return epsilon() ** _STEP_POWER


def planned(model: Model, theta: Array, room: int | None, kinks: bool = True) -> Model:
    """With every phase scheduled at this theta."""
    own = [as_real(matrix @ theta + offset) for matrix, offset in model.readings]
    return model.mapped(lambda phase, at: scheduled(phase, at, room, kinks), own)


def _limits(model: Model) -> Array:
    side = lambda k: model.gathered(lambda site: model.phases[site.phase].limits.first[k])
    return xp.stack([side(0), side(1)])


class Facets(NamedTuple):
    """What a schedule says of a point."""

    closed: Array  # whether it lies on a facet
    outward: Array  # the change of theta that closes those facets by one duration more
    travelled: Array  # by the breaks from their planned times, over the duration

    @classmethod
    def at(cls, model: Model, theta: Array) -> "Facets":
        gaps, normals, moves = [], [], []
        for phase, (matrix, offset) in zip(model.phases, model.readings, strict=True):
            if (schedule := phase.segments.schedule) is not None:
                times = schedule.moved(matrix @ theta + offset)
                gaps.append(xp.diff(times) / schedule.duration)
                normals.append(xp.diff(schedule.motion, axis=0) @ matrix / schedule.duration)
                moves.append((times - schedule.times) / schedule.duration)
        normal = xp.concatenate(normals)
        squares = xp.sum(normal**2, axis=1)
        is_closed = (join(gaps) < _ON_FACET * _step()) & (squares > 0)
        outward = -xp.sum(normal / xp.where(is_closed, squares, np.inf)[:, None], axis=0)
        rate = xp.max(xp.where(is_closed, -normal @ outward, 0))
        return cls(xp.any(is_closed), outward / xp.where(rate > 0, rate, 1), largest(join(moves)))


def _counts(model: Model) -> Array:
    return join([xp.sum(phase.segments.knots < 1) for phase in model.phases])


def _agrees(model: Model, theta: Array, fresh: Model) -> Array:
    """Whether the breaks that were found afresh at theta are where the schedule expected them."""
    same: list[Array] = [xp.all(_counts(model) == _counts(fresh))]
    for old, new, (matrix, offset) in zip(model.phases, fresh.phases, model.readings, strict=True):
        one, other = old.segments.schedule, new.segments.schedule
        if one is not None and other is not None and one.times.shape == other.times.shape:
            miss = (one.moved(matrix @ theta + offset) - other.times)[1:-1]
            same.append(largest(miss) <= _AGREEMENT * _step() * other.duration)
    return xp.all(xp.stack(same))


def _inside(model: Model, theta: Array, margin: Array) -> Array:
    lo, hi = _limits(model)
    margin = xp.minimum(margin, (hi - lo) / 4)
    return as_real(xp.clip(theta, lo + margin, hi - margin))


def _off_round_numbers(model: Model, theta: Array, duration: Array) -> tuple[Array, Array]:
    """A guess often puts one break just on another, and this parts them. And the size of that."""
    lo, hi = _limits(model)
    size: Array = xp.minimum(
        xp.minimum(xp.where(theta == 0, np.inf, xp.abs(theta)), duration), hi - lo
    )
    size = as_real(_step() * size * (2 + np.sin(1.0 + np.arange(len(theta)))))
    return _inside(model, theta - size, size), size


class Best(NamedTuple):
    cost: Array  # scaled as the first, and infinite until a solve succeeds
    segments: Array
    theta: Array
    facets: Facets

    @property
    def within(self) -> Array:
        """A point of its cell, clear of the facets."""
        return as_real(self.theta - _step() * self.facets.outward)


class _Walk(NamedTuple):
    theta: Array  # at which to plan next
    stride: Array  # by which that lies beyond the facets of the best
    best: Best
    rounds: Array
    ended: Array


def reached(model: Model, result: Result) -> Array:
    return frozen(model.shared_theta([phase.path.theta for phase in result.phases]))


def _search(
    model: Model,
    first: Array,
    margin: Array,
    room: int | None,
    solve: Callable[[Model], Result],
) -> tuple[Array, Array]:
    """A theta in the best cell, and whether the search came to its end."""
    model, step = frozen(model), as_real(_step())

    def visit(walk: _Walk) -> _Walk:
        plan, best = planned(model, walk.theta, room), walk.best
        result = frozen(solve(plan))
        theta, scale = reached(model, result), result.phases[0].scale[-1]
        theta = xp.where(xp.isfinite(theta), theta, walk.theta)
        cost = xp.where(result.success, result.cost * xp.sign(scale), np.inf)
        found = Best(cost, xp.sum(_counts(plan)), theta, Facets.at(plan, theta))
        # A break that does not move in a straight line leaves its knot.
        is_true = _agrees(plan, found.within, planned(model, found.within, room))
        is_true = is_true | ~result.success
        uncertainty = (result.residuals[2] + finite(result.error)) * xp.abs(scale)
        uncertainty = finite(uncertainty * cost_size(result.cost / scale))
        # Of two that are as good, one has a segment of no length, and the other is kept.
        ties = (cost <= best.cost + uncertainty) & (found.segments < best.segments)
        is_lost = (best.cost == np.inf) & (
            (walk.rounds == 0) | xp.any(xp.abs(theta - best.theta) > margin)
        )
        is_better = is_true & ((cost < best.cost - uncertainty) | ties | is_lost)
        longer = 2 * (walk.stride + found.facets.travelled)
        stride = xp.where(is_better & (walk.rounds > 0), xp.minimum(longer, 1), step)
        best = select(is_better, found, best)
        beyond = _inside(model, best.theta + stride * best.facets.outward, margin)
        ended = xp.where(is_better, ~best.facets.closed, is_true & (walk.stride <= step))
        return strongly_typed(
            _Walk(
                theta=xp.where(is_true, beyond, found.within),
                stride=as_real(xp.where(is_true, stride, walk.stride)),
                best=best,
                rounds=walk.rounds + 1,
                ended=ended,
            )
        )

    zero, no = xp.zeros_like(step), xp.asarray(False)
    nothing = Best(zero + np.inf, zero, first, Facets(no, 0 * first, zero))
    walk = strongly_typed(_Walk(first, step, nothing, xp.zeros((), np.int32), no))
    walk = control.while_loop(lambda walk: ~walk.ended & (walk.rounds < _ROUNDS), visit, walk)
    return walk.best.within, walk.ended


def _unless(is_sound: Array, model: Model) -> Model:
    """With schedules that say that they do not fit, unless `is_sound`."""

    def marked(phase: PhaseModel) -> PhaseModel:
        schedule = phase.segments.schedule
        if schedule is None:
            return phase
        schedule = schedule._replace(fits=schedule.fits & is_sound)
        return dataclasses.replace(phase, segments=phase.segments._replace(schedule=schedule))

    return model.mapped(marked)


def with_breaks(task: Task, guess: Guess, solve: Callable[[Task], Result] | None = None) -> Task:
    """With a knot on each break. If they can move, `solve` tries out their orders."""
    model, moves = task.model, task.breaks_move
    follows_none = not task.is_default and (moves or task.settings.method.starts_from == "solution")
    if follows_none or not any(phase.roughness.breaks for phase in model.phases):
        return task
    placed, starts = make_starts(model, guess, most_stops(model) + 1)
    thetas = [s.path.theta for s in starts]
    room = task.options.intervals and task.options.intervals - 1
    if isinstance(model, EnsembleModel):
        return task.on(model.mapped(lambda phase, at: scheduled(phase, at, room), frozen(thetas)))
    theta = frozen(placed.shared_theta(thetas))
    if not (moves and solve):
        return task.on(planned(model, theta, room, task.is_default))
    shortest = frozen(xp.min(join(list(map(PhaseModel.duration, placed.phases, thetas)))))
    first, margin = _off_round_numbers(model, theta, shortest)
    theta, ended = _search(model, first, margin, room, lambda plan: solve(task.on(plan)))
    return task.on(_unless(ended, planned(model, theta, room)))


def _is_unsettled(best: Candidate) -> bool:
    """Whether refinement has left a result on a facet, or moved the breaks from their knots."""
    task, plan = best.task, best.planned.model
    if not (task.breaks_move and task.is_default and task.refines and best.result.success):
        return False
    theta = reached(task.model, best.result)
    fresh = lambda: planned(task.model, theta, None)
    return bool(Facets.at(plan, theta).closed or not _agrees(plan, theta, fresh()))


def _replanned(best: Candidate, again: Again) -> Candidate:
    for _ in range(_REPLANS):
        found = again(best.task, best.result)
        if not is_better(best.result, found.result):
            break
        best = found
        if not _is_unsettled(best):
            break
    return best


def _found_no_cell(best: Candidate) -> bool:
    task = best.task
    is_lost = not (is_feasible(best.result) or task.noise) and task.breaks_move and task.is_default
    return is_lost and task.settings.max_steps >= task.settings.method.max_steps


def _from_no_cell(best: Candidate, again: Again) -> Candidate | None:
    """Without knots the breaks are blurred, but nothing confines the times of a poor guess."""
    task = Task.of(best.task.problem, best.task.options, keeps_order=False)
    blurred = task.run(task.started(best.guess, task.first_size(best.guess))).result
    return again(best.task, blurred) if is_feasible(blurred) else None


BLURRED_BREAKS = Remedy(_found_no_cell, _from_no_cell)
REPLAN = Remedy(_is_unsettled, _replanned)
