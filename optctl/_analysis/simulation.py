"""Integrating the dynamics under given controls, with diffrax."""

import abc
import dataclasses
import warnings
from collections.abc import Mapping
from typing import NamedTuple, TypeAlias, overload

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
from optctl._canonical import fitting
from optctl._canonical.model import Model
from optctl._canonical.result import PhasedResult, Result
from optctl._canonical.scaling import scales_of
from optctl._canonical.spec import SAMPLES
from optctl._canonical.trajectory import Start, Trajectory
from optctl._canonical.translate import translate
from optctl._errors import ConvergenceWarning, ProblemError
from optctl._jax import is_eager
from optctl._numerics import stepping
from optctl._numerics.arrays import Array, as_real, epsilon, join
from optctl._numerics.compiling import compiled
from optctl._numerics.curve import Curve
from optctl._numerics.trees import Boxed
from optctl._problem import times, values
from optctl._problem.function import trace
from optctl._problem.layout import Layout
from optctl._problem.markers import Lasting
from optctl._problem.phases import MultiPhase, Stage, in_phase, stages_of
from optctl._problem.problem import Problem
from optctl._solution.solution import Solution, unwrapped
from optctl._solution.views import check_chain, through_phases
from optctl._solve.guess import guess_shapes, make_start, read_guess
from optctl._solve.phase_guess import by_phase
from optctl._solve.settings import check_problem

# A stopping condition is awaited for this many times its guessed duration.
_PATIENCE = 20


class Simulation(eqx.Module):
    """A simulated path. Without `success` its cost is NaN, and `tf` is as far as it got."""

    cost: Array
    tf: Array
    success: Array
    _dense: diffrax.DenseInterpolation
    _clock: Array  # the start, and the time that one unit stands for
    _scale: Array
    _states: Layout = eqx.field(static=True)  # with the algebraic variables
    _plant: "_Plant | None"  # which gives those, if there are any

    def x(self, t: ArrayLike) -> PyTree:
        """The state at a time or an array of times; NaN outside the path."""
        return self._states.unpack(self._flat(t))

    def _flat(self, t: ArrayLike) -> Array:
        return _states_at(self, as_real(t))


@compiled(level=0)
def _states_at(simulation: Simulation, time: Array) -> Array:
    start, unit = simulation._clock
    tau, end = (time.ravel() - start) / unit, (simulation.tf - start) / unit
    near = jnp.where(tau < 0, 0, jnp.where(tau > end, jax.lax.stop_gradient(end), tau))
    y = jax.vmap(simulation._dense.evaluate)(near)[:, :-1]
    if (plant := simulation._plant) is not None:
        spec = plant.model.spec
        z = (jax.vmap(plant.inputs)(near, y) * plant.model.scale[spec.u])[:, spec.z]
        y = jnp.concatenate([(y * simulation._scale)[:, : spec.states.size], z], axis=1)
    else:
        y = y * simulation._scale
    return jnp.where(jnp.abs(tau - near)[:, None] <= 1e-3 * end, y, jnp.nan).reshape(
        *time.shape, -1
    )


class Law(eqx.Module):
    """A control as a function of time and state, which `simulate` takes in place of a program."""

    nominal: eqx.AbstractVar[Solution]

    @abc.abstractmethod
    def __call__(self, t: ArrayLike, x: PyTree) -> PyTree: ...


Controls: TypeAlias = Mapping | Solution | Law | None


def _control(given: PyTree, model: Model, tau: Array, t: Array, x: Array) -> Array:
    spec = model.spec
    if isinstance(given, Law):
        return spec.controls.pack(given(t, spec.states.unpack(x)))

    def value(entry: PyTree, shape: tuple[int, ...]) -> Array:
        if isinstance(entry, Curve):
            return entry(t).reshape(shape)
        if isinstance(entry, tuple):
            return entry[0] + jnp.minimum(tau, 1) * (entry[1] - entry[0])
        return entry(t) if callable(entry) else entry

    return spec.controls.pack(
        {name: value(given[name], shape) for name, shape in spec.controls.items()}
    )


