"""The point kernel: the one way in which the default method sees the user's functions.

At a point and along a direction it gives their values, their derivative, and that of the gradient
of a weighted sum of them. It works in the user's units and knows no mesh, scale or limit. In an
eager call it runs on blocks of a fixed size, so that a model is compiled once, whatever comes.
"""

from dataclasses import dataclass, field
from functools import partial
from math import prod
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, PyTree

from optctl._jax import is_eager
from optctl._numerics.arrays import Array, only_where, real, split
from optctl._numerics.compiling import compiled
from optctl._numerics.trees import Boxed
from optctl._problem.algebraic import Equation
from optctl._problem.function import Function
from optctl._problem.layout import Layout
from optctl._problem.samples import Prediction

# Pairs of a point and a direction in one call: enough that the arithmetic outweighs the call.
BLOCK = 512

Shapes = list[tuple[int, ...]]
Row = Function | Equation | Prediction


@dataclass(frozen=True)
class Slot:
    """The place of a design parameter in `params`."""

    name: str


def filled(params: Boxed, design: dict[str, Array]) -> dict[str, PyTree]:
    fill = lambda leaf: design[leaf.name] if isinstance(leaf, Slot) else leaf
    return jax.tree.map(fill, params.open())


class Signature(NamedTuple):
    states: Layout
    controls: Layout
    algebraic: Layout
    projections: Layout
    design: Layout
    rows: tuple[tuple[int, ...], ...]  # the shape of each, which a function may be repeated to
    along: tuple[bool, ...]  # whether each row function takes the controls
    timed: bool  # whether the time and the span are differentiated by


class Expansion(NamedTuple):
    values: Float[Array, "points outputs"]
    slopes: Float[Array, "points directions outputs"]
    bends: Float[Array, "points directions inputs"]  # the Hessian times each direction


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Kernel:
    """The inputs are the variables in the order of the signature, the time, and a span of time.

    The outputs are the rates of the states and of the integrals times the span, the cost, and the
    constraint rows. The cost is the running cost times the span, plus the terminal cost. At each
    point, `active` says whether the rates, the terminal cost and each row function apply. One that
    does not is zero, with zero derivatives, even where it would be NaN.
    """

    signature: Signature = field(metadata={"static": True})
    dynamics: Function
    integrands: tuple[Function, ...]
    running_cost: Function | None
    terminal_cost: Function | None
    rows: tuple[Row, ...]
    params: Boxed

    def named_params(self, design: dict[str, Array]) -> dict[str, PyTree]:
        return filled(self.params, design)

    def arguments(self, t: Array, x: dict, u: dict, z: dict, design: dict) -> tuple:
        """`(t, x, u, p)` as the user's functions take them."""
        states, controls = self.signature[:2]
        return t, states.bare(x | z), controls.bare(u), self.named_params(design)

    def rates(self, args: tuple, projections: dict[str, Array]) -> list[Array]:
        """Of the states, the integrals and the cost, at `(t, x, u, p)`."""
        states = self.signature.states
        named = states.named(self.dynamics(*args))
        for row in self.rows:
            if isinstance(row, Equation) and row.is_hidden:
                added = row.projection(projections[row.label], *args)
                named = {name: named[name] + added[name] for name in states.names}
        running = jnp.zeros(()) if self.running_cost is None else self.running_cost(*args)
        integrands = [integrand(*args) for integrand in self.integrands]
        return [*(named[name] for name in states.names), *integrands, running.reshape(())]

    @property
    def _input_shapes(self) -> Shapes:
        return [shape for layout in self.signature[:5] for shape in layout.shapes] + [(), ()]

    @property
    def _output_shapes(self) -> Shapes:
        integrals = [fn.result.shape for fn in self.integrands]
        return [*self.signature.states.shapes, *integrals, (), *self.signature.rows]

    def _outputs(self, active: list[Array], inputs: list[Array]) -> list[Array]:
        def arguments(inputs: list[Array]) -> tuple[tuple, dict[str, Array]]:
            given = iter(inputs)
            x, u, z, projections, design = (
                {name: next(given) for name in part.names} for part in self.signature[:5]
            )
            return self.arguments(next(given), x, u, z, design), projections

        def call(fn: Row, with_controls: bool, active: Array) -> Array:
            def at(inputs: list[Array]) -> Array:
                t, x, u, p = arguments(inputs)[0]
                return fn(*((t, x, u, p) if with_controls else (t, x, p)))

            return only_where(active, at, inputs)

        flow = lambda inputs: [inputs[-1] * rate for rate in self.rates(*arguments(inputs))]
        *rates, cost = only_where(active[0], flow, inputs)
        if self.terminal_cost is not None:
            cost = cost + call(self.terminal_cost, False, active[1]).reshape(())
        rows = map(call, self.rows, self.signature.along, active[2:])
        return [*rates, cost, *map(jnp.broadcast_to, rows, self.signature.rows)]

    def _expansion(
        self, active: list[Array], inputs: list[Array], prices: list[Array], direction: list[Array]
    ) -> tuple[list[Array], ...]:
        moving, fixed = inputs[: len(direction)], inputs[len(direction) :]

        def first_order(moving: list[Array]) -> tuple[list[Array], list[Array]]:
            values, pull = jax.vjp(lambda moving: self._outputs(active, moving + fixed), moving)
            return values, pull(prices)[0]

        (values, _), (slopes, bends) = jax.jvp(first_order, (moving,), (direction,))
        return values, slopes, bends

    def values(
        self, active: Bool[Array, "points flags"], inputs: Float[Array, "points inputs"]
    ) -> Float[Array, "points outputs"]:
        if is_eager():
            prices = np.zeros((len(inputs), sum(map(prod, self._output_shapes))))
            still = np.zeros((len(inputs), 1, inputs.shape[1] - 2 * (not self.signature.timed)))
            return self.expansion(active, inputs, prices, still).values
        return _traced_values(self, active, inputs)

    def expansion(
        self,
        active: Bool[Array, "points flags"],
        inputs: Float[Array, "points inputs"],
        prices: Float[Array, "points outputs"],
        directions: Float[Array, "points directions inputs"],
    ) -> Expansion:
        """Unless the kernel is `timed`, a direction leaves out the last two inputs."""
        ins, outs = self._input_shapes, self._output_shapes
        flags: Shapes = [()] * active.shape[1]
        shapes = flags, ins, outs, ins if self.signature.timed else ins[:-2]
        if is_eager():
            return _in_blocks(self, shapes, active, inputs, prices, directions)
        named = map(_unpacked, (inputs, prices, directions), shapes[1:])
        return _traced_expansion(self, list(active.T), *named)


