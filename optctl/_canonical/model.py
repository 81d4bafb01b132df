"""A problem as flat functions of scaled variables on unit time, to be minimised."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optctl._canonical.spec import STOP, Spec
from optctl._numerics.arrays import Array, Boxed, join, only_where, split
from optctl._numerics.curve import interval_of
from optctl._problem.function import Function


@dataclass(frozen=True)
class Slot:
    """The place of a design parameter in `params`."""

    name: str


class Point(NamedTuple):
    """A value of unit time. The phase tells the two sides of a knot apart."""

    tau: Array
    phase: Array


class Limits(NamedTuple):
    """The lower and upper limits of every column, each (2, columns), and infinite for none."""

    first: Array
    along: Array
    last: Array  # these hold at the unit time `Model.when`


# No equinox module: its checks and wrapped methods would double the host time of a solve.
@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Model:
    """Unit time runs through one or more phases, in each of which real time is linear in it.

    The knots between phases are the times of the `At` constraints, and are always mesh points.
    """

    spec: Spec = field(metadata={"static": True})
    dynamics: Function
    running_cost: Function | None
    terminal_cost: Function | None
    integrands: tuple[Function, ...]
    row_functions: tuple[Function, ...]
    params: Boxed
    t0: Array
    duration: Array  # read only when it is fixed
    stops: Array  # the times of the inner knots
    direction: Array  # of the stopping condition
    limits: Limits  # in the user's units
    when: Array
    knots: Array
    scale: Array  # of each column
    cost_scale: Array  # negative for a maximum
    affine: Array  # whether each control acts linearly
    smoothing: Array  # a factor on the price of a ringing control

    def rescaled(self, scale: Array, cost_scale: Array, affine: Array) -> "Model":
        return replace(self, scale=scale, cost_scale=cost_scale, affine=affine)

    def elapsed(self, theta: Array) -> Array:
        """The time from the start to each knot."""
        index = self.spec.design.size
        free = self.spec.free_time
        duration = theta[index] * self.scale[self.spec.theta][index] if free else self.duration
        return join([0.0, self.stops - self.t0, duration])

    def locate(self, tau: Array, inside: Array | None = None) -> Point:
        """The point at `tau`, in the phase that holds `inside`."""
        if len(self.knots) == 2:
            return Point(tau, jnp.zeros(jnp.shape(tau), int))
        phase = interval_of(self.knots, tau if inside is None else inside)
        return Point(tau, jnp.broadcast_to(phase, jnp.shape(tau)))

    def clock(self, point: Point, theta: Array) -> tuple[Array, Array]:
        """Real time, and its rate by unit time."""
        elapsed = self.elapsed(theta)
        if len(self.knots) == 2:
            return self.t0 + point.tau * elapsed[1], elapsed[1]
        widths = jnp.diff(self.knots)
        pace = (jnp.diff(elapsed) / jnp.where(widths > 0, widths, 1))[point.phase]
        return self.t0 + (elapsed[point.phase] + pace * (point.tau - self.knots[point.phase])), pace

    def named_params(self, theta: Array) -> dict[str, Any]:
        spec = self.spec
        design = spec.design.unpack(theta * self.scale[spec.theta])
        fill = lambda leaf: design[leaf.name] if isinstance(leaf, Slot) else leaf
        return jax.tree.map(fill, self.params.open())

    def applied(self, point: Point, u: Array) -> Array:
        """The control that acts, which a method may override."""
        return u

    def arguments(self, point: Point, x: Array, u: Array, theta: Array) -> tuple:
        """`(t, x, u, p)` as the user's functions take them."""
        spec = self.spec
        return (
            self.clock(point, theta)[0],
            spec.states.unpack(x * self.scale[spec.x]),
            spec.controls.unpack(self.applied(point, u) * self.scale[spec.u]),
            self.named_params(theta),
        )

    def flow(self, point: Point, x: Array, u: Array, theta: Array) -> Array:
        """The rates by unit time of `x` and then of the cost."""
        args = self.arguments(point, x, u, theta)
        rates = self.spec.states.named(self.dynamics(*args))
        parts = [rates[name] for name in self.spec.states.names]
        parts += [integrand(*args) for integrand in self.integrands]
        parts.append(0.0 if self.running_cost is None else self.running_cost(*args))
        scale = join([self.scale[self.spec.x], self.cost_scale])
        return join(parts) * (self.clock(point, theta)[1] / scale)

    def hamiltonian(self, point: Point, x: Array, u: Array, theta: Array, costate: Array) -> Array:
        """The running cost plus the costate times the dynamics, in the user's units."""
        flow, pace = self.flow(point, x, u, theta), self.clock(point, theta)[1]
        return (jnp.sum(costate * flow[:-1]) + flow[-1]) * self.cost_scale / pace

    def end_cost(self, point: Point, x: Array, theta: Array) -> Array:
        if self.terminal_cost is None:
            return jnp.zeros(())
        t, named, _, p = self.arguments(point, x, jnp.zeros(self.spec.m), theta)
        return self.terminal_cost(t, named, p).reshape(()) / self.cost_scale

    def rows(self, point: Point, x: Array, u: Array, theta: Array, always: bool = False) -> Array:
        """The constraint functions. Unless `always`, each is zero at times when it has no limit."""
        spec, kinds = self.spec, dict(self.spec.constraints)
        parts = []
        for name, fn in zip(spec.rows.names, self.row_functions, strict=True):

            def row(*variables: Array, fn: Function = fn, name: str = name) -> Array:
                t, x, u, p = self.arguments(point, *variables)
                return fn(t, x, u, p) if kinds.get(name) == "Path" else fn(t, x, p)

            if name == STOP or always:
                parts.append(row(x, u, theta))
            elif kinds[name] == "Path":
                parts.append(only_where((point.tau > 0) | spec.free_start, row, x, u, theta))
            else:
                due = point.tau == self.when[spec.span(name).start]
                parts.append(only_where(due, row, x, u, theta))
        return join(parts) / self.scale[spec.g]

    def stop_value(self, point: Point, x: Array, theta: Array) -> Array:
        t, named, _, p = self.arguments(point, x, jnp.zeros(self.spec.m), theta)
        return self.row_functions[-1](t, named, p).reshape(()) / self.scale[-1]

    def path_terms(self, points: Point, weights: Array, x: Array, u: Array, theta: Array) -> Array:
        """What depends on the whole path at once, from quadrature points that end at its end.

        The first term adds to the cost, and the others to the columns at the end.
        """
        return jnp.zeros(1 + self.spec.columns)

    @property
    def bounds(self) -> Limits:
        """The limits in scaled units. An infinite one has no derivative."""

        def scaled(limit: Array) -> Array:
            there = jnp.isfinite(limit)
            return jnp.where(
                there, jnp.where(there, limit, 0) / self.scale, jax.lax.stop_gradient(limit)
            )

        return Limits(*map(scaled, self.limits))

    def split(self, variables: Array) -> tuple[Array, Array, Array]:
        x, u, theta = split(variables, (self.spec.n, self.spec.m, self.spec.p))
        return x, u, theta

    def is_valid(self) -> Array:
        """The checks on numbers that could not be made while they were traced."""
        limits = jnp.stack(self.limits)
        ordered = jnp.all(limits[::2, 0] <= limits[1, 1]) & jnp.all(limits[::2, 1] >= limits[1, 0])
        in_time = jnp.all(self.stops >= self.t0)
        if not self.spec.free_time:
            in_time &= jnp.all(self.stops - self.t0 <= self.duration)
        return ordered & jnp.all(limits[:, 0] <= limits[:, 1]) & in_time & (self.duration > 0)


def cost_size(cost: Array) -> Array:
    """What an error in the scaled cost is relative to: the cost, within 1e-6 and 1 of its scale."""
    return jnp.clip(jnp.abs(cost), 1e-6, 1.0)
