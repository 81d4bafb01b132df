"""The parts of a problem, with its functions called from those of another."""

import dataclasses
from collections.abc import Callable, Mapping

from jaxtyping import PyTree

from optctl._engine.arrays import Array
from optctl._engine.trees import Named, Params, Variables
from optctl._problem.markers import Discrete, Ends, Integral, Path, Until
from optctl._problem.problem import Problem
from optctl._problem.samples import Samples
from optctl._tracing.function import Function

Wrapper = Callable[[Function], Callable]
_BY_STATE = "initial", "final", "bounds"


def own_params(problem: Problem, p: Params) -> Params:
    return {name: p[name] for name in problem.params}


def own_states(problem: Problem, x: Named) -> Variables:
    layout = problem._seen_states
    return layout.bare({name: x[name] for name in layout.names})


def own_controls(problem: Problem, u: Named) -> Variables:
    layout = problem._seen_controls
    return layout.bare({name: u[name] for name in layout.names})


def named_after(fn: Function, wrapper: Callable) -> Callable:
    """So that a message still has the user's name for it."""
    wrapper.__name__ = repr(fn.program)
    return wrapper


def predictor(problem: Problem) -> Callable[[Array, Variables, Params], dict[str, Array]]:
    """The measured quantities by name."""
    samples = problem.samples
    assert samples is not None

    def predicted(t: Array, x: Variables, p: Params) -> dict[str, Array]:
        found = problem._seen_states.named(x) if samples.fn is None else samples.fn(t, x, p)
        found = found if isinstance(found, dict) else dict.fromkeys(samples.values, found)
        return {name: found[name] for name in samples.values}

    return predicted


def by_name(problem: Problem) -> dict[str, PyTree]:
    """The arguments that would state it again, with states and controls as plain dicts."""
    parts = problem._parts()
    named = {part: problem._states.named(parts[part]) for part in _BY_STATE}
    named["initial"] = {name: named["initial"][name] for name in problem._states.names}
    controls = problem._controls.named(problem.controls)
    return parts | named | {"controls": {name: controls[name] for name in problem._controls.names}}


def with_dynamics(problem: Problem, dynamics: Callable) -> Callable | Discrete:
    return (
        dynamics if problem._dt is None else Discrete(dynamics, problem._dt, _count=problem._steps)
    )


def wrapped(
    problem: Problem,
    states: Callable[[Array, Named, Params], Named] = lambda t, x, p: x,
    controls: Callable[[Array, Named, Named, Params], Named] = lambda t, x, u, p: u,
    along: Wrapper | None = None,
    more_rates: Callable[[Array, Named, Named, Params], Mapping[str, Array]] = lambda *_: {},
) -> dict[str, PyTree]:
    """`by_name`, for a problem whose `states` and `controls` give those that this one reads.

    `along` wraps the functions of `(t, x, u, p)`, and gets each with its controls by name.
    """

    def seen(t: Array, x: Named, p: Params) -> tuple[Array, Variables, Params]:
        return t, own_states(problem, states(t, x, p)), own_params(problem, p)

    def on_the_way(fn: Function) -> Callable:
        def with_controls(t: Array, x: Variables, u: Named, p: Params) -> Variables:
            return fn(t, x, own_controls(problem, u), p)

        inner = along(fn) if along else with_controls

        def wrapper(t: Array, x: Named, u: Named, p: Params) -> Variables:
            _, own_x, own_p = seen(t, x, p)
            return inner(t, own_x, controls(t, x, u, p), own_p)

        return named_after(fn, wrapper)

    def at_once(fn: Function) -> Callable:
        return named_after(fn, lambda t, x, p: fn(*seen(t, x, p)))

    def of_ends(fn: Function) -> Callable:
        return named_after(fn, lambda t0, x0, tf, xf, p: fn(*seen(t0, x0, p)[:2], *seen(tf, xf, p)))

    def constraint(item: PyTree) -> PyTree:
        way = (
            on_the_way
            if isinstance(item, Path | Integral)
            else of_ends
            if isinstance(item, Ends)
            else at_once
        )
        return dataclasses.replace(item, fn=way(item.fn))

    def dynamics(*args: PyTree) -> dict[str, Array]:
        return problem._states.named(on_the_way(problem.dynamics)(*args)) | dict(more_rates(*args))

    parts = by_name(problem) | {"dynamics": with_dynamics(problem, dynamics)}
    parts["constraints"] = list(map(constraint, problem.constraints))
    for part, way in (
        ("running_cost", on_the_way),
        ("terminal_cost", at_once),
        ("ends_cost", of_ends),
    ):
        parts[part] = parts[part] and way(parts[part])  # type: ignore[arg-type]
    if isinstance(problem.tf, Until):
        parts["tf"] = dataclasses.replace(problem.tf, fn=at_once(problem.tf.fn))  # type: ignore[arg-type]
    if (given := problem.samples) and (given.fn or given.values.keys() & problem.delays):
        fn = lambda t, x, p: predictor(problem)(*seen(t, x, p))
        parts["samples"] = Samples(given.times, given.values, fn, given.std, loss=given.loss)
    return parts
