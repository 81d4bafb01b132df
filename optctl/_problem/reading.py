"""Each argument of `Problem`, checked and put in one standard form."""

import dataclasses
from collections.abc import Callable, Mapping

import jax
import numpy as np
from jaxtyping import PyTree

from optctl._engine.arrays import as_real
from optctl._engine.trees import Boxed, Params
from optctl._errors import ProblemError
from optctl._problem import chance, levels, sampling, times, values
from optctl._problem.forms import Form, Forms, InForms
from optctl._problem.layout import Layout
from optctl._problem.markers import (
    At,
    Constraint,
    Control,
    End,
    Ends,
    Free,
    Integral,
    Lasting,
    Levels,
    Path,
    Time,
    Until,
    is_soft,
)
from optctl._problem.values import check_fits, check_names, exceeds, interval
from optctl._tracing.function import Function, trace

MAX_VARIABLES = 2000


def _named(given: object, part: str, bare_name: str) -> tuple[Layout, dict[str, PyTree]]:
    form = Form.of(given, part, bare_name) if part != "algebraic" else None
    given = form.flat(given) if form else given
    plain = not isinstance(given, Mapping)
    named = given if isinstance(given, Mapping) else {bare_name: given}
    for name in named:
        if not isinstance(name, str):
            raise ProblemError(f"The names in {part} must be strings, but one is {name!r}.")

    def read(value: object, label: str) -> PyTree:
        if isinstance(value, Control) and part == "controls":
            return sampling.control(value, label)
        if isinstance(value, Levels) and part == "controls":
            return levels.read(value, label)
        return values.entry(value, label)

    named = {name: read(value, f"{part}[{name!r}]") for name, value in named.items()}
    layout = Layout.of({name: values.shape_of(value) for name, value in named.items()}, plain)
    if layout.size > MAX_VARIABLES:
        raise ProblemError(f"{part} has {layout.size} components; the limit is {MAX_VARIABLES}.")
    return dataclasses.replace(layout, form=form), named


def initial(given: object) -> tuple[Layout, PyTree]:
    layout, named = _named(given, "initial", "x")
    if not layout.size:
        raise ProblemError("initial must give at least one state.")
    return layout, layout.bare(named)


def controls(given: object, states: Layout) -> tuple[Layout, PyTree]:
    layout, named = _named({} if given is None else given, "controls", "u")
    for name, value in named.items():
        if not isinstance(value, Free):
            raise ProblemError(
                f"Write controls[{name!r}] as oc.Free(guess, lo, hi), or move a constant to params."
            )
        if name in states.names:
            raise ProblemError(f"{name!r} is both a state and a control; rename one of them.")
    return layout, layout.bare(named)


def algebraic(given: object, states: Layout, controls: Layout) -> tuple[Layout, dict[str, Free]]:
    if not isinstance(given, Mapping | None) or (given and not states.is_by_name):
        raise ProblemError("With algebraic variables, algebraic and initial must be dicts by name.")
    layout, named = _named(given or {}, "algebraic", "z")
    for name, value in named.items():
        if not isinstance(value, Free):
            raise ProblemError(f"Write algebraic[{name!r}] as oc.Free(guess, lo, hi).")
        if name in states.names + controls.names:
            kind = "state" if name in states.names else "control"
            raise ProblemError(
                f"{name!r} is both a {kind} and algebraic; its equation sets it, at the start too."
            )
    return layout, named


def periodic(given: object, states: Layout) -> tuple[str, ...]:
    names = tuple(dict.fromkeys(_listed(given)))
    check_names(names, states.names, "periodic", "state")
    return names


def _by_state(given: object, states: Layout, part: str) -> dict[str, PyTree]:
    if given is None:
        return {}
    given = states.flat(given)
    if not (states.plain or isinstance(given, Mapping)):
        raise ProblemError(f"{part} must be a dict by state, like initial, not {given!r}.")
    named = dict(given) if isinstance(given, Mapping) else states.named(given)
    check_names(named, states.names, part, "state")
    return {name: named[name] for name in states.names if named.get(name) is not None}