class _Plant(NamedTuple):
    model: Model
    guess: Trajectory  # scaled; it has theta, and the start of the search for algebraic variables
    controls: Boxed

    def inputs(self, tau: Array, x: Array) -> Array:
        """The scaled `u`."""
        model, spec, point = self.model, self.model.spec, self.model.locate(tau)
        t = model.clock(point, self.guess.theta)[0]
        u = _control(self.controls.open(), model, tau, t, x * model.scale[spec.x])
        u = u / model.scale[spec.u][: len(u)]
        if not spec.algebraic.size:
            return u
        return with_algebraic(model, point, x, u, self.guess.u(tau)[spec.z], self.guess.theta)

    def arguments(self, tau: Array, x: Array) -> tuple:
        point = self.model.locate(tau)
        t, named, _, p = self.model.arguments(point, x, self.inputs(tau, x), self.guess.theta)
        return t, named, p

    def misfit(self, dense: diffrax.DenseInterpolation, end: Array) -> Array:
        """NaN if the path stops before the last sample."""
        model, theta, span = self.model, self.guess.theta, self.model.spec.span(SAMPLES)

        def predicted(tau: Array) -> Array:
            x = dense.evaluate(jnp.where(tau < end * (1 + 1e-6), jnp.minimum(tau, end), tau))[:-1]
            rows = model.rows(model.locate(tau), x, self.inputs(tau, x), theta)
            return (rows * model.scale[model.spec.g])[span.start - model.spec.variables :][
                : span.stop - span.start
            ]

        found = jax.vmap(predicted)(fitting.unit_times(model, theta))
        return jnp.sum(fitting.residuals(model, found) ** 2)


@compiled(static=(4, 5), level=1)
def _integrate(
    model: Model, start: Start, controls: Boxed, tol: Array, solver: AbstractSolver, max_steps: int
) -> tuple[Simulation, Boxed]:
    """And the ends that it reached."""
    spec, path, scale = model.spec, start.path.scaled(model), model.scale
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

        def crossing(t: Array, y: Array, args: None, **_: PyTree) -> Array:
            # A path that starts on the condition has not crossed it.
            value = direction * condition(t, y)
            return jnp.where((t == 0) & (jnp.abs(value) < 1e-12), 1e-12, value)

        precise = epsilon() ** 0.6
        event = diffrax.Event(crossing, optx.Newton(precise, precise), direction=True)
    found = diffrax.diffeqsolve(
        diffrax.ODETerm(rate),
        solver,
        0.0,
        float(_PATIENCE if spec.until else 1),
        1e-4,
        y0,
        saveat=diffrax.SaveAt(t1=True, dense=True),
        stepsize_controller=diffrax.PIDController(rtol=tol, atol=tol, dtmax=1 / 32),
        event=event,
        max_steps=max_steps,
        throw=False,
    )
    ended = found.result == (
        diffrax.RESULTS.event_occurred if spec.until else diffrax.RESULTS.successful
    )
    last, y = model.locate(found.ts[0]), found.ys[0]
    end_cost = model.end_cost(last, y[:-1], path.theta, plant.inputs(last.tau, y[:-1]))
    cost = (y[-1] + end_cost) * model.cost_scale
    if model.samples is not None:
        cost = cost + plant.misfit(found.interpolation, last.tau)
    reached = ends.Reached(
        *plant.arguments(jnp.zeros(()), x0)[:2], *plant.arguments(last.tau, y[:-1])
    )
    simulation = Simulation(
        cost=cost * jnp.where(ended, 1, jnp.nan),
        tf=model.clock(last, path.theta)[0],
        success=ended & jnp.isfinite(cost),
        _dense=found.interpolation,
        _clock=join([model.start_time(path.theta), model.duration(path.theta)]),
        _scale=scale[spec.x],
        _states=spec.states + spec.algebraic,
        _plant=plant if spec.algebraic.size else None,
    )
    return simulation, Boxed.of(reached)


