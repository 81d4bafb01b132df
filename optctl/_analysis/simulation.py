"""Integrating the dynamics under given controls, with diffrax."""

import abc
import warnings
from collections.abc import Mapping

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
from diffrax import AbstractSolver
from jax.typing import ArrayLike
from jaxtyping import PyTree

from optctl._canonical.model import Model
from optctl._canonical.scaling import scales_of
from optctl._canonical.trajectory import Start
from optctl._canonical.translate import translate
from optctl._errors import ConvergenceWarning, ProblemError
from optctl._jax import is_eager
from optctl._numerics import stepping
from optctl._numerics.arrays import Array, as_real, epsilon, join
from optctl._numerics.compiling import compiled
from optctl._numerics.curve import Curve
from optctl._numerics.trees import Boxed
from optctl._problem import values
from optctl._problem.function import trace
from optctl._problem.layout import Layout
from optctl._problem.problem import Problem
from optctl._solution.solution import Solution, unwrapped
from optctl._solve.guess import make_start, read_guess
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
    _states: Layout = eqx.field(static=True)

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
    y = jax.vmap(simulation._dense.evaluate)(near)[:, :-1] * simulation._scale
    return jnp.where(jnp.abs(tau - near)[:, None] <= 1e-3 * end, y, jnp.nan).reshape(
        *time.shape, -1
    )


class Law(eqx.Module):
    """A control as a function of time and state, which `simulate` takes in place of a program."""

    nominal: eqx.AbstractVar[Solution]

    @abc.abstractmethod
    def __call__(self, t: ArrayLike, x: PyTree) -> PyTree: ...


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


@compiled(static=(4, 5), level=1)
def _integrate(
    model: Model, start: Start, controls: Boxed, tol: Array, solver: AbstractSolver, max_steps: int
) -> Simulation:
    spec = model.spec
    path, scale = start.path.scaled(model), model.scale
    x0 = jnp.where(
        jnp.diff(model.bounds.first, axis=0)[0, spec.x] > 0,
        path.x.coefficients[0, 0],
        model.bounds.first[0, spec.x],
    )

    def rate(tau: PyTree, y: Array, _: None) -> Array:
        point = model.locate(tau)
        u = _control(
            controls.open(), model, tau, model.clock(point, path.theta)[0], y[:-1] * scale[spec.x]
        )
        return model.flow(point, y[:-1], u / scale[spec.u], path.theta)

    y0, event = join([x0, 0.0]), None
    if spec.until:
        condition = lambda tau, y: model.stop_value(
            model.locate(jnp.asarray(tau)), y[:-1], path.theta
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
    cost = (y[-1] + model.end_cost(last, y[:-1], path.theta)) * model.cost_scale
    return Simulation(
        cost=cost * jnp.where(ended, 1, jnp.nan),
        tf=model.clock(last, path.theta)[0],
        success=ended & jnp.isfinite(cost),
        _dense=found.interpolation,
        _clock=join([model.segments.t0, model.duration(path.theta)]),
        _scale=scale[spec.x],
        _states=spec.states,
    )


def _program(problem: Problem, model: Model, controls: PyTree) -> tuple[PyTree, PyTree]:
    """The controls in a form that can be compiled, and the guess that goes with them."""
    spec = model.spec
    if isinstance(controls, Law):
        return controls, controls.nominal
    if isinstance(controls, Solution):
        theirs = controls._result.spec.controls
        program: dict[str, PyTree] = {
            name: controls._result.path.u.columns(part) for name, part in theirs.slices.items()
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


def simulate(
    problem: Problem,
    controls: Mapping | Solution | Law | None = None,
    *,
    solver: AbstractSolver | None = None,
    tol: float | None = None,
    max_steps: int = 16384,
) -> Simulation:
    """Integrate the dynamics and the cost under given controls, with any diffrax solver.

    `controls` has the form of a guess, or is a `Solution` or a `feedback` law. It may also give
    `tf` and design parameters. What it leaves out takes its guess from the problem. Bounds and
    constraints are not applied, and noise is zero. The result can be differentiated in reverse
    mode.
    """
    check_problem(problem)
    problem = problem._current()._nominal()
    model = translate(problem)
    program, guess = _program(problem, model, controls)
    model, start = make_start(model, unwrapped(guess), 8 + len(model.segments.stops))
    with np.errstate(all="ignore"):
        model = model.scaled(scales_of(model, start))
    accuracy = values.scalar(epsilon() ** (2 / 3) if tol is None else tol, "tol")
    steps = values.whole_number(max_steps, "max_steps", 1, 10**7)
    found = _integrate(model, start, Boxed.of(program), accuracy, stepping.prepared(solver), steps)
    if is_eager() and not found.success:
        cause = "the stopping condition was never reached, or " * model.spec.until
        warnings.warn(
            f"The simulation failed at t={float(found.tf):g}: "
            f"{cause}the model is not finite, or is "
            "stiff and needs an implicit solver or a higher max_steps.",
            ConvergenceWarning,
            stacklevel=2,
        )
    return found
