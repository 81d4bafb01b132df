"""The jumps and kinks of one function, sorted by what they depend on, and ways to run it."""

import math
from collections.abc import Sequence
from functools import cached_property
from itertools import accumulate
from typing import NamedTuple

import jax
import jax.numpy as jnp

from optctl import _jax
from optctl._engine.arrays import Array
from optctl._nonsmooth.corners import corners
from optctl._nonsmooth.graph import Graph, Step
from optctl._nonsmooth.norms import is_plainly_felt, norms, root
from optctl._nonsmooth.rounding import blunted_norm, bump, dual_curvature, rounded_norm

Values = dict[int, Array]

# A simulator has hundreds of kinks of its own, which are left as its authors wrote them.
_MOST_KINKS, _MOST_CORNERS = 100, 1024


class Roles(NamedTuple):
    """Sets of a function's inputs, as bits."""

    time: int
    path: int  # the states and controls
    design: int  # the free parameters
    is_limit: bool = False  # whether the function is that of a constraint


def flat(parts: Sequence[Array]) -> Array:
    return jnp.concatenate([jnp.zeros(0), *(jnp.ravel(part).astype(float) for part in parts)])


def _is_jump(step: Step) -> bool:
    return step.rule is not None and step.rule.corners is None


def _decision(step: Step, values: Values) -> Array:
    assert step.rule is not None
    return step.rule.decision([values[index] for index in step.inputs], values[step.outputs[0]])


