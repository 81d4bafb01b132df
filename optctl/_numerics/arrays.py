"""Helpers for code that runs both on concrete arrays and under a JAX transformation."""

from collections.abc import Callable, Sequence
from itertools import accumulate, pairwise
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from optctl._jax import Tracer, is_eager

# NumPy arrays on the host and JAX arrays or tracers elsewhere pass through the same code.
Array = Any
T = TypeVar("T")
_PLAIN = np.ndarray, np.generic, float, int


def is_traced(tree: Any) -> bool:
    if isinstance(tree, _PLAIN):
        return False
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


def is_array(value: Any) -> bool:
    return isinstance(value, np.ndarray | np.generic | jax.Array)


def is_key(value: Array) -> bool:
    return jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)


def owned(value: T) -> T:
    """A NumPy array as a copy, which its owner's later edits leave alone."""
    return np.array(value) if isinstance(value, np.ndarray) else value


def to_host(tree: T) -> T:
    """With NumPy arrays for JAX's, but for random keys, which NumPy cannot hold."""
    return jax.tree.map(
        lambda a: np.asarray(a) if isinstance(a, jax.Array) and not is_key(a) else a, tree
    )


def namespace() -> Any:
    """NumPy outside transformations, where it compiles nothing, and `jax.numpy` inside them."""
    return np if is_eager() else jnp


def real() -> np.dtype:
    """The floating-point type in use."""
    return np.dtype(np.float64 if jax.config.read("jax_enable_x64") else np.float32)


def epsilon() -> float:
    return float(np.finfo(real()).eps)


def as_real(value: Any) -> Array:
    return (jnp if is_traced(value) else np).asarray(value, real())


def join(parts: Sequence[Array]) -> Array:
    """Ravel and concatenate any number of arrays."""
    return namespace().concatenate([np.zeros(0, real()), *parts], axis=None)


def split(flat: Array, sizes: Sequence[int]) -> Sequence[Array]:
    """The leading parts of the last axis.

    A gradient through this is one concatenation. Through slices it is a sum of padded arrays,
    which makes a Hessian twice as slow.
    """
    if isinstance(flat, Tracer):
        rest = flat.shape[-1] - sum(sizes)
        return jax.lax.split(flat, [*sizes, rest], flat.ndim - 1)[:-1]
    return [flat[..., start:stop] for start, stop in pairwise([0, *accumulate(sizes)])]


def finite(value: Array, otherwise: Array = 0.0) -> Array:
    xp = namespace()
    return xp.where(xp.isfinite(value), value, otherwise)


def largest(value: Array, axis: Any = None) -> Array:
    """The largest magnitude, or zero of nothing."""
    return jnp.max(jnp.abs(value), axis=axis, initial=0.0)


def select(condition: Array, chosen: T, other: T) -> T:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)


def first_true(*cases: tuple[Array, Any], otherwise: Any) -> Array:
    """The integer that goes with the first condition that holds."""
    result = jnp.asarray(otherwise, jnp.int32)
    for condition, value in reversed(cases):
        result = jnp.where(condition, jnp.asarray(value, jnp.int32), result)
    return result


def only_where(active: Array, fn: Callable, *args: Any) -> Any:
    """`fn(*args)` where active and zero elsewhere, so that no NaN leaks into a derivative."""
    args = jax.tree.map(lambda a: jnp.where(active, a, jax.lax.stop_gradient(a)), args)
    return jax.tree.map(lambda out: jnp.where(active, out, 0), fn(*args))


def strongly_typed(tree: T) -> T:
    """A weak type turns strong in a loop, and the next call of that loop would compile again."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), tree)


class Record(eqx.Module):
    """A module whose methods are not pytrees: making them so costs each solve a third of a ms."""

    __getattribute__ = object.__getattribute__


@jax.tree_util.register_pytree_node_class
class Boxed:
    """Any pytree, as one whose leaves are all arrays. Its other leaves become static."""

    def __init__(self, arrays: Sequence, skeleton: tuple) -> None:
        self.arrays, self.skeleton = list(arrays), skeleton

    @classmethod
    def of(cls, tree: Any) -> "Boxed":
        leaves, structure = jax.tree.flatten(tree)
        static = tuple(None if is_array(leaf) else leaf for leaf in leaves)
        return cls([leaf for leaf in leaves if is_array(leaf)], (structure, static))

    def open(self) -> Any:
        structure, static = self.skeleton
        arrays = iter(self.arrays)
        return structure.unflatten([next(arrays) if leaf is None else leaf for leaf in static])

    def tree_flatten(self) -> tuple:
        return self.arrays, self.skeleton

    @classmethod
    def tree_unflatten(cls, skeleton: tuple, arrays: Sequence) -> "Boxed":
        return cls(arrays, skeleton)
