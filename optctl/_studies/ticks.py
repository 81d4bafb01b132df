"""The first plan of a receding horizon and each later one, by XLA or by NumPy."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from optctl._engine.arrays import (
    Array,
    as_real,
    finite,
    frozen,
    padded,
    strongly_typed,
    typed,
)
from optctl._engine.packing import Packed
from optctl._engine.trees import Boxed, Params, Variables
from optctl._errors import ProblemError, Status
from optctl._host.interpreter import interpreted
from optctl._methods.interior.method import InteriorPoint
from optctl._model.phase import Scales, cost_size
from optctl._model.result import Result
from optctl._model.trajectory import CURVES
from optctl._numerics.curve import interval_of
from optctl._problem import sampling, values
from optctl._problem.markers import End, Free, Lasting, Until
from optctl._problem.phases import MultiPhase, stages_of
from optctl._problem.problem import Problem
from optctl._scaling.scales import origins, scales_of
from optctl._solution.phased import solution_of
from optctl._solution.solution import Solution, unwrapped
from optctl._solve.attempts import Inputs
from optctl._solve.driver import first_candidate
from optctl._solve.remedies.cells import with_breaks
from optctl._solve.run import run
from optctl._solve.settings import Options
from optctl._solve.starts.guess import Guess
from optctl._solve.task import Task

_JUST_BEFORE = 1e-6  # of the horizon: where the control that was applied last is read
# Of the cost: the least barrier with which a tick starts. A higher one costs an iteration.
_GAP = 1e-9
_ENTERED = "_entered"  # the time at which the first phase of a plan began
_AFFINE, _KINKS = "_affine", "_kink sizes"  # the scales that a result does not hold otherwise


class Controller(NamedTuple):
    problem: Problem | MultiPhase
    first: Options
    later: Options
    shrink: bool


class Measured(NamedTuple):
    """What a step is told."""

    phase: str
    x: Variables
    params: Params
    applied: Variables | None


class _Posed(NamedTuple):
    task: Task
    guess: Guess
    last: Result | None = None  # whose scales and barrier it starts with
    details: dict[str, Array] | None = None  # which pass from plan to plan

    def prepared(self, inputs: Inputs) -> Inputs:
        return inputs if self.last is None else _warm(self.last, inputs)

    def solved(self) -> Result:
        result = first_candidate(self.task, self.guess, prepared=self.prepared).result
        return dataclasses.replace(result, details=self.details) if self.details else result

    def for_numpy(self) -> tuple[Inputs, Boxed, dict[str, Array]] | None:
        """The inputs, the length of the history and the details; if that is all there is to do."""
        task, phases = self.task, self.task.model.phases
        if task.breaks_move or any(phase.roughness.jumps for phase in phases):
            return None
        inputs = with_breaks(task, self.guess).started(self.guess, task.first_size(self.guess))
        rows = task.options.rows or task.settings.rows
        return self.prepared(inputs), Boxed.of(rows), self.details or {}


@np.errstate(all="ignore")
def _by_numpy(inputs: Inputs, rows: Boxed, details: dict[str, Array]) -> Result:
    return dataclasses.replace(run(inputs, rows.open()).result, details=details)


def _is_read_often(path: str) -> bool:
    """A derivative of a closed loop then leaves out the multipliers and the rest."""
    return path == ".cost" or any(part in path for part in (".x.", ".u.", ".theta", ".params"))


def _plan_of(result: Result) -> Solution:
    return solution_of(result) if result.is_phased else Solution(Packed.of(result, _is_read_often))


def _opening(controller: Boxed, guess: Boxed) -> _Posed:
    problem, options, *_ = controller.open()
    return _Posed(Task.of(problem, options), unwrapped(guess.open()))


def _with_details(task: Task, result: Result) -> Result:
    if result.is_phased:
        return dataclasses.replace(result, details={_ENTERED: result.phases[0].path.edges[0]})
    if not task.is_default or task.noise or task.model.spec.until:
        return result
    inputs = with_breaks(task, result).started(result, result.most_intervals)
    scales = scales_of(inputs.model.phases[0], inputs.starts[0])
    return dataclasses.replace(result, details={_AFFINE: scales.affine, _KINKS: scales.kinks})


def first_plan(controller: Boxed, guess: Boxed) -> Solution:
    posed = _opening(controller, guess)
    return _plan_of(posed.task.finished(_with_details(posed.task, posed.solved())))


@interpreted
def _opening_for_numpy(controller: Boxed, guess: Boxed) -> tuple | None:
    return _opening(controller, guess).for_numpy()


@np.errstate(all="ignore")
def first_plan_by_numpy(controller: Boxed, guess: Boxed) -> Solution | None:
    if found := _opening_for_numpy(controller, guess):
        return _plan_of(typed(_with_details(_opening(controller, guess).task, _by_numpy(*found))))
    return None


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
    last = jnp.minimum(plan.iterations, len(plan.history) - 1)
    reached = finite(plan.history[last, plan.records.index("barrier")])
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


def _following(controller: Boxed, told: Boxed, whole: Result, t: Array) -> _Posed:
    (problem, _, options, shrink), (name, x, params, applied) = controller.open(), told.open()
    plans, details = frozen(whole).parts, frozen(whole.details)
    own, plan = {each.name: each.problem for each in stages_of(problem)}[name], whole.parts[name]
    if name != whole.names[0]:
        details = {_ENTERED: plans[name].t[0]}
    tf = _on_the_clock(own.tf, details[_ENTERED]) if name else own.tf
    if isinstance(tf, Free | Until):
        end: Array = jnp.maximum(finite(plan.t[-1]), t + 0.01 * finite(plan.t[-1] - plan.t[0], 1.0))
    else:
        end = tf = tf if shrink else tf + (t - own.t0)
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
    is_default = isinstance(options.method, InteriorPoint)
    task = Task.of(problem, options._replace(rows=len(plan.history)) if is_default else options)
    return _Posed(task, guess, plan, details) if keeps_details else _Posed(task, guess)


def next_plan(controller: Boxed, told: Boxed, plan: Solution, t: Array) -> Solution:
    posed = _following(controller, told, plan._result, t)
    return _plan_of(posed.task.finished(posed.solved()))


@interpreted
def _following_for_numpy(controller: Boxed, told: Boxed, plan: Result, t: Array) -> tuple | None:
    return _following(controller, told, plan, t).for_numpy()


def next_plan_by_numpy(controller: Boxed, told: Boxed, plan: Solution, t: Array) -> Solution | None:
    """A trace poses the problem, so that both engines take the same numbers in the same way."""
    found = _following_for_numpy(controller, told, plan._result, t)
    return _plan_of(typed(_by_numpy(*found))) if found else None