class Sites:
    """A break is a jump or a kink that depends on time, and on nothing else but parameters.

    The other jumps and kinks depend on variables: states, controls or free parameters.
    """

    def __init__(self, graph: Graph, roles: Roles) -> None:
        self.graph, self.roles = graph, roles
        self.breaks: dict[bool, list[Step]] = {True: [], False: []}  # the jumps, and the kinks
        self.jumps: list[Step] = []
        self.kinks: list[Step] = []
        smooth = graph.needed_for(graph.outputs, lambda step: step.primitive != "stop_gradient")
        felt = graph.needed_for(
            graph.outputs, lambda step: step.primitive != "stop_gradient" and not _is_jump(step)
        )
        is_felt = {step.outputs for step in felt}
        for step in (step for step in graph.steps if step.rule):
            reads = graph.reads[step.outputs[0]]
            if reads & roles.time and not reads & roles.path:
                if _is_jump(step) or step.outputs in is_felt:
                    self.breaks[_is_jump(step)].append(step)
            elif reads & (roles.path | roles.design):
                if _is_jump(step) and step in smooth:
                    self.jumps.append(step)
                elif step.outputs in is_felt:
                    self.kinks.append(step)
        found = corners(graph, felt, roles.path | roles.design) if self.jumps else []
        self.corners = {corner.step: corner for corner in found if corner.test in self.jumps}
        self._roots = set(norms(graph))
        moves = lambda step: graph.reads[step.outputs[0]] & (roles.path | roles.design)
        moving = filter(moves, self._roots.intersection(felt))
        is_rounded = lambda step: roles.is_limit or is_plainly_felt(graph, step, roles.path)
        self.norms = set(filter(is_rounded, moving))

    def reads(self, steps: Sequence[Step]) -> int:
        bits = 0
        for step in steps:
            bits |= self.graph.reads[step.outputs[0]]
        return bits

    def _corner_shape(self, step: Step) -> tuple[int, ...]:
        return step.rule.corner_count if step.rule else 1, *self.graph.shapes[step.outputs[0]]

    @cached_property
    def rounded(self) -> list[Step]:
        """In the order of the steps."""
        kinks = {*self.kinks, *self.corners, *self.norms}
        found = [s for s in self.graph.steps if s in kinks and all(self._corner_shape(s))]
        count = sum(math.prod(self._corner_shape(step)) for step in found)
        return found if len(found) <= _MOST_KINKS and count <= _MOST_CORNERS else []

    @cached_property
    def corner_shapes(self) -> list[tuple[int, ...]]:
        return list(map(self._corner_shape, self.rounded))

    @cached_property
    def corner_count(self) -> int:
        return sum(map(math.prod, self.corner_shapes))

    @property
    def may_rest(self) -> bool:
        return any(not (self.roles.is_limit and step in self.norms) for step in self.rounded)

    def _values(self, steps: Sequence[Step], inputs: Sequence[Array], held: Values) -> Values:
        """Those that these steps need, with some decisions held."""
        cone = self.graph.needed_for(step.outputs[0] for step in steps)
        return self.graph.run(cone, inputs, lambda step, values: self._held(step, values, held))

    def _held(self, step: Step, values: Values, held: Values) -> Array | None:
        if step in self._roots:
            return root(values[step.inputs[0]])
        if step.rule is None or step.outputs[0] not in held:
            return None
        return step.rule.held([values[index] for index in step.inputs], held[step.outputs[0]])

    def decided(self, steps: Sequence[Step], inputs: Sequence[Array], held: Values) -> Values:
        values = self._values(steps, jax.lax.stop_gradient(list(inputs)), held)
        return {step.outputs[0]: _decision(step, values) for step in steps}

    def evaluate(
        self, inputs: Sequence[Array], held: Values, widths: Array | None, duals: Array | None
    ) -> tuple[list[Array], Array]:
        """The results, with decisions held and kinks rounded; and the gap at each corner."""
        sizes, gaps = list(map(math.prod, self.corner_shapes)), []
        starts = dict(zip(self.rounded, accumulate(sizes, initial=0), strict=False))
        shapes = dict(zip(self.rounded, self.corner_shapes, strict=True))

        def change(step: Step, values: Values) -> Array | None:
            if widths is None or step not in starts:
                return self._held(step, values, held)
            own = lambda whole: whole[starts[step] :][: math.prod(shapes[step])].reshape(
                shapes[step]
            )
            if step in self.norms:
                squares = values[step.inputs[0]]
                gaps.append(root(squares))
                if self.roles.is_limit:
                    return blunted_norm(squares, own(widths))[0]
                return rounded_norm(squares, own(widths), None if duals is None else own(duals))[0]
            gap, turn = (
                jnp.broadcast_to(each, shapes[step]) for each in self._corners(step, values)
            )
            # A limit at infinity, as simulators give to `clip`, makes no corner.
            gap, turn = (jnp.where(jnp.isinf(gap), 0, each) for each in (gap, turn))
            added = turn * bump(gap, own(widths))
            if duals is not None:
                added = added + dual_curvature(gap, own(widths), turn, own(duals))
            gaps.append(gap)
            return values[step.outputs[0]] + jnp.sum(added, axis=0)

        values = self.graph.run(self.graph.steps, inputs, change)
        return [values[index] for index in self.graph.outputs], flat(gaps)

    def _corners(self, step: Step, values: Values) -> tuple[Array, Array]:
        if step in self.corners:
            return self.corners[step].corners(values)
        assert step.rule is not None and step.rule.corners is not None
        return step.rule.corners(step.apply, [values[index] for index in step.inputs])

    def signature(self, steps: Sequence[Step], inputs: Sequence[Array], held: Values) -> Array:
        """The decisions of these steps."""
        return flat(list(self.decided(steps, inputs, held).values()))

    def signature_in_time(self, steps: Sequence[Step], inputs: Sequence[Array]) -> Array:
        """Numbers that are the same at two times only if these steps do not change in between.

        A pulse leaves a decision as it was. But it takes a turn in some quantity on the way to that
        decision, so these include all decisions and the signs of all slopes on that way.
        """
        cone = self.graph.needed_for(step.outputs[0] for step in steps)
        cone = [step for step in cone if self.graph.reads[step.outputs[0]] & self.roles.time]
        time = self.roles.time.bit_length() - 1

        def along(t: Array) -> tuple[list[Array], list[Array]]:
            values = self._values(steps, [*inputs[:time], t, *inputs[time + 1 :]], {})
            results = [values[step.outputs[0]] for step in cone if step not in steps]
            real = [each for each in results if jnp.issubdtype(each.dtype, jnp.floating)]
            return real, [_decision(step, values) for step in cone if step.rule]

        _, slopes, decisions = jax.jvp(
            along, (inputs[time],), (jnp.ones_like(inputs[time]),), has_aux=True
        )
        return flat([*decisions, *map(jnp.sign, slopes)])

    def switching(
        self, steps: Sequence[Step], inputs: Sequence[Array], left: Values, right: Values
    ) -> tuple[Array, Array]:
        """Whether each decision differs on two sides, and its switching function at `inputs`."""
        values = self._values(
            steps, inputs, {s.outputs[0]: left[s.outputs[0]] for s in steps if _is_jump(s)}
        )
        differs, found = [], []
        for step in steps:
            assert step.rule is not None
            sides = left[step.outputs[0]], right[step.outputs[0]]
            value = step.rule.switching([values[index] for index in step.inputs], *sides)
            differs.append(sides[0] != sides[1])
            found.append(jnp.broadcast_to(value, sides[0].shape))
        return flat(differs) > 0, flat(found)


def described(step: Step) -> str:
    assert step.rule is not None
    line = _jax.source_line(step.written)
    return step.rule.name + f" ({line})" * bool(line)


def is_different(one: Array, other: Array) -> Array:
    """Of two signatures, along their last axis. NaN is the same as NaN."""
    return ((one != other) & ((one == one) | (other == other))).any(axis=-1)
