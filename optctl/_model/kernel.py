"""The point kernel: the one way in which the default method sees the user's functions.

At a point and along a direction it gives their values, their derivative, and that of the gradient
of a weighted sum of them. It works in the user's units and knows no mesh, scale or limit. In an
eager call it runs on blocks of a fixed size, so that a model is compiled once, whatever comes.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from math import prod
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, PyTree

from optctl._engine.arrays import Array, as_real, epsilon, frozen, only_where, real, split, xp
from optctl._engine.compiling import KEPT_KERNELS, compiled
from optctl._engine.trees import Boxed, Params, Record, Variables
from optctl._jax import is_eager, on_the_cpu
from optctl._nonsmooth.sharing import shared
from optctl._nonsmooth.sites import Sites
from optctl._numerics.colouring import Sparsity
from optctl._problem.algebraic import Equation
from optctl._problem.layout import Layout
from optctl._problem.samples import Prediction
from optctl._tracing.function import Function, Regime

# Pairs of a point and a direction in one call: enough that the arithmetic outweighs the call.
BLOCK = 512
# The call costs more with each input, and so a block grows by this for each, up to the largest.
_PAIRS_PER_INPUT, _LARGEST_BLOCK = 128, 2048
_MANY_DIRECTIONS = 48  # with fewer, to seek their sparsity costs more than it saves
SAME_TIME = 16  # machine epsilons of the clock, within which two times are one

T = TypeVar("T")
Shapes = list[tuple[int, ...]]


class Placeholder(Record):
    """A row that the model fills in, and that reads none of the user's functions."""

    def __call__(self, *_: object) -> Array:
        return jnp.zeros(())


Row = Function | Equation | Prediction | Placeholder


@dataclass(frozen=True)
class Slot:
    """The place of a design parameter in `params`."""

    name: str


def filled(params: Boxed, design: dict[str, Array]) -> dict[str, PyTree]:
    fill = lambda leaf: design[leaf.name] if isinstance(leaf, Slot) else leaf
    return jax.tree.map(fill, params.open())


def nudge(t: Array, inside: Array) -> Array:
    """The least change that takes a time on a break to the side where `inside` lies."""
    reach = SAME_TIME * epsilon() * xp.maximum(xp.abs(t), xp.abs(inside))
    return frozen(xp.clip(inside - t, -reach, reach))


class Roughness(NamedTuple):
    """What the traces show. A smooth model has none of it, and runs none of the code for it."""

    breaks: bool = False  # in time
    moving: bool = False  # whether a free parameter moves one of those
    jumps: bool = False  # in a variable
    kinks: int = 0  # the corners of those in a variable, which the default method rounds
    rests: bool = False  # whether a path may rest on one, as it does not on a norm's tip in a limit


class Signature(NamedTuple):
    states: Layout
    controls: Layout
    algebraic: Layout
    projections: Layout
    design: Layout
    rows: tuple[tuple[int, ...], ...]  # the shape of each, which a function may be repeated to
    along: tuple[bool, ...]  # whether each row function takes the controls
    timed: bool  # whether the time and the span are differentiated by
    # Whether the breaks of the terminal cost and of each row count. At a fixed time they do not.
    sweeping: tuple[bool, ...]
    roughness: Roughness = Roughness()
    steered: tuple[int, ...] = ()  # in discrete time, the rows that read a control


class Part(NamedTuple):
    """One of the user's functions, as a kernel calls it."""

    fn: Function
    sites: Sites | None
    along: bool  # whether it takes the controls
    sweeping: bool

    def inputs(self, t: Array, x: Variables, u: Variables, p: Params) -> list[Array]:
        return self.fn.inputs(*((t, x, u, p) if self.along else (t, x, p)))


class Reading(NamedTuple):
    """The inputs of a kernel at one point."""

    args: tuple  # (t, x, u, p)
    projections: dict[str, Array]
    span: Array
    inside: Array | None
    duals: Array | None


