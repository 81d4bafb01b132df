"""The one translation on the way in: from a `Problem` to a `PhaseModel`."""

import dataclasses
from collections.abc import Mapping
from types import MappingProxyType
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from optctl._jax import is_eager
from optctl._model.breaks.pulses import Span, marks_ahead, with_marks
from optctl._model.holds import Sampling, has_holds, rows_for
from optctl._model.kernel import Kernel, Placeholder, Roughness, Row, Signature, Slot
from optctl._model.phase import Defaults, Limits, Marks, Measurements, PhaseModel
from optctl._model.segments import Segments
from optctl._model.spec import ORDER, SAMPLES, STOP, Spec
from optctl._numerics.arrays import Array, as_real, is_traced, join, padded, xp
from optctl._numerics.trees import Boxed
from optctl._problem import sampling, times
from optctl._problem.layout import Layout
from optctl._problem.markers import At, Ends, Free, Integral, Lasting, Until
from optctl._problem.problem import Problem
from optctl._problem.reading import constraint_label, row_shape
from optctl._problem.samples import Prediction, Samples
from optctl._problem.values import Shape, default_value, interval, is_marker, ranges, shape_of
from optctl._tracing.function import Function

_FAR_CLOCK = 1e4  # durations from zero


def design_parameters(params: dict[str, PyTree]) -> tuple[dict[str, Free], dict[str, PyTree]]:
    """The `Free` entries by name, and `params` with a slot in place of each."""
    design = {}

    def mark(path: tuple, leaf: PyTree) -> PyTree:
        if not isinstance(leaf, Free):
            return leaf
        name = path[0].key + jax.tree_util.keystr(path[1:])
        design[name] = leaf
        return Slot(name)

    return design, jax.tree_util.tree_map_with_path(mark, params, is_leaf=is_marker)


class Link(NamedTuple):
    """A row that holds at one end of a phase, and that reads more than that point."""

    shape: Shape
    limits: tuple[PyTree, PyTree] = (0.0, 0.0)
    at_start: bool = False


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


def _measurements(samples: Samples | None) -> Measurements | None:
    if samples is None:
        return None
    order, names = xp.argsort(samples.times), Prediction.of(samples).layout.names

    def table(named: dict[str, Array]) -> Array:
        parts = [xp.broadcast_to(named[name], samples.values[name].shape) for name in names]
        return xp.concatenate([part.reshape(len(order), -1) for part in parts], axis=1)[order]

    is_known = ~xp.isnan(table(samples.values))
    return Measurements(
        times=xp.asarray(samples.times)[order],
        values=xp.where(is_known, table(samples.values), 0),
        weights=is_known / xp.where(is_known, table(samples.std), 1),
    )


def fixed_times(problem: Problem) -> Array:
    """The inner times that stay where they are while a free start or end moves."""
    stops = [item.time for item in problem.constraints if isinstance(item, At)]
    if problem.samples is not None:
        stops += [xp.min(problem.samples.times)] * isinstance(problem.t0, Free)
        stops += [xp.max(problem.samples.times)] * times.has_free_end(problem.t0, problem.tf)
    return xp.sort(join(stops))


def _time_limits(problem: Problem, stops: Array) -> dict[str, tuple[PyTree, PyTree]]:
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


