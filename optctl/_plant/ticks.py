"""The first plan of a receding horizon and each later one."""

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
    select,
    strongly_typed,
    typed,
    xp,
)
from optctl._engine.packing import Packed
from optctl._engine.trees import Boxed, Params, Variables
from optctl._errors import ProblemError, Status
from optctl._jax import is_eager
from optctl._methods.interior.method import InteriorPoint
from optctl._model.phase import Scales, cost_size
from optctl._model.result import PhaseResult, Result
from optctl._model.trajectory import CURVES
from optctl._numerics.curve import interval_of
from optctl._plant.excuses import from_the_measured_start
from optctl._plant.forecasts import ranges_read
from optctl._plant.serving import Posed, Served
from optctl._problem import sampling, values
from optctl._problem.markers import End, Free, Lasting, Until
from optctl._problem.phases import MultiPhase, stages_of
from optctl._problem.problem import Problem
from optctl._scaling.scales import origins, scales_of
from optctl._solution.messages import IS_LAST_PLAN
from optctl._solution.phased import solution_of
from optctl._solution.solution import Solution, unwrapped
from optctl._solve.attempts import Inputs
from optctl._solve.remedies.cells import with_breaks
from optctl._solve.settings import Options
from optctl._solve.task import Task
from optctl._tracing.function import Function

_JUST_BEFORE = 1e-6  # of the horizon: where the control that was applied last is read
# Of the cost: the least barrier with which a tick starts. A higher one costs an iteration.
_GAP = 1e-9
# A plant at rest on a limit moves only as far as the barrier pushes it, and scales that followed
# that would shrink without end. So they stay above this share of those of the first plan.
_LEAST, _LEAST_SHARE = "_least scales", 1e-3
_ENTERED = "_entered"  # the time at which the first phase of a plan began
_AFFINE, _KINKS = "_affine", "_kink sizes"  # the scales that a result does not hold otherwise


class Controller(NamedTuple):
    problem: Problem | MultiPhase
    first: Options
    later: Options
    shrink: bool
    lookups: dict[str, Function | None]  # of each phase: see `forecasts`


class Measured(NamedTuple):
    """What a step is told."""

    phase: str
    x: Variables
    params: Params
    applied: Variables | None


class _Kept(NamedTuple):
    details: dict[str, Array]  # which pass from plan to plan
    last: tuple[PhaseResult, ...] = ()  # the last plan, moved on in time


def _is_read_often(path: str) -> bool:
    """A derivative of a closed loop then leaves out the multipliers and the rest."""
    return path == ".cost" or any(part in path for part in (".x.", ".u.", ".theta", ".params"))


def _plan_of(result: Result) -> Solution:
    result = typed(result) if is_eager() else result
    return solution_of(result) if result.is_phased else Solution(Packed.of(result, _is_read_often))


def _moves(plan: Result) -> Array:
    """A plan that rests at zero says nothing of the sizes that a new reference will call for."""
    return xp.any(plan.path.x.coefficients != 0) | xp.any(plan.path.u.coefficients != 0)


def _forecasts(controller: Controller, task: Task) -> dict[str, Array]:
    found = dict[str, Array]()
    for stage, model in zip(stages_of(task.problem), task.model.phases, strict=True):
        if not (model.spec.free_time or model.spec.free_t0):
            start, duration, *_ = model.segments
            lookups = controller.lookups[stage.name]
            found |= ranges_read(lookups, stage.problem, model, start, start + duration)
    return found


def _opening(controller: Boxed, guess: Boxed) -> Posed[_Kept]:
    opened = controller.open()
    task = Task.of(opened.problem, opened.first)
    details = _forecasts(opened, task) | {IS_LAST_PLAN: np.asarray(False)}
    return Posed(task, unwrapped(guess.open()), lambda inputs: inputs, _Kept(details))


