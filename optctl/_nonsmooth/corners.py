"""Kinks that are written with a comparison, as `where(v > 0, 2 * v, v)` and `sign(v) * v` are."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from optctl._engine.arrays import Array
from optctl._nonsmooth.graph import Graph, Step

_COPIES = {"convert_element_type", "broadcast_in_dim"}
# With only these between a variable and the pieces, both pieces are defined on both sides.
_POLYNOMIAL = {"add", "sub", "mul", "neg", "square", "convert_element_type", "max", "min"}
_POLYNOMIAL |= {"select_n", "broadcast_in_dim", "gt", "ge", "lt", "le", "and", "or", "not"}
_SIDES = {"gt": (1, 0), "ge": (1, 0), "lt": (0, 1), "le": (0, 1), "sign": (1, -1)}


class Corner(NamedTuple):
    """A step that takes one of two pieces, as a variable lies above or below a level."""

    step: Step
    test: Step
    side: int  # which operand of the test is the variable
    flag: int  # the value by which the test reaches the step
    pieces: list[Step]  # from the variable to the step
    choice: Step | None  # the `where` that gives the flag, as in `where(v > 0, 2, 1) * v`

    def corners(self, values: dict[int, Array]) -> tuple[Array, Array]:
        """As those of a rule."""
        gap, name = self._gap(values), self.test.primitive
        # A comparison takes one side at a gap of zero, and the gap must say which.
        side = {"ge": 1, "lt": 1, "gt": -1, "le": -1, "sign": 0}[name] * (-1 if self.side else 1)
        gap = gap + jnp.where(gap == 0, side * jnp.finfo(gap.dtype).tiny, 0)
        return jnp.broadcast_to(gap, (1, *values[self.step.outputs[0]].shape)), self._turn(values)

    def _gap(self, values: dict[int, Array]) -> Array:
        operands = [values[index] for index in self.test.inputs] + [0.0]
        return jnp.subtract(operands[self.side], operands[1 - self.side])

    def _flag(self, values: dict[int, Array], decision: int) -> Array:
        if self.choice is None:
            return jnp.full_like(values[self.flag], decision)
        which, *branches = (values[index] for index in self.choice.inputs)
        chosen = self.choice.apply(jnp.full_like(which, decision), *branches)[0]
        return jnp.full_like(values[self.flag], chosen)

    def _turn(self, values: dict[int, Array]) -> Array:
        """By how much the slope rises as the variable passes the level."""
        variable = self.test.inputs[self.side]
        above, below = _SIDES[self.test.primitive][:: -1 if self.side else 1]

        def excess(at: Array) -> Array:
            moved = values | {variable: at}
            for step in self.pieces:
                moved[step.outputs[0]] = step.apply(*map(moved.get, step.inputs))[0]
            under = lambda decision: self.step.apply(
                *map((moved | {self.flag: self._flag(values, decision)}).get, self.step.inputs)
            )[0]
            return under(above) - under(below)

        level = jnp.asarray(values[variable] - self._gap(values))
        return jax.jvp(excess, (level,), (jnp.ones_like(level),))[1]


def _is_polynomial(piece: Step, reached: set[int]) -> bool:
    """In the values that the variable has reached."""
    is_scaling = piece.primitive == "div" and piece.inputs[1] not in reached
    is_power = piece.primitive == "integer_pow" and piece.params.get("y", -1) >= 0
    return piece.primitive in _POLYNOMIAL or is_scaling or is_power


def corners(graph: Graph, steps: list[Step], moving: int) -> list[Corner]:
    """Among these steps, in variables that read the inputs in `moving`."""
    source = {step.outputs[0]: step for step in graph.steps}

    def behind(value: int) -> Step | None:
        step = source.get(value)
        while step and step.primitive in _COPIES and not step.rule:
            step = source.get(step.inputs[0])
        return step

    def test_behind(flag: int) -> Step | None:
        step = behind(flag)
        return step if step and step.rule and step.primitive in _SIDES else None

    def corner(step: Step, flag: int) -> Corner | None:
        choice = behind(flag)
        choice = choice if choice and choice.primitive == "select_n" else None
        test = test_behind(choice.inputs[0] if choice else flag)
        others = [index for index in step.inputs if index != flag]
        if step.primitive == "div" and choice is None:
            return None
        for side, variable in enumerate(test.inputs if test else ()):
            assert test is not None
            reached, pieces = {variable}, []
            for piece in graph.needed_for(others) if graph.reads[variable] & moving else ():
                if reached.intersection(piece.inputs):
                    reached.update(piece.outputs)
                    pieces.append(piece)
            is_plain = all(_is_polynomial(piece, reached) for piece in pieces)
            if choice and any(graph.reads[k] & graph.reads[variable] for k in choice.inputs[1:]):
                continue
            fits = graph.shapes[variable] == graph.shapes[test.outputs[0]]
            fits = fits and graph.shapes[variable] in ((), graph.shapes[step.outputs[0]])
            if (
                graph.reads[variable] & moving
                and reached.intersection(others)
                and is_plain
                and fits
            ):
                return Corner(step, test, side, flag, pieces, choice)
        return None

    flags = {"select_n": slice(1), "mul": slice(2), "div": slice(1, 2)}
    found = (
        next(
            filter(None, (corner(step, flag) for flag in step.inputs[flags[step.primitive]])), None
        )
        for step in steps
        if step.primitive in flags
    )
    return list(filter(None, found))
