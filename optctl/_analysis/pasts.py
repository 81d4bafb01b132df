"""A problem with delays as one without, in which the delayed values are known functions of time.

Each integration of it gives the past for the next, and is right for one more delay's length. That
is the method of steps, and it shares nothing with the solver's way.
"""

from collections.abc import Callable, Mapping
from math import ceil

import jax
import jax.numpy as jnp
import numpy as np

from optctl._engine.arrays import Array, as_real, finite, join
from optctl._engine.trees import Named, Params
from optctl._numerics.curve import Curve
from optctl._problem.layout import Layout
from optctl._problem.problem import Problem
from optctl._solve.rewrites.wrapping import wrapped

Past = Callable[[Array], Array]


def of_curve(layout: Layout, curve: Curve) -> dict[str, Past]:
    """Inside a loop, where the search for breaks does not take each edge for one."""
    known = Curve(curve.edges, finite(curve.coefficients))
    read = lambda t: layout.named(layout.unpack(jax.lax.map(known, t[None])[0]))
    return {name: lambda t, name=name: read(t)[name] for name in layout.names}  # type: ignore[misc]


def sweeps(problem: Problem) -> int:
    """After so many integrations the whole path is right."""
    cut = problem._cut
    assert cut is not None
    each = zip(problem.delays.values(), cut.lags, strict=True)
    lags = [lag for delay, lag in each if lag and delay.of in problem._states.names]
    return ceil(cut.count / min(lags, default=cut.count))


def opened(problem: Problem, pasts: Mapping[str, Past], jumps: Array) -> Problem:
    """`pasts` has the states and the controls from the start on. Those may jump at these times."""
    half = 0 if problem._dt is None else problem._dt / 2

    def with_delayed(t: Array, now: Named) -> dict[str, Array]:
        found = dict(now)
        for name, delay in problem.delays.items():
            if delay.of in now:
                then, shape = t - delay.by, now[delay.of].shape
                known = pasts[delay.of](then + half * (delay.of in problem._controls.names))
                before = delay._past(jnp.minimum(then, problem.t0), shape)
                own = jnp.where(then < problem.t0 - half, before, known)
                found[name] = own if delay.by else now[delay.of]
        return found

    def controls(t: Array, x: Named, u: Named, p: Params) -> Named:
        return with_delayed(t, u)

    parts = wrapped(problem, lambda t, x, p: with_delayed(t, x), controls) | {"delays": None}
    if problem._dt is None:
        later = [jumps + each.by for each in problem.delays.values()]
        parts["breaks"] = join([problem.breaks, *later, as_real(np.zeros(0))])
    return Problem(**parts)  # type: ignore[arg-type]
