"""Arrays for code that NumPy runs in an eager call, and that JAX traces under a transformation.

Such code calls `xp` for `jax.numpy`, takes its loops from `control`, and never assigns in place:
under NumPy, `a += b` would change an array that a caller still holds.
"""

from collections.abc import Callable, Iterable, Sequence
from itertools import accumulate, pairwise
from typing import TYPE_CHECKING, TypeAlias, TypeGuard, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from optctl._jax import Tracer, is_eager, narrowed

Array: TypeAlias = jax.Array | np.ndarray
T = TypeVar("T")
_PLAIN = np.ndarray, np.generic, float, int


def _concatenated(parts: Sequence[ArrayLike], axis: int | None = 0) -> Array:
    """Without the empty parts. XLA loses its LAPACK calls in a program that slices one out."""
    if not isinstance(parts, list | tuple):
        return jnp.concatenate(parts, axis=axis)
    kept = [part for part in parts if np.size(part)] or parts
    return jnp.concatenate(kept, axis=axis, dtype=jnp.result_type(*parts))


class _Namespace:
    def __getattribute__(self, name: str) -> object:
        if is_eager():
            return getattr(np, name)
        return _concatenated if name == "concatenate" else getattr(jnp, name)


if TYPE_CHECKING:
    import jax.numpy as xp
else:
    xp = _Namespace()


def is_traced(tree: object) -> bool:
    if isinstance(tree, _PLAIN):
        return False
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


def is_array(value: object) -> TypeGuard[Array]:
    return isinstance(value, np.ndarray | np.generic | jax.Array)


def is_key(value: Array) -> bool:
    dtype = value.dtype
    return not isinstance(dtype, np.dtype) and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key)


def is_real(value: Array) -> bool:
    return jax.dtypes.issubdtype(value.dtype, np.floating)


def stacked(members: Sequence[Array]) -> Array:
    return (jnp if is_key(members[0]) else np).stack(members)


def owned(value: T) -> T:
    """A NumPy array as a copy, which its owner's later edits leave alone."""
    return np.array(value) if isinstance(value, np.ndarray) else value  # type: ignore[return-value]


def anew(constant: np.ndarray) -> np.ndarray:
    """For a module's constant, since JAX keeps an array in the precision in which it met it."""
    return constant.view()


def to_host(tree: T) -> T:
    """With NumPy arrays for JAX's, but for random keys, which NumPy cannot hold."""
    movable = lambda leaf: isinstance(leaf, jax.Array) and not is_key(leaf)
    return jax.tree.map(lambda leaf: np.asarray(leaf) if movable(leaf) else leaf, tree)


def typed(tree: T) -> T:
    """In NumPy's arrays, but of just the types that XLA would give."""
    return jax.tree.map(lambda a: a if is_key(a) else np.asarray(a, narrowed(a.dtype)), tree)


def to_device(tree: T) -> T:
    on_host = lambda leaf: isinstance(leaf, np.ndarray | np.generic)
    return jax.tree.map(lambda leaf: jax.device_put(leaf) if on_host(leaf) else leaf, tree)


def real() -> np.dtype:
    """The floating-point type in use."""
    return np.dtype(np.float64 if jax.config.read("jax_enable_x64") else np.float32)


def epsilon() -> float:
    return float(np.finfo(real()).eps)


def as_real(value: object) -> Array:
    return (jnp if is_traced(value) else np).asarray(value, real())


def join(parts: Sequence[ArrayLike]) -> Array:
    """Ravel and concatenate any number of arrays."""
    return xp.concatenate([np.zeros(0, real()), *parts], axis=None)


def split(flat: Array, sizes: Sequence[int]) -> Sequence[Array]:
    """The leading parts of the last axis.

    A gradient through this is one concatenation. Through slices it is a sum of padded arrays,
    which makes a Hessian twice as slow.
    """
    if isinstance(flat, Tracer):
        rest = flat.shape[-1] - sum(sizes)
        return jax.lax.split(flat, [*sizes, rest], flat.ndim - 1)[:-1]
    return [flat[..., start:stop] for start, stop in pairwise([0, *accumulate(sizes)])]


def padded(values: Array, before: int, after: int) -> Array:
    """With zeros at both ends of the last axis."""
    if not is_eager():
        return jnp.pad(values, [(0, 0)] * (values.ndim - 1) + [(before, after)])
    result = np.zeros((*values.shape[:-1], before + values.shape[-1] + after), values.dtype)
    result[..., before : before + values.shape[-1]] = values
    return result


def finite(value: ArrayLike, otherwise: ArrayLike = 0.0) -> Array:
    return xp.where(xp.isfinite(value), value, otherwise)


def largest(value: Array, axis: int | tuple[int, ...] | None = None) -> Array:
    """The largest magnitude, or zero of nothing."""
    return xp.abs(value).max(axis=axis, initial=0.0)


def any_of(flags: Iterable[ArrayLike]) -> Array:
    """Whether any entry of any of them is true."""
    return xp.any(xp.concatenate([np.zeros(0, bool), *flags], axis=None))


def in_one_pass(*, sums: Sequence[Array] = (), peaks: Sequence[Array] = ()) -> Sequence[Array]:
    """The sums of some arrays of one shape, and then the greatest entries of others, or zero.

    XLA hands a lone reduction to a library, which is slow at short rows.
    """
    if is_eager():
        return [*map(np.sum, sums), *(np.max(each, initial=0.0) for each in peaks)]
    terms, ways = (*sums, *peaks), [jnp.add] * len(sums) + [jnp.maximum] * len(peaks)
    joined = lambda *pair: tuple(way(a, b) for way, a, b in zip(ways, *pair, strict=True))
    zeros = tuple(np.zeros((), each.dtype) for each in terms)
    return jax.lax.reduce(terms, zeros, joined, range(terms[0].ndim))


def sums_by(group: Array, terms: Array, count: int) -> Array:
    """The sum of the terms in each of `count` groups, which must come in order."""
    if not is_eager():
        return jax.ops.segment_sum(terms, group, count, indices_are_sorted=True)
    sums, (present, starts) = np.zeros((count, *terms.shape[1:]), real()), np.unique(group, True)
    sums[present] = np.add.reduceat(terms, starts)
    return sums


def select(condition: ArrayLike, chosen: T, other: T) -> T:
    """One of two pytrees, by one condition."""
    if is_eager():
        return chosen if condition else other
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)


def first_true(*cases: tuple[ArrayLike, ArrayLike], otherwise: ArrayLike) -> Array:
    """The integer that goes with the first condition that holds."""
    result = xp.asarray(otherwise, np.int32)
    for condition, value in reversed(cases):
        result = xp.where(condition, xp.asarray(value, np.int32), result)
    return result


def frozen(tree: T) -> T:
    """With no derivative."""
    return tree if is_eager() else jax.lax.stop_gradient(tree)


def stored(tree: T) -> T:
    """Computed once. XLA would repeat the work for each entry of a product that reads it."""
    return tree if is_eager() else jax.lax.optimization_barrier(tree)


def only_where(active: ArrayLike, fn: Callable[..., T], *args: object) -> T:
    """`fn(*args)` where active and zero elsewhere, so that no NaN leaks into a derivative."""
    args = jax.tree.map(lambda a: jnp.where(active, a, jax.lax.stop_gradient(a)), args)
    return jax.tree.map(lambda out: jnp.where(active, out, 0), fn(*args))


def strongly_typed(tree: T) -> T:
    """A weak type turns strong in a loop, and the next call of that loop would compile again."""
    if is_eager():
        return tree
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), tree)
