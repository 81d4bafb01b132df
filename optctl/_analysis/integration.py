"""Integrating one phase under given controls, with diffrax."""

import abc
from typing import NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
from diffrax import AbstractSolver
from jax.typing import ArrayLike
from jaxtyping import PyTree

from optctl._analysis import ends
from optctl._analysis.consistent import with_algebraic
from optctl._display import Displayed, shown
from optctl._engine.arrays import Array, as_real, epsilon, join
from optctl._engine.compiling import compiled
from optctl._engine.trees import Boxed, Variables
from optctl._model.charges import Seen
from optctl._model.kernel import nudge
from optctl._model.phase import PhaseModel
from optctl._model.segments import Point
from optctl._model.spec import TIMED
from optctl._model.trajectory import Start, Trajectory
from optctl._numerics.curve import Curve, spread
from optctl._problem.layout import Layout
from optctl._solution.solution import Solution
from optctl._transcription.terms import timed

# A stopping condition is awaited for this many times its guessed duration.
PATIENCE = 20


class Simulation(Displayed, eqx.Module):
    """What `simulate` returns. `simulation[name]` is one phase, or one member of an ensemble.

    Attributes:
        cost: The cost of the path, or NaN without `success`.
        tf: The final time, or as far as it got.
        success: Whether the integration reached its end.

    Example:
        ```python
        path: oc.Simulation = oc.simulate(oc.examples.brachistochrone.problem)
        print(path.x(jnp.linspace(0, path.tf, 5))["v"])
        ```
    """

    cost: Array
    tf: Array
    success: Array

    @abc.abstractmethod
    def x(self, t: ArrayLike) -> Variables:
        """The state at a time or an array of times; NaN outside the path."""

    def __getitem__(self, name: str) -> "Simulation":
        raise KeyError(f"There is no phase {name!r}: only a MultiPhase has phases.")

    def _summary(self) -> dict[str, str]:
        return {name: shown(getattr(self, name)) for name in ("success", "cost", "tf")}


class SimulatedPhase(Simulation):
    _dense: diffrax.DenseInterpolation
    _clock: Array  # the start, and the time that one unit stands for
    _knots: Array | None  # their real and unit times, if there are breaks
    _frame: Array  # the origin and the scale of each state
    _states: Layout = eqx.field(static=True)  # with the algebraic variables
    _plant: "_Plant | None"  # which gives those, if there are any

    def x(self, t: ArrayLike) -> Variables:
        return self._states.tree(self._states.unpack(self._flat(t)))

    def _flat(self, t: ArrayLike) -> Array:
        return _states_at(self, as_real(t))


@compiled(level=0)
def _states_at(simulation: SimulatedPhase, time: Array) -> Array:
    start, unit = simulation._clock
    tau, end = (time.ravel() - start) / unit, (simulation.tf - start) / unit
    if simulation._knots is not None:
        # The same number, with the derivative of a break that moves.
        warped = jnp.interp(time.ravel(), *simulation._knots)
        tau = jnp.where((tau > 0) & (tau < end), warped, tau)
    near = jnp.where(tau < 0, 0, jnp.where(tau > end, jax.lax.stop_gradient(end), tau))
    y = jax.vmap(simulation._dense.evaluate)(near)[:, :-1]
    x = simulation._frame[0] + y * simulation._frame[1]
    if (plant := simulation._plant) is not None:
        spec = plant.model.spec
        z = plant.model.in_units(jax.vmap(plant.inputs)(near, y), spec.u)[:, spec.z]
        x = jnp.concatenate([x[:, : spec.states.size], z], axis=1)
    return jnp.where(jnp.abs(tau - near)[:, None] <= 1e-3 * end, x, jnp.nan).reshape(
        *time.shape, -1
    )


class Law(eqx.Module):
    """A control as a function of time and state, which `simulate` takes in place of a program."""

    nominal: eqx.AbstractVar[Solution]

    @abc.abstractmethod
    def __call__(self, t: ArrayLike, x: Variables) -> Variables: ...

    @abc.abstractmethod
    def __getitem__(self, name: str) -> "Law": ...