class Expansion(NamedTuple):
    values: Float[Array, "points outputs"]
    slopes: Float[Array, "points directions outputs"]
    bends: Float[Array, "points directions inputs"]  # the Hessian times each direction


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Kernel:
    """The inputs are the variables in the order of the signature, the time, and a span of time.

    Once breaks are planned, a time inside the point's segment follows. Every jump in time is
    decided there, and with the parameters of the plan, so that a segment is smooth to its ends.
    With kinks, the duals of their corners come last.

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
    # In discrete time. Each rate is then that with which Euler's method takes the model's step.
    dt: Array | None = None
    planned_design: Array | None = None
    widths: Array | None = None  # of the rounded kinks

    def with_parts(self, change: Callable[[Part], Function]) -> "Kernel":
        """With each of the user's functions changed."""
        is_design = tuple(
            leaf is not None
            for leaf in self.params.skeleton[1]
            if leaf is None or isinstance(leaf, Slot)
        )

        def changed(tree: T, along: bool, sweeping: bool, is_limit: bool = False) -> T:
            part = lambda fn: change(
                Part(fn, fn.sites(is_design, self.dt is None, is_limit), along, sweeping)
            )
            return jax.tree.map(part, tree, is_leaf=lambda leaf: isinstance(leaf, Function))

        at_end, *of_rows = self.signature.sweeping
        return replace(
            self,
            dynamics=changed(self.dynamics, True, True),
            integrands=changed(self.integrands, True, True),
            running_cost=changed(self.running_cost, True, True),
            terminal_cost=changed(self.terminal_cost, False, at_end),
            rows=tuple(
                map(partial(changed, is_limit=True), self.rows, self.signature.along, of_rows)
            ),
        )

    @property
    def parts(self) -> list[Part]:
        parts: list[Part] = []
        self.with_parts(lambda part: parts.append(part) or part.fn)  # type: ignore[func-returns-value]
        return parts

    @property
    def rough_parts(self) -> list[tuple[Part, Sites]]:
        return [(part, part.sites) for part in self.parts if part.sites]

    def held_in_time(self, part: Part, inside: Array | None) -> dict[int, Array]:
        if inside is None or self.planned_design is None or not (part.sites and part.sweeping):
            return {}
        params = self.named_params(self.signature.design.unpack(self.planned_design))
        return part.sites.decided(part.sites.breaks[True], part.fn.inputs(inside, params), {})

    def under(
        self, t: Array, inside: Array | None, rounded: bool = False, duals: Array | None = None
    ) -> "Kernel":
        """The kernel at one time, on the side of any break where `inside` lies."""
        widths, done = self.widths if rounded else None, 0
        if inside is None and widths is None:
            return self
        shift = 0.0 if inside is None else nudge(t, inside)

        def decided(part: Part) -> Function:
            nonlocal done
            first, done = done, done + (part.sites.corner_count if part.sites else 0)
            own_widths, own_duals = (
                a[first:done] if a is not None and done > first else None for a in (widths, duals)
            )
            held = self.held_in_time(part, inside)
            return part.fn.under(
                Regime(part.sites, held, own_widths, own_duals, shift * part.sweeping)
            )

        return self.with_parts(decided)

    def gaps(self, inputs: Float[Array, " inputs"]) -> Float[Array, " corners"]:
        """What passes zero at each corner, at one point."""
        args, _, _, inside, _ = self.read(self.unpacked(inputs))
        here = self.under(args[0], inside, rounded=True)
        return jnp.concatenate(
            [
                sites.evaluate(part.inputs(*args), regime.held, regime.widths, None)[1]
                for part, sites in here.rough_parts
                if (regime := part.fn.regime)
            ]
        )

    def named_params(self, design: dict[str, Array]) -> Params:
        return filled(self.params, design)

    def arguments(self, t: Array, x: dict, u: dict, z: dict, design: dict) -> tuple:
        """`(t, x, u, p)` as the user's functions take them."""
        states, controls = self.signature[:2]
        if self.dt is not None:
            # Round-off must not put a step before the time that it is meant for.
            t = t + SAME_TIME * epsilon() * frozen(jnp.abs(t) + self.dt)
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
        if self.dt is None:
            return [*(named[name] for name in states.names), *integrands, running.reshape(())]
        changes = [named[name] - states.named(args[1])[name] for name in states.names]
        return [change / self.dt for change in (*changes, *integrands, running.reshape(()))]

    @property
    def _input_shapes(self) -> Shapes:
        times: Shapes = [()] * (2 + (self.planned_design is not None))
        duals: Shapes = [] if self.widths is None else [self.widths.shape]
        return [shape for layout in self.signature[:5] for shape in layout.shapes] + times + duals

    @property
    def moving_inputs(self) -> int:
        """How many components a direction has."""
        return sum(layout.size for layout in self.signature[:5]) + 2 * self.signature.timed

    def read(self, inputs: list[Array]) -> Reading:
        given = iter(inputs)
        x, u, z, projections, design = (
            {name: next(given) for name in part.names} for part in self.signature[:5]
        )
        args, span = self.arguments(next(given), x, u, z, design), next(given)
        inside = None if self.planned_design is None else next(given)
        return Reading(args, projections, span, inside, next(given, None))

    def unpacked(self, inputs: Array) -> list[Array]:
        return _unpacked(inputs, self._input_shapes)

    @property
    def _output_shapes(self) -> Shapes:
        integrals = [fn.result.shape for fn in self.integrands]
        return [*self.signature.states.shapes, *integrals, (), *self.signature.rows]

    def _outputs(
        self, active: list[Array], inputs: list[Array], bends: bool = False
    ) -> list[Array]:
        (t, *_), _, _, inside, duals = self.read(inputs)
        # A dual has no forward derivative, which a differentiated equation takes.
        bends = bends and not any(isinstance(row, Equation) and row.order for row in self.rows)
        here = self.under(t, inside, True, duals if bends else None)

        def call(fn: Row, with_controls: bool, active: Array) -> Array:
            def at(inputs: list[Array]) -> Array:
                t, x, u, p = self.read(inputs)[0]
                return fn(*((t, x, u, p) if with_controls else (t, x, p)))

            return only_where(active, at, inputs)

        def flow(inputs: list[Array]) -> list[Array]:
            args, projections, span, *_ = self.read(inputs)
            return [span * rate for rate in here.rates(args, projections)]

        *rates, cost = only_where(active[0], flow, inputs)
        if here.terminal_cost is not None:
            cost = cost + call(here.terminal_cost, False, active[1]).reshape(())
        rows = map(call, here.rows, self.signature.along, active[2:])
        return [*rates, cost, *map(jnp.broadcast_to, rows, self.signature.rows)]

    def _expansion(
        self, active: list[Array], inputs: list[Array], prices: list[Array], direction: list[Array]
    ) -> tuple[list[Array], ...]:
        moving, fixed = inputs[: len(direction)], inputs[len(direction) :]

        def first_order(moving: list[Array]) -> tuple[list[Array], list[Array]]:
            values, pull = jax.vjp(
                lambda moving: self._outputs(active, moving + fixed, True), moving
            )
            return values, pull(prices)[0]

        (values, _), (slopes, bends) = jax.jvp(first_order, (moving,), (direction,))
        return values, slopes, bends

    def values(
        self, active: Bool[Array, "points flags"], inputs: Float[Array, "points inputs"]
    ) -> Float[Array, "points outputs"]:
        if is_eager():
            return self.slopes(active, inputs, np.zeros((len(inputs), self.moving_inputs)))[0]
        return _traced_values(self, active, inputs)

    def slopes(self, active: Array, inputs: Array, direction: Array) -> tuple[Array, Array]:
        """The values, and their derivative along one direction at each point."""
        prices = np.zeros((len(inputs), sum(map(prod, self._output_shapes))))
        values, slopes, _ = self.expansion(active, inputs, prices, direction[:, None])
        return values, slopes[:, 0]

    def expansion(
        self,
        active: Bool[Array, "points flags"],
        inputs: Float[Array, "points inputs"],
        prices: Float[Array, "points outputs"],
        directions: Float[Array, "points directions inputs"],
    ) -> Expansion:
        """Unless the kernel is `timed`, a direction leaves out the time and the span."""
        ins, outs = self._input_shapes, self._output_shapes
        flags: Shapes = [()] * active.shape[1]
        moving = sum(len(layout.names) for layout in self.signature[:5]) + 2 * self.signature.timed
        shapes = flags, ins, outs, ins[:moving]
        if is_eager():
            way = _coloured if directions.shape[1] >= _MANY_DIRECTIONS else _in_blocks
            return way(self, shapes, active, inputs, prices, directions)
        named = map(_unpacked, (inputs, prices, directions), shapes[1:])
        return _traced_expansion(self, list(active.T), *named)


