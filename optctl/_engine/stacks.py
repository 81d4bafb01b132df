"""Pytrees of one form as a single one, whose arrays have a leading axis."""

from collections.abc import Callable, Hashable, Sequence
from itertools import groupby
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from optctl._engine.arrays import Array, T, is_traced, stacked, to_host
from optctl._jax import is_eager

R = TypeVar("R")
Counts = tuple[int, ...]  # of the members in each stack; zero for a tree that is no stack


def form(tree: object) -> Hashable:
    """What trees must have in common to be stacked."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple((np.shape(leaf), getattr(leaf, "dtype", None)) for leaf in leaves)


def stack(trees: Sequence[T]) -> T:
    leaves = lambda *each: jnp.stack(each) if is_traced(each) else stacked(each)
    return jax.tree.map(leaves, *trees)


def member(tree: T, index: int, axis: int = 0) -> T:
    return jax.tree.map(lambda leaf: leaf[(slice(None),) * axis + (index, ...)], tree)


def runs(trees: Sequence[object]) -> Counts:
    """How many in a row have one form."""
    return tuple(len(list(run)) for _, run in groupby(trees, form))


def in_stacks(trees: Sequence[T], counts: Counts) -> tuple[T, ...]:
    ends = np.cumsum(counts).tolist()
    return tuple(stack(trees[end - count : end]) for count, end in zip(counts, ends, strict=True))


def one_by_one(stacks: Sequence[T], counts: Counts, axis: int = 0) -> tuple[T, ...]:
    found: list[T] = []
    for tree, count in zip(stacks, counts, strict=True):
        tree = tree if is_traced(tree) else to_host(tree)
        found += [member(tree, index, axis) for index in range(count)] if count else [tree]
    return tuple(found)


def _is_common(leaf: Array) -> bool:
    return isinstance(leaf, np.ndarray) and bool(np.all(leaf == leaf[:1]))


def at_once(fn: Callable[..., R], count: int, *stacks: object) -> R:
    """`fn` for each member. In a trace, a known value that all have in common stays known."""
    if not count:
        return fn(*stacks)
    if is_eager():
        return stack([fn(*each) for each in one_by_one([stacks], (count,))])
    leaves, structure = jax.tree.flatten(stacks)
    common = [leaf[0, ...] if _is_common(leaf) else None for leaf in leaves]

    def of_member(own: list[Array | None]) -> R:
        pairs = zip(own, common, strict=True)
        return fn(*structure.unflatten([known if a is None else a for a, known in pairs]))  # type: ignore[attr-defined]

    own = [leaf if known is None else None for leaf, known in zip(leaves, common, strict=True)]
    return jax.vmap(of_member, axis_size=count)(own)
