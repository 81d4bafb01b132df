"""Loops and branches that Python runs in an eager call, and that JAX stages in a trace."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from optctl._engine.arrays import Array
from optctl._jax import is_eager

T = TypeVar("T")
U = TypeVar("U")


def cond(condition: ArrayLike, chosen: Callable[[], T], other: Callable[[], T]) -> T:
    if is_eager():
        return chosen() if condition else other()
    return lax.cond(condition, chosen, other)


def first_of(cases: Sequence[tuple[Array, Callable[[], T]]], otherwise: T) -> T:
    """The result of the first case that holds, in the types of `otherwise`."""
    if is_eager():
        return next((result() for holds, result in cases if holds), otherwise)
    for holds, result in reversed(cases):
        either = lambda new, old, holds=holds: jnp.where(holds, new, old).astype(old.dtype)
        otherwise = jax.tree.map(either, result(), otherwise)
    return otherwise


def while_loop(going: Callable[[T], ArrayLike], body: Callable[[T], T], carry: T) -> T:
    if not is_eager():
        return lax.while_loop(going, body, carry)
    while going(carry):
        carry = body(carry)
    return carry


def rarely(condition: Array, change: Callable[[T], T], value: T) -> T:
    """`change(value)` if the condition holds.

    Under `vmap` a branch would run it for everyone, so it is a loop of one round. That is inside
    a branch, since a small tick of MPC measures slower with a loop to skip than with a branch.
    """
    once = lambda carry: (carry[0] & False, change(carry[1]))
    looped = lambda: while_loop(lambda carry: carry[0], once, (condition, value))[1]
    return cond(condition, looped, lambda: value)


def scan(
    body: Callable[..., tuple[T, Array]], carry: T, *rows: Array, reverse: bool = False
) -> tuple[T, Array]:
    """`body(carry, *row)` gives the next carry, and an array that is stacked."""
    if not is_eager():
        return lax.scan(lambda carry, row: body(carry, *row), carry, rows, reverse=reverse)
    way, outputs = slice(None, None, -1 if reverse else 1), []
    for row in zip(*(each[way] for each in rows), strict=True):
        carry, output = body(carry, *row)
        outputs.append(output)
    return carry, np.array(outputs[way])


def with_placeholder(fn: Callable[[T], U], example: T) -> tuple[Callable[[T], U], U]:
    """`fn`, and a stand-in for its result, for a loop to carry until it has called `fn` once."""
    if is_eager():
        return fn, None  # type: ignore[return-value]
    traced_once = jax.jit(fn, inline=True)
    return traced_once, jax.tree.map(jnp.zeros_like, jax.eval_shape(traced_once, example))


def with_row(table: Array, row: Array, index: Array) -> Array:
    """The table with one row replaced; the last, if the index is past the end."""
    if not is_eager():
        return lax.dynamic_update_index_in_dim(table, row, index, 0)
    table = np.array(table)
    table[min(int(index), len(table) - 1)] = row
    return table
