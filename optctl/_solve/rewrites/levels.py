"""Controls with levels, as weights on those or as a fixed schedule.

With weights, each function is the weighted mean of its values at the levels, so the model is never
evaluated between them. That is the outer convexification of Sager, Bock and Diehl, Mathematical
Programming 133 (2012).
"""

import dataclasses
from collections.abc import Callable, Mapping
from functools import reduce
from operator import mul
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from optctl._engine.arrays import Array, as_real, frozen, join, xp
from optctl._engine.trees import Named, Params, Variables
from optctl._errors import ProblemError
from optctl._model.linking import linked
from optctl._model.result import BOUND, Result
from optctl._numerics.curve import Curve, spread
from optctl._problem import levels, sampling, times
from optctl._problem.delays import Delay
from optctl._problem.markers import Control, Free, Levels, Path, Terminal
from optctl._problem.problem import Problem
from optctl._solve.rewrites.relabelling import relabelled
from optctl._solve.rewrites.wrapping import own_controls, wrapped
from optctl._solve.starts.guess import Guess, read_guess
from optctl._tracing.function import Function

SHORTEST_ARC = 5e-5  # of the duration, which keeps two switches from passing each other
_INSIDE = 0.1  # of the way from a guess to even weights, since a guess on a level is on a bound


class Arcs(NamedTuple):
    """What one control does. If it is held, each hold is an arc."""

    numbers: Array  # of the levels
    starts: Array


Schedule: TypeAlias = dict[str, Arcs]


def weights(name: str) -> str:
    return f"the weights of {name!r}"


def sequence(name: str) -> str:
    return f"the levels of {name!r}"


def _switches(name: str) -> str:
    return f"the switches of {name!r}"


def is_held(problem: Problem, control: Levels) -> bool:
    return control.hold is not None or problem._dt is not None


def _with_delayed(problem: Problem) -> dict[str, Levels]:
    own = problem._levels()
    return own | {name: own[each.of] for name, each in problem.delays.items() if each.of in own}


def all_weights(later: Array) -> Array:
    return xp.concatenate([1 - xp.sum(later, axis=-1, keepdims=True), later], axis=-1)


def relaxed(problem: Problem) -> Problem:
    every, tracer = _with_delayed(problem), problem._tracer()

    def mixed(fn: Function) -> Callable:
        is_read = problem._seen_controls.named(fn.reads(tracer.t, tracer.x, tracer.u, tracer.p)[2])
        names = [name for name in every if is_read[name]]
        numbers = np.indices([len(every[name].values) for name in names]).reshape(
            len(names), -1 if names else 1
        )
        if numbers.shape[1] > levels.MOST_COMBINATIONS:
            raise ProblemError(
                f"Merge controls that are alike into one: {names} have {numbers.shape[1]} "
                f"combinations of levels, and the limit is {levels.MOST_COMBINATIONS}."
            )

        def mean(t: Array, x: Variables, u: Named, p: Params) -> Variables:
            unread = {name: control.values[0] for name, control in every.items()}
            at = lambda own: fn(t, x, own_controls(problem, unread | dict(u) | own), p)
            if not names:
                return at({})
            pairs = list(zip(names, numbers, strict=True))
            found = jax.vmap(at)({name: jnp.asarray(every[name].values)[k] for name, k in pairs})
            shares = reduce(mul, (all_weights(u[weights(name)])[k] for name, k in pairs))
            return jax.tree.map(lambda each: jnp.tensordot(shares, each, 1), found)

        return mean

    parts = wrapped(problem, along=mixed)
    for name, control in problem._levels().items():
        count = len(control.values)
        del parts["controls"][name]
        own = Control(np.full(count - 1, 1 / count), 0, 1, hold=control.hold)
        parts["controls"][weights(name)] = own
        total = lambda t, x, u, p, name=name: jnp.sum(u[weights(name)])
        parts["constraints"] += [Path(total, hi=1)] * (count > 2)

    def of_weights(name: str, delay: Delay) -> Delay:
        before = lambda t: levels.weights_of(every[name], delay._past(t, ()))
        return Delay(weights(delay.of), delay.by, before)

    parts["delays"] = dict(
        (weights(name), of_weights(name, each)) if name in every else (name, each)
        for name, each in problem.delays.items()
    )
    return Problem(**parts)


def relaxed_guess(problem: Problem, guess: Guess) -> Guess:
    own, spec = problem._levels(), linked(problem).phases[0].spec
    if guess is None or (isinstance(guess, Result) and not own.keys() & set(guess.spec.labels)):
        return guess

    def inside(control: Levels, value: Array) -> Array:
        return (1 - _INSIDE) * levels.weights_of(control, value) + _INSIDE / len(control.values)

    if isinstance(guess, Result):
        found = relabelled(guess, linked(relaxed(problem)).phases[0])
        u, middles = found.path.u, np.asarray(guess.path.u.at(np.array([0.5])))
        coefficients = np.array(u.coefficients)
        for name, control in own.items():
            column = guess.spec.controls.slices.get(name)
            value = np.mean(control.values) if column is None else middles[..., column.start]
            coefficients[..., found.spec.controls.slices[weights(name)]] = inside(
                control, np.asarray(value)
            )
        found = found.with_path(found.path._replace(u=Curve(u.edges, coefficients)))
        return dataclasses.replace(found, status=np.asarray(-1, np.int32))

    def converted(control: Levels, given: Callable | tuple | Array) -> Callable | tuple | Array:
        if callable(given):
            return lambda t: inside(control, as_real(given(t)))
        return jax.tree.map(lambda value: inside(control, value), given)

    read = read_guess(spec, guess).items()
    return dict((weights(k), converted(own[k], v)) if k in own else (k, v) for k, v in read)


