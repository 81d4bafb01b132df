"""A problem as flat functions of scaled variables on unit time, to be minimised."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from optctl._engine.arrays import (
    Array,
    epsilon,
    frozen,
    join,
    largest,
    only_where,
    real,
    split,
    stored,
    xp,
)
from optctl._engine.trees import Params
from optctl._model.kernel import Kernel, Placeholder, Roughness, Row
from optctl._model.segments import Point, Segments
from optctl._model.spec import Spec
from optctl._model.terms.holds import Sampling
from optctl._model.terms.prices import Prices
from optctl._model.terms.timed import TimedCost

# With the thrust exactly off, its direction would drop out of the Hamiltonian, and with it the
# switching function that says when to light it again. So a pinned control stays this far inside.
_INSET = 1e-12
SHORTEST = 1e-6  # of its guess: the least that a free duration may fall to, at first
_CLUSTER = 3  # a pulse has at least two marks on each side
_WHOLE = 1e-3  # of a step, by which a traced horizon may differ from its count of steps
# A cost nearer to zero than this share of its scale is judged as if it were that large.
LEAST_COST = 1e-6
_WORTH_FACTOR, _LEAST_WORTH = 10.0, 1e-3  # a path at rest shows no worth, and must still converge


class Limits(NamedTuple):
    """The lower and upper limits of every column, and infinite for none."""

    first: Float[Array, "2 columns"]
    along: Float[Array, "2 columns"]
    last: Float[Array, "2 columns"]  # these hold at the unit time `PhaseModel.when`


class Defaults(NamedTuple):
    """The guess that the statement implies, in the user's units."""

    x: Float[Array, "2 states"]  # at the start and at the end
    u: Float[Array, " m"]
    design: Float[Array, " design"]
    tf: Array


class Marks(NamedTuple):
    """Clock times round the narrow features of a smooth model, in the place of breaks."""

    pulses: Float[Array, " pulses"]
    steps: Float[Array, " steps"]

    @classmethod
    def none(cls) -> "Marks":
        return cls(*np.zeros((2, 0), real()))


def hides_a_feature(edges: Array, marks: Array) -> Array:
    """Whether an interval between these times has so many marks that it misses their cause."""
    if len(marks) < _CLUSTER:
        return np.asarray(False)
    interval = xp.searchsorted(edges, xp.sort(marks))
    is_inside = (interval > 0) & (interval < len(edges))
    return xp.any(
        (interval[_CLUSTER - 1 :] == interval[: 1 - _CLUSTER]) & is_inside[_CLUSTER - 1 :]
    )


class Scales(NamedTuple):
    """What a start teaches about a model."""

    columns: Float[Array, " columns"]
    origin: Float[Array, " columns"]
    cost: Array  # negative for a maximum
    affine: Bool[Array, " m"]  # whether each control acts linearly
    guard: Float[Array, " 2"]  # the limits that keep the stopping condition on its first side
    kinks: Float[Array, " kinks"]  # the range of what passes each
    shortest: Array  # a free duration stays above this, since at zero its phase would vanish