def _first_plan(controller: Boxed, result: Result, kept: _Kept) -> Solution:
    problem, options, *_ = controller.open()
    task, details = Task.of(problem, options), result.details | kept.details
    if result.is_phased:
        details |= {_ENTERED: result.phases[0].path.edges[0]}
    elif task.is_default and not (task.noise or task.model.spec.until):
        inputs = with_breaks(task, result).started(result, result.most_intervals)
        scales = scales_of(inputs.model.phases[0], inputs.starts[0])
        details |= {_AFFINE: scales.affine, _KINKS: scales.kinks}
        details |= {_LEAST: frozen(_LEAST_SHARE * _moves(result) * xp.abs(result.only.scale))}
    return _plan_of(dataclasses.replace(result, details=details))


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
    if applied is not None and not any(map(sampling.remembers, problem._sampled().values())):
        raise ProblemError("Leave out applied: no control has a rate limit or a move_cost.")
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
    if _LEAST not in plan.details:
        return inputs
    (start,), (model,), plan = inputs.starts, inputs.model.phases, frozen(plan)
    last = jnp.minimum(plan.iterations, len(plan.history) - 1)
    reached = finite(plan.history[last, plan.records.index("barrier")])
    gap = jnp.maximum(_GAP * cost_size(plan.cost / plan.only.scale[-1]), reached)
    start = start._replace(gap=jnp.where(start.warm, gap, start.gap))
    no_guard = as_real([-np.inf, np.inf])
    known = Scales(
        plan.only.scale[:-1],
        padded(origins(model, start.path, plan.only.scale), 0, model.spec.rows.size),
        plan.only.scale[-1] * _moves(plan),
        plan.details[_AFFINE],
        no_guard,
        plan.details[_KINKS],
        as_real(0),
    )
    model = dataclasses.replace(model, least_scale=plan.details[_LEAST])
    inputs = inputs._replace(model=dataclasses.replace(inputs.model, phases=(model,)))
    return inputs._replace(starts=(start,), scales=strongly_typed((known,)))


def _on_the_clock(tf: End, entered: Array) -> Array | Free | Until:
    """A phase that is under way has spent some of its duration."""
    if not isinstance(tf, Lasting):
        return tf
    return jax.tree.map(lambda duration: entered + duration, tf.duration)


def _following(controller: Boxed, told: Boxed, last: Solution, t: Array) -> Posed[_Kept]:
    opened, whole, (name, x, params, applied) = controller.open(), last._result, told.open()
    problem, _, options, shrink, _ = opened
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
    moved = plans | {name: _shifted(plans[name], t, end)}
    if isinstance(problem, MultiPhase):
        problem = problem.replace(params=params)._from(name, t, **now)
    else:
        problem = problem.replace(**now, params=params, t0=t)
    is_default = isinstance(options.method, InteriorPoint)
    task = Task.of(problem, options._replace(rows=len(plan.history)) if is_default else options)
    moved = {key: moved[key] for key in task.model.names}

    def prepared(inputs: Inputs) -> Inputs:
        return (
            _warm(plan, from_the_measured_start(inputs, plan.only.scale)) if is_default else inputs
        )

    details = {key: details[key] for key in (_ENTERED, _AFFINE, _KINKS, _LEAST) if key in details}
    kept = _Kept(details | _forecasts(opened, task), tuple(each.only for each in moved.values()))
    return Posed(task, moved.get("", moved), prepared, kept)


def _is_worse_than_the_last_plan(result: Result) -> Array:
    """Whether a failure breaks the limits and the dynamics by more than the plan it set out from.

    One that is infeasible has the least violation, and the next tick goes on from one that is cut.
    """
    status, (violation, _, tol) = result.status, result.residuals
    stands = xp.any(status == np.array([Status.SUCCESS, Status.INFEASIBLE, Status.STEP_LIMIT]))
    is_better = violation <= xp.maximum(finite(result.history[0, 1]), tol**0.5)
    is_sound = xp.isfinite(result.cost) & (status != Status.INVALID)
    return frozen(~(is_sound & (stands | is_better)))


def _next_plan(controller: Boxed, result: Result, kept: _Kept) -> Solution:
    shapes = lambda phases: [a.shape for each in phases for a in jax.tree.leaves(each.path)]
    falls_back = _is_worse_than_the_last_plan(result) & (shapes(kept.last) == shapes(result.phases))

    def safer(new: PhaseResult, old: PhaseResult) -> PhaseResult:
        if shapes([new]) != shapes([old]):
            return new
        path, scale = select(falls_back, (old.path, old.scale), (new.path, new.scale))
        return dataclasses.replace(new, path=path, scale=scale)

    phases = tuple(map(safer, result.phases, kept.last))
    details = result.details | kept.details | {IS_LAST_PLAN: xp.asarray(falls_back)}
    return _plan_of(dataclasses.replace(result, phases=phases, details=details))


FIRST_PLAN, NEXT_PLAN = Served(_opening, _first_plan), Served(_following, _next_plan)
