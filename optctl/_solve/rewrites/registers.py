"""Delays in discrete time: the past values are states, which shift along at each step."""

import jax
import jax.numpy as jnp
import numpy as np

from optctl._engine.arrays import Array, as_real, epsilon, xp
from optctl._engine.trees import Named, Params
from optctl._problem.problem import Problem
from optctl._solve.rewrites.wrapping import wrapped

_NUDGE = 16  # machine epsilons, so that round-off does not put a time before its step


def register(name: str) -> str:
    return f"the past of {name!r}"


def with_delayed(problem: Problem, x: Named, now: Named) -> dict[str, Array]:
    """The states or the controls `now`, and their delays."""
    own = ((name, each) for name, each in problem.delays.items() if each.of in now)
    return dict(now) | {
        k: x[register(k)][0] if register(k) in x else now[each.of] for k, each in own
    }


def with_registers(problem: Problem) -> Problem:
    """Each delay has its own past, since two of one variable may have different ones."""
    cut, dt, delays = problem._cut, problem._dt, problem.delays
    assert cut is not None and dt is not None
    lags = dict(zip(delays, cut.lags, strict=True))
    shapes = dict(problem._seen_states.items() + problem._seen_controls.items())

    def shifted(t: Array, x: Named, u: Named, p: Params) -> dict[str, Array]:
        newest = lambda name: (dict(x) | dict(u))[delays[name].of][None]
        return {
            register(k): jnp.concatenate([x[register(k)][1:], newest(k)]) for k in lags if lags[k]
        }

    def past(name: str) -> Array:
        delay, times = delays[name], problem.t0 - dt * as_real(np.arange(lags[name], 0, -1))
        times = times + _NUDGE * epsilon() * (xp.abs(times) + dt)
        # A step other than the one that was stated would change the delay.
        is_as_stated = xp.abs(dt / cut.step - 1) < epsilon() ** 0.5
        found = jax.vmap(lambda t: delay._past(t, shapes[name]))(times)
        return found * xp.where(is_as_stated, 1, np.nan)

    parts = wrapped(
        problem,
        lambda t, x, p: with_delayed(problem, x, x),
        lambda t, x, u, p: with_delayed(problem, x, u),
        None,
        shifted,
    )
    parts["initial"] = parts["initial"] | {register(k): past(k) for k in lags if lags[k]}
    return Problem(**parts | {"delays": None})  # type: ignore[arg-type]