def _unpacked(flat: Array, shapes: Shapes) -> list[Array]:
    parts = zip(split(flat, list(map(prod, shapes))), shapes, strict=True)
    return [part.reshape(flat.shape[:-1] + shape) for part, shape in parts]


def _packed(parts: list[Array], leading: int) -> Array:
    flat = [part.reshape(*part.shape[:leading], prod(part.shape[leading:])) for part in parts]
    return xp.concatenate(flat, axis=-1)


# A solver calls these from many places and for every phase, and so traces each shape only once.
@compiled(kernel=True)
def _traced_values(kernel: Kernel, active: Array, inputs: Array) -> Array:
    named = _unpacked(inputs, kernel._input_shapes)
    return _packed(shared(jax.vmap(kernel._outputs), list(active.T), named), 1)


@compiled(kernel=True)
def _traced_expansion(kernel: Kernel, *named: list[Array]) -> Expansion:
    at_point = jax.vmap(kernel._expansion, (None, None, None, 0), (None, 0, 0))
    return Expansion(*map(_packed, shared(jax.vmap(at_point), *named), (1, 2, 2)))


@compiled(kernel=True)
def point_kernel(kernel: Kernel, *block: list[Array]) -> tuple[list[Array], ...]:
    """Its arguments come by name, since each slice of one array would need compiling."""
    return jax.vmap(partial(Kernel._expansion, kernel))(*block)


