"""From the phases of a statement to a `Model`: what `theta` holds, and which rows tie it."""

import dataclasses
from collections.abc import Mapping
from math import prod
from types import MappingProxyType

import numpy as np
from jaxtyping import PyTree

from optctl._engine.arrays import Array, as_real, finite, join, xp
from optctl._engine.trees import Boxed
from optctl._errors import ProblemError
from optctl._model.breaks.pulses import Span
from optctl._model.links import ENDS_COST, TIMES, Joint, Links, Role, Site, periodic_label
from optctl._model.model import Model
from optctl._model.phase import PhaseModel
from optctl._model.spec import Spec
from optctl._model.translate import Link, design_parameters, fixed_times, translate
from optctl._problem import times
from optctl._problem.layout import EMPTY, Layout
from optctl._problem.markers import Ends, Free, Lasting, is_soft
from optctl._problem.phases import MultiPhase, stages_of
from optctl._problem.problem import Problem
from optctl._problem.reading import constraint_label
from optctl._problem.stages import Stage
from optctl._problem.values import Shape, blank, interval
from optctl._tracing.function import Function

SHARED = "the MultiPhase's "  # before the label of one of its own constraints
_NO_SPANS: Mapping[str, Span] = MappingProxyType({})


def ends_constraints(problem: Problem | MultiPhase) -> dict[str, PyTree]:
    prefix = SHARED * isinstance(problem, MultiPhase)
    listed = enumerate(problem.constraints)
    return {
        prefix + constraint_label(i, item): item for i, item in listed if isinstance(item, Ends)
    }


def _ends_functions(problem: Problem | MultiPhase) -> dict[str, Function]:
    cost = {} if problem.ends_cost is None else {ENDS_COST: problem.ends_cost}
    return {label: item.fn for label, item in ends_constraints(problem).items()} | cost


def _copied(problem: Problem | MultiPhase, stages: list[Stage]) -> set[tuple[Site, str]]:
    """The end values that something reads from another site."""
    copied: set[tuple[Site, str]] = set()
    tracers = [stage.problem._tracer() for stage in stages]

    def note(site: Site, is_read: PyTree, reader: int) -> None:
        named = stages[site.phase].problem._states.named(is_read)
        if site != Site(reader, True):
            copied.update((site, name) for name, flag in named.items() if flag)

    for index, (stage, tracer) in enumerate(zip(stages, tracers, strict=True)):
        note(Site(index, False), dict.fromkeys(stage.problem.periodic, True), index)
        for fn in _ends_functions(stage.problem).values():
            note(Site(index, False), fn.reads(*[tracer.t, tracer.x] * 2, tracer.p)[1], index)
        if stage.parent is not None:
            end, before = Site(stage.parent, True), stages[stage.parent].problem._states
            changed = before.named(stage.jump.result) if stage.jump else {}
            note(end, {name: name not in changed for name in stage.carried}, index - 1)
            if stage.jump:
                note(
                    end, stage.jump.reads(tracer.t, tracers[stage.parent].x, tracer.p)[1], index - 1
                )
    if isinstance(problem, MultiPhase):
        x = {stage.name: tracer.x for stage, tracer in zip(stages, tracers, strict=True)}
        args = *[dict.fromkeys(x, as_real(0)), x] * 2, blank(problem.params)
        for fn in _ends_functions(problem).values():
            _, x0, _, xf, _ = fn.reads(*args)
            for index, stage in enumerate(stages):
                note(Site(index, False), x0[stage.name], len(stages) - 1)
                note(Site(index, True), xf[stage.name], len(stages) - 1)
    return copied


def _chosen(stage: Stage) -> list[str]:
    """The states whose start a later phase is free to choose."""
    initial = stage.problem._states.named(stage.problem.initial)
    is_new = lambda name: stage.parent is not None and name not in stage.carried
    return [name for name, value in initial.items() if is_new(name) and isinstance(value, Free)]