def _control(given: PyTree, model: PhaseModel, point: Point, t: Array, x: Array) -> Array:
    spec, (t0, duration, *_), inside = model.spec, model.segments, model.segments.inside(point)
    inside = t + duration / spec.steps / 2 if spec.steps else inside
    t = t if inside is None else t + nudge(t, inside)
    if isinstance(given, Law):
        return spec.controls.pack(given(t, spec.states.unpack(x)))

    def value(name: str, shape: tuple[int, ...]) -> Array:
        entry, time, share = given[name], t, point.tau
        if isinstance(entry, Curve):
            return entry(inside if spec.steps and inside is not None else t).reshape(shape)
        if model.sampling and inside is not None:
            sampling, column = model.sampling, spec.controls.slices[name].start
            elapsed, is_held = (
                sampling.begins(sampling.periods(inside - t0))[column],
                sampling.is_held[column],
            )
            time = jnp.where(is_held, t0 + elapsed + nudge(t0 + elapsed, inside), t)
            share = jnp.where(is_held, elapsed / duration, share)
        if isinstance(entry, tuple):
            return entry[0] + jnp.minimum(share, 1) * (entry[1] - entry[0])
        return entry(time) if callable(entry) else entry

    return spec.controls.pack({name: value(name, shape) for name, shape in spec.controls.items()})


_CHARGED_INTERVALS = 256  # on which soft limits and moves are priced
_INSIDE = (1 - np.cos(np.pi * np.arange(1, 10, 2) / 10)) / 2  # nodes that are on no jump


class _Plant(NamedTuple):
    model: PhaseModel
    guess: Trajectory  # scaled; it has theta, and the start of the search for algebraic variables
    controls: Boxed

    def inputs(self, tau: Array, x: Array) -> Array:
        """The scaled `u`."""
        model, spec, point = self.model, self.model.spec, self.model.locate(tau)
        t = model.clock(point, self.guess.theta)[0]
        u = _control(self.controls.open(), model, point, t, model.in_units(x, spec.x))
        u = (u - model.origin[spec.u][: len(u)]) / model.scale[spec.u][: len(u)]
        if not spec.algebraic.size:
            return u
        return with_algebraic(model, point, x, u, self.guess.u(tau)[spec.z], self.guess.theta)

    def arguments(self, tau: Array, x: Array) -> tuple:
        point = self.model.locate(tau)
        t, named, _, p = self.model.arguments(point, x, self.inputs(tau, x), self.guess.theta)
        return t, named, p

    def timed_cost(self, dense: diffrax.DenseInterpolation, end: Array) -> Array:
        """NaN if the path stops before the last of its times."""
        model, theta, span = self.model, self.guess.theta, self.model.spec.span(TIMED)

        def row(tau: Array) -> Array:
            x = dense.evaluate(jnp.where(tau < end * (1 + 1e-6), jnp.minimum(tau, end), tau))[:-1]
            rows = model.rows(model.locate(tau), x, self.inputs(tau, x), theta)
            return rows[span.start - model.spec.variables :][: span.stop - span.start]

        return timed.cost_of_row(model, jax.vmap(row)(timed.unit_times(model, theta)))

    def charges(self, dense: diffrax.DenseInterpolation, end: Array) -> Array:
        """For soft limits and moves, in the user's units."""
        model, spec, theta = self.model, self.model.spec, self.guess.theta

        def columns(tau: Array) -> Array:
            x = dense.evaluate(tau)[:-1]
            u = self.inputs(tau, x)
            return join([x, u, theta, model.rows(model.locate(tau), x, u, theta, True)])

        if spec.steps:
            edges, nodes = jnp.asarray(self.guess.edges), np.array([0.0, 1.0])
            at = jax.vmap(columns)(edges)
            last = jnp.where(spec.is_control | model.steered_columns, at[:-1], at[1:])
            seen: Array = jnp.stack([at[:-1], last], axis=1)
        else:
            even, nodes = end * np.linspace(0, 1, _CHARGED_INTERVALS + 1), _INSIDE
            edges = jnp.sort(join([even, jnp.minimum(model.segments.knots, end)]))
            tau = spread(edges, nodes)
            seen = jax.vmap(jax.vmap(columns))(tau)
        return Seen(edges, theta, nodes, seen).charges(model) * model.cost_scale


