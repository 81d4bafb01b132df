"""Common subexpressions, computed once.

XLA fuses a cheap operation into each of its consumers, and so repeats it. In the second derivative
of a deep model that compounds, until most of the work is repetition. A barrier after a value that
is costly and has several uses keeps it in memory instead.
"""

from collections import Counter
from collections.abc import Callable
from typing import TypeVar

import jax
from jax import lax

from optctl import _jax
from optctl._nonsmooth.graph import Graph

T = TypeVar("T")

# The repeated operations that cost as much as a kernel of its own, measured on the tick benchmark.
_WORTH_A_KERNEL = 4
_FREE = {"broadcast_in_dim", "reshape", "squeeze", "convert_element_type", "split", "slice"}


def shared(fn: Callable[..., T], *args: object) -> T:
    """`fn(*args)`, for arguments and results that are trees of arrays."""
    traced, shapes = jax.make_jaxpr(fn, return_shape=True)(*args)
    jaxpr, constants = _jax.opened(traced)  # type: ignore[misc]
    graph = Graph(jaxpr, as_written=True)
    values = graph.constants | dict(enumerate([*constants, *jax.tree.leaves(args)]))
    uses = Counter([*graph.outputs, *(each for step in graph.steps for each in set(step.inputs))])
    work: Counter[int] = Counter()
    for step in graph.steps:
        assert step.equation is not None
        values.update(zip(step.outputs, step.apply(*map(values.get, step.inputs)), strict=True))
        spent = (step.primitive not in _FREE) + sum(work[each] for each in set(step.inputs))
        for output, result in zip(step.outputs, step.equation.outvars, strict=False):
            if spent * (uses[output] - 1) >= _WORTH_A_KERNEL and not _jax.is_ref(result):
                values[output] = lax.optimization_barrier(values[output])
            else:
                work[output] = spent
    return jax.tree.unflatten(jax.tree.structure(shapes), [values[each] for each in graph.outputs])
