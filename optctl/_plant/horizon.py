"""Model-predictive control."""

import functools
from collections.abc import Mapping
from os import PathLike

import equinox as eqx
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import PyTree

from optctl._engine.arrays import (
    Array,
    as_real,
    is_traced,
)
from optctl._engine.compiling import KEPT_SOLVERS
from optctl._engine.trees import Boxed, Numbers, Record
from optctl._errors import ProblemError, warn
from optctl._jax import is_eager, own_conventions
from optctl._methods.base import Method
from optctl._methods.interior.method import InteriorPoint
from optctl._model.result import Result
from optctl._plant import standalone, ticks
from optctl._plant.forecasts import lookups_of
from optctl._plant.serving import Served
from optctl._problem import values
from optctl._problem.ensemble import Ensemble, Statement
from optctl._problem.markers import At, Integral
from optctl._problem.phases import MultiPhase
from optctl._problem.problem import Problem
from optctl._problem.sampling import spans_of
from optctl._solution import messages
from optctl._solution.solution import Solution, unwrapped
from optctl._solve.settings import (
    Options,
    check_compile,
    check_problem,
    implied_intervals,
    refuse_branches,
)
from optctl._solve.starts.guess import Guess
from optctl._solve.stated import has_levels
from optctl._solve.transformed import has_tiers, suits_the_host
from optctl._tracing.function import Function

_ROWS = 48  # of a plan's history, which each tick hands over


def _default_intervals(problem: Statement) -> int:
    """One for each step or hold."""
    if isinstance(problem, Ensemble):
        return max(map(_default_intervals, problem._examples))
    held = problem._sampled().values() if isinstance(problem, Problem) else ()
    holds = [spans_of(each) for each in held if each.hold is not None]
    if not (holds and isinstance(problem, Problem)) or is_traced((holds, problem.t0, problem.tf)):
        raise ProblemError("Give RecedingHorizon intervals=N, the size of each plan's mesh.")
    span = float(problem.tf - problem.t0)
    repeated = lambda spans: [0, *spans, *[spans[-1]] * int(span / spans[-1])]
    times = np.concatenate([np.cumsum(repeated(spans)) / span for spans in holds])
    return len(np.unique(np.append(times, 1).clip(0, 1).round(9))) - 1


def _check(problem: Statement, shrink: bool) -> None:
    check_problem(problem)
    remedy = "Call oc.solve with replace at each tick"
    if isinstance(problem, MultiPhase):
        if not shrink:
            raise ProblemError("Pass shrink=True: phases end where they are stated to, and pass.")
        refuse_branches(problem, "RecedingHorizon", remedy)
    for index, own in enumerate(ticks.problems_of(problem).values()):
        if own.delays and (shrink or isinstance(problem, Ensemble)):
            raise ProblemError(f"{remedy}: with delays it takes no ensemble, and cannot shrink.")
        ties = [part for part in own._links() if not (index and "t0" in part)]
        for part in [*ties, *["samples"] * bool(own.samples)][:1]:
            raise ProblemError(f"{remedy}: RecedingHorizon cannot take {part}.")
        if any(isinstance(item, At | Integral) for item in own.constraints):
            raise ProblemError(
                "Write At and Integral constraints as limits on states: a "
                "moving horizon would lose their past."
            )
        if shrink and own._steps:
            raise ProblemError("Leave out shrink: Discrete dynamics keep their count of steps.")


