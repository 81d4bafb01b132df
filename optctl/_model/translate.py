"""The one translation on the way in: from a `Problem` to a `PhaseModel`."""

import dataclasses
from collections.abc import Mapping
from types import MappingProxyType
from typing import NamedTuple

import jax
import numpy as np

from optctl._engine.arrays import Array, as_real, is_traced, join, padded, xp
from optctl._engine.trees import Boxed, Params
from optctl._jax import is_eager
from optctl._model.breaks.pulses import Span, marks_ahead, with_marks
from optctl._model.kernel import Kernel, Placeholder, Roughness, Row, Signature, Slot
from optctl._model.phase import Defaults, Limits, Marks, PhaseModel
from optctl._model.segments import Segments
from optctl._model.spec import ORDER, PACE, STOP, TIMED, Spec
from optctl._model.terms.holds import Sampling, has_holds, rows_for
from optctl._model.terms.measurements import Measurements
from optctl._model.terms.prices import Prices
from optctl._problem import times
from optctl._problem.layout import Layout
from optctl._problem.markers import (
    At,
    Constraint,
    Ends,
    Free,
    Integral,
    Lasting,
    Levels,
    Pair,
    Path,
    Priced,
    Terminal,
    Until,
    is_soft,
)
from optctl._problem.problem import Problem
from optctl._problem.reading import constraint_label, row_shape
from optctl._problem.samples import Prediction
from optctl._problem.values import Shape, default_value, interval, is_marker, ranges, shape_of
from optctl._tracing.function import Function

_FAR_CLOCK = 1e4  # durations from zero


def design_parameters(params: Params) -> tuple[dict[str, Free], Params]:
    """The `Free` entries by name, and `params` with a slot in place of each."""
    design = {}

    def mark(path: tuple, leaf: object) -> object:
        if not isinstance(leaf, Free):
            return leaf
        name = path[0].key + jax.tree_util.keystr(path[1:])
        design[name] = leaf
        return Slot(name)

    return design, jax.tree_util.tree_map_with_path(mark, params, is_leaf=is_marker)


class Link(NamedTuple):
    """A row that holds at one end of a phase, and that reads more than that point."""

    shape: Shape
    limits: Pair = (0.0, 0.0)
    at_start: bool = False
    soft: Priced | None = None  # the constraint, if it has a price


NO_LINKS: Mapping[str, Link] = MappingProxyType({})


def _defaults(problem: Problem, spec: Spec, free: dict[str, Free]) -> Defaults:
    """Straight lines between the ends of each state, and constants for the rest."""
    states, controls = problem._states, problem._controls
    initial, final, bounds = map(states.named, (problem.initial, problem.final, problem.bounds))
    starts, ends = {}, {}
    for name in states.names:
        first, last = initial[name], final.get(name)
        if isinstance(first, Free):
            box = Free(None, *bounds.get(name, (None, None)))
            first = default_value(first, default_value(box if last is None else last))
        starts[name], ends[name] = first, first if last is None else default_value(last, first)
    guessed = lambda named: {name: default_value(value) for name, value in named.items()}
    u = (controls + spec.algebraic).pack(
        guessed(controls.named(problem.controls) | problem.algebraic)
    )
    return Defaults(
        x=as_real(xp.stack([states.pack(starts), states.pack(ends)])),
        u=as_real(padded(u, 0, spec.projections.size)),
        design=as_real(spec.design.pack(guessed(free))),
        tf=as_real(times.guessed_end(problem.t0, problem.tf)),
    )


def fixed_times(problem: Problem) -> Array:
    """The inner times that stay where they are while a free start or end moves."""
    stops = [item.time for item in problem.constraints if isinstance(item, At)]
    if problem.samples is not None:
        stops += [xp.min(problem.samples.times)] * isinstance(problem.t0, Free)
        stops += [xp.max(problem.samples.times)] * times.has_free_end(problem.t0, problem.tf)
    return xp.sort(join(stops))