def final(given: object, states: Layout) -> PyTree:
    named, shapes = _by_state(given, states, "final"), dict(states.items())
    for name, value in named.items():
        if isinstance(value, chance.Random):
            raise ProblemError(f"final[{name!r}] cannot be Random; use oc.Chance for a random end.")
        named[name] = values.entry(value, f"final[{name!r}]")
        check_fits(named[name], shapes[name], f"final[{name!r}]")
    return named and states.bare(named)


def bounds(given: object, states: Layout, first: PyTree, last: PyTree) -> PyTree:
    named, shapes = _by_state(given, states, "bounds"), dict(states.items())
    for name, pair in named.items():
        label = f"bounds[{name!r}]"
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise ProblemError(f"{label} must be a pair (lo, hi), not {pair!r}.")
        lo, hi = named[name] = values.limits(pair[0], pair[1], label)
        check_fits(named[name], shapes[name], label)
        for part, ends in (("initial", states.named(first)), ("final", states.named(last))):
            least, most = interval(ends.get(name, Free()))
            if exceeds(least, hi) or exceeds(lo, most):
                raise ProblemError(f"{part}[{name!r}] lies outside {label}, which is ({lo}, {hi}).")
    return named and states.bare(named)


def params(given: object, states: Layout) -> Params:
    if not isinstance(given, Mapping | None):
        raise ProblemError(f"params must be a dict by name, not {type(given).__name__}.")

    def shaped(item: PyTree) -> PyTree:
        if not isinstance(item, chance.Deviation):
            return item
        zero = states.unpack(as_real(np.zeros(states.size)))
        check_names(
            [item.state] * (item.state is not None),
            () if states.plain else states.names,
            "Deviation",
            "state",
        )
        return chance.Deviation(
            item.state, states.tree(zero) if item.state is None else zero[item.state]
        )

    read = {
        name: values.parameter(value, f"params[{name!r}]") for name, value in (given or {}).items()
    }
    return {
        name: jax.tree.map(shaped, value, is_leaf=values.is_marker) for name, value in read.items()
    }


def with_traced_noise(params: Params, tracer: "Tracer") -> Params:
    def traced(path: tuple, item: PyTree) -> PyTree:
        label = "params" + jax.tree_util.keystr(path)
        if isinstance(item, chance.WhiteNoise) and callable(item.density):
            return chance.WhiteNoise(
                tracer.array(item.density, f"the density of {label}", along=True), item.size
            )
        if isinstance(item, chance.CorrelatedNoise):
            at, call = (tracer.t, tracer.x, tracer.u), "((t1, x1, u1), (t2, x2, u2), p)"
            own = tracer.at_two_points(item.correlation)
            correlation = trace(own, f"the correlation of {label}", call, at, at, tracer.p)
            return chance.CorrelatedNoise(correlation, item.size)
        return item

    found = jax.tree.map_with_path(traced, params, is_leaf=values.is_marker)
    return {name: found[name] for name in params}


def _as_array(traced: Function, label: str, scalar: bool) -> Function:
    if isinstance(traced.result, dict):
        raise ProblemError(f"{label} must return a number or an array, not a dict.")
    if scalar and traced.result.size != 1:
        raise ProblemError(f"{label} must return one number, not shape {traced.result.shape}.")
    return traced