def with_mean_levels(problem: Problem, result: Result) -> Result:
    """A result with weights, in the columns of the problem."""
    named = result.spec.controls.unpack(result.path.u.at(np.array([0.5]))[:, 0])
    own = problem._levels().items()
    means = {name: all_weights(named[weights(name)]) @ control.values for name, control in own}
    return relabelled(result, linked(problem).phases[0], means)


def _inner_starts(problem: Problem, name: str, count: int, p: Params) -> Array:
    """Of all arcs but the first. In discrete time they lie between steps, clear of round-off."""
    control = problem._levels()[name]
    if not is_held(problem, control):
        return p.get(_switches(name), as_real(np.zeros(0)))
    starts = problem.t0 + sampling.first_hold_starts(control, problem._dt, count)[1:]
    return starts if problem._dt is None else starts - problem._dt / 2


def _level(problem: Problem, name: str, t: Array, p: Params) -> Array:
    values = xp.asarray(p[sequence(name)])
    starts = _inner_starts(problem, name, len(values), p)
    return values[xp.sum(xp.asarray(t)[..., None] >= starts, axis=-1)]


def _least_spans(problem: Problem, control: Levels, numbers: Array) -> Array:
    """Of each arc. The end may cut the last short, and the first may be under way."""
    least = xp.asarray(control.dwell)[numbers]
    if control.before is not None:
        since = np.inf if control._since is None else control._since
        is_kept = levels.nearest(control, control.before) == numbers[0]
        least = join([xp.where(is_kept, xp.maximum(least[0] - since, 0), least[0]), least[1:]])  # type: ignore[assignment]
    duration = times.guessed_end(problem.t0, problem.tf) - problem.t0
    return xp.maximum(join([least[:-1], 0.0]), frozen(SHORTEST_ARC * duration))


def fixed(problem: Problem, schedule: Mapping[str, Arcs]) -> Problem:
    """The times at which a control with no hold switches are design parameters."""
    own, delayed = problem._levels(), _with_delayed(problem).keys() - problem._levels().keys()

    def controls(t: Array, x: Named, u: Named, p: Params) -> Named:
        found = {name: _level(problem, name, t, p) for name in own}
        for name in delayed:
            delay = problem.delays[name]
            start = problem.t0 - (0 if problem._dt is None else problem._dt / 2)
            past = delay._past(jnp.minimum(t - delay.by, problem.t0), ())
            found[name] = jnp.where(
                t - delay.by < start, past, _level(problem, delay.of, t - delay.by, p)
            )
        return dict(u) | found

    parts = wrapped(problem, controls=controls)
    parts["controls"] = {k: each for k, each in parts["controls"].items() if k not in own}
    parts["delays"] = {
        k: Delay(d.of, d.by, d.before) for k, d in problem.delays.items() if k not in delayed
    }
    parts["params"] = dict(problem.params)
    for name, (numbers, starts) in schedule.items():
        parts["params"][sequence(name)] = xp.asarray(own[name].values)[numbers]
        if len(numbers) > 1 and not is_held(problem, own[name]):
            parts["params"][_switches(name)] = Free(starts[1:])
            spans = lambda t, x, p, k=name: jnp.diff(join([problem.t0, p[_switches(k)], t]))
            parts["constraints"].append(
                Terminal(spans, lo=_least_spans(problem, own[name], numbers))
            )
    return Problem(**parts)


def reached(problem: Problem, schedule: Mapping[str, Arcs], result: Result) -> Schedule:
    """With the switching times of a result."""
    params = result.params.open()
    moved = lambda name, starts: join([starts[:1], params.get(_switches(name), starts[1:])])
    return {
        name: Arcs(numbers, moved(name, starts)) for name, (numbers, starts) in schedule.items()
    }


def switching_cost(problem: Problem, schedule: Mapping[str, Arcs]) -> Array:
    """With the sign that makes it a penalty."""
    costs = [
        levels.switching_cost(problem._levels()[k], arcs.numbers) for k, arcs in schedule.items()
    ]
    return xp.sum(join(costs)) * (-1 if problem.maximize else 1)


def with_levels(
    problem: Problem, schedule: Mapping[str, Arcs], result: Result, bound: Array
) -> Result:
    """A result with this schedule fixed, in the terms of the problem."""
    middles, params = spread(result.t, np.array([0.5]))[:, 0], result.params.open()
    if problem._dt is not None:
        middles = result.t[:-1]
    given = {name: _level(problem, name, middles, params) for name in schedule}
    found, paid = (
        relabelled(result, linked(problem).phases[0], given),
        switching_cost(problem, schedule),
    )
    switches = [
        xp.where(xp.diff(numbers) != 0, starts[1:], np.inf)
        for numbers, starts in reached(problem, schedule, result).values()
    ]
    details = result.details | {BOUND: as_real(bound), "switches": xp.sort(join(switches))}
    found = found.with_path(found.path._replace(end_cost=found.path.end_cost + paid))
    return dataclasses.replace(found, cost=found.cost + paid, details=details)
