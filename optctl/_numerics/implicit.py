"""Derivatives of a solution from the conditions that it meets, never from the iterations."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree

from optctl._engine.arrays import Array, T, is_real
from optctl._jax import own_conventions


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def root(residual: Callable, solver: Callable, unknowns: T, data: object) -> T:
    """`unknowns`, as the function of `data` that keeps `residual(unknowns, data)` at zero.

    `solver(unknowns, data)` factors the derivative of the residual, and returns the functions that
    solve with it and with its transpose. Each takes the product with the matrix and a right-hand
    side. Every direction and every order of derivative reuses those factors.
    """
    return unknowns


@root.defjvp
@own_conventions()
def _root_jvp(residual: Callable, solver: Callable, primals: tuple, tangents: tuple) -> tuple:
    unknowns, data = root(residual, solver, *primals), primals[1]
    solve, solve_transposed = solver(*lax.stop_gradient(primals))
    change = jax.jvp(lambda data: residual(unknowns, data), (data,), (tangents[1],))[1]
    product = lambda way: jax.jvp(lambda at: residual(at, data), (unknowns,), (way,))[1]
    # One flat vector, since JAX cannot transpose a solve of which some part is known to be zero.
    target, unflat = ravel_pytree(change)
    flat = lambda fn: lambda vector: ravel_pytree(fn(unflat(vector)))[0]
    on_trees = lambda fn: lambda tree: unflat(fn(ravel_pytree(tree)[0]))
    solvers = [
        lambda fn, right, each=each: flat(partial(each, on_trees(fn)))(right)
        for each in (solve, solve_transposed)
    ]
    symmetric = solve is solve_transposed
    return unknowns, unflat(
        lax.custom_linear_solve(flat(product), -target, solvers[0], solvers[1], symmetric)
    )


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def stationary_change(fn: Callable, solver: Callable, unknowns: object, data: object) -> Array:
    """Zero, with the derivatives of `fn(unknowns, data)` where that is stationary in `unknowns`.

    The first derivative does not depend on how those move, and so needs no linear solve.
    """
    return jnp.zeros(())


@stationary_change.defjvp
@own_conventions()
def _stationary_jvp(fn: Callable, solver: Callable, primals: tuple, tangents: tuple) -> tuple:
    unknowns = root(jax.grad(fn), solver, *primals)
    change = jax.jvp(partial(fn, unknowns), primals[1:], tangents[1:])[1]
    return stationary_change(fn, solver, *primals), change


def dense_root(residual: Callable, unknowns: Array, data: object) -> Array:
    """`root` for a short vector. Unknowns that the residual does not determine are left alone.

    The derivative is taken one Newton step on, where the residual is much nearer to zero.
    """

    def inverse(unknowns: Array, data: object) -> Array:
        return jnp.linalg.pinv(jax.jacfwd(residual)(unknowns, data))

    def solver(unknowns: Array, data: object) -> tuple[Callable, Callable]:
        matrix = inverse(unknowns, data)
        return lambda _, right: matrix @ right, lambda _, right: right @ matrix

    frozen = lax.stop_gradient((unknowns, data))
    miss = residual(*frozen)
    nearer = frozen[0] - inverse(*frozen) @ miss
    helps = jnp.linalg.norm(residual(nearer, frozen[1])) < jnp.linalg.norm(miss)
    return with_slopes_of(
        frozen[0], root(residual, solver, jnp.where(helps, nearer, frozen[0]), data)
    )


def _poisoned(tangent: Array) -> Array:
    """NaN wherever it is not zero, in forward and in reverse mode."""

    def spoil(_: Callable, value: Array) -> Array:
        return jnp.where(value == 0, value, jnp.nan)

    return lax.custom_linear_solve(lambda value: value, tangent, spoil, symmetric=True)


@jax.custom_jvp
def shielded(ok: Array, inputs: T) -> T:
    """The identity. Unless `ok`, no derivative passes through it, not even a NaN."""
    return inputs


@shielded.defjvp
def _shielded_jvp(primals: tuple, tangents: tuple) -> tuple:
    ok = primals[0]
    masked = jax.tree.map(lambda t: jnp.where(ok, t, 0) if is_real(t) else t, tangents[1])
    return shielded(*primals), masked


@jax.custom_jvp
def nan_slopes_unless(ok: Array, outputs: T, inputs: object) -> T:
    """`outputs`. Unless `ok`, every derivative of them by `inputs` that is asked for is NaN.

    A zero tangent or cotangent stays zero, so a failed member of a batch that is left out of a
    loss does not spoil the gradient of the others.
    """
    return outputs


@nan_slopes_unless.defjvp
@own_conventions()
def _nan_slopes_jvp(primals: tuple, tangents: tuple) -> tuple:
    ok = primals[0]
    changes = [t.ravel() for t in jax.tree.leaves(tangents[2]) if is_real(t)]
    failure = jnp.sum(_poisoned(jnp.where(ok, 0, jnp.concatenate(changes))))

    def gate(tangent: Array) -> Array:
        if not is_real(tangent):
            return tangent
        spoilt = _poisoned(jnp.broadcast_to(failure, tangent.shape).astype(tangent.dtype))
        return jnp.where(ok, tangent, spoilt)

    return nan_slopes_unless(*primals), jax.tree.map(gate, tangents[1])


@jax.custom_jvp
def with_slopes_of(value: T, surrogate: object) -> T:
    """`value`, with the derivatives of `surrogate`, which approximates the same thing."""
    return value


@with_slopes_of.defjvp
def _with_slopes_jvp(primals: tuple, tangents: tuple) -> tuple:
    return with_slopes_of(*primals), tangents[1]