class Tracer:
    """Traces the user's functions on arguments of the right shapes."""

    def __init__(self, states: Layout, controls: Layout, params: dict, free_time: bool) -> None:
        """`states` is all that `x` holds, with any algebraic variables and delayed states."""
        self.t: PyTree = as_real(0)
        self.states, self.p = states, values.blank(params)
        self.params, self.free_time = params, free_time
        self.forms: dict[str, Forms] = {"x": states.form, "u": controls.form}
        self.x, self.u = (part.unpack(as_real(np.zeros(part.size))) for part in (states, controls))

    def _is_of_trees(self, fn: object) -> bool:
        return any(self.forms.values()) and callable(fn) and not isinstance(fn, Function)

    def at_two_points(self, fn: Callable) -> Callable:
        if not self._is_of_trees(fn):
            return fn
        point = InForms(lambda *parts: parts, (None, *self.forms.values()), None)
        return lambda first, second, p: fn(point(*first), point(*second), p)

    def on(self, fn: Callable, label: str, call: str, t: PyTree, *path: object) -> Function:
        if self._is_of_trees(fn):
            forms = tuple(self.forms.get(name[0]) for name in call.strip("()").split(", "))
            fn = InForms(fn, forms, self.states.form)
        traced = trace(fn, label, call, t, *path, self.p)
        traced.check_derivatives(lambda: self._varying(t, path))
        return traced

    def function(self, fn: Callable, label: str, along: bool) -> Function:
        path, call = ((self.x, self.u), "(t, x, u, p)") if along else ((self.x,), "(t, x, p)")
        return self.on(fn, label, call, self.t, *path)

    def of_ends(self, fn: Callable, label: str, scalar: bool = False) -> Function:
        traced = self.on(fn, label, "(t0, x0, tf, xf, p)", self.t, self.x, self.t, self.x)
        return _as_array(traced, label, scalar)

    def _varying(self, t: PyTree, path: tuple) -> list[bool]:
        """For each array among the arguments, whether the solver changes it."""
        of_params = [
            values.is_marker(item)
            for item in jax.tree.leaves(self.params, is_leaf=values.is_marker)
            for _ in Boxed.of(values.blank(item)).arrays
        ]
        of_times = [self.free_time] * len(jax.tree.leaves(t))
        return [*of_times, *[True] * len(jax.tree.leaves(path)), *of_params]

    def array(self, fn: Callable, label: str, along: bool, scalar: bool = False) -> Function:
        return _as_array(self.function(fn, label, along), label, scalar)

    def cost(self, fn: Callable | None, label: str, along: bool) -> Function | None:
        return None if fn is None else self.array(fn, label, along, scalar=True)

    def dynamics(self, fn: Callable, states: Layout, algebraic: Layout) -> Function:
        traced, states = self.function(fn, "dynamics", along=True), states + algebraic
        if isinstance(traced.result, dict) == states.plain:
            kind = "a dict" if states.is_by_name else "a pytree"
            wanted = "one array" if states.plain else f"{kind} of {list(states.names)}"
            raise ProblemError(f"dynamics must return {wanted}, like initial.")
        rates = states.named(traced.result)
        check_names(rates, states.names, "The result of dynamics", "state")
        for name, shape in states.items():
            is_state = name not in algebraic.names
            kind, part = ("state", "initial") if is_state else ("variable", "algebraic")
            if name not in rates:
                wanted = "rate" if is_state else "residual"
                raise ProblemError(f"dynamics returns no {wanted} for the {kind} {name!r}.")
            if getattr(rates[name], "shape", None) != shape:
                raise ProblemError(
                    f"dynamics returns shape {getattr(rates[name], 'shape', None)} for the {kind} "
                    f"{name!r}, which has shape {shape} in {part}."
                )
        return traced


def horizon(t0: PyTree, tf: PyTree, tracer: Tracer | None) -> tuple[PyTree, PyTree]:
    t0 = times.read(t0, "t0") if tracer else values.scalar(t0, "t0")
    if tracer and isinstance(tf, Until):
        direction = values.scalar(tf.direction, "The direction of Until")
        if exceeds(abs(direction**3 - direction), 0):
            raise ProblemError(f"The direction of Until must be 1, -1 or 0, not {direction}.")
        condition = tracer.array(tf.fn, "the Until condition of tf", along=False, scalar=True)
        tf = Until(condition, values.scalar(tf.guess, "The guess of tf"), direction)
    elif isinstance(tf, Lasting):
        tf = Lasting(times.read(tf.duration, "duration"))
    else:
        tf = times.read(tf, "tf")
    t0 = times.with_start_guess(t0, tf)
    times.check_order(t0, tf)
    return t0, tf