def _time_limits(problem: Problem, stops: Array) -> dict[str, Pair]:
    """Of the shift of the start, and of the duration as far as the start leaves those fixed."""
    t0, tf = default_value(problem.t0), problem.tf
    least, most = interval(tf.duration if isinstance(tf, Lasting) else None)
    if not isinstance(problem.t0, Free):
        earliest, latest = interval(tf if isinstance(tf, Free) else None)
        least = xp.maximum(least, xp.max(join([earliest, t0, stops])) - t0)
        most = xp.minimum(most, latest - t0)
    first, last = interval(problem.t0)
    return {"t0": (first - t0, last - t0), "tf": (xp.maximum(least, 0), most)}


def _is_steered(problem: Problem, row: Row) -> bool:
    tracer = problem._tracer()
    args = tracer.t, tracer.x, tracer.u, tracer.p
    return isinstance(row, Function) and any(jax.tree.leaves(row.reads(*args)[2]))


def _roughness(kernel: Kernel, declared: bool) -> Roughness:
    found = Roughness(breaks=declared)
    for part, sites in kernel.rough_parts:
        breaks = [*sites.breaks[True], *sites.breaks[False]] * part.sweeping
        found = Roughness(
            breaks=found.breaks or bool(breaks),
            moving=found.moving or bool(sites.reads(breaks) & sites.roles.design),
            jumps=found.jumps or bool(sites.jumps),
            kinks=found.kinks + sites.corner_count,
            rests=found.rests or sites.may_rest,
        )
    return found


def translate(
    problem: Problem,
    links: Mapping[str, Link] = NO_LINKS,
    keeps_order: bool = False,
    span: Span | None = None,
) -> PhaseModel:
    """The model with unit scales, before a guess has placed its knots.

    What ties its end to its start is left to the links, for which it keeps the rows in `links`.
    With `keeps_order`, breaks that can move past each other or past an end get rows against that.
    Pulses are sought over the `span` of a path, if there is one, and otherwise over that stated.
    """
    model = _translated(problem, links, False)
    span = span or _stated_span(problem, model)
    found = marks_ahead(model, span)
    if keeps_order and has_moving_breaks(with_marks(model, found)):
        model = _translated(problem, links, True)
    return with_marks(_on_a_far_clock(model, span), found)


def _on_a_far_clock(model: PhaseModel, span: Span | None) -> PhaseModel:
    """The kernel then takes slopes by the time, to give back what the clock rounds off."""
    kernel = model.kernel
    if not (span and is_eager() and abs(float(span.start)) > _FAR_CLOCK * (span.end - span.start)):
        return model
    timed = kernel.signature.timed or not any(part.fn.program.one_mode for part in kernel.parts)
    kernel = dataclasses.replace(kernel, signature=kernel.signature._replace(timed=timed))
    return dataclasses.replace(model, kernel=kernel)


def _stated_span(problem: Problem, model: PhaseModel) -> Span | None:
    """From the problem's own numbers, which may be known when those of the model are traced."""
    end = problem.tf.guess if isinstance(problem.tf, Until) else problem.tf
    if is_traced((problem.t0, end)):
        return None
    with jax.core.eval_context():
        start, end = default_value(problem.t0), times.guessed_end(problem.t0, problem.tf)
    return Span(start, end, as_real(np.full(model.spec.design.size, np.nan)))


def has_moving_breaks(model: PhaseModel) -> bool:
    spec, roughness = model.spec, model.roughness
    return roughness.moving or (roughness.breaks and (spec.free_time or spec.free_t0))


class _Row(NamedTuple):
    """A limited quantity, other than a variable."""

    fn: Row
    shape: Shape
    limits: Pair = (None, None)
    along: bool = False  # whether it holds at all times
    time: Array | None = None  # at which it holds otherwise, if that is not the end


def _has_a_pace(problem: Problem) -> bool:
    """Whether something beside the kernel has a price per unit time, on a clock that may move."""
    is_priced = any(is_soft(item) and isinstance(item, Path) for item in problem.constraints)
    is_priced |= any(each.move_cost is not None for each in problem._sampled().values())
    is_free = isinstance(problem.t0, Free) or times.is_chosen(problem.tf)
    may_move = is_free or bool(design_parameters(problem.params)[0])
    return is_priced and may_move and problem._dt is None


