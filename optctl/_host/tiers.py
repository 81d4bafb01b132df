"""One function in two tiers: NumPy at first, and XLA once it has been called often enough.

Both take and give NumPy arrays. To XLA those go packed into a few, since handing over an array
takes longer than a small solve spends on it.
"""

import functools
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from typing import Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from optctl._engine.arrays import Array, T
from optctl._engine.compiling import KEPT_SOLVERS
from optctl._engine.packing import Packing, Types
from optctl._errors import warn
from optctl._host import background
from optctl._jax import compiler_options, narrowed, own_conventions

R = TypeVar("R")
# Compiling takes ten times as long, but on another core. One long call is no sign of more.
_SECONDS_TO_COMPILE, _CALLS_TO_COMPILE = 1.0, 5


class Tiers(Generic[R]):
    """Of `fn` on arguments of one form."""

    def __init__(
        self, fn: Callable[..., R], structure: jax.tree_util.PyTreeDef, types: Types
    ) -> None:
        self.fn, self.structure = fn, structure
        self.inputs = Packing(tuple((shape, narrowed(dtype)) for shape, dtype in types))
        self.seconds, self.calls = 0.0, 0
        self.program: Callable | None = None
        self.promise: Future[Callable] | None = None

    @own_conventions()
    def _flat(self, *flat: Array) -> list[Array]:
        result = self.fn(*self.structure.unflatten(self.inputs.unpacked(flat)))
        leaves, self.form = jax.tree.flatten(result)
        leaves = list(map(jnp.asarray, leaves))
        self.outputs = Packing(tuple((each.shape, each.dtype) for each in leaves))
        return self.outputs.packed(leaves)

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
        flat = self.program(*self.inputs.packed(arrays))
        return jax.tree.unflatten(self.form, self.outputs.unpacked(flat))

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