def _unpacked(flat: Array, shapes: Shapes) -> list[Array]:
    parts = zip(split(flat, list(map(prod, shapes))), shapes, strict=True)
    return [part.reshape(flat.shape[:-1] + shape) for part, shape in parts]


def _packed(parts: list[Array], leading: int) -> Array:
    xp = np if is_eager() else jnp
    flat = [part.reshape(*part.shape[:leading], prod(part.shape[leading:])) for part in parts]
    return xp.concatenate(flat, axis=-1)


# A solver calls these from many places and for every phase, and so traces each shape only once.
@compiled(kernel=True)
def _traced_values(kernel: Kernel, active: Array, inputs: Array) -> Array:
    named = _unpacked(inputs, kernel._input_shapes)
    return _packed(jax.vmap(kernel._outputs)(list(active.T), named), 1)


@compiled(kernel=True)
def _traced_expansion(kernel: Kernel, *named: list[Array]) -> Expansion:
    at_point = jax.vmap(kernel._expansion, (None, None, None, 0), (None, 0, 0))
    return Expansion(*map(_packed, jax.vmap(at_point)(*named), (1, 2, 2)))


@compiled(kernel=True)
def point_kernel(kernel: Kernel, *block: list[Array]) -> tuple[list[Array], ...]:
    """Its arguments come by name, since each slice of one array would need compiling."""
    return jax.vmap(jax.jit(partial(Kernel._expansion, kernel), inline=True))(*block)


def _in_blocks(kernel: Kernel, shapes: tuple[Shapes, ...], *arrays: Array) -> Expansion:
    points, directions = arrays[-1].shape[:2]
    pairs = points * directions
    # The last block is filled with copies of the last pair, at which the model is defined.
    pair = np.minimum(np.arange(-(-pairs // BLOCK) * BLOCK), pairs - 1)
    flat = [array[pair // directions] for array in arrays[:-1]]
    flat.append(arrays[-1][pair // directions, pair % directions])
    named: list[list[Array]] = [
        [np.ascontiguousarray(part, real() if index else bool) for part in _unpacked(array, each)]
        for index, (array, each) in enumerate(zip(flat, shapes, strict=True))
    ]
    blocks = [
        point_kernel(kernel, *([part[start : start + BLOCK] for part in each] for each in named))
        for start in range(0, pairs, BLOCK)
    ]
    values, slopes, bends = (
        np.concatenate([_packed(list(map(np.asarray, block)), 1) for block in each])[:pairs]
        for each in zip(*blocks, strict=True)
    )
    by_point = lambda array: array.reshape(points, directions, -1)
    return Expansion(values[::directions], by_point(slopes), by_point(bends))
