"""One function in two tiers: NumPy at first, and XLA once it has been called often enough.

Both take and give NumPy arrays. To XLA those go packed into a few, since handing over an array
takes longer than a small solve spends on it.
"""

import functools
import time
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import Future
from itertools import accumulate, pairwise
from math import prod
from typing import Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from optctl._errors import warn
from optctl._host import background
from optctl._jax import compiler_options, narrowed, own_conventions
from optctl._numerics.arrays import Array, T, is_key
from optctl._numerics.compiling import KEPT_SOLVERS

R = TypeVar("R")
Types = tuple[tuple[tuple[int, ...], np.dtype], ...]
# Compiling takes ten times as long, but on another core. One long call is no sign of more.
_SECONDS_TO_COMPILE, _CALLS_TO_COMPILE = 1.0, 5
_LARGE = 2**14  # entries of an array that is not worth copying


class _Packing:
    """One flat array for each type. A large array, or a random key, stays by itself."""

    def __init__(self, types: Types) -> None:
        groups: dict[Hashable, list[int]] = {}
        for index, (shape, dtype) in enumerate(types):
            is_packed = isinstance(dtype, np.dtype) and prod(shape) < _LARGE
            groups.setdefault(dtype if is_packed else index, []).append(index)
        self.groups = [(group, types[group[0]][1]) for group in groups.values()]
        self.places: list[tuple[int, slice, tuple[int, ...]]] = [(0, slice(0), ())] * len(types)
        self.types = []
        for number, (group, dtype) in enumerate(self.groups):
            ends = [0, *accumulate(prod(types[index][0]) for index in group)]
            self.types.append(jax.ShapeDtypeStruct((ends[-1],), dtype))
            for index, span in zip(group, pairwise(ends), strict=True):
                self.places[index] = number, slice(*span), types[index][0]

    def packed(
        self, arrays: Sequence[Array], concatenate: Callable = np.concatenate
    ) -> list[Array]:
        return [
            concatenate([arrays[index] for index in group], axis=None, dtype=dtype)
            if len(group) > 1
            else arrays[group[0]].ravel()
            for group, dtype in self.groups
        ]

    def unpacked(self, flat: Sequence[Array]) -> list[Array]:
        return [flat[number][span].reshape(shape) for number, span, shape in self.places]


class Tiers(Generic[R]):
    """Of `fn` on arguments of one form."""

    def __init__(
        self, fn: Callable[..., R], structure: jax.tree_util.PyTreeDef, types: Types
    ) -> None:
        self.fn, self.structure = fn, structure
        self.inputs = _Packing(tuple((shape, narrowed(dtype)) for shape, dtype in types))
        self.seconds, self.calls = 0.0, 0
        self.program: Callable | None = None
        self.promise: Future[Callable] | None = None

    @own_conventions()
    def _flat(self, *flat: Array) -> list[Array]:
        result = self.fn(*self.structure.unflatten(self.inputs.unpacked(flat)))
        leaves, self.form = jax.tree.flatten(result)
        leaves = list(map(jnp.asarray, leaves))
        self.outputs = _Packing(tuple((each.shape, each.dtype) for each in leaves))
        return self.outputs.packed(leaves, jnp.concatenate)

    def is_compiled(self, compile: bool | None) -> bool:
        """`compile` says whether to wait for that, never to want it, or to take it once it is."""
        if compile and not self.program:
            self.program = jax.jit(self._flat, compiler_options=compiler_options(3, True))
        elif compile is None and not self.program and self.promise and self.promise.done():
            promise, self.promise, self.seconds = self.promise, None, -np.inf
            if error := promise.exception():
                warn(
                    f"Pass compile=True: the solver cannot be compiled in the background ({error})."
                )
            else:
                self.program = promise.result()
        return compile is not False and self.program is not None

    def by_xla(self, arrays: Sequence[Array]) -> R:
        assert self.program is not None
        flat = [
            a if is_key(a) else np.asarray(a) for a in self.program(*self.inputs.packed(arrays))
        ]
        return self.form.unflatten(self.outputs.unpacked(flat))

    def by_numpy(self, run: Callable[[], T], compile: bool | None) -> T:
        """`run` gives the same result without a trace."""
        began, result = time.perf_counter(), run()
        # The first call compiles the model's own functions, which later ones find.
        self.seconds += (time.perf_counter() - began) * (self.calls > 0)
        self.calls += 1
        is_due = self.seconds >= _SECONDS_TO_COMPILE and self.calls >= _CALLS_TO_COMPILE
        if is_due and compile is None and not (self.promise or background.is_busy()):
            self.promise = background.compile_aside(self._flat, self.inputs.types)
        return result


@functools.lru_cache(KEPT_SOLVERS)
def _tiers(
    fn: Callable[..., R], structure: jax.tree_util.PyTreeDef, types: Types, x64: bool
) -> Tiers[R]:
    return Tiers(fn, structure, types)


def tiers_of(fn: Callable[..., R], *args: object) -> tuple[Tiers[R], list[Array]]:
    """And the arrays among the arguments."""
    arrays, structure = jax.tree.flatten(args)
    types = tuple([(each.shape, each.dtype) for each in arrays])
    return _tiers(fn, structure, types, jax.enable_x64.value), arrays
