"""Making a function differentiable in every mode, when it allows only one.

A `while_loop` allows only forward mode, and a `custom_vjp` only reverse mode. Such a function gets
a rule that forms its Jacobian in the mode that it allows, and then multiplies by it.
"""

from collections.abc import Callable, Sequence
from functools import partial

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from optctl import _jax
from optctl._engine.arrays import Array
from optctl._errors import ProblemError

Flat = Callable[..., list[Array]]  # from arrays to a list of float arrays

_IN_JAX = "give it derivatives with jax.custom_jvp, or solve it as an oc.BlackBox"
# What a primitive is to its user, and the way out. The first that a function has is named.
_CONSTRUCTS = {
    "callback": f"a callback, which has no derivative. Write that part in JAX, {_IN_JAX}",
    "ffi_call": f"a foreign function, which has no derivative. Write that part in JAX, {_IN_JAX}",
    "nonbatchable": (
        "a diffrax or equinox loop that has no second derivative. Pass "
        "adjoint=diffrax.ForwardMode() to diffeqsolve"
    ),
    "custom_vjp": (
        "a jax.custom_vjp that cannot be differentiated twice, or that stands beside a while_loop. "
        "Write its rule with jax.custom_jvp, or in diffeqsolve pass adjoint=diffrax.ForwardMode()"
    ),
    "custom_jvp": (
        "a jax.custom_jvp whose rule fails. If the rule closes over a state, a control or a "
        "parameter, pass that to it as an argument"
    ),
}


def is_ordinary(jaxpr: _jax.Jaxpr) -> bool:
    """Whether its primitives show, without a trial, that it has every derivative."""
    return all(
        _jax.has_derivative(step)
        and not any(word in step.primitive.name for word in (*_CONSTRUCTS, "while"))
        for step in _jax.equations(jaxpr)
        if step.invars and any(map(_is_real, (out.aval for out in step.outvars)))
    )


def _is_real(value: object) -> bool:
    return hasattr(value, "dtype") and jnp.issubdtype(value.dtype, jnp.floating)


def _partial(fn: Flat, arrays: Sequence[Array], moving: Sequence[int]) -> Flat:
    def of_moving(*values: Array) -> list[Array]:
        given = dict(zip(moving, values, strict=True))
        return fn(*(given.get(index, value) for index, value in enumerate(arrays)))

    return of_moving


def _traced(fn: Callable, arrays: Sequence[Array | jax.ShapeDtypeStruct]) -> object:
    """The jaxpr of a derivative. This raises the errors that JAX would keep until compilation."""
    shapes = [jax.ShapeDtypeStruct(value.shape, value.dtype) for value in arrays]
    closed = jax.make_jaxpr(fn)(*shapes)
    if any(step.primitive.name == "custom_lin" for step in _jax.equations(closed.jaxpr)):
        raise TypeError("a custom_vjp has no forward mode")
    if any(isinstance(value, _jax.Tracer) for value in closed.consts):
        raise TypeError("the rule of a derivative closes over a traced value")
    return closed


def second_derivative(
    fn: Flat, arrays: Sequence[Array | jax.ShapeDtypeStruct], moving: Sequence[int]
) -> object:
    """The jaxpr of first and second derivatives in both modes, by the real ones of `moving`."""
    moving = [index for index in moving if _is_real(arrays[index])]

    def both(*arrays: Array) -> object:
        part, at = _partial(fn, arrays, moving), tuple(arrays[index] for index in moving)

        def pulled(*values: Array) -> object:
            result, pull = jax.vjp(part, *values)
            return pull(result)

        return jax.jvp(part, at, at), jax.jvp(pulled, at, at)

    return _traced(both, arrays)


def _batched_alike(fn: Flat, *arrays: Array) -> list[Array]:
    """`fn`, with each output seeming to depend on each input.

    Under `vmap`, JAX takes a tangent to have a batch axis only if its output has one.
    """
    seen = sum(jnp.any(array != array) for array in arrays if _is_real(array))
    return [jnp.where(seen, output, output) for output in fn(*arrays)]


def in_every_mode(fn: Flat, refusal: Callable[[Exception], ProblemError]) -> Flat:
    """The same function. Where it has a derivative in no mode, that raises `refusal(cause)`."""
    wrapped = jax.custom_jvp(partial(_batched_alike, fn))

    def rule(primals: Sequence[Array], tangents: Sequence[Array]) -> tuple[list, list]:
        moving = [
            index
            for index, tangent in enumerate(tangents)
            if not isinstance(tangent, SymbolicZero) and _is_real(tangent)
        ]

        def jacobian_by(mode: Callable) -> Flat:
            return lambda *arrays: jax.tree.leaves(
                mode(_partial(fn, arrays, moving), range(len(moving)))(*(arrays[i] for i in moving))
            )

        for jacobian in map(jacobian_by, (jax.jacfwd, jax.jacrev)):
            try:
                _traced(jacobian, primals)
                break
            except Exception as error:
                cause = error
        else:
            raise refusal(cause) from cause
        blocks, outputs = iter(in_every_mode(jacobian, refusal)(*primals)), wrapped(*primals)
        product = lambda tangent: jnp.tensordot(next(blocks), tangent, tangent.ndim)
        changes = [sum(product(tangents[index]) for index in moving) for _ in outputs]
        return outputs, [
            jnp.zeros_like(out) + jnp.asarray(change, out.dtype)
            for out, change in zip(outputs, changes, strict=True)
        ]

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


def refusal(jaxpr: _jax.Jaxpr, label: str, cause: Exception) -> ProblemError:
    names = " ".join({step.primitive.name for step in _jax.equations(jaxpr)})
    # The loops of diffrax report their errors through a callback.
    words = ["nonbatchable"] * ("nonbatchable" in names and "callback" not in str(cause))
    words += [word for word in _CONSTRUCTS if word in names]
    reason = str(cause).strip().partition("\n")[0][:200]
    construct = (
        _CONSTRUCTS[words[0]] if words else f"an operation that has no rule. Replace it, {_IN_JAX}"
    )
    return ProblemError(f"JAX cannot differentiate {label}: it uses {construct}. ({reason})")