def _time_link(problem: Problem) -> dict[str, Link]:
    """The limits on a phase's times that are no bounds on one variable, because its start moves."""
    tf, stops = problem.tf, fixed_times(problem)
    is_derived = not (times.is_chosen(tf) or isinstance(tf, Lasting))
    is_limited = isinstance(tf, Free) and (tf.lo is not None or tf.hi is not None)
    if not (isinstance(problem.t0, Free) and (is_derived or is_limited or len(stops))):
        return {}
    earliest, latest = interval(tf if isinstance(tf, Free) else None)
    earliest = -np.inf if is_derived else xp.max(join([earliest, stops]))
    lo = join([-np.inf, 0.0 if is_derived else -np.inf, earliest])
    return {TIMES: Link((3,), (lo, join([xp.min(join([np.inf, stops])), np.inf, latest])))}


def _as_links(problem: Problem | MultiPhase) -> dict[str, Link]:
    items = ends_constraints(problem).items()
    return {
        label: Link(item.fn.result.shape, (item.lo, item.hi), soft=item if is_soft(item) else None)
        for label, item in items
    }


def _rows(index: int, stage: Stage, copied: set[tuple[Site, str]]) -> dict[str, Link]:
    problem, chosen = stage.problem, {(Site(index, False), name) for name in _chosen(stage)}
    shapes = dict((problem._states + problem._algebraic).items())
    copies = {
        site.label(name): Link(shape, at_start=not site.at_end)
        for site in (Site(index, False), Site(index, True))
        for name, shape in shapes.items()
        if (site, name) in copied - chosen
    }
    periodic = {periodic_label(name): Link(shapes[name]) for name in problem.periodic}
    return copies | periodic | _time_link(problem) | _as_links(problem)


def _design_keys(index: int, stage: Stage) -> list[str]:
    """The name in `theta` of each design parameter. A star marks a shared one."""
    own = design_parameters({name: stage.problem.params[name] for name in stage.own_params})[0]
    names = design_parameters(stage.problem.params)[0]
    return [f"{index} param {name}" if name in own else f"* {name}" for name in names]


def _entries(
    stages: list[Stage], specs: list[Spec], copied: set[tuple[Site, str]]
) -> dict[str, tuple[Site, int, Shape]]:
    """All that `theta` holds, with the site and the first column that each comes from."""
    entries: dict[str, tuple[Site, int, Shape]] = {}
    for index, (stage, spec) in enumerate(zip(stages, specs, strict=True)):
        start, end = Site(index, False), Site(index, True)
        for key, (name, shape) in zip(_design_keys(index, stage), spec.design.items(), strict=True):
            entries.setdefault(
                key, (start, spec.theta.start + spec.design.slices[name].start, shape)
            )
        if spec.free_t0 and stage.parent is None:
            entries["0 t0"] = start, spec.duration - 1, ()
        if times.is_chosen(stage.problem.tf):
            entries[f"{index} duration"] = start, spec.duration, ()
        kept = copied | {(start, name) for name in _chosen(stage)}
        for layout, first in ((spec.states, 0), (spec.algebraic, spec.n + spec.z.start)):
            for site, (name, shape) in ((s, item) for s in (start, end) for item in layout.items()):
                if (site, name) in kept:
                    entries[site.key(name)] = site, first + layout.slices[name].start, shape
    return entries


def _clocks(stages: list[Stage], models: list[PhaseModel], theta: Layout) -> list[Array]:
    """The start and the duration of each phase, as coefficients of `theta` and then of 1."""
    unit, clocks = np.eye(theta.size + 1), list[Array]()
    entry = lambda key: unit[theta.slices[key].start]
    for index, (stage, model) in enumerate(zip(stages, models, strict=True)):
        start, tf = model.segments.t0 * unit[-1], stage.problem.tf
        if model.spec.free_t0:
            start = start + entry("0 t0") if stage.parent is None else sum(clocks[stage.parent])
        if times.is_chosen(tf):
            duration = entry(f"{index} duration")
        else:
            duration = tf.duration * unit[-1] if isinstance(tf, Lasting) else tf * unit[-1] - start
        clocks.append(as_real(xp.stack([start, duration])))
    return clocks


def _joint(index: int, stage: Stage, model: PhaseModel, clock: Array, theta: Layout) -> Joint:
    spec, unit = model.spec, np.eye(theta.size + 1)
    parts = [unit[:0], *(unit[theta.slices[key]] for key in _design_keys(index, stage))]
    parts += [clock[:1] - model.segments.t0 * unit[-1]] * spec.free_t0 + [
        clock[1:]
    ] * spec.free_time
    reading = as_real(xp.concatenate(parts))
    return Joint(
        reading=reading[:, :-1],
        offset=reading[:, -1],
        clock=clock,
        start=finite(model.limits.first[0, spec.x]),
        params=model.kernel.params,
        jump=stage.jump,
        ends=_ends_functions(stage.problem),
    )