@compiled(static=(4, 5), level=1)
def integrate(
    model: PhaseModel,
    start: Start,
    controls: Boxed,
    tol: Array,
    solver: AbstractSolver,
    max_steps: int,
) -> tuple[SimulatedPhase, Boxed]:
    """And the ends that it reached."""
    spec, path = model.spec, start.path.scaled(model)
    plant = _Plant(model, path, controls)
    x0 = jnp.where(
        jnp.diff(model.bounds.first, axis=0)[0, spec.x] > 0,
        path.x.coefficients[0, 0],
        model.bounds.first[0, spec.x],
    )

    def rate(tau: PyTree, y: Array, _: None) -> Array:
        return model.flow(model.locate(tau), y[:-1], plant.inputs(tau, y[:-1]), path.theta)

    y0, event = join([x0, 0.0]), None
    if spec.until:
        condition = lambda tau, y: model.stop_value(
            model.locate(jnp.asarray(tau)),
            y[:-1],
            path.theta,
            plant.inputs(jnp.asarray(tau), y[:-1]),
        )
        soon = jax.lax.stop_gradient(condition(1e-6, y0 + 1e-6 * rate(jnp.zeros(()), y0, None)))
        direction = jnp.where(model.direction == 0, jnp.where(soon > 0, -1, 1), model.direction)

        def crossing(t: Array, y: Array, args: None, **_: object) -> Array:
            # A path that starts on the condition has not crossed it.
            value = direction * condition(t, y)
            return jnp.where((t == 0) & (jnp.abs(value) < 1e-12), 1e-12, value)

        precise = epsilon() ** 0.6
        event = diffrax.Event(crossing, optx.Newton(precise, precise), direction=True)
    schedule, knots = model.segments.schedule, jnp.asarray(model.segments.knots)
    tol = jnp.maximum(tol, model.rounding)
    controller: PyTree = diffrax.PIDController(rtol=tol, atol=tol, dtmax=1 / 32)
    if schedule is not None and len(knots) > 2:
        controller = diffrax.ClipStepSizeController(controller, jump_ts=knots[1:-1])
    if spec.steps:
        solver, max_steps = diffrax.Euler(), spec.steps
        controller = diffrax.StepTo(jnp.asarray(path.edges))
    found = diffrax.diffeqsolve(
        diffrax.ODETerm(rate),
        solver,
        0.0,
        float(PATIENCE if spec.until else 1),
        None if spec.steps else 1e-4,
        y0,
        saveat=diffrax.SaveAt(t1=True, dense=True),
        stepsize_controller=controller,
        event=event,
        max_steps=max_steps,
        throw=False,
    )
    ended = found.result == (
        diffrax.RESULTS.event_occurred if spec.until else diffrax.RESULTS.successful
    )
    ended = ended & (True if schedule is None else schedule.fits)
    last, y = model.locate(found.ts[0]), found.ys[0]
    end_cost = model.end_cost(last, y[:-1], path.theta, plant.inputs(last.tau, y[:-1]))
    cost = (y[-1] + end_cost) * model.cost_scale
    if model.timed_cost is not None:
        cost = cost + plant.timed_cost(found.interpolation, last.tau)
    if model.has_charges:
        cost = cost + plant.charges(found.interpolation, last.tau)
    reached = ends.Reached(
        *plant.arguments(jnp.zeros(()), x0)[:2], *plant.arguments(last.tau, y[:-1])
    )
    simulation = SimulatedPhase(
        cost=cost * jnp.where(ended, 1, jnp.nan),
        tf=model.clock(last, path.theta)[0],
        success=ended & jnp.isfinite(cost),
        _dense=found.interpolation,
        _clock=join([model.start_time(path.theta), model.duration(path.theta)]),
        _knots=schedule
        and jnp.stack([schedule.moved(model.in_units(path.theta, spec.theta))[1:-1], knots]),
        _frame=jnp.stack([model.origin, model.scale])[:, spec.x],
        _states=spec.states + spec.algebraic,
        _plant=plant if spec.algebraic.size else None,
    )
    return simulation, Boxed.of(reached)