def _rows(problem: Problem, stated: dict[str, Constraint], keeps_order: bool) -> dict[str, _Row]:
    """Those of the kernel: the user's own, and then those that each other part adds."""
    rows = {}
    for label, item in stated.items():
        if isinstance(item, Path | Terminal | At) and isinstance(item.fn, Function):
            time = getattr(item, "time", None)
            time = None if time is None else time.reshape(time.shape + (1,) * item.fn.result.ndim)
            rows[label] = _Row(
                item.fn, row_shape(item), (item.lo, item.hi), type(item) is Path, time
            )
    rows |= {each.label: _Row(each, each.shape, (0.0, 0.0), True) for each in problem._equations()}
    if problem.samples is not None:
        prediction = Prediction.of(problem.samples)
        rows[TIMED] = _Row(prediction, (prediction.layout.size,))
    of_holds = rows_for(problem._sampled(), problem._controls, problem._dt is not None)
    rows |= {label: _Row(Placeholder(), shape) for label, shape in of_holds.items()}
    if _has_a_pace(problem):
        rows[PACE] = _Row(Placeholder(), ())
    if keeps_order:
        rows[ORDER] = _Row(Placeholder(), (3,), (0.0, None), True)
    if isinstance(problem.tf, Until) and isinstance(problem.tf.fn, Function):
        rows[STOP] = _Row(problem.tf.fn, problem.tf.fn.result.shape, (0.0, 0.0))
    return rows


def _spec(
    problem: Problem,
    stated: dict[str, Constraint],
    rows: dict[str, _Row],
    design: dict[str, Free],
    links: Layout,
    soft: tuple[str, ...],
) -> Spec:
    states, controls, equations = problem._states, problem._controls, problem._equations()
    initial, final, bounds = map(states.named, (problem.initial, problem.final, problem.bounds))
    integrals = {k: row_shape(item) for k, item in stated.items() if isinstance(item, Integral)}
    free = controls.named(problem.controls).values()
    return Spec(
        states=states,
        integrals=Layout.of(integrals),
        controls=controls,
        design=Layout.of({name: shape_of(value) for name, value in design.items()}),
        rows=links + Layout.of({label: row.shape for label, row in rows.items()}),
        constraints=tuple((label, type(item).__name__) for label, item in stated.items()),
        final=tuple(name for name in states.names if name in final),
        bounded=tuple(name for name in states.names if name in bounds),
        boxed=any(isinstance(u, Levels) or not (u.lo is None or u.hi is None) for u in free),
        free_start=bool(equations) or any(isinstance(value, Free) for value in initial.values()),
        free_time=times.has_free_duration(problem.t0, problem.tf),
        maximize=problem.maximize,
        algebraic=problem._algebraic,
        projections=Layout.of({each.label: each.shape for each in equations if each.is_hidden}),
        equations=tuple(each.label for each in equations),
        links=links,
        free_t0=isinstance(problem.t0, Free),
        steps=problem._steps,
        soft=soft,
    )


def _kernel(problem: Problem, spec: Spec, rows: dict[str, _Row], params: Boxed) -> Kernel:
    free_end, listed = times.has_free_end(problem.t0, problem.tf), list(rows.values())
    moves = lambda label, row: row.along or (free_end and row.time is None and label != TIMED)
    is_steered = lambda row: spec.steps and row.along and _is_steered(problem, row.fn)
    signature = Signature(
        *(spec.states, spec.controls, spec.algebraic, spec.projections, spec.design),
        rows=tuple(row.shape for row in listed),
        along=tuple(row.along for row in listed),
        timed=spec.free_time or spec.free_t0,
        sweeping=(free_end, *map(moves, rows, listed)),
        steered=tuple(index for index, row in enumerate(listed) if is_steered(row)),
    )
    kernel = Kernel(
        signature=signature,
        dynamics=problem.dynamics,
        integrands=tuple(item.fn for item in problem.constraints if isinstance(item, Integral)),  # type: ignore[misc]
        running_cost=problem.running_cost,
        terminal_cost=problem.terminal_cost,
        rows=tuple(row.fn for row in listed),
        params=params,
        dt=problem._dt,
    )
    found = _roughness(kernel, bool(problem.breaks.size) or (has_holds(spec) and not spec.steps))
    signature = signature._replace(timed=signature.timed or found.moving, roughness=found)
    widths = as_real(np.zeros(found.kinks)) if found.kinks else None
    return dataclasses.replace(kernel, signature=signature, widths=widths)


