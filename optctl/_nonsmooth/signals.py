"""The part of a function that reads the time, where a narrow pulse may hide between two samples.

However narrow a pulse is, the argument of some function on the way to it passes zero, turns, or
enters another cell of a table. Those times are its landmarks.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from optctl._engine.arrays import Array
from optctl._nonsmooth import primitives
from optctl._nonsmooth.graph import Graph, Step
from optctl._nonsmooth.sites import flat

_BLUNT_DEGREE = 16  # a polynomial of no more, in the time and in waves, has no narrow peak
_PIECEWISE = {"max", "min", "rem", "_interp"}  # their own breaks get knots


def _degree(step: Step, degrees: list[float]) -> float:
    """Of a step's results in the time, between its breaks; infinite if it is no polynomial."""
    name, most = step.primitive, max(degrees, default=0)
    if not most or (step.rule and not step.rule.corners and name not in _PIECEWISE):
        return 0
    if name in primitives.LINEAR or step.rule or (name == "div" and not degrees[1]):
        return most
    if name in primitives.PRODUCTS:
        return sum(degrees)
    if name in primitives.WAVES:
        return 1 if most <= 1 else np.inf
    power = {"square": 2, "integer_pow": step.params.get("y")}.get(name)
    return most * power if power and power > 0 else np.inf


def _is_linear(step: Step, moving_inputs: int) -> bool:
    is_scaling = step.primitive in primitives.PRODUCTS and moving_inputs < 2
    return is_scaling or (step.primitive in primitives.LINEAR and not step.rule)


class Signals:
    """`time` is the number of that input, and `path` has the states and controls as bits."""

    def __init__(self, graph: Graph, time: int, path: int) -> None:
        self.graph, self.time = graph, time
        reads_time = lambda value: graph.reads[value] >> time & 1
        is_own = lambda value: reads_time(value) and not graph.reads[value] & path
        degrees: dict[int, float] = {time: 1}
        steps = [step for step in graph.steps if any(map(reads_time, step.outputs))]
        for step in steps:
            degree = _degree(step, [degrees.get(value, 0) for value in step.inputs])
            degree = np.inf if step.rule and graph.has_unseen_jumps else degree
            degrees |= dict.fromkeys(step.outputs, degree)
        is_sharp = lambda value: degrees.get(value, 0) > _BLUNT_DEGREE
        handed = [v for step in steps if not is_own(step.outputs[0]) for v in step.inputs]
        self.signals = list(filter(is_sharp, {*filter(is_own, handed), *graph.outputs}))
        self.steps = graph.needed_for(self.signals)
        bent = [s for s in self.steps if not _is_linear(s, sum(map(reads_time, s.inputs)))]
        inner = [v for s in bent for v in (*s.inputs, *s.outputs[: bool(s.rule)])]
        self.inner = list(dict.fromkeys(filter(reads_time, inner)))
        self.is_opaque = any(
            step.is_opaque and reads_time(step.outputs[0]) for step in self.steps if step.outputs
        )

    def _run(self, inputs: Sequence[Array], t: Array) -> dict[int, Array]:
        return self.graph.run(self.steps, [*inputs[: self.time], t, *inputs[self.time + 1 :]])

    def values(self, inputs: Sequence[Array], t: Array) -> Array:
        """Of what the time hands to the path, and of the results."""
        found = self._run(inputs, t)
        return flat([found[value] for value in self.signals])

    def signature(self, inputs: Sequence[Array], t: Array) -> Array:
        """Numbers that change at each landmark."""

        def along(t: Array) -> tuple[list[Array], list[Array]]:
            values = self._run(inputs, t)
            found = [values[v] for v in self.inner if not isinstance(values[v], jax.Ref)]
            of_kind = lambda *kinds: [
                each for each in found if any(jnp.issubdtype(each.dtype, k) for k in kinds)
            ]
            return of_kind(jnp.floating), of_kind(jnp.integer, jnp.bool_)

        if self.is_opaque:  # it may have no derivative
            (real, whole), slopes = along(t), []
        else:
            real, slopes, whole = jax.jvp(along, (t,), (jnp.ones_like(t),), has_aux=True)
        return flat([*whole, *(each > 0 for each in (*real, *slopes))])
