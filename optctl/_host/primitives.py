"""JAX's common primitives, in NumPy. Each takes the arrays, and then the parameters by name."""

from collections.abc import Callable, Sequence
from math import prod

import numpy as np

Axes = Sequence[int]


def _broadcast(
    a: np.ndarray, *, shape: Axes, broadcast_dimensions: Axes, **_: object
) -> np.ndarray:
    own = dict(zip(broadcast_dimensions, a.shape, strict=True))
    return np.broadcast_to(a.reshape([own.get(axis, 1) for axis in range(len(shape))]), shape)


def _dot(a: np.ndarray, b: np.ndarray, *, dimension_numbers: tuple, **_: object) -> np.ndarray:
    """The result has the shared axes, then the others of `a`, then those of `b`."""

    def in_three(c: np.ndarray, summed: Axes, shared: Axes) -> np.ndarray:
        groups = shared, [axis for axis in range(c.ndim) if axis not in (*summed, *shared)], summed
        sizes = [prod(c.shape[axis] for axis in group) for group in groups]
        return c.transpose([axis for group in groups for axis in group]).reshape(sizes)

    left, right = map(in_three, (a, b), *dimension_numbers)
    return left @ right.mT


def _pad(a: np.ndarray, fill: np.ndarray, *, padding_config: Sequence[Axes]) -> np.ndarray:
    """A negative width cuts that side."""
    shape, places, kept = [], [], []
    for size, (before, after, between) in zip(a.shape, padding_config, strict=True):
        start, span = max(before, 0), size + max(size - 1, 0) * between
        shape.append(start + span + max(after, 0))
        places.append(slice(start, start + span, between + 1))
        kept.append(slice(max(-before, 0), max(shape[-1] + min(after, 0), 0)))
    padded = np.full(shape, fill)
    padded[tuple(places)] = a
    return padded[tuple(kept)]


def _select(which: np.ndarray, *cases: np.ndarray) -> np.ndarray:
    return (
        np.where(which, *cases[::-1]) if len(cases) == 2 else np.choose(which, cases, mode="clip")
    )


def _slice(a: np.ndarray, *, start_indices: Axes, limit_indices: Axes, strides: Axes) -> np.ndarray:
    return a[tuple(map(slice, start_indices, limit_indices, strides or [1] * a.ndim))]


def _iota(*, shape: Axes, dimension: int, **_: object) -> np.ndarray:
    return _broadcast(np.arange(shape[dimension]), shape=shape, broadcast_dimensions=[dimension])


def _plain(fn: Callable) -> Callable:
    return lambda *arrays, **_: fn(*arrays)


def _reducing(fn: np.ufunc) -> Callable:
    return lambda a, *, axes, **_: fn.reduce(a, axis=tuple(axes))


_SAME = "abs cos exp expm1 log log1p sign sin sqrt square tan tanh"
_ELEMENTWISE: dict[str, Callable] = {name: getattr(np, name) for name in _SAME.split()} | {
    **{"add": np.add, "add_any": np.add, "sub": np.subtract, "mul": np.multiply},
    **{"div": np.divide, "neg": np.negative, "pow": np.power, "atan2": np.arctan2},
    **{"max": np.maximum, "min": np.minimum, "is_finite": np.isfinite},
    **{"eq": np.equal, "ne": np.not_equal, "lt": np.less, "le": np.less_equal},
    **{"gt": np.greater, "ge": np.greater_equal},
    **{"and": np.bitwise_and, "or": np.bitwise_or, "not": np.invert},
    **dict.fromkeys(("convert_element_type", "copy", "stop_gradient"), np.asarray),
}
# The caller gives each result its type and its shape, so that a quotient of integers is truncated.
RULES: dict[str, Callable] = {name: _plain(fn) for name, fn in _ELEMENTWISE.items()} | {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *arrays, dimension: np.concatenate(arrays, dimension),
    "dot_general": _dot,
    "integer_pow": lambda a, *, y: a**y,
    "iota": _iota,
    "optimization_barrier": lambda *arrays: arrays,
    "pad": _pad,
    "reduce_and": _reducing(np.bitwise_and),
    "reduce_max": _reducing(np.maximum),
    "reduce_min": _reducing(np.minimum),
    "reduce_or": _reducing(np.bitwise_or),
    "reduce_sum": _reducing(np.add),
    "reshape": lambda a, *, dimensions, **_: a.transpose(dimensions) if dimensions else a,
    "rev": lambda a, *, dimensions: np.flip(a, dimensions),
    "select_n": _select,
    "slice": _slice,
    "split": lambda a, *, sizes, axis: np.split(a, np.cumsum(sizes)[:-1], axis),
    "squeeze": lambda a, **_: a,
    "stack": lambda *arrays, axis: np.stack(arrays, axis),
    "transpose": lambda a, *, permutation: a.transpose(permutation),
    "unstack": lambda a, *, axis: list(np.moveaxis(a, axis, 0)),
}
