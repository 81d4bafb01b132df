"""The one translation on the way in: from a `Problem` to a `Model`."""

import jax
import numpy as np
from jaxtyping import PyTree

from optctl._canonical.kernel import Kernel, Signature, Slot
from optctl._canonical.model import Defaults, Limits, Model
from optctl._canonical.segments import Segments
from optctl._canonical.spec import STOP, Spec
from optctl._numerics.arrays import Array, as_real, join, xp
from optctl._numerics.trees import Boxed
from optctl._problem.layout import Layout
from optctl._problem.markers import At, Free, Integral, Path, Until
from optctl._problem.problem import Problem
from optctl._problem.reading import constraint_label
from optctl._problem.values import default_value, interval, is_marker, ranges, shape_of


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


def _defaults(problem: Problem, design: Layout, free: dict[str, Free]) -> Defaults:
    """Straight lines between the ends of each state, and constants for the rest."""
    states, controls, tf = problem._states, problem._controls, problem.tf
    initial, final, bounds = map(states.named, (problem.initial, problem.final, problem.bounds))
    starts, ends = {}, {}
    for name in states.names:
        first, last = initial[name], final.get(name)
        if isinstance(first, Free):
            box = Free(None, *bounds.get(name, (None, None)))
            first = default_value(first, default_value(box if last is None else last))
        starts[name], ends[name] = first, first if last is None else default_value(last, first)
    if isinstance(tf, Free):
        lo = xp.maximum(interval(tf)[0], problem.t0)
        tf = default_value(
            Free(tf.guess, lo, tf.hi), problem.t0 + xp.maximum(1, 2 * (lo - problem.t0))
        )
    u = {name: default_value(value) for name, value in controls.named(problem.controls).items()}
    return Defaults(
        x=as_real(xp.stack([states.pack(starts), states.pack(ends)])),
        u=as_real(controls.pack(u)),
        design=as_real(design.pack({name: default_value(value) for name, value in free.items()})),
        tf=as_real(tf.guess if isinstance(tf, Until) else tf),
    )


def translate(problem: Problem) -> Model:
    """The model with unit scales, before a guess has placed its knots."""
    states, controls, tf = problem._states, problem._controls, problem.tf
    labelled = {constraint_label(i, item): item for i, item in enumerate(problem.constraints)}
    integrals: dict[str, PyTree] = {
        label: item for label, item in labelled.items() if isinstance(item, Integral)
    }
    rows = {label: item for label, item in labelled.items() if label not in integrals}
    pairs = {label: (item.lo, item.hi) for label, item in labelled.items()}
    if isinstance(tf, Until):
        rows[STOP], pairs[STOP] = tf, (0.0, 0.0)
    design, params = design_parameters(problem.params)
    initial, final, bounds = map(states.named, (problem.initial, problem.final, problem.bounds))
    spec = Spec(
        states=states,
        integrals=Layout.of({label: item.fn.result.shape for label, item in integrals.items()}),
        controls=controls,
        design=Layout.of({name: shape_of(value) for name, value in design.items()}),
        rows=Layout.of({label: item.fn.result.shape for label, item in rows.items()}),
        constraints=tuple((label, type(item).__name__) for label, item in labelled.items()),
        final=tuple(name for name in states.names if name in final),
        bounded=tuple(name for name in states.names if name in bounds),
        boxed=any(
            u.lo is not None and u.hi is not None for u in controls.named(problem.controls).values()
        ),
        free_start=any(isinstance(value, Free) for value in initial.values()),
        free_time=isinstance(tf, Free | Until),
        maximize=problem.maximize,
    )

    stops = xp.sort(join([item.time for item in rows.values() if isinstance(item, At)]))
    duration = Layout.of({"tf": ()} if spec.free_time else {})
    earliest, latest = interval(tf if isinstance(tf, Free) else None)
    earliest = xp.max(join([earliest, problem.t0, stops]))
    layouts = (states, spec.integrals, controls, spec.design, duration, spec.rows)

    def limits(*entries: dict[str, PyTree]) -> Array:
        return ranges(*zip(layouts, entries, strict=True))

    along = {label: pairs[label] for label, item in rows.items() if isinstance(item, Path)}
    at_one_time = {label: pairs[label] for label in rows if label not in along}
    span = {"tf": (earliest - problem.t0, latest - problem.t0)}
    times = {label: item.time for label, item in rows.items() if isinstance(item, At)}
    takes_controls = tuple(isinstance(item, Path) for item in rows.values())
    return Model(
        spec=spec,
        kernel=Kernel(
            signature=Signature(states, controls, spec.design, takes_controls, spec.free_time),
            dynamics=problem.dynamics,
            integrands=tuple(item.fn for item in integrals.values()),
            running_cost=problem.running_cost,
            terminal_cost=problem.terminal_cost,
            rows=tuple(item.fn for item in rows.values()),
            params=Boxed.of(params),
        ),
        segments=Segments(
            t0=problem.t0,
            duration=as_real(1.0 if spec.free_time else tf - problem.t0),
            stops=stops,
            knots=as_real([0, 1]),
        ),
        defaults=_defaults(problem, spec.design, design),
        direction=tf.direction if isinstance(tf, Until) else as_real(0),
        limits=Limits(
            first=limits(initial, dict.fromkeys(integrals, (0.0, 0.0)), {}, design, span, {}),
            along=limits(bounds, {}, controls.named(problem.controls), {}, {}, along),
            last=limits(final, pairs, {}, {}, {}, at_one_time),
        ),
        times=limits({}, {}, {}, {}, {}, {k: (t, t) for k, t in times.items()})[1],
        when=as_real(np.ones(spec.columns)),
        scale=as_real(np.ones(spec.columns)),
        cost_scale=as_real(-1 if problem.maximize else 1),
        affine=np.zeros(spec.m, bool),
        stated_scales=as_real(np.zeros(spec.columns + 1)),
        smoothing=as_real(1),
    )
