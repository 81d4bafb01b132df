"""Functions that JAX differentiates and batches as usual, and that the host runs.

Outside `jit` a transformation has concrete values. So the derivative of a call is another call,
which is traced only when it is run, and only for the results that are then wanted.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress
from typing import TypeVar

import jax
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from optctl import _jax
from optctl._engine.arrays import Array, is_real, to_device
from optctl._host.interpreter import HOST_CALL, interpreted, on_host

T = TypeVar("T")
Mask = tuple[bool, ...]
Types = tuple[jax.core.ShapedArray, ...]


def _merged(mask: Mask, chosen: Sequence[T], others: Sequence[T]) -> list[T]:
    sources = iter(others), iter(chosen)
    return [next(sources[flag]) for flag in mask]


def _parted(mask: Mask, values: Sequence[T]) -> tuple[list[T], list[T]]:
    return list(compress(values, mask)), list(compress(values, np.logical_not(mask)))


class _Call:
    """From arrays to real arrays. Equal calls share their traces."""

    def __call__(self, *arrays: Array) -> Sequence[Array]:
        raise NotImplementedError

    def run(self, *arrays: Array) -> Sequence[Array]:
        return interpreted(self)(*arrays)

    def only(self, wanted: Mask) -> "_Call":
        return self if all(wanted) else _Some(self, wanted)


@dataclass(frozen=True)
class _Flat(_Call):
    fn: Callable
    structure: jax.tree_util.PyTreeDef
    by_numpy: bool = False  # whether it is written for both engines, and so needs no trace

    def __call__(self, *arrays: Array) -> list[Array]:
        return list(filter(is_real, jax.tree.leaves(self.fn(*self.structure.unflatten(arrays)))))

    def run(self, *arrays: Array) -> Sequence[Array]:
        return self(*on_host(arrays)) if self.by_numpy else super().run(*arrays)


@dataclass(frozen=True)
class _Some(_Call):
    inner: _Call
    wanted: Mask

    def __call__(self, *arrays: Array) -> list[Array]:
        some = lambda *arrays: list(compress(self.inner(*arrays), self.wanted))
        return _jax.evaluated(_jax.pruned(some, arrays)[0], *arrays)


@dataclass(frozen=True)
class _Tangent(_Call):
    """It takes the arguments, and then the changes of those that move."""

    inner: _Call
    moves: Mask

    def __call__(self, *arrays: Array) -> list[Array]:
        moving, still = _parted(self.moves, arrays[: len(self.moves)])
        moved = lambda *moving: self.inner(*_merged(self.moves, moving, still))
        return jax.jvp(moved, moving, list(arrays[len(self.moves) :]))[1]

    def only(self, wanted: Mask) -> _Call:
        return replace(self, inner=self.inner.only(wanted))


@dataclass(frozen=True)
class _Transpose(_Call):
    """It takes the arguments that are not linear, and then a cotangent for each result."""

    inner: _Call
    is_linear: Mask
    types: Types

    def __call__(self, *arrays: Array) -> list[Array]:
        known = self.is_linear.count(False)
        linear = lambda *values: list(self.inner(*_merged(self.is_linear, values, arrays[:known])))
        return list(jax.linear_transpose(linear, *self.types)(list(arrays[known:])))


@dataclass(frozen=True)
class _Mapped(_Call):
    inner: _Call
    axes: tuple[int | None, ...]

    def __call__(self, *arrays: Array) -> Sequence[Array]:
        return jax.vmap(self.inner, self.axes)(*arrays)

    def run(self, *arrays: Array) -> Sequence[Array]:
        """One member at a time, so that every size of batch has the same trace."""
        found = [self.inner.run(*member) for member in members_of(arrays, self.axes)]
        return list(map(np.stack, zip(*found, strict=True)))

    def only(self, wanted: Mask) -> _Call:
        return replace(self, inner=self.inner.only(wanted))


def members_of(arrays: Sequence[Array], axes: Sequence[int | None]) -> list[list[Array]]:
    pairs = list(zip(on_host(arrays), axes, strict=True))
    count = next(a.shape[axis] for a, axis in pairs if axis is not None)
    taken = lambda a, axis, k: a if axis is None else a[(slice(None),) * axis + (k, ...)]
    return [[taken(*pair, k) for pair in pairs] for k in range(count)]


_call = Primitive(HOST_CALL)
_call.multiple_results = True
_call.def_abstract_eval(lambda *_, call, types: types)


@_call.def_impl
def _run(*arrays: Array, call: _Call, types: Types) -> Sequence[Array]:
    with jax.core.eval_context(), np.errstate(all="ignore"):
        return to_device(list(call.run(*arrays)))


def _changes(call: _Call, types: Types, arrays: Sequence, tangents: Sequence) -> list[Array]:
    moves = tuple(not isinstance(each, ad.Zero | SymbolicZero) for each in tangents)
    return _call.bind(*arrays, *compress(tangents, moves), call=_Tangent(call, moves), types=types)


def _jvp(arrays: Sequence, tangents: Sequence, *, call: _Call, types: Types) -> tuple:
    return _call.bind(*arrays, call=call, types=types), _changes(call, types, arrays, tangents)


def _transposed(
    cotangents: Sequence, *arrays: ad.UndefinedPrimal, call: _Call, types: Types
) -> list:
    wanted = tuple(not isinstance(each, ad.Zero) for each in cotangents)
    is_linear = tuple(map(ad.is_undefined_primal, arrays))
    if not any(wanted):
        return [None] * len(arrays)
    linear, known = _parted(is_linear, arrays)
    types = tuple(jax.core.ShapedArray(each.aval.shape, each.aval.dtype) for each in linear)
    transpose = _Transpose(call.only(wanted), is_linear, types)
    found = _call.bind(*known, *compress(cotangents, wanted), call=transpose, types=types)
    return _merged(is_linear, found, [None] * len(known))


def _batched(arrays: Sequence, axes: Sequence, *, call: _Call, types: Types) -> tuple:
    count = next(a.shape[k] for a, k in zip(arrays, axes, strict=True) if k is not None)
    types = tuple(jax.core.ShapedArray((count, *each.shape), each.dtype) for each in types)
    return _call.bind(*arrays, call=_Mapped(call, tuple(axes)), types=types), [0] * len(types)


ad.primitive_jvps[_call], ad.primitive_transposes[_call] = _jvp, _transposed
batching.primitive_batchers[_call] = _batched
# A pull-back that was made outside `jit` may yet be called inside it.
mlir.register_lowering(_call, mlir.lower_fun(lambda *a, call, types: call(*a)))


def _types(arrays: Sequence[Array]) -> Types:
    return tuple(jax.core.ShapedArray(each.shape, each.dtype) for each in arrays)


def by_numpy(fn: Callable[..., T], like: T, *args: object) -> T:
    """Within an interpreted trace: `fn(*args)` by NumPy. Its real arrays are like these."""
    (arrays, structure), (results, form) = map(jax.tree.flatten, (args, like))
    call = _Flat(fn, structure, by_numpy=True)
    return jax.tree.unflatten(form, _call.bind(*arrays, call=call, types=_types(results)))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _known(call: _Call, results: list[Array], arrays: list[Array]) -> list[Array]:
    return results


def _known_jvp(call: _Call, primals: tuple, tangents: tuple) -> tuple:
    return _known(call, *primals), _changes(call, _types(primals[0]), primals[1], tangents[1])


_known.defjvp(_known_jvp, symbolic_zeros=True)


def as_result_of(fn: Callable[..., T], value: T, *args: object) -> T:
    """`value`, which `fn(*args)` is known to give, with the derivatives of that to any order."""
    (arrays, structure), (leaves, form) = map(jax.tree.flatten, (args, value))
    mask = tuple(map(is_real, leaves))
    results, others = _parted(mask, leaves)
    return jax.tree.unflatten(
        form, _merged(mask, _known(_Flat(fn, structure), results, arrays), others)
    )
