"""Projected steepest descent and Newton's method, with equality constraints.

From McIntyre (1968), section 2.2, and Bryson and Denham (1962), sections 3 and 4.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from optctl._engine.arrays import Array, epsilon, first_true, largest, select
from optctl._errors import Status
from optctl._methods.base import Loop, iterate, new_loop
from optctl._methods.steepest.method import SteepestDescent
from optctl._methods.steepest.projection import MEMORY, Memory, Subspace


class Newton(eqx.Module):
    """Newton's method for `minimize`, on exact second derivatives (McIntyre 2.2).

    The modified form makes the curvature positive and searches along the step, so it descends from
    afar. The plain form takes full steps to the nearest stationary point, of any kind.

    Args:
        modified: Whether to take the modified form.

    Example:
        ```python
        found = oc.minimize(lambda x: jnp.cosh(x - 1), 0.0, method=oc.Newton(modified=False))
        ```
    """

    modified: bool = eqx.field(default=True, static=True)


class State(NamedTuple):
    x: Array
    multipliers: Array
    previous: tuple[Array, Array]  # the last point, and the gradient of its Lagrangian
    memory: Memory
    evaluations: Array
    status: Array


def _same(vector: Array) -> Array:
    return vector


def _newton_step(
    method: Newton, hessian: Array, gradient: Array, subspace: Subspace, correction: Array
) -> tuple[Array, Array]:
    """The descent along the constraints, and the least curvature along them over the most."""
    projector = jax.vmap(subspace.tangent)(jnp.eye(len(gradient)))
    size = jnp.maximum(largest(hessian), epsilon())
    sizes, directions = jnp.linalg.eigh(
        projector @ hessian @ projector + size * (jnp.eye(len(gradient)) - projector)
    )
    used = jnp.maximum(jnp.abs(sizes), 10 * epsilon() * size) if method.modified else sizes
    slope = projector @ (gradient + hessian @ correction)
    return -projector @ directions @ (slope @ directions / used), sizes[0] / size


def _step(
    method: Newton | SteepestDescent, fn: Callable, tol: Array, state: State, may_move: Array
) -> tuple[State, Array]:
    """`fn(x)` is the cost and then the equalities."""
    x, newton = state.x, isinstance(method, Newton)
    jacobian, level = jax.jacrev(lambda x: (fn(x),) * 2, has_aux=True)(x)
    gradient, rows, misses = jacobian[0], jacobian[1:], level[1:]
    subspace = Subspace.of(rows, jnp.ones(len(x), bool), jnp.ones(len(rows), bool), _same)
    multipliers = subspace.multipliers(gradient)
    projected = subspace.projected(gradient)
    correction = subspace.correction(-misses)
    memory = state.memory
    curvature: Array
    if isinstance(method, Newton):
        hessian = jax.hessian(lambda x: fn(x) @ jnp.append(1.0, -multipliers))(x)
        descent, curvature = _newton_step(method, hessian, gradient, subspace, correction)
    else:
        curvature = jnp.ones(())
        learnt = memory.remember(
            subspace.tangent(x - state.previous[0]),
            subspace.projected(projected - state.previous[1]),
            _same,
        )
        memory = select(
            state.evaluations > 0,
            learnt,
            memory._replace(curvature=method.dP / (jnp.linalg.norm(projected) + epsilon())),
        )
        descent = (
            memory.descent(subspace, projected, _same)
            if method.directions == "quasi-newton"
            else -memory.curvature * projected
        )
    step = correction + descent

    # The exact penalty, with the end conditions restored after the step as Kelley does.
    price = (
        2 * jnp.linalg.norm(multipliers)
        + jnp.maximum(gradient @ correction, 0) / (jnp.linalg.norm(misses) + 1e-300)
        + 1e-3
    )
    merit = lambda level: level[0] + price * jnp.linalg.norm(level[1:])
    slope = gradient @ step - price * (
        jnp.linalg.norm(misses) - jnp.linalg.norm(misses + rows @ step)
    )

    def attempt(carry: tuple) -> tuple:
        count, length = carry[0] + 1, 0.5 ** carry[0]
        trial = x + length * step
        if len(rows):
            amends = subspace.correction((1 - length) * misses - fn(trial)[1:])
            trial += jnp.where(jnp.linalg.norm(amends) < length * jnp.linalg.norm(step), amends, 0)
        return (
            count,
            trial,
            merit(fn(trial))
            <= merit(level) + 1e-4 * length * slope + 10 * epsilon() * jnp.abs(merit(level)),
        )

    size = 1 + largest(x)
    done = (largest(step) <= tol * size) | (largest(projected) + largest(misses) == 0)
    done &= largest(misses) <= tol * jnp.maximum(1, largest(rows) * size)
    done &= newton | (state.evaluations > 0) | (largest(projected) == 0)
    count, moved, accepted = 0, x + step, jnp.array(True)
    if not isinstance(method, Newton) or method.modified:
        count, moved, accepted = jax.lax.while_loop(
            lambda c: ~c[2] & (c[0] < 80), attempt, (0, x, jnp.asarray(done | ~may_move))
        )
    status = first_true(
        (~jnp.isfinite(jnp.sum(level) + jnp.sum(jacobian)), Status.NOT_FINITE),
        (done & (curvature < -(epsilon() ** 0.5)), Status.NOT_A_MINIMUM),
        (done, Status.SUCCESS),
        ((size > 1e15) | (level[0] < -1e100), Status.UNBOUNDED),
        (
            (largest(step) <= epsilon() * size) | (~accepted & (largest(misses) > tol)),
            Status.INFEASIBLE,
        ),
        (~accepted | ~jnp.isfinite(largest(step)), Status.STALLED),
        otherwise=Status.RUNNING,
    )
    # The last step of a converged search is tiny, and for Newton's method doubles its digits.
    moved = jnp.where(
        status == Status.SUCCESS,
        x + step,
        jnp.where((status == Status.RUNNING) & may_move, moved, x),
    )
    evaluations = state.evaluations + 1 + count * (1 + bool(len(rows)))
    return State(moved, multipliers, (x, projected), memory, evaluations, status), level[:1]


def descend(
    method: Newton | SteepestDescent, fn: Callable, x: Array, tol: Array, max_steps: Array
) -> Loop:
    multipliers = jnp.zeros(jax.eval_shape(fn, x).size - 1)
    state = State(
        x,
        multipliers,
        (x, x),
        Memory.empty(len(x), MEMORY),
        jnp.zeros((), int),
        jnp.int32(Status.RUNNING),
    )
    run = new_loop(state, jnp.array(True), 1, 1)
    return iterate(
        lambda state, may_move: _step(method, fn, tol, state, may_move),
        run,
        max_steps,
        max_steps + 1,
    )