def _program(problem: Problem, model: Model, controls: PyTree) -> tuple[PyTree, PyTree]:
    """The controls in a form that can be compiled, and the guess that goes with them."""
    spec = model.spec
    if isinstance(controls, Law):
        return controls, controls.nominal._result
    if isinstance(controls, Result):
        theirs = controls.spec.controls
        program: dict[str, PyTree] = {
            name: controls.path.u.columns(part) for name, part in theirs.slices.items()
        }
        guess: PyTree = controls
    else:
        guess = read_guess(spec, {} if controls is None else controls, "controls")
        for name in guess.keys() & spec.states.names:
            raise ProblemError(
                f"Leave the state {name!r} out of controls; set its start in initial."
            )
        stated = problem._controls.named(problem.controls)
        program = {
            name: free.guess for name, free in stated.items() if free.guess is not None
        } | guess
    for name, shape in spec.controls.items():
        if name not in program:
            raise ProblemError(
                f"Give the control {name!r} a value; the problem has no guess for it."
            )
        if callable(program[name]) and not isinstance(program[name], Curve):
            program[name] = trace(program[name], f"controls[{name!r}]", "(t)", as_real(0))
            values.check_fits(program[name].result, shape, f"controls[{name!r}]")
    return {name: program[name] for name in spec.controls.names}, guess


class PhasedSimulation(eqx.Module):
    """`simulation[name]` is one phase. `x` runs through them all, as that of a solution does."""

    cost: Array
    tf: Array
    success: Array
    _phases: tuple[Simulation, ...]
    _names: tuple[str, ...] = eqx.field(static=True)
    _parents: tuple[int | None, ...] = eqx.field(static=True)

    def __getitem__(self, name: str) -> Simulation:
        if name not in self._names:
            raise KeyError(f"There is no phase {name!r}, only {list(self._names)}.")
        return self._phases[self._names.index(name)]

    def x(self, t: ArrayLike) -> PyTree:
        check_chain(self._names, self._parents)
        starts = [phase._clock[0] for phase in self._phases]
        return through_phases(self._phases, starts, self.tf, Simulation.x, t, raises=False)


def _controls_by_phase(stages: list[Stage], controls: PyTree) -> list[PyTree]:
    names = [stage.name for stage in stages]
    if isinstance(controls, PhasedResult):
        if sorted(names) != sorted(controls.names):
            raise ProblemError(f"The solution has the phases {list(controls.names)}; pick one.")
        return [controls.parts[name] for name in names]
    if names == [""]:
        return [controls]

    def known(problem: Problem) -> list[str]:
        timing = ["duration" if isinstance(problem.tf, Lasting) else "tf"]
        own = [name for name in guess_shapes(translate(problem).spec) if name != "tf"]
        return own + timing * times.is_chosen(problem.tf)

    return list(by_phase(controls, {s.name: known(s.problem) for s in stages}, "controls").values())


def _continued(
    stage: Stage, before: Stage, end: ends.Reached, controls: PyTree
) -> tuple[Problem, PyTree]:
    """A later phase, from where the simulation of its parent ended."""
    problem, is_solved = stage.problem, isinstance(controls, Result)
    model = translate(problem)
    design = model.spec.design.unpack(controls.path.theta if is_solved else model.defaults.design)
    design |= {} if is_solved else {k: as_real(controls[k]) for k in design if k in controls}
    taken = ends.carried(stage, before, end, model.kernel.named_params(design))
    states = problem._states
    initial = states.bare(states.named(problem.initial) | taken)
    if is_solved:
        # A control keeps its place in the phase, wherever that now starts.
        controls = dataclasses.replace(
            controls, path=controls.path.with_edges(controls.t - controls.t[0] + end.tf)
        )
    return problem.replace(initial=initial, t0=end.tf, bounds=dict.fromkeys(states.names)), controls