def _with_probability(item: PyTree, label: str) -> PyTree:
    if getattr(item, "stop", "time") not in ("time", "event"):
        raise ProblemError(f"The stop of {label} must be 'time' or 'event', not {item.stop!r}.")
    if not hasattr(item, "probability"):
        return item
    probability = values.scalar(item.probability, f"The probability of {label}")
    if exceeds(abs(probability - 0.5), 0.5, or_equals=True):
        raise ProblemError(f"The probability of {label} must lie between 0 and 1: {probability}.")
    return dataclasses.replace(item, probability=probability)


def _with_limits(item: PyTree, shape: values.Shape, label: str) -> PyTree:
    lo, hi = values.limits(item.lo, item.hi, label)
    if lo is None and hi is None:
        raise ProblemError(f"Give {label} a limit, lo or hi; lo == hi is an equality.")
    check_fits((lo, hi), shape, f"The limit of {label}")
    return dataclasses.replace(item, lo=lo, hi=hi)


def _criterion(item: PyTree, tracer: Tracer, label: str) -> chance.Criterion:
    if not isinstance(item, chance.Criterion):
        raise ProblemError(f"{label} must be oc.MeanSquare or one of its kind, not {item!r}.")
    along = isinstance(item, chance.RunningMeanSquare)
    single = isinstance(item, chance.Probability | chance.Quantile)
    read: PyTree = item
    fn = tracer.array(item.fn, label, along, single)
    weight, size = values.number(read.weight, f"The weight of {label}"), fn.result.size
    if weight.shape not in ([()] if single else [(), (size,), (size, size)]):
        raise ProblemError(f"The weight of {label} has shape {weight.shape} for {size} values.")
    read = _with_probability(dataclasses.replace(read, fn=fn, weight=weight), label)
    return _with_limits(read, (), label) if isinstance(item, chance.Probability) else read


def _listed(given: object) -> list:
    return [] if given is None else list(given) if isinstance(given, list | tuple) else [given]


def random_cost(given: object, tracer: Tracer) -> tuple:
    return tuple(_criterion(item, tracer, "random_cost") for item in _listed(given))


def constraint_label(index: int, item: Constraint | chance.Limit) -> str:
    name = repr(fn.program) if isinstance(fn := getattr(item, "fn", None), Function) else ""
    detail = f" {name}" if name.isidentifier() else ""
    return f"constraints[{index}] ({type(item).__name__}{detail})"


def row_shape(item: PyTree) -> values.Shape:
    """Of a constraint that has been read: its function's, after an axis for any many times."""
    return (item.time.shape if isinstance(item, At) else ()) + item.fn.result.shape


def _constraint(item: PyTree, label: str, tracer: Tracer, t0: Time, tf: End) -> PyTree:
    if isinstance(item, chance.Limit):
        item = chance.Limit(_criterion(item.criterion, tracer, label), item.lo, item.hi)
        return _with_limits(item, (), label)
    if not isinstance(item, Constraint):
        raise ProblemError(f"{label} must be oc.Path, Integral, Terminal, At, Ends or Chance.")
    along = isinstance(item, Path | Integral | chance.PathChance)
    read: PyTree = item
    if isinstance(item, Ends):
        fn = tracer.of_ends(item.fn, label)
    else:
        fn = tracer.array(item.fn, label, along, scalar=hasattr(item, "probability"))
    if isinstance(item, At):
        time = values.number(item.time, f"The time of {label}")
        if time.ndim > 1 or not time.size:
            raise ProblemError(f"Give {label} one time or a list of them, not shape {time.shape}.")
        times.check_within(time, t0, tf, f"The time of {label}")
        read = dataclasses.replace(read, time=time)
    read = dataclasses.replace(read, fn=fn)
    for part in ("price", "squared") * is_soft(read):
        of_label = f"The {part.replace('squared', 'squared price')} of {label}"
        price = values.price(getattr(read, part), of_label)
        check_fits(price, row_shape(read), of_label)
        read = dataclasses.replace(read, **{part: price})
    return _with_probability(_with_limits(read, row_shape(read), label), label)


def constraints(given: object, tracer: Tracer, t0: Time, tf: End) -> tuple:
    return tuple(
        _constraint(item, constraint_label(index, item), tracer, t0, tf)
        for index, item in enumerate(_listed(given))
    )
