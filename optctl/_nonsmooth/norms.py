"""The square roots in a graph that are norms. Each has a tip, where JAX gives it a slope of NaN."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np

from optctl._engine.arrays import Array, is_traced
from optctl._nonsmooth.graph import Graph, Step
from optctl._nonsmooth.primitives import LINEAR, PRODUCTS

_SHAPES = {"convert_element_type", "broadcast_in_dim", "reshape", "squeeze", "slice", "stage"}
_SUMS = _SHAPES | {"add", "add_any", "reduce_sum", "concatenate", "stack", "unstack"}
_SCALINGS = PRODUCTS | {"div"}
_POWERS = _SHAPES | {"mul", "div", "neg", "integer_pow", "pow", "square", "sqrt"}


def _is_constant(graph: Graph, value: int, number: float) -> bool:
    constant = graph.constants.get(value, np.nan)
    return not is_traced(constant) and bool(np.all(np.asarray(constant) == number))


def _sums_of_squares(graph: Graph) -> set[int]:
    """With any weights, and with no constant term."""
    found: set[int] = set()
    zeros = {value for value in graph.constants if _is_constant(graph, value, 0)}
    factors = {step.outputs[0]: step.inputs for step in graph.steps if step.primitive in PRODUCTS}
    for step in graph.steps:
        name, known = step.primitive, [value in found for value in step.inputs]
        if name in PRODUCTS:
            pairs = step.inputs, step.inputs[::-1]
            is_one = any(known) or any(a == b or a in factors.get(b, ()) for a, b in pairs)
        elif name == "integer_pow":
            is_one = step.params["y"] == 2
        elif name == "pow":
            is_one = _is_constant(graph, step.inputs[1], 2)
        else:
            is_one = name == "square" or (name == "div" and known[0])
            is_one = is_one or (name in _SUMS and any(known) and set(step.inputs) - found <= zeros)
        if is_one:
            found.update(step.outputs)
    return found


def _divisors(graph: Graph) -> set[int]:
    """The values by a power or a multiple of which something is divided."""
    found: set[int] = set()
    for step in reversed(graph.steps):
        if step.primitive == "div" or (step.primitive == "integer_pow" and step.params["y"] < 0):
            found.add(step.inputs[-1])
        if step.primitive in _POWERS and step.outputs[0] in found:
            found.update(step.inputs)
    return found


def norms(graph: Graph) -> list[Step]:
    """But for any that divides something: that is a pole, from which a path keeps away."""
    is_half = lambda step: step.primitive == "pow" and _is_constant(graph, step.inputs[1], 0.5)
    roots = [step for step in graph.steps if step.primitive == "sqrt" or is_half(step)]
    squares, poles = (_sums_of_squares(graph), _divisors(graph)) if roots else (set(), set())
    return [step for step in roots if step.inputs[0] in squares and step.outputs[0] not in poles]


def is_plainly_felt(graph: Graph, norm: Step, path: int) -> bool:
    """Whether only sums follow it, and products with other things than its own arguments.

    Anything steeper would magnify its rounding, and a drag such as `norm(v) * v` needs none.
    """
    reached, own = set(norm.outputs), graph.reads[norm.outputs[0]] & path
    for step in graph.steps:
        if reached.intersection(step.inputs):
            is_scaling = not all(graph.reads[value] & own for value in step.inputs)
            if not (step.primitive in LINEAR or (step.primitive in _SCALINGS and is_scaling)):
                return False
            reached.update(step.outputs)
    return True


def root(squares: Array) -> Array:
    """With no slope at the tip, or so near it that the curvature would overflow."""
    is_tip = jnp.abs(squares) < jnp.finfo(squares.dtype).tiny ** 0.5
    return jnp.where(is_tip, 0, jnp.sqrt(jnp.where(is_tip, 1, squares)))


def with_flat_tips(graph: Graph, tips: Sequence[Step], *inputs: Array) -> list[Array]:
    change = lambda step, values: root(values[step.inputs[0]]) if step in tips else None
    values = graph.run(graph.steps, inputs, change)
    return [values[index] for index in graph.outputs]
