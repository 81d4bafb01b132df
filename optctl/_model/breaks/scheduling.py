"""A model with a knot on every break."""

from dataclasses import replace

import numpy as np

from optctl._engine.arrays import Array, as_real, frozen, join, padded, xp
from optctl._jax import is_eager
from optctl._model.breaks import search
from optctl._model.phase import PhaseModel
from optctl._model.segments import Schedule
from optctl._model.terms.holds import has_holds
from optctl._model.translate import has_moving_breaks
from optctl._problem.sampling import MOST_JUMPS

MOST_KINKS = 20_000  # beyond these, refinement finds the kinks that matter


def _stated(model: PhaseModel, room: int | None) -> Array:
    """A timed cost keeps its place in unit time only on a knot, once the knots round it move."""
    times: list[Array] = (
        [model.timed_cost.times] if model.timed_cost and model.roughness.moving else []
    )
    if model.sampling and has_holds(model.spec):
        times.append(model.sampling.sample_times(*model.segments[:2], room))
    return xp.sort(join([model.segments.stops, model.breaks, *times]))


def _is_among(times: Array, stated: Array, resolution: Array) -> Array:
    if not len(stated):
        return np.zeros(len(times), bool)
    index = xp.minimum(xp.searchsorted(stated, times - resolution), len(stated) - 1)
    return xp.abs(stated[index] - times) <= resolution


def span_of(model: PhaseModel, theta: Array) -> Array:
    """The start and the end, for a model with unit scales."""
    return model.start_time(theta) + as_real([0, 1]) * model.duration(theta)


def _of_kind(
    model: PhaseModel, jumps: bool, theta: Array, span: Array, room: int
) -> tuple[Array, Array, Array]:
    """The times and the motion of the breaks in and near a span, and whether those are all."""
    spec, moves = model.spec, has_moving_breaks(model)
    if not search.has_breaks(model.kernel, jumps):
        return as_real(np.zeros(0)), as_real(np.zeros((0, spec.p))), np.asarray(True)
    reach = np.array([-(spec.free_t0 or model.roughness.moving), moves], float)
    window = as_real(span + reach * (span[1] - span[0]))
    sought = search.Search(model.kernel, theta[: spec.design.size], search.resolution_of(window))
    found = search.find(sought, jumps, span, window, room)
    times, motion = found.times, as_real(xp.zeros((len(found.times), spec.design.size)))
    if model.roughness.moving or not is_eager():
        times, motion = search.differentiable(sought, jumps, times)
    return times, padded(motion, 0, spec.p - spec.design.size), found.fits


def _distinct(times: Array, motion: Array, span: Array, resolution: Array) -> tuple[Array, Array]:
    """Those within the span, in order, and infinite for the others."""
    for _ in range(2):
        order = xp.argsort(frozen(times), stable=True)
        times, motion = times[order], motion[order]
        is_new = ~(times - xp.maximum(join([span[0], times])[:-1], span[0]) <= resolution)
        times = xp.where(is_new & (times < span[1] - resolution), times, np.inf)
    return times, motion


