"""The tables that a plan reads by the time, which may run out as its horizon recedes."""

import contextlib

import jax
import jax.numpy as jnp

from optctl._engine.arrays import Array, frozen
from optctl._errors import ProblemError
from optctl._problem.problem import Problem
from optctl._problem.values import guessed
from optctl._solution.messages import FORECAST
from optctl._tables.table import recorded_lookups
from optctl._tracing.function import Function, trace


def lookups_of(problem: Problem) -> Function | None:
    """For each axis that is read, a function of `(t, x, u, p)`: where, and the ends of its data."""

    def lookups(*args: object) -> dict[str, Array]:
        with recorded_lookups() as seen:
            for fn in problem._along():
                fn.program.source(*args)
        return {
            f"{index} {label}": jnp.stack([jnp.min(at), jnp.max(at), *axis])
            for index, (label, at, axis) in enumerate(seen)
        }

    tracer = problem._tracer()
    if not problem._is_random():
        # A function that closed over values of a transformation that has ended cannot be called.
        with contextlib.suppress(ProblemError):
            found = trace(lookups, "", "", tracer.t, tracer.x, tracer.u, tracer.p)
            return found if found.result else None
    return None


def ranges_read(lookups: Function | None, problem: Problem, end: Array) -> dict[str, Array]:
    """As details of a plan: the least and the most that it reads, and the ends of the data."""
    if lookups is None:
        return {}
    tracer, start = problem._tracer(), problem.t0
    args = tracer.x, tracer.u, guessed(problem.params)
    first, last = (
        lookups(t, *args) for t in (start, end - (0 if problem._dt is None else problem._dt))
    )

    def is_forecast(name: str) -> bool:
        by_time, *by_path, _ = lookups.reads(start, *args, name=name)
        return by_time and not any(jax.tree.leaves(by_path))

    pick = jnp.array([True, False, True, False])
    return {
        FORECAST + name: frozen(
            jnp.where(
                pick, jnp.minimum(first[name], last[name]), jnp.maximum(first[name], last[name])
            )
        )
        for name in filter(is_forecast, first)
    }
