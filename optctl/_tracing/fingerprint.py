"""A key that is equal only for traced programs that compute the same thing."""

from collections.abc import Hashable

import jax
import numpy as np

from optctl import _jax
from optctl._engine.arrays import is_array, is_key, is_traced

# The rule of a custom derivative is a new object in every trace. What it computes is compared
# instead, through the trace of a derivative.
_RULES = {"jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees"}


class _Identity:
    """Equal only for the same object, which it keeps alive so that no other takes its address."""

    def __init__(self, value: object) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and self.value is other.value


def _of_jaxpr(jaxpr: _jax.Jaxpr, rules: bool) -> Hashable:
    numbers: dict[object, int] = {}

    def name(*atoms: object) -> Hashable:
        return tuple(
            (atom.aval, fingerprint(np.asarray(atom.val)))
            if isinstance(atom, _jax.Literal)
            else (atom.aval, numbers.setdefault(atom, len(numbers)))  # type: ignore[attr-defined]
            for atom in atoms
        )

    inputs = name(*jaxpr.constvars, *jaxpr.invars)
    steps = tuple(
        (
            step.primitive,
            name(*step.invars, *step.outvars),
            fingerprint([p for p in step.params.items() if rules or p[0] not in _RULES], rules),
        )
        for step in jaxpr.eqns
    )
    return inputs, steps, name(*jaxpr.outvars)


def fingerprint(value: object, rules: bool = True, constants: bool = True) -> Hashable:
    """With `rules`, custom derivatives must be the same objects, and without it they are ignored.

    Without `constants`, the values that the outermost jaxpr closes over are left out.
    """
    if found := _jax.opened(value):
        return _of_jaxpr(found[0], rules), constants and fingerprint(list(found[1]), rules)
    if isinstance(value, list | tuple):
        return tuple(fingerprint(item, rules) for item in value)
    if isinstance(value, _jax.Tracer):
        return _Identity(value)
    if is_array(value) and not is_traced(value):
        data = jax.random.key_data(value) if is_key(value) else value
        return value.shape, value.dtype, np.asarray(data).tobytes()
    try:
        hash(value)
    except TypeError:
        return _Identity(value)
    return type(value), value
