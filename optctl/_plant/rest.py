"""The best state at rest."""

import dataclasses
import warnings
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from optctl._display import Displayed
from optctl._engine.arrays import Array, is_traced
from optctl._engine.trees import Params, Variables
from optctl._errors import ConvergenceWarning, ProblemError, warn
from optctl._jax import is_eager, own_conventions
from optctl._problem.layout import Layout
from optctl._problem.markers import Discrete, Free, Path
from optctl._problem.problem import Problem
from optctl._problem.reading import constraint_label
from optctl._problem.values import default_value
from optctl._solution.solution import Solution
from optctl._solve.solve import solve

_IDLE = "the rest"  # a state that nothing reads, since a problem needs one


class SteadyState(Displayed, eqx.Module):
    """What `steady_state` found. Check `success` first.

    Example:
        ```python
        tank = oc.Problem(lambda t, x, u, p: {"level": 2 - x["level"]}, initial={"level": 1}, tf=1)
        rest: oc.SteadyState = oc.steady_state(tank)
        print(rest.success, rest.x)
        ```
    """

    _solution: Solution
    _layouts: tuple[Layout, Layout] = eqx.field(static=True)
    _labels: tuple[tuple[str, str], ...] = eqx.field(static=True)  # ours, and the user's for each

    def _named(self, layout: Layout) -> Variables:
        found = self._solution.u(0.0)
        return layout.tree(layout.bare({name: found[name] for name in layout.names}))

    @property
    def x(self) -> Variables:
        """The state, with any algebraic variables."""
        return self._named(self._layouts[0])

    @property
    def u(self) -> Variables:
        """The controls that hold it there."""
        return self._named(self._layouts[1])

    @property
    def params(self) -> Params:
        """The problem's `params`, with the best value in place of each `Free`."""
        return self._solution.params

    @property
    def cost(self) -> Array:
        """The running cost there, with the price of any soft limit."""
        return self._solution.cost

    @property
    def success(self) -> Array:
        """Whether it converged."""
        return self._solution.success

    @property
    def message(self) -> str:
        """How the solve ended, in words."""
        text = self._solution.message
        for index, (ours, _) in enumerate(self._labels):
            text = text.replace(ours, f"\0{index}\0")
        for index, (_, theirs) in enumerate(self._labels):
            text = text.replace(f"\0{index}\0", theirs)
        return text

    def _summary(self) -> dict[str, str]:
        if is_traced(self):
            return {"status": "traced"}
        x, u = self._layouts
        named = x.named(self.x) | u.named(self.u) | {"cost": self.cost}
        return {name: str(value) for name, value in named.items()} | {"message": self.message}


def _at_rest(problem: Problem) -> tuple[Problem, list[str]]:
    """One step whose controls are all the variables; and the user's word for each constraint."""
    states, controls = problem._states + problem._algebraic, problem._controls
    own, t0 = problem._states, default_value(problem.t0)
    initial, bounds = own.named(problem.initial), own.named(problem.bounds)

    def unknown(name: str, shape: tuple[int, ...]) -> Free:
        lo, hi = bounds.get(name, (None, None))
        return Free(jnp.zeros(shape) + default_value(initial[name]), lo, hi)

    def on_controls(fn: Callable) -> Callable:
        def of_step(_: Array, __: object, u: dict[str, Array], p: Params) -> Variables:
            x, v = (
                part.bare({name: u[name] for name in part.names}) for part in (states, controls)
            )
            return fn(jnp.asarray(t0), x, v, p)

        return of_step

    def motion(name: str) -> Path:
        def change(t: Array, x: Variables, u: Variables, p: Params) -> Array:
            found = states.named(problem.dynamics(t, x, u, p))[name]
            return found - states.named(x)[name] if problem._steps else found

        return Path(on_controls(change), 0, 0)

    paths = {
        constraint_label(index, item): dataclasses.replace(item, fn=on_controls(item.fn))
        for index, item in enumerate(problem.constraints)
        if isinstance(item, Path)
    }
    paths |= {f"the motion of {name!r}": motion(name) for name in states.names}
    free = {name: unknown(name, shape) for name, shape in own.items()} | problem.algebraic
    for name, shape in controls.items():
        each = controls.named(problem.controls)[name]
        free[name] = Free(jnp.zeros(shape) + default_value(each), each.lo, each.hi)
    return Problem(
        Discrete(lambda t, x, u, p: x, 1.0),
        initial={_IDLE: 0.0},
        tf=1,
        controls=free,
        params=problem.params,
        running_cost=problem.running_cost and on_controls(problem.running_cost),
        maximize=problem.maximize,
        constraints=list(paths.values()),
    ), list(paths)


@own_conventions()
def steady_state(problem: Problem, *, tol: float | None = None) -> SteadyState:
    """The state at rest with the least running cost, for a target or a starting point.

    It keeps the `bounds`, the bounds of the controls and each `Path`. It takes the model at `t0`,
    and starts its search from `initial`. The ends and all else that needs a horizon play no part.
    It can be differentiated, batched and compiled as a solve can.

    Args:
        problem: The model, its limits and its running cost.
        tol: As for `solve`.

    Example:
        ```python
        tank = oc.Problem(
            lambda t, x, u, p: {"level": u["flow"] - jnp.sqrt(x["level"])},
            initial={"level": 1},
            controls={"flow": oc.Free(1.0, 0, 5)},
            tf=5,
            running_cost=lambda t, x, u, p: (x["level"] - 4) ** 2,
        )
        print(oc.steady_state(tank).u["flow"])
        ```
    """
    if not isinstance(problem, Problem):
        raise ProblemError(f"steady_state takes one Problem, not {type(problem).__name__}.")
    problem = problem._current()._nominal()
    posed, theirs = _at_rest(problem)
    ours = [constraint_label(*each) for each in enumerate(posed.constraints)]
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        solution = solve(posed, tol=tol)
    layouts = problem._states + problem._algebraic, problem._controls
    rest = SteadyState(solution, layouts, tuple(zip(ours, theirs, strict=True)))
    if is_eager() and not np.all(rest.success):
        warn(rest.message, ConvergenceWarning)
    return rest