def _pinned(stage: Stage, stages: list[Stage], spec: Spec) -> tuple[int, ...]:
    if stage.parent is None:
        return ()
    before = stages[stage.parent].problem
    final = before._states.named(before.final)
    changed = before._states.named(stage.jump.result) if stage.jump else {}
    ends_fixed = lambda name: name not in changed and not isinstance(final.get(name, Free()), Free)
    names = [
        name
        for name in spec.states.names
        if name not in _chosen(stage) and (name not in stage.carried or ends_fixed(name))
    ]
    return tuple(spec.columns_of([*names, *spec.integrals.names]))


def room_for(specs: list[Spec], theta: Layout) -> Spec:
    """Sizes that every phase fits in."""
    room = lambda name, sizes: Layout.of({name: (max(sizes),)})
    return Spec(
        states=room("x", [spec.n for spec in specs]),
        integrals=EMPTY,
        controls=room("u", [spec.m for spec in specs]),
        design=theta,
        rows=room("g", [spec.rows.size for spec in specs]),
        constraints=(),
        final=(),
        bounded=(),
        boxed=False,
        free_start=True,
        free_time=False,
        maximize=specs[0].maximize,
    )


def _sharing_kernels(models: list[PhaseModel]) -> tuple[PhaseModel, ...]:
    """If one phase is differentiated by its times, all are, so that equal ones compile once."""
    timed = any(model.kernel.signature.timed for model in models)

    def alike(model: PhaseModel) -> PhaseModel:
        signature = model.kernel.signature._replace(timed=timed)
        return dataclasses.replace(
            model, kernel=dataclasses.replace(model.kernel, signature=signature)
        )

    return tuple(map(alike, models))


def linked(
    problem: Problem | MultiPhase, keeps_order: bool = False, spans: Mapping[str, Span] = _NO_SPANS
) -> Model:
    """The canonical form of any statement."""
    if isinstance(problem, Problem) and not problem._links():
        return Model((translate(problem, keeps_order=keeps_order, span=spans.get("")),))
    stages, is_phased = stages_of(problem), isinstance(problem, MultiPhase)
    copied = _copied(problem, stages)
    rows = [_rows(index, stage, copied) for index, stage in enumerate(stages)]
    rows[-1] |= _as_links(problem) if is_phased else {}
    models = [
        translate(stage.problem, each, keeps_order, spans.get(stage.name))
        for stage, each in zip(stages, rows, strict=True)
    ]
    specs = [model.spec for model in models]
    entries = _entries(stages, specs, copied)
    theta = Layout.of({key: shape for key, (_, _, shape) in entries.items()})
    sources = [
        (site, first + i) for site, first, shape in entries.values() for i in range(prod(shape))
    ]
    shared, params = design_parameters(problem.params if is_phased else {})
    for name in (name for name in shared if f"* {name}" not in entries):
        raise ProblemError(f"Every phase overrides the free parameter {name!r}; leave it out.")

    def role(index: int, stage: Stage, spec: Spec) -> Role:
        places = [(Site(index, False), column) for column in range(spec.variables)[spec.theta]]
        slots = tuple(sources.index(place) if place in sources else -1 for place in places)
        links = (
            stage.parent,
            stage.carried,
            stage.problem.periodic,
            not isinstance(stage.problem.tf, Lasting),
        )
        return Role(stage.name, spec, *links, _pinned(stage, stages, spec), slots)

    indices, clocks = range(len(stages)), _clocks(stages, models, theta)
    links = Links(
        spec=room_for(specs, theta),
        roles=tuple(map(role, indices, stages, specs)),
        sources=tuple(sources),
        joints=tuple(
            _joint(*each, theta) for each in zip(indices, stages, models, clocks, strict=True)
        ),
        params=Boxed.of(params),
        ends=_ends_functions(problem) if is_phased else {},
    )
    return Model(_sharing_kernels(models), links)
