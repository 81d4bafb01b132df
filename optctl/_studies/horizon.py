"""Model-predictive control."""

import dataclasses
from collections.abc import Mapping
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import PyTree

from optctl._errors import ProblemError, Status
from optctl._jax import own_conventions
from optctl._methods.base import Method
from optctl._methods.interior.method import InteriorPoint
from optctl._model.phase import Scales, cost_size
from optctl._model.result import Result
from optctl._model.trajectory import CURVES
from optctl._numerics.arrays import (
    Array,
    as_real,
    finite,
    frozen,
    is_traced,
    padded,
    strongly_typed,
)
from optctl._numerics.compiling import compiled
from optctl._numerics.curve import interval_of
from optctl._numerics.trees import Boxed, Numbers, Record, Variables
from optctl._problem import sampling, values
from optctl._problem.markers import At, End, Free, Integral, Lasting, Until
from optctl._problem.phases import MultiPhase, stages_of
from optctl._problem.problem import Problem
from optctl._scaling.scales import origins, scales_of
from optctl._solution.phased import solution_of
from optctl._solution.solution import Solution, unwrapped
from optctl._solve.attempts import Inputs
from optctl._solve.driver import first_candidate
from optctl._solve.remedies.cells import with_breaks
from optctl._solve.settings import Options, check_problem, implied_intervals, refuse_branches
from optctl._solve.starts.guess import Guess
from optctl._solve.task import Task

_JUST_BEFORE = 1e-6  # of the horizon: where the control that was applied last is read
# Of the cost: the least barrier with which a tick starts. A higher one costs an iteration.
_GAP = 1e-9
_ENTERED = "_entered"  # the time at which the first phase of a plan began
_AFFINE, _KINKS = "_affine", "_kink sizes"  # the scales that a result does not hold otherwise


def _default_intervals(problem: Problem | MultiPhase) -> int:
    """One for each step or hold."""
    held = problem._sampled().values() if isinstance(problem, Problem) else ()
    holds = [each.hold for each in held if each.hold is not None]
    if not (holds and isinstance(problem, Problem)) or is_traced((holds, problem.t0, problem.tf)):
        raise ProblemError("Give RecedingHorizon intervals=N, the size of each plan's mesh.")
    span = float(problem.tf - problem.t0)
    times = np.concatenate([np.arange(0, span, float(hold)) / span for hold in holds])
    return len(np.unique(np.append(times, 1).round(9))) - 1


