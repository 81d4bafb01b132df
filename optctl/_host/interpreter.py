"""Running a trace with NumPy. Tracing takes a tenth of the time that XLA needs to compile.

A primitive that has no rule here goes to XLA by itself, so a missing rule costs only time.
"""

import functools
from collections.abc import Callable, Sequence
from functools import partial
from itertools import accumulate, pairwise
from typing import ParamSpec, TypeVar, cast

import jax
import numpy as np

from optctl import _jax
from optctl._engine.arrays import Array, is_key, to_host
from optctl._engine.compiling import KEPT_KERNELS
from optctl._host.primitives import RULES

P = ParamSpec("P")
R = TypeVar("R")
Program = Callable[..., Sequence[Array]]
HOST_CALL = "optctl_host_call"  # a primitive of ours, whose `call` has a way of its own to run
_BODIES = {"jit": "jaxpr", "remat2": "jaxpr", "checkpoint": "jaxpr"}
_BODIES |= dict.fromkeys(("closed_call", "custom_jvp_call", "custom_vjp_call"), "call_jaxpr")
_BLANK = np.zeros((), bool)  # holds the place of a value that is yet to be computed


def _cut(values: Sequence[Array], *sizes: int) -> list[Sequence[Array]]:
    return [values[start:stop] for start, stop in pairwise([0, *accumulate(sizes), None])]


def _branching(branches: Sequence[object], **_: object) -> Program:
    programs = list(map(program_of, branches))
    return lambda index, *values: programs[int(np.clip(index, 0, len(programs) - 1))](*values)


def _looping(
    cond_jaxpr: object, body_jaxpr: object, cond_nconsts: int, body_nconsts: int
) -> Program:
    going, body = program_of(cond_jaxpr), program_of(body_jaxpr)

    def loop(*values: Array) -> Sequence[Array]:
        of_test, of_body, carry = _cut(values, cond_nconsts, body_nconsts)
        # Under `vmap` there is a test for each member, and those that are done stay as they are.
        while (goes := going(*of_test, *carry)[0]).any():
            each = zip(body(*of_body, *carry), carry, strict=True)
            carry = [np.where(goes.T, new.T, old.T).T if goes.ndim else new for new, old in each]
        return carry

    return loop


def _solving(const_lengths: Sequence[int], jaxprs: Sequence[object]) -> Program:
    """The constants are those of the product, of its transpose, of the solve and of its."""
    solve = program_of(jaxprs[2])

    def solved(*values: Array) -> Sequence[Array]:
        _, _, constants, _, right = _cut(values, *const_lengths)
        return solve(*constants, *right)

    return solved


_CONTROL: dict[str, Callable[..., Program]] = {
    "cond": _branching,
    "while": _looping,
    "custom_linear_solve": _solving,
    HOST_CALL: lambda call, **_: call.run,
}


def _step(equation: _jax.Equation) -> Program:
    name, params = equation.primitive.name, equation.params
    if name in _BODIES:
        return program_of(params[_BODIES[name]])
    if name in _CONTROL:
        return _CONTROL[name](**params)
    types = list(map(_jax.type_of, (*equation.invars, *equation.outvars)))
    if name not in RULES or not all(getattr(a.dtype, "kind", "O") in "biuf" for a in types):
        return lambda *values: to_host(_jax.applied(equation, *values))
    rule, outputs = partial(RULES[name], **params), types[len(equation.invars) :]
    if equation.primitive.multiple_results:
        return rule
    dtype, shape = outputs[0].dtype, outputs[0].shape
    return lambda *values: (np.asarray(rule(*values), dtype).reshape(shape),)


def program_of(traced: object) -> Program:
    """Of a jaxpr, closed or not."""
    jaxpr, constants = _jax.opened(traced) or (None, ())
    assert jaxpr is not None
    inputs = _jax.inputs_of(jaxpr)
    places = {variable: k for k, variable in enumerate(inputs)}
    initial: list[Array] = [_BLANK] * len(inputs)

    def place(atom: _jax.Variable | _jax.Literal) -> int:
        if isinstance(atom, _jax.Literal):
            initial.append(np.asarray(atom.val, _jax.type_of(atom).dtype))
            return len(initial) - 1
        if atom not in places:
            places[atom] = len(initial)
            initial.append(_BLANK)
        return places[atom]

    steps = [
        (_step(e), list(map(place, e.invars)), list(map(place, e.outvars))) for e in jaxpr.eqns
    ]
    results = list(map(place, jaxpr.outvars))
    known = cast(list[Array], to_host(list(constants)))

    def run(*arguments: Array) -> list[Array]:
        values = [*known, *arguments, *initial[len(inputs) :]]
        for step, reads, writes in steps:
            for index, value in zip(writes, step(*[values[k] for k in reads]), strict=True):
                values[index] = value
        return [values[k] for k in results]

    return run


@functools.lru_cache(KEPT_KERNELS)
def _traced(
    fn: Callable, structure: jax.tree_util.PyTreeDef, types: tuple[jax.ShapeDtypeStruct, ...]
) -> tuple[Program, jax.tree_util.PyTreeDef]:
    flat = _jax.own_conventions()(lambda *leaves: fn(*structure.unflatten(leaves)))
    traced, result = _jax.pruned(flat, types)
    return program_of(traced), jax.tree.structure(result)


def on_host(values: Sequence[Array | float]) -> list[Array]:
    """A transformation hands on a Python number as it is."""
    return [
        each if isinstance(each, jax.Array) and is_key(each) else np.asarray(each)
        for each in values
    ]


def interpreted(fn: Callable[P, R]) -> Callable[P, R]:
    """`fn` just as `jit` would trace it. It takes pytrees of arrays, and gives NumPy's."""

    def call(*args: P.args, **_: P.kwargs) -> R:
        leaves, structure = jax.tree.flatten(args)
        leaves = on_host(leaves)
        with jax.core.eval_context(), np.errstate(all="ignore"):
            types = tuple(jax.ShapeDtypeStruct(a.shape, _jax.narrowed(a.dtype)) for a in leaves)
            program, result = _traced(fn, structure, types)
            given = zip(leaves, types, strict=True)
            with _jax.on_the_cpu():
                found = program(*(a if is_key(a) else np.asarray(a, t.dtype) for a, t in given))
        return result.unflatten(found)

    return call
