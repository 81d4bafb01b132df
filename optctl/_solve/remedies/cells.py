"""Choosing the order of breaks that free times and free parameters can move.

One solve keeps the breaks in the order of its schedule, which confines theta to a cell. If it ends
on a facet, where two breaks meet or one meets an end, the cell beyond is tried. An optimum may lie
on the facet itself, and is then accepted once the other side has proved no better.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from optctl._model.breaks.scheduling import scheduled
from optctl._model.model import Canonical, Chain
from optctl._model.phase import PhaseModel, cost_size
from optctl._model.result import AnyResult
from optctl._numerics import control
from optctl._numerics.arrays import (
    Array,
    as_real,
    epsilon,
    finite,
    frozen,
    join,
    largest,
    padded,
    select,
    strongly_typed,
    xp,
)

_ROUNDS = 80
_STEP_POWER = 0.25  # of the machine epsilon: a step of 1e-4 of the duration is clear of a facet
_ON_FACET = 0.2  # of such a step
_AGREEMENT = 1e-2  # likewise: how near to its knot a break must be found again


def _step() -> float:
    return epsilon() ** _STEP_POWER


def theta_of(model: Canonical, by_phase: Sequence[Array]) -> Array:
    """The theta that all phases share."""
    if not isinstance(model, Chain):
        return by_phase[0]
    readings = xp.concatenate([joint.reading for joint in model.links.joints])
    own = [
        padded(theta, phase.spec.theta.start, 0)
        for phase, theta in zip(model.phases, by_phase, strict=True)
    ]
    return model.gathered(lambda site: own[site.phase]) * xp.any(readings != 0, axis=0)


def _readings(model: Canonical) -> list[tuple[Array, Array | float]]:
    """Each phase's theta is a matrix times the shared one, plus an offset."""
    if isinstance(model, Chain):
        return [(joint.reading, joint.offset) for joint in model.links.joints]
    return [(np.eye(model.spec.p), 0.0)]


def planned(model: Canonical, theta: Array, room: int | None, kinks: bool = True) -> Canonical:
    """With every phase scheduled at this theta."""
    own = iter([as_real(matrix @ theta + offset) for matrix, offset in _readings(model)])
    return model.mapped(lambda phase: scheduled(phase, next(own), room, kinks))


def _limits(model: Canonical) -> Array:
    first = [phase.limits.first for phase in model.phases]
    if isinstance(model, Chain):
        side = lambda k: model.gathered(lambda site: first[site.phase][k])
        return xp.stack([side(0), side(1)])
    return first[0][:, model.spec.theta]


class Facets(NamedTuple):
    """What a schedule says of a point."""

    closed: Array  # whether it lies on a facet
    outward: Array  # the change of theta that closes those facets by one duration more
    travelled: Array  # by the breaks from their planned times, over the duration

    @classmethod
    def at(cls, model: Canonical, theta: Array) -> "Facets":
        gaps, normals, moves = [], [], []
        for phase, (matrix, offset) in zip(model.phases, _readings(model), strict=True):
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


def _counts(model: Canonical) -> Array:
    return join([xp.sum(phase.segments.knots < 1) for phase in model.phases])


def agrees(model: Canonical, theta: Array, fresh: Canonical) -> Array:
    """Whether the breaks that were found afresh at theta are where the schedule expected them."""
    same: list[Array] = [xp.all(_counts(model) == _counts(fresh))]
    for old, new, (matrix, offset) in zip(
        model.phases, fresh.phases, _readings(model), strict=True
    ):
        one, other = old.segments.schedule, new.segments.schedule
        if one is not None and other is not None and one.times.shape == other.times.shape:
            miss = (one.moved(matrix @ theta + offset) - other.times)[1:-1]
            same.append(largest(miss) <= _AGREEMENT * _step() * other.duration)
    return xp.all(xp.stack(same))


def _inside(model: Canonical, theta: Array, margin: Array) -> Array:
    lo, hi = _limits(model)
    margin = xp.minimum(margin, (hi - lo) / 4)
    return as_real(xp.clip(theta, lo + margin, hi - margin))


def off_round_numbers(model: Canonical, theta: Array, duration: Array) -> tuple[Array, Array]:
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


def reached(model: Canonical, result: AnyResult) -> Array:
    return frozen(theta_of(model, [part.path.theta for part in result.parts.values()]))


def search(
    model: Canonical,
    first: Array,
    margin: Array,
    room: int | None,
    solve: Callable[[Canonical], AnyResult],
) -> tuple[Array, Array]:
    """A theta in the best cell, and whether the search came to its end."""
    model, step = frozen(model), as_real(_step())

    def visit(walk: _Walk) -> _Walk:
        plan, best = planned(model, walk.theta, room), walk.best
        result = frozen(solve(plan))
        theta, scale = reached(model, result), next(iter(result.parts.values())).scale[-1]
        theta = xp.where(xp.isfinite(theta), theta, walk.theta)
        cost = xp.where(result.success, result.cost * xp.sign(scale), np.inf)
        found = Best(cost, xp.sum(_counts(plan)), theta, Facets.at(plan, theta))
        # A break that does not move in a straight line leaves its knot.
        is_true = agrees(plan, found.within, planned(model, found.within, room))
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


def unless(is_sound: Array, model: Canonical) -> Canonical:
    """With schedules that say that they do not fit, unless `is_sound`."""

    def marked(phase: PhaseModel) -> PhaseModel:
        schedule = phase.segments.schedule
        if schedule is None:
            return phase
        schedule = schedule._replace(fits=schedule.fits & is_sound)
        return dataclasses.replace(phase, segments=phase.segments._replace(schedule=schedule))

    return model.mapped(marked)


def is_settled(plan: Canonical, model: Canonical, result: AnyResult) -> bool:
    """Whether a result lies clear of the facets, with the breaks where they were expected."""
    theta = reached(model, result)
    return not Facets.at(plan, theta).closed and bool(
        agrees(plan, theta, planned(model, theta, None))
    )
