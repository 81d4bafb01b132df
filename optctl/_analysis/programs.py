"""The controls that a simulation is given, as functions of time."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from optctl._analysis import pasts
from optctl._analysis.integration import Law
from optctl._engine.arrays import Array, as_real, is_traced, join
from optctl._errors import ProblemError
from optctl._model.result import Result
from optctl._model.spec import Spec
from optctl._numerics.curve import Curve
from optctl._problem import levels, sampling, values
from optctl._problem.layout import Layout
from optctl._problem.problem import Problem
from optctl._solve.starts.guess import read_guess
from optctl._tracing.function import trace

_LOOKS = 4096  # at a control with no hold, for its changes of level
_OFF_A_LEVEL = 1e-4  # of the least distance between two


def read(problem: Problem, spec: Spec, controls: object) -> tuple[PyTree, PyTree]:
    """The controls in a form that can be compiled, and the guess that goes with them."""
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


def in_time(problem: Problem, name: str, given: PyTree, end: Array) -> pasts.Past:
    """One entry of a program, before any hold."""
    shape = dict(problem._controls.items())[name]
    if isinstance(given, Curve):
        return pasts.of_curve(Layout.of({name: shape}), given)[name]
    if callable(given):
        return lambda t: jnp.broadcast_to(given(t), shape)
    first, last = given if isinstance(given, tuple) else (given, given)
    share = lambda t: (t - problem.t0) / (end - problem.t0)
    return lambda t: jnp.broadcast_to(first + share(t) * (last - first), shape)


def held_in_time(
    problem: Problem, program: Mapping[str, PyTree]
) -> tuple[dict[str, pasts.Past], Array]:
    """For a problem with delays in continuous time. And the starts of the holds."""
    assert problem._cut is not None
    found = {name: in_time(problem, name, given, problem.tf) for name, given in program.items()}
    starts = {name: problem.t0 + as_real(own) for name, own in problem._cut.holds}

    def held(name: str, own: pasts.Past) -> pasts.Past:
        times = jnp.asarray(starts[name])
        at_starts = jax.vmap(own)(jnp.nextafter(jax.lax.stop_gradient(times), np.inf))
        return lambda t: at_starts[jnp.sum(t >= times[1:])]

    sampled = {k: held(k, found[k]) for k in starts if not isinstance(program[k], Curve)}
    return found | sampled, join(list(starts.values()))


def switching_cost(problem: Problem, program: Mapping[str, PyTree], end: Array) -> Array:
    """With the sign of a penalty."""
    costs = []
    for name, control in problem._levels().items():
        given, horizon = program[name], jax.lax.stop_gradient(end - problem.t0)
        if isinstance(given, Curve):
            found = given.at(np.array([0.5])).ravel()
        else:
            if is_traced((horizon, control.hold)) or (control.hold is None and not problem._steps):
                since = horizon * as_real(np.arange(_LOOKS) + 0.5) / _LOOKS
            else:
                since = sampling.hold_starts(control, problem._dt, float(horizon))
                since = since + np.diff(since, append=horizon) / _LOOKS**2
            found = jax.vmap(in_time(problem, name, given, end))(problem.t0 + since)
        misses = levels.distance(control, found)
        if not is_traced(misses) and np.max(misses) > _OFF_A_LEVEL:
            raise ProblemError(
                f"controls[{name!r}] takes the value {found[np.argmax(misses)]:g}, which is none "
                f"of its levels {control.values}."
            )
        costs.append(levels.switching_cost(control, levels.nearest(control, found)))
    return jnp.sum(join(costs)) * (-1 if problem.maximize else 1)