def _in_blocks(kernel: Kernel, shapes: tuple[Shapes, ...], *arrays: Array) -> Expansion:
    points, directions = arrays[-1].shape[:2]
    pairs = points * directions
    size = min(max(BLOCK, _PAIRS_PER_INPUT * len(shapes[-1])), _LARGEST_BLOCK)
    # The last block is filled with copies of the last pair, at which the model is defined.
    pair = np.minimum(np.arange(-(-pairs // size) * size), pairs - 1)
    point, (active, *numbers) = pair // directions, arrays
    numbers[-1] = numbers[-1].reshape(pairs, -1)
    # With the pairs last, each column is in one piece, and is not copied again.
    flat = [np.take(active.T.astype(bool), point, axis=1)]
    flat += [
        np.take(a.T.astype(real()), k, 1)
        for a, k in zip(numbers, (point, point, pair), strict=True)
    ]
    named = [_unpacked(array.T, each) for array, each in zip(flat, shapes, strict=True)]
    block = lambda start: ([part[start : start + size] for part in each] for each in named)
    with on_the_cpu():
        blocks = [point_kernel(kernel, *block(start)) for start in range(0, pairs, size)]
    stacked = lambda parts: np.concatenate([np.asarray(part).reshape(size, -1).T for part in parts])
    values, slopes, bends = (
        np.hstack(list(map(stacked, each))).T[:pairs] for each in zip(*blocks, strict=True)
    )
    by_point = lambda array: np.ascontiguousarray(array).reshape(points, directions, -1)
    return Expansion(values[::directions].copy(), by_point(slopes), by_point(bends))


@lru_cache(KEPT_KERNELS)
def _sparsity(structure: jax.tree_util.PyTreeDef, *sizes: int) -> Sparsity:
    return Sparsity(*sizes)


def _gradient(kernel: Kernel, active: Array, inputs: Array, prices: Array) -> Array:
    outputs = lambda inputs: _packed(kernel._outputs(list(active), kernel.unpacked(inputs)), 0)
    return jax.vjp(outputs, inputs)[1](prices)[0]


def _coloured(kernel: Kernel, shapes: tuple[Shapes, ...], *arrays: Array) -> Expansion:
    """The slopes and the bends are the results of one sparse function."""
    active, inputs, prices, directions = map(np.asarray, arrays)
    (count, moving), outputs = directions.shape[1:], prices.shape[1]

    def along(points: np.ndarray | slice, seeds: np.ndarray | None) -> np.ndarray:
        ways = directions[points] if seeds is None else seeds @ directions[points]
        found = _in_blocks(kernel, shapes, active[points], inputs[points], prices[points], ways)
        return np.concatenate(found[1:], axis=-1)

    def in_reverse(output: int) -> np.ndarray:
        unit = np.broadcast_to(np.eye(1, outputs, output, real()), prices.shape)
        gradient = pointwise(_gradient, kernel, active.astype(bool), as_real(inputs), unit)
        return (directions @ np.asarray(gradient)[:, :moving, None])[..., 0]

    sparsity = _sparsity(jax.tree.structure(kernel), count, outputs + moving, outputs)
    found = sparsity.derivatives(along, in_reverse)
    return Expansion(kernel.values(active, inputs), found[..., :outputs], found[..., outputs:])


def pointwise(fn: Callable[..., T], common: object, *arrays: Array) -> T:
    """`fn(common, *rows)` for the rows of some arrays; in an eager call, a block at a time."""
    if not is_eager():
        return _mapped(fn, common, *arrays)
    count = len(arrays[0])
    rows = np.minimum(np.arange(-(-count // BLOCK) * BLOCK), count - 1).reshape(-1, BLOCK)
    with on_the_cpu():
        blocks = [_mapped(fn, common, *(array[block] for array in arrays)) for block in rows]
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *blocks)


@compiled(static=(0,), kernel=True)
def _mapped(fn: Callable[..., T], common: object, *arrays: Array) -> T:
    return jax.vmap(partial(fn, common))(*arrays)
