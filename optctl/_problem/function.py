"""A user's function, traced once.

Tracing when the problem is stated finds mistakes early, turns the arrays that a function closes
over into data that can be differentiated, and lets two functions that compute the same thing share
one compiled solver.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.extend import core

from optctl._errors import ProblemError
from optctl._numerics.arrays import Boxed, is_array, is_traced

_KINKS = {"abs": "abs", "max": "maximum", "min": "minimum", "select_n": "where", "sign": "sign"}


def _fingerprint(value: Any) -> Any:
    """A key that is equal only for programs that compute the same thing."""
    if isinstance(value, core.ClosedJaxpr):
        return _fingerprint(value.jaxpr), _fingerprint(value.consts)
    if isinstance(value, core.Jaxpr):
        numbers: dict[Any, int] = {}

        def name(*atoms: Any) -> tuple:
            return tuple(
                (a.aval, _fingerprint(np.asarray(a.val)))
                if isinstance(a, core.Literal)
                else (a.aval, numbers.setdefault(a, len(numbers)))
                for a in atoms
            )

        inputs = name(*value.constvars, *value.invars)
        steps = tuple(
            (e.primitive, name(*e.invars, *e.outvars), _fingerprint(list(e.params.items())))
            for e in value.eqns
        )
        return inputs, steps, name(*value.outvars)
    if isinstance(value, list | tuple):
        return tuple(map(_fingerprint, value))
    if is_array(value) and not is_traced(value) and isinstance(value.dtype, np.dtype):
        return value.shape, value.dtype, np.asarray(value).tobytes()
    try:
        hash(value)
    except TypeError:
        return id(value)
    return id(value) if is_traced(value) else value


def _signature(arguments: Boxed) -> tuple:
    return arguments.skeleton, tuple((a.shape, a.dtype) for a in arguments.arrays)


def _primitives(jaxpr: core.Jaxpr) -> set[str]:
    inner = (_primitives(sub) for sub in core.subjaxprs(jaxpr))
    return {e.primitive.name for e in jaxpr.eqns}.union(*inner)


class _Program:
    def __init__(self, source: Callable, jaxpr: core.Jaxpr, signature: tuple, result: Any) -> None:
        self.source, self.jaxpr, self.signature, self.result = source, jaxpr, signature, result
        self.structure: Any = jax.tree.structure(result)
        self._key = (_fingerprint(jaxpr), signature, self.structure)
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, _Program) and self._key == other._key)

    def __repr__(self) -> str:
        return getattr(self.source, "__name__", type(self.source).__name__)


class Function(eqx.Module):
    """Calls like the user's function, and is a pytree of the arrays that it closes over."""

    constants: list
    program: _Program = eqx.field(static=True)

    def __call__(self, *args: Any) -> Any:
        program, arguments = self.program, Boxed.of(args)
        if _signature(arguments) != program.signature:
            return program.source(*args)
        outputs = jax.core.eval_jaxpr(program.jaxpr, self.constants, *arguments.arrays)
        return program.structure.unflatten(outputs)

    @property
    def result(self) -> Any:
        """The shapes of what it returns."""
        return self.program.result

    @property
    def kinks(self) -> set[str]:
        """The functions in it whose derivative jumps."""
        return {_KINKS[name] for name in _primitives(self.program.jaxpr) if name in _KINKS}


def _as_arrays(result: Any) -> Any:
    """Read a list of numbers as one array, and every number as a float."""
    if isinstance(result, dict):
        return {name: _as_arrays(value) for name, value in result.items()}
    result = jax.numpy.asarray(result)
    if jax.numpy.iscomplexobj(result):
        raise TypeError("the result is complex; return its real and imaginary parts")
    return result.astype(float)


def trace(fn: Any, label: str, call: str, *args: Any) -> Function:
    """Trace `fn` on example arguments. `call` names them, as in `"(t, x, u, p)"`."""
    arguments = Boxed.of(args)
    if isinstance(fn, Function):
        if fn.program.signature == _signature(arguments):
            return fn
        fn = fn.program.source
    if not callable(fn):
        raise ProblemError(f"{label} must be a function of {call}, not {fn!r}.")

    def flat(*arrays: Any) -> Any:
        result = fn(*Boxed(arrays, arguments.skeleton).open())
        if result is None:
            raise TypeError("it returned None; add a return statement")
        return _as_arrays(result)

    try:
        closed, result = jax.make_jaxpr(flat, return_shape=True)(*arguments.arrays)
    except ProblemError:
        raise
    except Exception as error:
        raise ProblemError(_explain(error, label, call, args)) from error
    return Function(list(closed.consts), _Program(fn, closed.jaxpr, _signature(arguments), result))


def _explain(error: Exception, label: str, call: str, args: tuple) -> str:
    if isinstance(error, jax.errors.TracerBoolConversionError):
        return (
            f"Use jnp.where(condition, a, b), jnp.minimum or jnp.maximum in {label}: it applies a "
            "Python `if`, `and`, `min` or `max` to a value that is not known when it is compiled."
        )
    if isinstance(
        error, jax.errors.TracerArrayConversionError | jax.errors.ConcretizationTypeError
    ):
        return (
            f"Use jax.numpy (jnp.sin, jnp.array, ...) in {label}: it passes one of its arguments "
            "to NumPy, `math`, `float` or `int`, which JAX cannot differentiate."
        )
    if isinstance(error, KeyError):
        known = zip(call.strip("()").split(", "), args, strict=False)
        names = "; ".join(f"{name} has {list(arg)}" for name, arg in known if isinstance(arg, dict))
        return f"Check the name {error} in {label}: it is not defined ({names})."
    return f"{label}, called as {call}, failed with {type(error).__name__}: {error}"
