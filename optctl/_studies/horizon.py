"""Model-predictive control."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import PyTree

from optctl._errors import ProblemError
from optctl._methods.base import Method
from optctl._numerics.arrays import Array, as_real, finite
from optctl._numerics.compiling import compiled
from optctl._numerics.trees import Boxed, Record
from optctl._problem import values
from optctl._problem.markers import At, Free, Integral, Until
from optctl._problem.phases import MultiPhase
from optctl._problem.problem import Problem
from optctl._solution.solution import Solution
from optctl._solve.settings import refuse_extensions
from optctl._solve.solve import solve


class RecedingHorizon(Record):
    """Solve again from each measured state, starting from the last plan shifted in time.

    `start` makes the first plan and `step` each next one. Both are compiled, and a plan is a
    `Solution` that can be carried through `lax.scan`. Check each plan's `success`: neither warns.

    Args:
        problem: The first plan's problem. A fixed horizon keeps its length, or with `shrink` its
            end.
        intervals: The mesh of every plan. `method`, `tol` and `max_steps` are as for `solve`.
    """

    problem: Problem
    method: Method | None = None
    intervals: int = eqx.field(static=True, kw_only=True)
    shrink: bool = eqx.field(default=False, static=True, kw_only=True)
    tol: float | None = eqx.field(default=None, static=True, kw_only=True)
    max_steps: int | None = eqx.field(default=None, static=True, kw_only=True)

    # `jit` hashes the method that it is given, and with it this object.
    __hash__, __eq__ = object.__hash__, object.__eq__  # type: ignore[assignment]

    def __check_init__(self) -> None:
        values.whole_number(self.intervals, "intervals", 1, 10**6)
        problem = self.problem
        if isinstance(problem, MultiPhase) or problem._links() or problem.samples:
            refuse_extensions(problem, "RecedingHorizon", "Call oc.solve with replace at each tick")
        if any(isinstance(item, At | Integral) for item in self.problem.constraints):
            raise ProblemError(
                "Write At and Integral constraints as limits on states: a "
                "moving horizon would lose their past."
            )

    def start(self, guess: PyTree = None) -> Solution:
        """The plan from the problem's own start."""
        return _first(
            Boxed.of((self, values.parameter(guess, "guess") if isinstance(guess, dict) else guess))
        )

    def step(self, plan: Solution, t: ArrayLike, x: PyTree, params: dict | None = None) -> Solution:
        """The plan from the state `x` at time `t`, with any new `params`.

        Apply its `u` from `t`.
        """
        return _next(
            Boxed.of((self, values.parameter((x, params or {}), "The measured state"))),
            plan,
            as_real(t),
        )

    def _solve(self, problem: Problem, guess: PyTree) -> Solution:
        return solve(
            problem,
            self.method,
            guess=guess,
            tol=self.tol,
            intervals=self.intervals,
            max_steps=self.max_steps,
        )


@compiled()
def _first(boxed: Boxed) -> Solution:
    controller, guess = boxed.open()
    return controller._solve(controller.problem, guess)


def _shifted(plan: Solution, start: Array, end: Array) -> Solution:
    """The plan over a later span, held at its last values where it did not reach."""
    path, times = plan._result.path, plan.t
    edges = start + (times - times[0]) * (end - start) / (times[-1] - times[0])
    curves = {name: getattr(path, name) for name in ("x", "u", "costate", "along")}
    moved = {
        name: curve.resampled(edges, np.linspace(0, 1, curve.degree + 1))
        for name, curve in curves.items()
    }
    moved = {
        name: curve._replace(coefficients=finite(curve.coefficients))
        for name, curve in moved.items()
    }
    return Solution(dataclasses.replace(plan._result, path=path._replace(**moved)))


@compiled()
def _next(boxed: Boxed, plan: Solution, t: Array) -> Solution:
    controller, (x, params) = boxed.open()
    problem, tf = controller.problem, controller.problem.tf
    if isinstance(tf, Free | Until):
        end = jnp.maximum(finite(plan.tf), t + 0.01 * finite(plan.tf - plan.t[0], 1.0))
    else:
        end = tf = tf if controller.shrink else tf + (t - problem.t0)
    if problem.algebraic:
        # Their equations set them, but they come with the states of a plan or a simulation.
        x = {name: value for name, value in x.items() if name not in problem.algebraic}
    problem = problem.replace(initial=x, params=params, t0=t, tf=tf)
    return controller._solve(problem, _shifted(plan, t, end))
