"""Single steps of a diffrax solver. In a loop of our own they cost a fraction of `diffeqsolve`."""

from collections.abc import Callable
from typing import cast

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
from diffrax import AbstractSolver
from jaxtyping import PyTree

from optctl._engine.arrays import Array, epsilon, real
from optctl._errors import ProblemError


def prepared(
    solver: AbstractSolver | None, default: Callable = diffrax.Tsit5, rounding: float = 0.0
) -> AbstractSolver:
    """The user's solver. An implicit one gets the tolerances that `diffeqsolve` would supply."""
    if solver is None:
        return default()
    if not isinstance(solver, diffrax.AbstractSolver):
        raise ProblemError(
            f"solver must be a diffrax solver, such as diffrax.Tsit5(), not {solver!r}."
        )
    if isinstance(solver, diffrax.AbstractWrappedSolver):
        return eqx.tree_at(lambda s: s.solver, solver, prepared(solver.solver))
    if not isinstance(solver, diffrax.AbstractImplicitSolver):
        return solver
    finder: PyTree = solver.root_finder
    if isinstance(finder.rtol, float) and isinstance(finder.atol, float):
        return solver
    # A tolerance is compiled in, so a model with coarse rounding takes one of few.
    tol = epsilon() ** (0.5 if rounding < epsilon() ** 0.6 else 0.35)
    return eqx.tree_at(lambda s: s.root_finder, solver, optx.Newton(rtol=tol, atol=tol))


def adaptive(solver: AbstractSolver | None) -> AbstractSolver:
    """One that has no estimate of its error gets it from two half steps."""
    solver = prepared(solver)
    return (
        solver if isinstance(solver, diffrax.AbstractAdaptiveSolver) else diffrax.HalfSolver(solver)
    )


def _explicit(
    tableau: diffrax.ButcherTableau, rate: Callable, start: Array, width: Array, y: Array
) -> tuple[Array, Array, PyTree]:
    stages = len(tableau.b_sol)
    lower = np.zeros((stages, stages), real())
    for i, row in enumerate(tableau.a_lower):
        lower[i + 1, : i + 1] = row

    def combined(weights: Array, rates: Array) -> Array:
        return width * jnp.sum(weights[:, None] * rates, axis=0)

    def stage(rates: jax.Array, row: tuple) -> tuple[jax.Array, object]:
        weights, offset, slot = row
        value, extra = rate(start + offset * width, y + combined(weights, rates))
        return rates + slot[:, None] * value, extra

    rows = lower, np.append(0, tableau.c).astype(real()), np.eye(stages, dtype=real())
    rates, extras = jax.lax.scan(stage, jnp.zeros((stages, len(y))), rows)
    first = jax.tree.map(lambda extra: extra[0], extras)
    return y + combined(tableau.b_sol, rates), combined(tableau.b_error, rates), first


def step_with(
    solver: AbstractSolver, rate: Callable, start: Array, width: Array, y: Array
) -> tuple[Array, Array, PyTree]:
    """As `step`, for a `rate` with a second result. That is returned too, as it is at the start."""
    # diffrax counts a wrapper as an instance of what it wraps.
    if issubclass(type(solver), diffrax.AbstractERK):
        tableau = cast(diffrax.AbstractERK, solver).tableau
        return _explicit(cast(diffrax.ButcherTableau, tableau), rate, start, width, y)
    term, end = diffrax.ODETerm(lambda t, y, _: rate(t, y)[0]), start + width
    state = solver.init(term, start, end, y, None)
    following, error, _, _, result = solver.step(term, start, end, y, None, state, True)
    following = jnp.where(result == diffrax.RESULTS.successful, following, jnp.nan)
    return following, jnp.zeros_like(y) if error is None else error, rate(start, y)[1]


def step(
    solver: AbstractSolver, rate: Callable, start: Array, width: Array, y: Array
) -> tuple[Array, Array]:
    """The next value of `y' = rate(t, y)` and an estimate of its error; NaN if the step failed."""
    return step_with(solver, lambda t, y: (rate(t, y), None), start, width, y)[:2]