def _limits(
    problem: Problem, spec: Spec, rows: dict[str, _Row], design: dict[str, Free], stops: Array
) -> tuple[Limits, Array]:
    """And the time of each column's `last` limits: infinite for the end."""
    timing = Layout.of(dict.fromkeys(["t0"] * spec.free_t0 + ["tf"] * spec.free_time, ()))
    every_u = spec.controls + spec.algebraic + spec.projections
    layouts = (spec.states, spec.integrals, every_u, spec.design, timing, spec.rows)
    table = lambda *entries: ranges(*zip(layouts, entries, strict=True))
    initial, final, bounds = map(
        spec.states.named, (problem.initial, problem.final, problem.bounds)
    )
    pairs = [(item.lo, item.hi) for item in problem.constraints if isinstance(item, Integral)]
    integrals = dict(zip(spec.integrals.names, pairs, strict=True))
    along, last = ({k: r.limits for k, r in rows.items() if r.along == kind} for kind in (1, 0))
    zeros = dict.fromkeys(integrals, (0.0, 0.0))
    controls = spec.controls.named(problem.controls) | problem.algebraic
    due = {label: (row.time, row.time) for label, row in rows.items() if row.time is not None}
    return Limits(
        first=table(initial, zeros, {}, design, _time_limits(problem, stops), {}),
        along=table(bounds, {}, controls, {}, {}, along),
        last=table(final, integrals, {}, {}, {}, last),
    ), table({}, {}, {}, {}, {}, due)[1]


def _translated(problem: Problem, links: Mapping[str, Link], keeps_order: bool) -> PhaseModel:
    listed = (each for each in enumerate(problem.constraints) if links or type(each[1]) is not Ends)
    stated = {constraint_label(index, item): item for index, item in listed}
    rows, t0, tf = _rows(problem, stated, keeps_order), default_value(problem.t0), problem.tf
    design, params = design_parameters(problem.params)
    soft = {label: item for label, item in stated.items() if is_soft(item)}
    soft |= {label: link.soft for label, link in links.items() if link.soft}
    linked = Layout.of({label: link.shape for label, link in links.items()})
    spec = _spec(problem, stated, rows, design, linked, tuple(soft))
    kernel = _kernel(problem, spec, rows, Boxed.of(params))
    stops = fixed_times(problem)[: 0 if spec.steps else None]
    of_links = {
        label: _Row(Placeholder(), shape, limits, time=as_real(-np.inf) if at_start else None)
        for label, (shape, limits, at_start, _) in links.items()
    }
    limits, due = _limits(problem, spec, rows | of_links, design, stops)
    unscaled = spec.columns_of([k for k, row in rows.items() if isinstance(row.fn, Placeholder)])
    length = 1.0 if spec.free_time else tf.duration if isinstance(tf, Lasting) else tf - t0
    length = length if problem._dt is None else spec.steps * problem._dt
    return PhaseModel(
        spec=spec,
        kernel=kernel,
        segments=Segments(as_real(t0), as_real(length), stops, knots=as_real([0, 1])),
        defaults=_defaults(problem, spec, design),
        direction=as_real(tf.direction if isinstance(tf, Until) else 0),
        limits=limits,
        times=due,
        when=as_real(due > -np.inf),
        scale=as_real(np.ones(spec.columns)),
        origin=as_real(np.zeros(spec.columns)),
        cost_scale=as_real(-1 if problem.maximize else 1),
        affine=np.zeros(spec.m, bool),
        stated_scales=as_real(np.isin(np.arange(spec.columns + 1), unscaled)),
        smoothing=as_real(1),
        timed_cost=Measurements.of(problem.samples) if problem.samples else None,
        breaks=problem.breaks,
        marks=Marks.none(),
        sampling=Sampling.of(held, spec, problem._dt) if (held := problem._sampled()) else None,
        prices=Prices.of(spec, soft) if soft else None,
        kink_sizes=as_real(np.zeros(kernel.signature.roughness.kinks)),
    )