def _translated(problem: Problem, links: Mapping[str, Link], keeps_order: bool) -> PhaseModel:
    states, controls, tf = problem._states, problem._controls, problem.tf
    labelled = {
        constraint_label(i, item): item
        for i, item in enumerate(problem.constraints)
        if links or not isinstance(item, Ends)
    }
    integrals: dict[str, PyTree] = {
        label: item for label, item in labelled.items() if isinstance(item, Integral)
    }
    stated: dict[str, PyTree] = {
        k: item for k, item in labelled.items() if not isinstance(item, Integral | Ends)
    }
    equations = {equation.label: equation for equation in problem._equations()}
    rows: dict[str, Row] = {label: item.fn for label, item in stated.items()} | equations
    shapes = {label: row_shape(item) for label, item in stated.items()}
    shapes |= {label: equation.shape for label, equation in equations.items()}
    pairs = {label: (item.lo, item.hi) for label, item in labelled.items()}
    pairs |= dict.fromkeys(equations, (0.0, 0.0)) | {k: link.limits for k, link in links.items()}
    if problem.samples is not None:
        rows[SAMPLES] = prediction = Prediction.of(problem.samples)
        shapes[SAMPLES], pairs[SAMPLES] = (prediction.layout.size,), (None, None)
    sampled = sampling.sampled(controls.named(problem.controls))
    own_rows = rows_for(sampled, controls, bool(problem._steps))
    for label, shape in own_rows.items():
        rows[label], shapes[label], pairs[label] = Placeholder(), shape, (None, None)
    if keeps_order:
        rows[ORDER], shapes[ORDER], pairs[ORDER] = Placeholder(), (3,), (0.0, None)
    if isinstance(tf, Until):
        assert isinstance(tf.fn, Function)
        rows[STOP], shapes[STOP], pairs[STOP] = tf.fn, tf.fn.result.shape, (0.0, 0.0)
    design, params = design_parameters(problem.params)
    initial, final, bounds = map(states.named, (problem.initial, problem.final, problem.bounds))
    linked = Layout.of({label: link.shape for label, link in links.items()})
    spec = Spec(
        states=states,
        integrals=Layout.of({label: item.fn.result.shape for label, item in integrals.items()}),
        controls=controls,
        design=Layout.of({name: shape_of(value) for name, value in design.items()}),
        rows=linked + Layout.of(shapes),
        constraints=tuple((label, type(item).__name__) for label, item in labelled.items()),
        final=tuple(name for name in states.names if name in final),
        bounded=tuple(name for name in states.names if name in bounds),
        boxed=any(
            u.lo is not None and u.hi is not None for u in controls.named(problem.controls).values()
        ),
        free_start=bool(equations) or any(isinstance(value, Free) for value in initial.values()),
        free_time=times.has_free_duration(problem.t0, tf),
        maximize=problem.maximize,
        algebraic=problem._algebraic,
        projections=Layout.of({k: each.shape for k, each in equations.items() if each.is_hidden}),
        equations=tuple(equations),
        links=linked,
        free_t0=isinstance(problem.t0, Free),
        steps=problem._steps,
    )

    stops, t0 = fixed_times(problem)[: 0 if spec.steps else None], default_value(problem.t0)
    timing = Layout.of(dict.fromkeys(["t0"] * spec.free_t0 + ["tf"] * spec.free_time, ()))
    every_u = controls + spec.algebraic + spec.projections
    layouts = (states, spec.integrals, every_u, spec.design, timing, spec.rows)

    def limits(*entries: dict[str, PyTree]) -> Array:
        return ranges(*zip(layouts, entries, strict=True))

    along = {label: pairs[label] for label in spec.of_kind("Path") + [ORDER] * keeps_order}
    at_one_time = {label: pairs[label] for label in spec.rows.names if label not in along}
    timed: dict[str, PyTree] = {k: item for k, item in stated.items() if isinstance(item, At)}
    due = {
        label: xp.reshape(item.time, item.time.shape + (1,) * item.fn.result.ndim)
        for label, item in timed.items()
    } | {label: -np.inf for label, link in links.items() if link.at_start}
    when = limits({}, {}, {}, {}, {}, {label: (t, t) for label, t in due.items()})[1]
    zeros = dict.fromkeys(integrals, (0.0, 0.0))
    signature = Signature(
        *(states, controls, spec.algebraic, spec.projections, spec.design),
        rows=tuple(shapes.values()),
        along=tuple(label in along for label in rows),
        timed=spec.free_time or spec.free_t0,
        sweeping=(
            free_end := times.has_free_end(problem.t0, tf),
            *(label in along or (free_end and label not in (*timed, SAMPLES)) for label in rows),
        ),
        steered=tuple(
            i
            for i, k in enumerate(rows)
            if spec.steps and k in along and _is_steered(problem, rows[k])
        ),
    )
    kernel = Kernel(
        signature=signature,
        dynamics=problem.dynamics,
        integrands=tuple(item.fn for item in integrals.values()),
        running_cost=problem.running_cost,
        terminal_cost=problem.terminal_cost,
        rows=tuple(rows.values()),
        params=Boxed.of(params),
        dt=problem._dt,
    )
    if (
        roughness := _roughness(
            kernel, bool(problem.breaks.size) or (has_holds(spec) and not spec.steps)
        )
    ) != Roughness():
        signature = signature._replace(
            timed=signature.timed or roughness.moving, roughness=roughness
        )
        widths = as_real(np.zeros(roughness.kinks)) if roughness.kinks else None
        kernel = dataclasses.replace(kernel, signature=signature, widths=widths)
    scaled_rows = spec.columns_of([*own_rows, *[ORDER] * keeps_order])
    length = tf.duration if isinstance(tf, Lasting) else None if spec.free_time else tf - t0
    length = length if problem._dt is None else spec.steps * problem._dt
    return PhaseModel(
        spec=spec,
        kernel=kernel,
        segments=Segments(
            t0=as_real(t0),
            duration=as_real(1.0 if spec.free_time else length),
            stops=stops,
            knots=as_real([0, 1]),
        ),
        defaults=_defaults(problem, spec, design),
        direction=tf.direction if isinstance(tf, Until) else as_real(0),
        limits=Limits(
            first=limits(initial, zeros, {}, design, _time_limits(problem, stops), {}),
            along=limits(
                bounds, {}, controls.named(problem.controls) | problem.algebraic, {}, {}, along
            ),
            last=limits(final, pairs, {}, {}, {}, at_one_time),
        ),
        times=when,
        when=as_real(when > -np.inf),
        scale=as_real(np.ones(spec.columns)),
        origin=as_real(np.zeros(spec.columns)),
        cost_scale=as_real(-1 if problem.maximize else 1),
        affine=np.zeros(spec.m, bool),
        stated_scales=as_real(np.isin(np.arange(spec.columns + 1), scaled_rows)),
        smoothing=as_real(1),
        samples=_measurements(problem.samples),
        breaks=problem.breaks,
        marks=Marks.none(),
        sampling=Sampling.of(sampled, spec, problem._dt) if sampled else None,
        kink_sizes=as_real(np.zeros(roughness.kinks)),
    )
