"""Helpers for code that runs both on concrete arrays and under a JAX transformation."""

import functools
from collections.abc import Callable, Sequence
from itertools import accumulate, pairwise
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import get_opaque_trace_state

from optctl._config import TUNE_XLA

# NumPy arrays on the host and JAX arrays or tracers elsewhere pass through the same code.
Array = Any
T = TypeVar("T")
_PLAIN = np.ndarray, np.generic, float, int

with jax.core.eval_context():
    _EAGER = get_opaque_trace_state()


def is_eager() -> bool:
    """Whether no JAX transformation is in progress."""
    return get_opaque_trace_state() == _EAGER


def is_traced(tree: Any) -> bool:
    if isinstance(tree, _PLAIN):
        return False
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_array(value: Any) -> bool:
    return isinstance(value, np.ndarray | np.generic | jax.Array)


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
    if isinstance(flat, jax.core.Tracer):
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


def compiled(fn: Callable, level: int = 3, **options: Any) -> Any:
    """`jax.jit`, with the compiler options that only an outermost call may carry.

    A lower `level` of optimisation compiles sooner and runs slower: 0 suits code that runs once.
    The attribute `outermost` is the jitted function of an eager call.
    """
    quick = {
        "xla_cpu_use_fusion_emitters": False,
        "xla_cpu_parallel_codegen_split_count": 4,
        "xla_backend_optimization_level": level,
    }
    outermost = jax.jit(fn, compiler_options=quick if TUNE_XLA else None, **options)
    nested = jax.jit(fn, **options)

    @functools.wraps(fn)
    def call(*args: Any, **kwargs: Any) -> Any:
        return (outermost if is_eager() else nested)(*args, **kwargs)

    call.outermost = outermost  # type: ignore[attr-defined]
    return call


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
