"""Common subexpressions, computed once.

XLA fuses a cheap operation into each of its consumers, and so repeats it. In the second derivative
of a deep model that compounds, until most of the work is repetition. A barrier after a value that
is costly and has several uses keeps it in memory instead.
"""

from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jax import lax

from optctl import _jax
from optctl._numerics.arrays import Array

T = TypeVar("T")

# The repeated operations that cost as much as a kernel of its own, measured on the tick benchmark.
_WORTH_A_KERNEL = 4
_FREE = {"broadcast_in_dim", "reshape", "squeeze", "convert_element_type", "split", "slice"}


class _Step(NamedTuple):
    equation: _jax.Equation
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]


class _Program:
    """A trace with its calls opened and its values numbered. Steps that do the same are one."""

    def __init__(self, jaxpr: _jax.Jaxpr, constants: Sequence, arguments: Sequence) -> None:
        self.values: list[Array | None] = []
        self.steps: list[_Step] = []
        self._known: dict[Hashable, tuple[int, ...]] = {}
        self.results = self._open(jaxpr, constants, list(map(self._number, arguments)))

    def _number(self, value: Array | None = None) -> int:
        self.values.append(value)
        return len(self.values) - 1

    def _once(self, key: Hashable, make: Callable[[], tuple[int, ...]]) -> tuple[int, ...]:
        try:
            if key not in self._known:
                self._known[key] = make()
        except TypeError:  # it cannot be hashed
            return make()
        return self._known[key]

    def _open(self, jaxpr: _jax.Jaxpr, constants: Sequence, arguments: list[int]) -> list[int]:
        given = [*map(self._number, constants), *arguments]
        numbers = dict(zip([*jaxpr.constvars, *jaxpr.invars], given, strict=True))

        def read(atom: _jax.Variable | _jax.Literal) -> int:
            if not isinstance(atom, _jax.Literal):
                return numbers[atom]
            key = atom.aval, np.asarray(atom.val).tobytes()
            return self._once(key, lambda: (self._number(atom.val),))[0]

        def added(equation: _jax.Equation, inputs: tuple[int, ...]) -> tuple[int, ...]:
            outputs = tuple(self._number() for _ in equation.outvars)
            self.steps.append(_Step(equation, inputs, outputs))
            return outputs

        for equation in jaxpr.eqns:
            inputs = tuple(map(read, equation.invars))
            if equation.primitive.name == "jit" and (
                inner := _jax.opened(equation.params["jaxpr"])
            ):
                outputs = tuple(self._open(*inner, list(inputs)))
            elif equation.effects or any(map(_jax.is_ref, equation.outvars)):
                outputs = added(equation, inputs)
            else:
                key = equation.primitive, inputs, tuple(equation.params.items())
                outputs = self._once(key, lambda: added(equation, inputs))  # noqa: B023
            numbers.update(zip(equation.outvars, outputs, strict=True))
        return list(map(read, jaxpr.outvars))

    def run(self) -> list[Array | None]:
        uses, live = Counter(self.results), []
        for step in reversed(self.steps):
            if step.equation.effects or any(uses[output] for output in step.outputs):
                uses.update(set(step.inputs))
                live.append(step)
        work: Counter[int] = Counter()
        for equation, inputs, outputs in reversed(live):
            found = _jax.applied(equation, *(self.values[each] for each in inputs))
            spent = (equation.primitive.name not in _FREE) + sum(work[each] for each in set(inputs))
            for output, value, result in zip(outputs, found, equation.outvars, strict=True):
                is_kept = spent * (uses[output] - 1) >= _WORTH_A_KERNEL and not _jax.is_ref(result)
                self.values[output] = lax.optimization_barrier(value) if is_kept else value
                work[output] = 0 if is_kept else spent
        return [self.values[each] for each in self.results]


def shared(fn: Callable[..., T], *args: object) -> T:
    """`fn(*args)`, for arguments and results that are trees of arrays."""
    traced, shapes = jax.make_jaxpr(fn, return_shape=True)(*args)
    program = _Program(*_jax.opened(traced), jax.tree.leaves(args))  # type: ignore[misc, call-arg]
    return jax.tree.unflatten(jax.tree.structure(shapes), program.run())