class RecedingHorizon(Record):
    """Solve again from each measured state, starting from the last plan shifted in time.

    `start` makes the first plan and `step` each next one. A plan is a `Solution`, which can be
    carried through `lax.scan`. Check each plan's `success`: a failure does not warn. A plan that
    fails has the least violation that was found, or else it is the last plan, moved on in time.

    Args:
        problem: The problem of the first plan. The members of an `Ensemble` all start from the
            measured state, and its `until` moves with the horizon.
        method: As for `solve`.
        intervals: The mesh of every plan. `Discrete` dynamics or a held control imply it.
        shrink: Whether a fixed horizon keeps its end, and not its length. Phases need it. A plan
            then has those that are still to come, so `step` takes a time that is not traced.
        tol: As for `solve`.
        max_steps: As for `solve`.
        iterations: For real time: each `step` takes at most this many iterations and tries nothing
            else. A plan that has not converged has the status `STEP_LIMIT`, and the next step goes
            on from it. The first step compiles it.
        compile: As for `solve`.

    Example:
        ```python
        problem = oc.Problem(
            oc.Discrete(lambda t, x, u, p: {"x": x["x"] + u["u"]}, 1),
            initial={"x": 1},
            controls={"u": oc.Control(lo=-1, hi=1, rate=0.5)},
            tf=10,
            running_cost=lambda t, x, u, p: x["x"] ** 2 + u["u"] ** 2,
        )
        controller = oc.RecedingHorizon(problem)
        plan = controller.step(controller.start(), 1.0, {"x": 0.5})
        print(plan.success, plan.u(1.0))
        ```
    """

    problem: Statement
    method: Method | None
    _lookups: dict[str, Function | None]
    intervals: int = eqx.field(static=True)
    shrink: bool = eqx.field(static=True)
    tol: float | None = eqx.field(static=True)
    max_steps: int | None = eqx.field(static=True)
    iterations: int | None = eqx.field(static=True)
    compile: bool | None = eqx.field(static=True)

    # `jit` hashes the method that it is given, and with it this object.
    __hash__, __eq__ = object.__hash__, object.__eq__  # type: ignore[assignment]

    def __init__(
        self,
        problem: Problem | MultiPhase | Ensemble,
        method: Method | None = None,
        *,
        intervals: int | None = None,
        shrink: bool = False,
        tol: float | None = None,
        max_steps: int | None = None,
        iterations: int | None = None,
        compile: bool | None = None,
    ) -> None:
        _check(problem, shrink)
        check_compile(compile, method)
        if compile is False and (iterations or not has_tiers(problem, Options(method))):
            raise ProblemError("Leave out compile=False: iterations and noise need compiling.")
        if has_levels(problem) and not (iterations is method is None):
            raise ProblemError(
                "Leave out method and iterations: Levels need a search of their own."
            )
        if iterations is not None:
            iterations = values.whole_number(iterations, "iterations", 1, InteriorPoint.max_steps)
            if not isinstance(method, InteriorPoint | None):
                raise ProblemError(
                    "iterations needs oc.InteriorPoint(); use max_steps with others."
                )
        intervals = implied_intervals(problem, intervals)
        intervals = _default_intervals(problem) if intervals is None else intervals
        self.intervals = values.whole_number(intervals, "intervals", 1, 10**6)
        self.problem, self.method, self.shrink, self.compile = problem, method, shrink, compile
        self.tol, self.max_steps, self.iterations = tol, max_steps, iterations
        self._lookups = {name: lookups_of(own) for name, own in ticks.problems_of(problem).items()}

    @own_conventions()
    def start(self, guess: Guess = None) -> Solution:
        """The plan from the problem's own start, solved in full. `guess` is as for `solve`."""
        guess = values.parameter(guess, "guess") if isinstance(guess, dict) else guess
        if has_levels(self.problem):
            return self._scheduled(unwrapped(guess))
        return self._plan(ticks.FIRST_PLAN, self.compile, Boxed.of(guess))

    @own_conventions()
    def step(
        self,
        plan: Solution,
        t: ArrayLike,
        x: Mapping[str, Numbers] | Numbers,
        params: Mapping[str, object] | None = None,
        *,
        applied: Mapping[str, Numbers] | Numbers | None = None,
    ) -> Solution:
        """The next plan. Apply its `u` from `t`.

        Args:
            plan: The last plan.
            t: The time now.
            x: The measured state.
            params: New values for entries of the problem's `params`, such as a reference or a
                forecast. Those of the same shapes compile nothing. What is left out has the
                problem's own value again, and not that of the last call.
            applied: The control that acted just before `t`, from which a rate limit, the price of
                a move, a dwell and a delay count. By default it is that of `plan`.
        """
        given = _read(x, "x"), _read(params or {}, "params"), _read(applied, "applied")
        told = Boxed.of(
            ticks.Measured(
                _phase_at(plan._result, t) if isinstance(self.problem, MultiPhase) else "", *given
            )
        )
        if has_levels(self.problem):
            return self._scheduled(plan._result, told.open(), as_real(t))
        compile = True if self.iterations else self.compile
        return self._plan(ticks.NEXT_PLAN, compile, told, plan, as_real(t))

    @own_conventions()
    def export(self, path: str | PathLike, guess: Guess = None) -> None:
        """Write the first plan and a serialised `step`, for a process that has JAX and no optctl.

        The file is for `numpy.load`. Its `tick` takes `(plan, t, x, params)` as flat arrays, and
        returns the next plan, the control to apply and the status.

        Args:
            path: The file.
            guess: As for `start`.
        """
        if has_levels(self.problem) or isinstance(self.problem, MultiPhase):
            raise ProblemError("Call step from Python: with Levels or phases it needs the host.")
        example = next(iter(ticks.problems_of(self.problem).values()))
        # The members of an ensemble differ in their parameters, so those stay as stated.
        standalone.write(self.step, self.start(guess), example, example is self.problem, path)

    def _boxed(self) -> tuple[Boxed, bool]:
        """As the plans take it; and whether NumPy may serve it."""
        first = later = Options(self.method, self.tol, self.max_steps, self.intervals)
        if isinstance(self.method, InteriorPoint | None):
            parallel, first = getattr(self.method, "parallel", False), first._replace(rows=_ROWS)
            method = InteriorPoint(parallel=parallel, _recovers=not self.iterations)
            later = later._replace(method=method, max_steps=self.iterations or self.max_steps)
        is_served = suits_the_host(self.problem, first._replace(compile=self.compile))
        return Boxed.of(
            ticks.Controller(self.problem, first, later, self.shrink, self._lookups)
        ), is_served

    def _plan(self, served: Served, compile: bool | None, *given: object) -> Solution:
        if not is_eager():
            return served(None, self._boxed()[0], *given)
        controller, is_served = _boxed_once(self)
        return self._with_warning(served(compile if is_served else True, controller, *given))

    def _scheduled(
        self, guess: Guess, told: ticks.Measured | None = None, t: Array | None = None
    ) -> Solution:
        if not is_eager():
            raise ProblemError("Step outside jit, scan and grad: the host searches for Levels.")
        return self._with_warning(ticks.scheduled_plan(self._boxed()[0].open(), guess, told, t))

    def _with_warning(self, plan: Solution) -> Solution:
        if any(self._lookups.values()):
            for text in messages.forecasts_run_out(plan._result)[:1]:
                warn(f"Pass step a longer table in params. {text}")
        return plan


_boxed_once = functools.lru_cache(KEPT_SOLVERS)(RecedingHorizon._boxed)


def _phase_at(plan: Result, t: ArrayLike) -> str:
    if len(plan.phases) > 1 and is_traced((t, plan)):
        raise ProblemError("Call step outside jit and scan: a plan loses each phase as it passes.")
    begun = [phase.path.edges[0] <= t for phase in plan.phases[1:]]
    return plan.names[sum(map(bool, begun))]


def _read(given: object, label: str) -> PyTree:
    if not isinstance(given, dict):
        return values.parameter(given, label)
    return {name: values.parameter(value, f"{label}[{name!r}]") for name, value in given.items()}
