"""Delays in an estimator.

In discrete time the past values are states like any other. In continuous time it keeps a log of
its calls, and each delayed value is a known input: its mean over the gap between two readings.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from optctl._engine.arrays import Array, as_real, frozen, join, select, xp
from optctl._errors import ProblemError
from optctl._problem.markers import Free
from optctl._problem.problem import Problem
from optctl._solve.rewrites.wrapping import by_name, own_controls, own_states

CALLS = 512  # that the log keeps
_NEAR = 1e-6  # of a gap
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(3)


class Log(NamedTuple):
    """The oldest comes first. Before the first call, all times are that of it."""

    times: Float[Array, " calls"]
    x: Float[Array, "calls states"]  # as it was estimated then
    u: Float[Array, "calls m"]  # that acted up to then
    began: Array

    @classmethod
    def blank(cls, problem: Problem) -> "Log":
        sizes = (), (problem._states.size,), (problem._controls.size,)
        return cls(*(as_real(np.zeros((CALLS, *size))) for size in sizes), as_real(np.inf))  # type: ignore[call-arg]

    def after(self, t: Array, x: Array, u: Array) -> "Log":
        new = t, x, xp.where(xp.isnan(u), 0, u)
        later = (
            xp.concatenate([old[1:], own[None]]) for old, own in zip(self[:3], new, strict=True)
        )
        first = (0 * old + own for old, own in zip(self[:3], new, strict=True))
        return select(self.began < np.inf, Log(*later, self.began), Log(*first, t))  # type: ignore[call-arg]


def with_inputs(problem: Problem) -> Problem:
    """The plant, with a control for each delayed value."""
    parts, shapes = (
        by_name(problem),
        dict(problem._seen_states.items() + problem._seen_controls.items()),
    )
    inputs = {name: Free(np.zeros(shapes[name])) for name in problem.delays}

    def dynamics(t: Array, x: dict, u: dict, p: dict) -> dict:
        now = x | u
        seen = now | {k: now[each.of] for k, each in problem.delays.items() if not each.by}
        return problem._states.named(
            problem.dynamics(t, own_states(problem, seen), own_controls(problem, seen), p)
        )

    controls = {
        name: Free(np.zeros(shapes[name]), *_limits(each))
        for name, each in parts["controls"].items()
    }
    kept = {part: parts[part] for part in ("initial", "t0", "tf", "params", "bounds")}
    return Problem(dynamics, controls=controls | inputs, **kept)


def _limits(control: Free) -> tuple[Array | None, Array | None]:
    return control.lo, control.hi


def _mean(problem: Problem, name: str, log: Log, start: Array, end: Array) -> Array:
    """Between two times that lie one delay back."""
    delay, width = problem.delays[name], end - start
    is_state = delay.of in problem._states.names
    layout, values = (problem._states, log.x) if is_state else (problem._controls, log.u)
    shape, values = dict(layout.items())[delay.of], values[:, layout.slices[delay.of]]
    left, right = (xp.clip(each, start, end) for each in (log.times[:-1], log.times[1:]))
    share = ((left + right) / 2 - log.times[:-1]) / xp.where(right > left, xp.diff(log.times), 1)
    middles = values[:-1] + share[:, None] * xp.diff(values, axis=0) if is_state else values[1:]
    early = xp.clip(log.began, start, end) - start
    past = [delay._past(as_real(start + early * (1 + node) / 2), shape).ravel() for node in _NODES]
    total = (right - left) @ middles + early * as_real(_WEIGHTS / 2) @ xp.stack(past)
    total = total + (end - xp.clip(log.times[-1], start, end)) * values[-1]
    is_known = (start >= log.times[0]) | (log.times[0] == log.began)
    return xp.where(is_known, total / xp.where(width > 0, width, 1), np.nan)


def inputs(problem: Problem, log: Log, t: Array, u: Array) -> Array:
    """The controls over the gap that ends now, and then the delayed values; NaN if forgotten."""
    ahead, last = log.after(t, log.x[-1], u), log.times[-1]
    last = frozen(xp.where(log.began < np.inf, last, t))
    return join(
        [u, *(_mean(problem, k, ahead, last - d.by, t - d.by) for k, d in problem.delays.items())]
    )


def changes(problem: Problem, log: Log, t: Array) -> list[Array]:
    """In an eager call, the times before `t` at which a delayed control jumps, or a past ends."""
    if log.began == np.inf:
        return []
    last, found = log.times[-1], list[float]()
    for delay in (each for each in problem.delays.values() if each.by):
        if t - delay.by < log.times[1] != log.began:
            raise ProblemError(
                f"Call less often: a delay of {delay.by:g} spans over {CALLS} calls."
            )
        if delay.of in problem._controls.names:
            jumps = np.append(np.any(np.diff(log.u, axis=0) != 0, axis=1), True)
            found += list(np.append(log.times[jumps], log.began) + delay.by)
        else:
            found += [float(log.began) + delay.by, *np.arange(float(last), float(t), delay.by)]
    shares = np.unique(np.round((np.array(found) - last) / max(t - last, _NEAR) / _NEAR)) * _NEAR
    return list(as_real(last + shares[(shares > 0) & (shares < 1)] * (t - last)))