@np.errstate(invalid="ignore")
def scheduled(
    model: PhaseModel, theta: Array, room: int | None, kinks: bool = True, overtime: float = 1.0
) -> PhaseModel:
    """With its breaks as they lie at `theta`, on at most `room` inner knots.

    An eager call needs no `room`. Marks, and then kinks, get knots only if there is room for them
    all. With `overtime`, the schedule runs on to that many times the duration.
    """
    if not model.roughness.breaks:
        return model
    spec, theta, stated = model.spec, frozen(theta), _stated(model, None if is_eager() else room)
    start, duration = model.start_time(theta), model.duration(theta)
    span = xp.stack([start, start + overtime * duration])
    resolution = 4 * search.resolution_of(span)
    times, motion, fits = _of_kind(model, True, theta, span, MOST_JUMPS if room is None else room)
    # Where a break falls on a stated time, the knot is that time exactly, and stays there.
    times = join([stated, xp.where(_is_among(times, stated, resolution), np.nan, times)])
    motion = xp.concatenate([xp.zeros((len(stated), spec.p)), motion])
    count = lambda times: xp.sum(_distinct(times, 0 * times, span, resolution)[0] < np.inf)
    most = MOST_JUMPS if room is None else room
    fits = fits & (count(times) <= most)
    if len(marks := join(model.marks)):
        marks = xp.where(_is_among(marks, xp.sort(frozen(times)), resolution), np.nan, marks)
        marks = xp.where(count(join([times, marks])) <= most, marks, np.nan)
        times = join([times, marks])
        motion = xp.concatenate([motion, xp.zeros((len(marks), spec.p))])
    if kinks:
        more, moving, are_all = _of_kind(model, False, theta, span, min(most, MOST_KINKS))
        more = xp.where(_is_among(more, xp.sort(frozen(times)), resolution), np.nan, more)
        more = xp.where(are_all & (count(join([times, more])) <= most), more, np.nan)
        times, motion = join([times, more]), xp.concatenate([motion, moving])

    # Where no break is near, the edges of the window that was searched stand for one.
    edges = frozen(span + as_real([-1, 1]) * (span[1] - span[0]))
    times, motion = join([times, edges]), xp.concatenate([motion, xp.zeros((2, spec.p))])
    before = xp.argmax(xp.where(times <= span[0] + resolution, times, -np.inf))
    after = xp.argmin(xp.where(times >= span[1] - resolution, times, np.inf))
    inner, moving = _distinct(times, motion, span, resolution)
    size = int(np.sum(inner < np.inf) * (fits or room is not None)) if is_eager() else most
    inner, moving = inner[: min(size, most)], moving[: min(size, most)]

    of_start = as_real(spec.is_start_time[spec.theta])
    of_end, is_spare = of_start + overtime * spec.is_duration[spec.theta], inner == np.inf
    rows = (
        [motion[before], of_start],
        xp.where(is_spare[:, None], of_end, moving),
        [of_end, motion[after]],
    )
    schedule = Schedule(
        times=join(
            [times[before], start, xp.where(is_spare, span[1], inner), span[1], times[after]]
        ),
        motion=as_real(xp.concatenate([xp.asarray(each) for each in rows])),
        theta=theta,
        fits=xp.asarray(fits),
    )
    share = lambda times: frozen(xp.clip((times - start) / duration, 0, overtime))
    knots = join([0.0, share(inner), overtime])
    when = share(model.times)
    return replace(
        model,
        kernel=replace(model.kernel, planned_design=theta[: spec.design.size]),
        segments=model.segments._replace(knots=knots, schedule=schedule),
        when=xp.where(model.times == np.inf, 1, knots[_closest(knots, when)]),
    )


def _closest(knots: Array, shares: Array) -> Array:
    return xp.searchsorted((knots[1:] + knots[:-1]) / 2, shares)


def knot_count(model: PhaseModel) -> int:
    """Of the inner knots, in an eager call."""
    segments = model.segments
    return len(segments.stops) if segments.schedule is None else len(segments.knots) - 2


@np.errstate(invalid="ignore")
def jumps_within(model: PhaseModel, theta: Array, room: int) -> tuple[Array, Array, Array]:
    """Their times, whether a free parameter moves each, and whether there was room for all."""
    real_theta, plain = model.in_units(theta, model.spec.theta), model.unscaled()
    span = span_of(plain, real_theta)
    times, motion, fits = _of_kind(plain, True, real_theta, span, room)
    times = join([times, model.breaks])
    motion = xp.concatenate([motion, xp.zeros((len(model.breaks), model.spec.p))])
    times, motion = _distinct(times, motion, span, 4 * search.resolution_of(span))
    return times, xp.any(motion != 0, axis=1), fits
