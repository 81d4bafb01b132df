"""The primitives whose value or slope jumps, and what each one decides.

A decision is a whole number or a flag, which stays the same wherever the primitive is smooth. It
changes where a switching function passes some level.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from optctl import _jax
from optctl._engine.arrays import Array
from optctl._nonsmooth.primitives import HOLDERS, SMOOTH, is_real, is_whole

Operands = list[Array]


class Rule(NamedTuple):
    name: str  # as a user writes it
    switching: Callable[..., Array]  # of the operands, and the decisions on its two sides
    decision: Callable[[Operands, Array], Array] = lambda _, result: result
    held: Callable[[Operands, Array], Array] = lambda _, decision: decision  # the result under it
    # For a kink, by corner: what passes zero there, and by how much the slope then rises.
    corners: Callable[[Callable, Operands], tuple[Array, Array]] | None = None
    corner_count: int = 1


def _first(operands: Operands, *_: Array) -> Array:
    return operands[0]


def _difference(operands: Operands, *_: Array) -> Array:
    return operands[0] - operands[1]


def _is_greater(operands: Operands, _: Array) -> Array:
    return operands[0] > operands[1]


def _past_a_point(points: Array, value: Array, left: Array, right: Array) -> Array:
    return value - (points[jnp.minimum(left, right)] if points.ndim == 1 else 0)


def _extreme(name: str, axis: int, choose: Callable | None = None) -> Rule:
    def lead(operands: Operands, *sides: Array) -> Array:
        left, right = (
            jnp.take_along_axis(operands[0], jnp.expand_dims(side, axis), axis) for side in sides
        )
        return jnp.squeeze(left - right, axis)

    if choose is None:
        return Rule(name, lead)
    return Rule(
        name,
        lead,
        lambda operands, _: choose(operands[0], axis),
        corners=_of_pair(0),
        corner_count=0,
    )


def _of_pair(turn: float) -> Callable[[Callable, Operands], tuple[Array, Array]]:
    return lambda _, operands: (_difference(operands)[None], jnp.asarray(turn))


def _of_interpolation(apply: Callable, operands: Operands) -> tuple[Array, Array]:
    x, points, values = operands
    reach = points[-1] - points[0]
    nodes = jnp.concatenate([points[:1] - reach, points, points[-1:] + reach])
    heights = jax.vmap(lambda node: apply(jnp.full_like(x, node), points, values)[0])(nodes)
    column = lambda array: array.reshape(-1, *[1] * (heights.ndim - 1))
    steps = column(jnp.diff(nodes))
    slopes = jnp.diff(heights, axis=0) / jnp.where(steps > 0, steps, np.inf)
    return x - column(points), jnp.diff(slopes, axis=0)


_RULES = {
    **dict.fromkeys(["lt", "le", "gt", "ge"], Rule("a comparison", _difference)),
    **{name: Rule(name, _first) for name in ("floor", "ceil", "round", "sign")},
    "signbit": Rule("sign", _first),
    "convert_element_type": Rule("a cast to an integer", _first),
    "rem": Rule(
        "a remainder",
        lambda operands, *_: operands[0] / operands[1],
        lambda operands, result: jnp.round((operands[0] - result) / operands[1]),
        lambda operands, quotient: operands[0] - quotient * operands[1],
    ),
    "searchsorted": Rule("a lookup", lambda operands, *sides: _past_a_point(*operands, *sides)),
    "max": Rule("maximum", _difference, _is_greater, corners=_of_pair(1)),
    "min": Rule("minimum", _difference, _is_greater, corners=_of_pair(-1)),
    "_interp": Rule(
        "interp",
        lambda operands, *sides: _past_a_point(operands[1], operands[0], *sides),
        lambda operands, _: jnp.searchsorted(operands[1], operands[0]),
        corners=_of_interpolation,
    ),
}

NAMES = {*_RULES, "abs", "clamp", "argmax", "argmin", "reduce_max", "reduce_min"} - {
    "convert_element_type"
}


def is_suspect(equation: _jax.Equation) -> bool:
    """Whether it reads a real number, and nothing is known of what it does with it."""
    is_known = equation.primitive.name in SMOOTH or equation.primitive.name in HOLDERS
    return not is_known and any(map(is_real, equation.invars)) and not rule_of(equation)


def suspected_jumps(equation: _jax.Equation) -> list[int]:
    """Which of a suspect's results are whole numbers, and so can only jump."""
    wholes = [index for index, result in enumerate(equation.outvars) if is_whole(result)]
    return wholes if wholes and is_suspect(equation) else []


def suspicion(name: str) -> Rule:
    """For a step that passes such a result on. Nothing says when it will jump next."""
    return Rule(name, lambda operands, *_: jnp.full(operands[0].shape, np.nan))


def rule_of(equation: _jax.Equation) -> Rule | None:
    """None for a smooth primitive, and for one on whole numbers, which only passes a jump on."""
    name, inputs, params = equation.primitive.name, equation.invars, equation.params
    if name == "jit":
        name = _jax.library_name(equation)
        is_plain = {"searchsorted": 2, "_interp": 3, "signbit": 1}.get(name) == len(inputs)
        if not is_plain or (name == "_interp" and inputs[1].aval.shape[1:]):  # type: ignore[attr-defined]
            return None
    elif not inputs or not is_real(inputs[0]):
        return None
    if name == "convert_element_type" and not jnp.issubdtype(params["new_dtype"], jnp.integer):
        return None
    if name in ("argmax", "argmin"):
        return _extreme(name, *params["axes"])
    if name in ("reduce_max", "reduce_min") and len(params["axes"]) == 1:
        choose = jnp.argmax if name == "reduce_max" else jnp.argmin
        return _extreme(name.removeprefix("reduce_"), params["axes"][0], choose=choose)
    if name == "_interp":
        return _RULES[name]._replace(corner_count=inputs[1].aval.size)  # type: ignore[attr-defined]
    return _RULES.get(name) if any(map(is_real, inputs)) else None