# No equinox module: its checks and wrapped methods would double the host time of a solve.
@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class PhaseModel:
    """The default method takes many points at once, through `outputs`.

    The methods that integrate step by step call `flow`, `rows` and `end_cost` at one point.
    """

    spec: Spec = field(metadata={"static": True})
    kernel: Kernel
    segments: Segments
    defaults: Defaults
    direction: Array  # of the stopping condition
    limits: Limits  # in the user's units
    times: Float[Array, " columns"]  # of the `At` constraints, and infinite for other columns
    when: Float[Array, " columns"]
    # A column's value in the user's units is its origin, plus its scale times its scaled value.
    scale: Float[Array, " columns"]
    origin: Float[Array, " columns"]
    cost_scale: Array
    affine: Bool[Array, " m"]
    stated_scales: Float[Array, " columns+1"]  # by the user, with the cost last; zero for none
    smoothing: Array  # a factor on the price of a ringing control
    timed_cost: TimedCost | None
    breaks: Float[Array, " breaks"]  # those that the user declares
    marks: Marks
    kink_sizes: Float[Array, " kinks"]
    sampling: Sampling | None = field(default=None, kw_only=True)
    prices: Prices | None = field(default=None, kw_only=True)  # in the user's units
    weight: Array | None = field(default=None, kw_only=True)  # of its cost, in an ensemble
    # In a tick, the start has already happened, and no limit holds there. Within the first
    # interval the limits give way by this much, in the user's units.
    excused: Float[Array, "2 columns"] | None = field(default=None, kw_only=True)
    least_scale: Float[Array, " columns+1"] | None = field(default=None, kw_only=True)
    # Spans of unit time round a jump of a control, in whose intervals the controls are constant.
    steady: Float[Array, " starts_and_ends"] | None = field(default=None, kw_only=True)
    # -1 or 1 where the limits of a control close on its lower or upper bound, and else 0.
    arcs: Float[Array, "segments m"] | None = field(default=None, kw_only=True)
    # Whether recursions over the mesh take logarithmic depth.
    parallel: bool = field(default=False, kw_only=True, metadata={"static": True})
    softness: Array | None = field(default=None, kw_only=True)  # while its kinks are rounded
    duals: Float[Array, "points kinks"] | None = field(default=None, kw_only=True)

    @property
    def steered_columns(self) -> np.ndarray:
        """The rows that hold at the start of each step, since they read its control."""
        names = [self.spec.own_rows[index] for index in self.kernel.signature.steered]
        return self.spec.is_among(names)

    @property
    def is_built_in(self) -> np.ndarray:
        """The rows that read no function of the user's. They come scaled, and have no origin."""
        each = zip(self.spec.own_rows, self.kernel.rows, strict=True)
        return self.spec.is_among([name for name, row in each if isinstance(row, Placeholder)])

    @property
    def limits_the_state(self) -> np.ndarray:
        """The columns with the user's hard limits along the path, which no step's control sets."""
        spec = self.spec
        is_held = np.isin(np.arange(spec.columns), spec.path_columns)
        return is_held & ~(spec.is_among(spec.equations) | spec.is_soft | self.steered_columns)

    @property
    def scaled_prices(self) -> Prices:
        assert self.prices is not None
        return self.prices.in_scales(self.scale, self.cost_scale)

    @property
    def prices_moves(self) -> bool:
        return self.sampling is not None and self.sampling.move_cost is not None

    @property
    def move_prices(self) -> Float[Array, " m"]:
        """Scaled."""
        assert self.sampling is not None and self.sampling.move_cost is not None
        return self.sampling.move_cost * self.scale[self.spec.u] ** 2 / xp.abs(self.cost_scale)

    @property
    def has_charges(self) -> bool:
        return self.prices is not None or self.prices_moves

    def scaled(self, scales: Scales) -> Self:
        limits = self.limits
        if self.spec.until:
            along = xp.concatenate([limits.along[:, :-1], scales.guard[:, None]], axis=1)
            limits = limits._replace(along=along)
        if self.spec.free_time:
            least = xp.where(
                np.arange(self.spec.columns) == self.spec.duration, scales.shortest, -np.inf
            )
            limits = limits._replace(
                first=xp.stack([xp.maximum(limits.first[0], least), limits.first[1]])
            )
        cost = scales.cost if self.weight is None else scales.cost / self.weight
        changes = {"scale": scales.columns, "cost_scale": cost, "affine": scales.affine}
        changes |= {"origin": scales.origin, "kink_sizes": scales.kinks}
        return replace(self, limits=limits, **changes)  # type: ignore[arg-type]

    @property
    def whole_scale(self) -> Array:
        """Of the cost that its own is a part of. Its multipliers are derivatives of that."""
        return self.cost_scale if self.weight is None else self.cost_scale * self.weight

    def unscaled(self) -> Self:
        return replace(self, scale=self.scale**0, origin=0 * self.origin)

    def in_units(self, scaled: Array, columns: slice) -> Array:
        return self.origin[columns] + scaled * self.scale[columns]

    def in_scales(self, values: Array, columns: slice = slice(None)) -> Array:
        """An infinite value stays as it is, and has no derivative."""
        there = xp.isfinite(values)
        scaled = (xp.where(there, values, 0) - self.origin[columns]) / self.scale[columns]
        return xp.where(there, scaled, frozen(values))

    @property
    def rounding(self) -> Array:
        """The least change of a scaled variable or of unit time that the user's functions see."""
        size, clock = self.spec.variables, self.segments.t0 / self.usual_duration
        return frozen(epsilon() * largest(join([1.0, clock, (self.origin / self.scale)[:size]])))

    @property
    def roughness(self) -> Roughness:
        return self.kernel.signature.roughness

    def rounded(self, softness: Array, duals: Array) -> Self:
        """With each kink rounded over this share of its range."""
        if not self.roughness.kinks:
            return self
        kernel = replace(self.kernel, widths=softness * self.kink_sizes)
        return replace(self, kernel=kernel, softness=softness, duals=duals)

    def with_free_knots(self, knots: Array, ranges: Float[Array, "2 switches"]) -> Self:
        """With a switch in theta for each inner knot: the share of the duration that it lies at."""
        count, free = ranges.shape[1], np.array([[-np.inf], [np.inf]])
        widened, kernel = partial(self.spec.with_switch_columns, count), self.kernel
        signature = kernel.signature._replace(timed=kernel.signature.timed or count > 0)
        return replace(
            self,
            spec=replace(self.spec, switches=count),
            kernel=replace(kernel, signature=signature),
            segments=self.segments._replace(knots=knots),
            limits=Limits(*map(widened, self.limits, (ranges, free, free))),
            times=widened(self.times, np.inf),
            when=widened(self.when, 1),
            scale=widened(self.scale, 1),
            origin=stored(widened(self.origin, 0)),  # see `scales_of`
            stated_scales=widened(self.stated_scales, 1),
        )

    def duration(self, theta: Array) -> Array:
        spec = self.spec
        if not spec.free_time:
            return self.segments.duration
        return theta[..., spec.duration - spec.theta.start] * self.scale[spec.duration]

    @property
    def usual_duration(self) -> Array:
        return self.scale[self.spec.duration] if self.spec.free_time else self.segments.duration

    def usual_pace(self, points: Point) -> Array:
        """Real time per unit time; or if theta can change that, what its row is measured by."""
        return self.usual_duration if self.spec.p else self.clock(points, xp.zeros(0))[1]

    def start_shift(self, theta: Array) -> Array:
        return theta[self.spec.design.size] * self.scale[self.spec.duration - 1]

    def start_time(self, theta: Array) -> Array:
        return self.segments.t0 + self.start_shift(theta) if self.spec.free_t0 else self.segments.t0

    def locate(self, tau: Array, inside: Array | None = None) -> Point:
        return self.segments.locate(tau, inside)

    def clock(self, point: Point, theta: Array) -> tuple[Array, Array]:
        """Real time, and its rate by unit time."""
        if self.segments.schedule is not None:
            return self.segments.scheduled(point, self.in_units(theta, self.spec.theta))
        switches = theta[len(theta) - self.spec.switches :]
        segments = self.segments._replace(t0=self.start_time(theta))
        return segments.clock(point, self.duration(theta), switches)

    def named_params(self, theta: Array) -> Params:
        spec = self.spec
        return self.kernel.named_params(spec.design.unpack(self.in_units(theta, spec.theta)))

    def applied(self, point: Point, u: Array) -> Array:
        """The control that acts: a segment may hold it on a bound."""
        if self.segments.pins is None:
            return u
        pins = xp.asarray(self.segments.pins)[point.segment]
        lo, hi = (xp.where(pins == 0, 0, bound) for bound in self.bounds.along[:, self.spec.u])
        return xp.where(pins == 0, u, lo + (hi - lo) * (0.5 + (0.5 - _INSET) * pins))

    def _projections(self, u: Array) -> dict[str, Array]:
        spec = self.spec
        return spec.projections.unpack(self.in_units(u, spec.u)[spec.z.stop :])

    def arguments(self, point: Point, x: Array, u: Array, theta: Array) -> tuple:
        """`(t, x, u, p)` as the user's functions take them."""
        spec = self.spec
        u = self.in_units(self.applied(point, u), spec.u)
        return self.kernel.arguments(
            self.clock(point, theta)[0],
            spec.states.named(spec.states.unpack(self.in_units(x, spec.x))),
            spec.controls.named(spec.controls.unpack(u)),
            spec.algebraic.unpack(u[spec.z]),
            spec.design.unpack(self.in_units(theta, spec.theta)),
        )

    def _kernel_at(self, point: Point, theta: Array) -> Kernel:
        if self.segments.schedule is None:
            return self.kernel
        return self.kernel.under(self.clock(point, theta)[0], self.segments.inside(point))

    def flow(self, point: Point, x: Array, u: Array, theta: Array) -> Array:
        """The rates by unit time of `x` and then of the cost."""
        kernel = self._kernel_at(point, theta)
        rates = kernel.rates(self.arguments(point, x, u, theta), self._projections(u))
        scale = join([self.scale[self.spec.x], self.cost_scale])
        return join(rates) * (self.clock(point, theta)[1] / scale)

    def hamiltonian(self, point: Point, x: Array, u: Array, theta: Array, costate: Array) -> Array:
        """The running cost plus the costate times the dynamics, in the user's units."""
        flow, pace = self.flow(point, x, u, theta), self.clock(point, theta)[1]
        return (jnp.sum(costate * flow[:-1]) + flow[-1]) * self.cost_scale / pace

    def _without_controls(self, point: Point, x: Array, theta: Array, u: Array | None) -> tuple:
        """`u` matters only for the algebraic variables in it."""
        t, named, _, p = self.arguments(point, x, jnp.zeros(self.spec.m) if u is None else u, theta)
        return t, named, p

    def end_cost(self, point: Point, x: Array, theta: Array, u: Array | None = None) -> Array:
        if self.kernel.terminal_cost is None:
            return jnp.zeros(())
        t, named, p = self._without_controls(point, x, theta, u)
        return self.kernel.terminal_cost(t, named, p).reshape(()) / self.cost_scale

    def rows(self, point: Point, x: Array, u: Array, theta: Array, always: bool = False) -> Array:
        """The constraint functions. Unless `always`, each is zero at times when it has no limit."""
        spec, kinds, shapes = self.spec, self.spec.kinds, dict(self.spec.rows.items())
        parts: list[Array] = [np.zeros(spec.links.size)]
        for name, fn in zip(spec.own_rows, self._kernel_at(point, theta).rows, strict=True):

            def row(*variables: Array, fn: Row = fn, name: str = name) -> Array:
                t, x, u, p = self.arguments(point, *variables)
                args = (t, x, u, p) if kinds.get(name) == "Path" else (t, x, p)
                return jnp.broadcast_to(fn(*args), shapes[name])

            if name not in kinds or always:
                parts.append(row(x, u, theta))
            elif kinds[name] == "Path":
                parts.append(only_where((point.tau > 0) | spec.free_start, row, x, u, theta))
            else:
                due = jnp.any(point.tau == self.when[spec.span(name)])
                parts.append(only_where(due, row, x, u, theta))
        return (join(parts) - self.origin[spec.g]) / self.scale[spec.g]

    def stop_value(self, point: Point, x: Array, theta: Array, u: Array | None = None) -> Array:
        args = self._without_controls(point, x, theta, u)
        return self.kernel.rows[-1](*args).reshape(()) / self.scale[-1]

    def path_terms(self, points: Point, weights: Array, x: Array, u: Array, theta: Array) -> Array:
        """What depends on the whole path at once, from quadrature points that end at its end.

        The first term adds to the cost, and the others to the columns at the end.
        """
        return np.zeros(1 + self.spec.columns)

    @property
    def bounds(self) -> Limits:
        """The limits in scaled units."""
        return Limits(*map(self.in_scales, self.limits))

    def split(self, variables: Array) -> tuple[Array, Array, Array]:
        x, u, theta = split(variables, (self.spec.n, self.spec.m, self.spec.p))
        return x, u, theta

    def is_valid(self) -> Array:
        """The checks on numbers that could not be made while they were traced."""
        limits, (t0, duration, stops, *_) = xp.stack(self.limits), self.segments
        ends = limits[::2] if self.excused is None else limits[2:]
        ordered = xp.all(ends[:, 0] <= limits[1, 1]) & xp.all(ends[:, 1] >= limits[1, 0])
        if self.has_charges:
            prices = join(
                [*(self.prices or ()), *([self.move_prices] if self.prices_moves else ())]
            )
            ordered = ordered & xp.all((prices >= 0) & (prices < np.inf))
        fixed = stops if self.timed_cost is None else join([stops, self.timed_cost.times])
        in_time = xp.all(fixed >= t0) & (self.spec.free_time | xp.all(fixed - t0 <= duration))
        in_time = in_time | self.spec.free_t0
        if self.spec.steps:
            in_time = xp.abs(self.defaults.tf - t0 - duration) < _WHOLE * duration / self.spec.steps
        return ordered & xp.all(limits[:, 0] <= limits[:, 1]) & in_time & (duration > 0)


def cost_size(cost: Array, worth: Array | float = 1.0) -> Array:
    """What an error in the scaled cost is relative to: the cost, unless that is largely a constant.

    So it is no more than its scale, nor far more than the `worth` of the path's moves.
    """
    most = xp.clip(_WORTH_FACTOR * worth, _LEAST_WORTH, 1.0)
    return xp.minimum(xp.maximum(xp.abs(cost), LEAST_COST), most)


def worth_of_moves(x: Array, costates: Array, spent: Array, widths: Array) -> Array:
    """A size of the cost that no constant in it changes, from the states at the edges of a mesh."""
    uneven = spent - widths * xp.sum(spent) / xp.sum(widths)
    return xp.sum(xp.abs(costates * xp.diff(x, axis=0))) + xp.sum(xp.abs(uneven))