def _check(problem: Problem | MultiPhase, shrink: bool) -> None:
    check_problem(problem)
    stages, remedy = stages_of(problem), "Call oc.solve with replace at each tick"
    if isinstance(problem, MultiPhase):
        if not shrink:
            raise ProblemError("Pass shrink=True: phases end where they are stated to, and pass.")
        refuse_branches(problem, "RecedingHorizon", remedy)
    for index, (_, own, *_) in enumerate(stages):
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

    `start` makes the first plan and `step` each next one. Both are compiled, and a plan is a
    `Solution` that can be carried through `lax.scan`. Check each plan's `success`: neither warns.

    Args:
        problem: The problem of the first plan.
        method: As for `solve`.
        intervals: The mesh of every plan. `Discrete` dynamics or a held control imply it.
        shrink: Whether a fixed horizon keeps its end, and not its length. Phases need it. A plan
            then has those that are still to come, so `step` takes a time that is not traced.
        tol: As for `solve`.
        max_steps: As for `solve`.
        iterations: For real time: each `step` takes at most this many iterations and tries nothing
            else. A plan that has not converged has the status `STEP_LIMIT`, and the next step goes
            on from it.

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

    problem: Problem | MultiPhase
    method: Method | None
    intervals: int = eqx.field(static=True)
    shrink: bool = eqx.field(static=True)
    tol: float | None = eqx.field(static=True)
    max_steps: int | None = eqx.field(static=True)
    iterations: int | None = eqx.field(static=True)

    # `jit` hashes the method that it is given, and with it this object.
    __hash__, __eq__ = object.__hash__, object.__eq__  # type: ignore[assignment]

    def __init__(
        self,
        problem: Problem | MultiPhase,
        method: Method | None = None,
        *,
        intervals: int | None = None,
        shrink: bool = False,
        tol: float | None = None,
        max_steps: int | None = None,
        iterations: int | None = None,
    ) -> None:
        _check(problem, shrink)
        if iterations is not None:
            iterations = values.whole_number(iterations, "iterations", 1, InteriorPoint.max_steps)
            if not isinstance(method, InteriorPoint | None):
                raise ProblemError(
                    "iterations needs oc.InteriorPoint(); use max_steps with others."
                )
        intervals = implied_intervals(problem, intervals)
        intervals = _default_intervals(problem) if intervals is None else intervals
        self.intervals = values.whole_number(intervals, "intervals", 1, 10**6)
        self.problem, self.method, self.shrink = problem, method, shrink
        self.tol, self.max_steps, self.iterations = tol, max_steps, iterations

    @own_conventions()
    def start(self, guess: Guess = None) -> Solution:
        """The plan from the problem's own start, solved in full. `guess` is as for `solve`."""
        return _first(
            Boxed.of((self, values.parameter(guess, "guess") if isinstance(guess, dict) else guess))
        )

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
                forecast. Those of the same shapes compile nothing.
            applied: The control that acted just before `t`, from which a rate limit counts. By
                default it is that of `plan`.
        """
        given = _read(x, "x"), _read(params or {}, "params"), _read(applied, "applied")
        return _next(Boxed.of((self, _phase_at(plan._result, t), given)), plan, as_real(t))

    def _task(self, problem: Problem | MultiPhase, is_tick: bool, rows: int | None = None) -> Task:
        options = Options(self.method, self.tol, self.max_steps, self.intervals, rows=rows)
        if is_tick and (self.iterations or isinstance(self.method, InteriorPoint | None)):
            parallel = getattr(self.method, "parallel", False)
            method = InteriorPoint(parallel=parallel, _recovers=not self.iterations, _is_tick=True)
            options = options._replace(method=method, max_steps=self.iterations or self.max_steps)
        return Task.of(problem, options)


def _phase_at(plan: Result, t: ArrayLike) -> str:
    if len(plan.phases) > 1 and is_traced((t, plan)):
        raise ProblemError("Call step outside jit and scan: a plan loses each phase as it passes.")
    begun = [phase.path.edges[0] <= t for phase in plan.phases[1:]]
    return plan.names[sum(map(bool, begun))]


def _read(given: object, label: str) -> PyTree:
    if not isinstance(given, dict):
        return values.parameter(given, label)
    return {name: values.parameter(value, f"{label}[{name!r}]") for name, value in given.items()}


@compiled()
def _first(boxed: Boxed) -> Solution:
    controller, guess = boxed.open()
    task = controller._task(controller.problem, False)
    result = first_candidate(task, unwrapped(guess)).result
    if result.is_phased:
        result = dataclasses.replace(result, details={_ENTERED: result.phases[0].path.edges[0]})
    elif task.is_default and not (task.noise or task.model.spec.until):
        inputs = with_breaks(task, result).started(result, controller.intervals)
        scales = scales_of(inputs.model.phases[0], inputs.starts[0])
        result = dataclasses.replace(result, details={_AFFINE: scales.affine, _KINKS: scales.kinks})
    return solution_of(task.finished(result))


def _shifted(plan: Result, start: Array, end: Array) -> Result:
    """The plan over a later span, held at its last values where it did not reach."""
    path, times = plan.path, plan.t
    edges = start + (times - times[0]) * (end - start) / (times[-1] - times[0])
    curves = {name: getattr(path, name) for name in CURVES}
    moved = {
        name: curve.resampled(edges, np.linspace(0, 1, curve.degree + 1))
        for name, curve in curves.items()
    }
    moved = {
        name: curve._replace(coefficients=finite(curve.coefficients))
        for name, curve in moved.items()
    }
    # The multipliers of a plan that only ran out of steps are as good as any.
    status = jnp.where(plan.status == Status.STEP_LIMIT, Status.SUCCESS, plan.status)
    return dataclasses.replace(plan.with_path(path._replace(**moved)), status=status)


def _following_on(problem: Problem, plan: Result, t: Array, applied: Variables | None) -> PyTree:
    """The controls of the problem, with their rates counted from what was applied."""
    layout, u = problem._controls, plan.path.u
    stated = layout.named(problem.controls)
    if applied is not None and all(each.rate is None for each in problem._sampled().values()):
        raise ProblemError("Leave out applied: no control has a rate limit that it would start.")
    before = t - _JUST_BEFORE * (plan.t[-1] - plan.t[0])
    planned = layout.named(layout.unpack(u.piece(interval_of(u.edges, frozen(before)), t)))
    given = {} if applied is None else layout.named(applied)
    values.check_names(given, layout.names, "applied", "control")
    last = planned | given
    return layout.bare(
        {name: sampling.continued(stated[name], last[name]) for name in layout.names}
    )


def _warm(plan: Result, inputs: Inputs) -> Inputs:
    """With the scales of the last plan, and with the barrier at which that stopped."""
    if _AFFINE not in plan.details:
        return inputs
    (start,), (model,), plan = inputs.starts, inputs.model.phases, frozen(plan)
    reached = finite(plan.history[plan.iterations, plan.records.index("barrier")])
    gap = jnp.maximum(_GAP * cost_size(plan.cost / plan.only.scale[-1]), reached)
    start = start._replace(gap=jnp.where(start.warm, gap, start.gap))
    no_guard = as_real([-np.inf, np.inf])
    # A plan that rests at zero says nothing of the sizes that a new reference will call for.
    moves = jnp.any(plan.path.x.coefficients != 0) | jnp.any(plan.path.u.coefficients != 0)
    known = Scales(
        plan.only.scale[:-1],
        padded(origins(model, start.path, plan.only.scale), 0, model.spec.rows.size),
        plan.only.scale[-1] * moves,
        plan.details[_AFFINE],
        no_guard,
        plan.details[_KINKS],
        as_real(0),
    )
    return inputs._replace(starts=(start,), scales=strongly_typed((known,)))


def _on_the_clock(tf: End, entered: Array) -> Array | Free | Until:
    """A phase that is under way has spent some of its duration."""
    if not isinstance(tf, Lasting):
        return tf
    return jax.tree.map(lambda duration: entered + duration, tf.duration)


@compiled()
def _next(boxed: Boxed, solution: Solution, t: Array) -> Solution:
    (controller, name, (x, params, applied)), whole = boxed.open(), solution._result
    problem, plans, details = controller.problem, frozen(whole).parts, frozen(whole.details)
    own, plan = {each.name: each.problem for each in stages_of(problem)}[name], whole.parts[name]
    if name != whole.names[0]:
        details = {_ENTERED: plans[name].t[0]}
    tf = _on_the_clock(own.tf, details[_ENTERED]) if name else own.tf
    if isinstance(tf, Free | Until):
        end: Array = jnp.maximum(finite(plan.t[-1]), t + 0.01 * finite(plan.t[-1] - plan.t[0], 1.0))
    else:
        end = tf = tf if controller.shrink else tf + (t - own.t0)
    if own.algebraic:
        # Their equations set them, but they come with the states of a plan or a simulation.
        x = {key: value for key, value in x.items() if key not in own.algebraic}
    now = {"initial": x, "controls": _following_on(own, plan, t, applied), "tf": tf}
    guess: Guess = _shifted(plans[name], t, end)
    if isinstance(problem, MultiPhase):
        problem = problem.replace(params=params)._from(name, t, **now)
        guess = {key: plans[key] for key in problem.phases} | {name: guess}
    else:
        problem = problem.replace(**now, params=params, t0=t)
    keeps_details = bool(name) or _AFFINE in details
    task = controller._task(problem, True, len(plan.history) if keeps_details else None)
    result = first_candidate(task, guess, prepared=partial(_warm, plan)).result
    result = dataclasses.replace(result, details=details) if keeps_details else result
    return solution_of(task.finished(result))
