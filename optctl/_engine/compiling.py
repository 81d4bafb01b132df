"""`jax.jit` with a bound on what it keeps.

JAX keeps an executable for as long as its function lives. Each takes up to 30 MB and a thousand
memory maps, so a sweep over models would use up the process. Here each signature gets a function of
its own, which is dropped when it has been out of use for longest.
"""

import functools
from collections.abc import Callable, Hashable
from typing import ParamSpec, TypeVar

import jax

from optctl._jax import compiler_options, is_eager, own_conventions

P = ParamSpec("P")
R = TypeVar("R")

# Linux allows a process 65,530 memory maps. A whole solver takes 1,000, and a kernel 100.
KEPT_SOLVERS, KEPT_KERNELS = 32, 64


def _jitted(
    fn: Callable,
    effort: tuple[int, bool] | None,
    structure: jax.tree_util.PyTreeDef,
    static: tuple[tuple[int, Hashable], ...],
    shapes: Hashable,
) -> Callable:
    @own_conventions()
    def flat(*leaves: object) -> object:
        args = structure.unflatten(leaves)
        for index, value in static:
            args[index] = value
        return fn(*args)

    flat.__name__ = flat.__qualname__ = fn.__name__
    return jax.jit(flat, compiler_options=effort and compiler_options(*effort))


_solvers, _nested = (functools.lru_cache(KEPT_SOLVERS)(_jitted) for _ in range(2))
_kernels, _nested_kernels = (functools.lru_cache(KEPT_KERNELS)(_jitted) for _ in range(2))


def compiled(
    *, static: tuple[int, ...] = (), level: int = 3, kernel: bool = False
) -> Callable[[Callable[P, R]], Callable[P, R]]:
    """Compile a function of positional arguments, of which those at `static` are constants.

    A lower `level` of optimisation compiles sooner and runs slower: 0 suits code that runs once.
    A `kernel` is small and has no loop of ours, and is compiled in the least time.
    """

    def decorate(fn: Callable[P, R]) -> Callable[P, R]:
        @functools.wraps(fn)
        def call(*args: P.args, **_: P.kwargs) -> R:
            leaves, structure = jax.tree.flatten(
                [None if index in static else value for index, value in enumerate(args)]
            )
            constants = tuple((index, args[index]) for index in static)
            signature = structure, constants, tuple(getattr(a, "shape", ()) for a in leaves)
            # Only an outermost call may carry compiler options.
            if not is_eager():
                return (_nested_kernels if kernel else _nested)(fn, None, *signature)(*leaves)
            kept = _kernels if kernel else _solvers
            return kept(fn, (0, False) if kernel else (level, True), *signature)(*leaves)

        return call

    return decorate