def _simulated(
    problem: Problem, controls: PyTree, tol: Array, solver: AbstractSolver, max_steps: int
) -> tuple[Simulation, ends.Reached]:
    model = translate(problem)
    if isinstance(problem.tf, Lasting) and isinstance(controls, dict) and "duration" in controls:
        controls = dict(controls)
        controls["tf"] = controls.get("t0", model.segments.t0) + controls.pop("duration")
    program, guess = _program(problem, model, controls)
    # An algebraic variable is sought from its guess, which needs more of a mesh than the scales do.
    size = len(guess.t) - 1 if isinstance(guess, Result) and problem.algebraic else 8
    model, start = make_start(model, guess, size + len(model.segments.stops))
    with np.errstate(all="ignore"):
        model = model.scaled(scales_of(model, start))
    found, reached = _integrate(model, start, Boxed.of(program), tol, solver, max_steps)
    if is_eager() and not found.success:
        cause = "the stopping condition was never reached, or " * model.spec.until
        cause += "an algebraic equation has no solution near its guess, or " * bool(
            problem.algebraic
        )
        warnings.warn(
            f"The simulation failed at t={float(found.tf):g}: {cause}the model is not finite, or "
            "is stiff and needs an implicit solver or a higher max_steps.",
            ConvergenceWarning,
            stacklevel=3,
        )
    return found, reached.open()


@overload
def simulate(
    problem: Problem,
    controls: Controls = None,
    *,
    solver: AbstractSolver | None = None,
    tol: float | None = None,
    max_steps: int = ...,
) -> Simulation: ...
@overload
def simulate(
    problem: MultiPhase,
    controls: Controls = None,
    *,
    solver: AbstractSolver | None = None,
    tol: float | None = None,
    max_steps: int = ...,
) -> PhasedSimulation: ...
def simulate(
    problem: Problem | MultiPhase,
    controls: Controls = None,
    *,
    solver: AbstractSolver | None = None,
    tol: float | None = None,
    max_steps: int = 16384,
) -> Simulation | PhasedSimulation:
    """Integrate the dynamics and the cost under given controls, with any diffrax solver.

    `controls` has the form of a guess, or is a `Solution` or a `feedback` law. It may also give
    free times and design parameters. What it leaves out takes its guess from the problem. Bounds
    and constraints are not applied, and noise is zero. Algebraic equations are solved at every
    step. The result can be differentiated in reverse mode.
    """
    check_problem(problem)
    problem = problem._current()
    stages = stages_of(problem._nominal() if isinstance(problem, Problem) else problem)
    accuracy = values.scalar(epsilon() ** (2 / 3) if tol is None else tol, "tol")
    steps = values.whole_number(max_steps, "max_steps", 1, 10**7)
    found: list[Simulation] = []
    reached: list[ends.Reached] = []
    for stage, own in zip(stages, _controls_by_phase(stages, unwrapped(controls)), strict=True):
        with in_phase(stage.name):
            phase = stage.problem
            if stage.parent is not None:
                phase, own = _continued(stage, stages[stage.parent], reached[stage.parent], own)
            simulation, end = _simulated(phase, own, accuracy, stepping.prepared(solver), steps)
        found.append(simulation)
        reached.append(end)
    cost = sum((each.cost for each in found), ends.cost(problem, stages, reached))
    if isinstance(problem, Problem):
        return dataclasses.replace(found[0], cost=cost)
    tf, success = (
        jnp.stack([each.tf for each in found]),
        jnp.stack([each.success for each in found]),
    )
    names, parents = zip(*((stage.name, stage.parent) for stage in stages), strict=True)
    return PhasedSimulation(cost, tf.max(), success.all(), tuple(found), names, parents)
