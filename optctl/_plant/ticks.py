"""The first plan of a receding horizon and each later one."""

import dataclasses
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from optctl._engine import stacks
from optctl._engine.arrays import (
    Array,
    as_real,
    finite,
    frozen,
    padded,
    select,
    strongly_typed,
    to_host,
    typed,
    xp,
)
from optctl._engine.packing import Packed
from optctl._engine.trees import Boxed, Params, Variables
from optctl._errors import ProblemError, Status
from optctl._host.interpreter import interpreted
from optctl._jax import is_eager
from optctl._methods.interior.method import InteriorPoint
from optctl._model.phase import Scales, cost_size
from optctl._model.result import PhaseResult, Result
from optctl._model.trajectory import CURVES
from optctl._numerics.curve import interval_of
from optctl._plant import memory
from optctl._plant.excuses import from_the_measured_start
from optctl._plant.forecasts import ranges_read
from optctl._plant.serving import Posed, Served
from optctl._problem import sampling, times, values
from optctl._problem.ensemble import Ensemble, Statement
from optctl._problem.markers import End, Free, Lasting, Until
from optctl._problem.phases import MultiPhase, stages_of
from optctl._problem.problem import Problem
from optctl._scaling.scales import origins, scales_of
from optctl._solution.messages import IS_LAST_PLAN
from optctl._solution.phased import solution_of
from optctl._solution.solution import Solution, unwrapped
from optctl._solve.attempts import Inputs
from optctl._solve.remedies.cells import with_breaks
from optctl._solve.rewrites import plain
from optctl._solve.settings import Options
from optctl._solve.starts.guess import Guess
from optctl._solve.stated import solved_eagerly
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
    problem: Statement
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
    stated: Boxed | None = None  # the problem of this tick, if it is solved by way of a rewrite


def _is_read_often(path: str) -> bool:
    """A derivative of a closed loop then leaves out the multipliers and the rest."""
    return path == ".cost" or any(part in path for part in (".x.", ".u.", ".theta", ".params"))


def _plan_of(result: Result) -> Solution:
    result = typed(result) if is_eager() else result
    return solution_of(result) if result.is_phased else Solution(Packed.of(result, _is_read_often))


def _moves(plan: Result) -> Array:
    """A plan that rests at zero says nothing of the sizes that a new reference will call for."""
    return xp.any(plan.path.x.coefficients != 0) | xp.any(plan.path.u.coefficients != 0)


def problems_of(problem: Statement) -> dict[str, Problem]:
    """Its phases, or one member of each form."""
    if isinstance(problem, Ensemble):
        return {str(index): each for index, each in enumerate(problem._examples)}
    return {stage.name: stage.problem for stage in stages_of(problem)}


def _forecasts(controller: Controller, problem: Statement) -> dict[str, Array]:
    found = dict[str, Array]()
    for name, own in problems_of(problem).items():
        if not (times.has_free_end(own.t0, own.tf) or isinstance(own.t0, Free)):
            found |= ranges_read(controller.lookups[name], own, times.guessed_end(own.t0, own.tf))
    return found


def _posed(problem: Statement, options: Options, guess: Guess, kept: _Kept) -> Posed[_Kept]:
    options = options._replace(intervals=plain.intervals_for(problem, options.intervals))
    kept = kept._replace(stated=Boxed.of(problem) if plain.needs_rewriting(problem) else None)
    task = Task.of(plain.rewritten(problem), options)
    return Posed(task, plain.guess_for(problem, guess), lambda inputs: inputs, kept)


def _first_pasts(problem: Statement) -> dict[str, Array]:
    return memory.first_pasts(problem) if isinstance(problem, Problem) else {}


def _opening(controller: Boxed, guess: Boxed) -> Posed[_Kept]:
    opened = controller.open()
    details = _forecasts(opened, opened.problem) | {IS_LAST_PLAN: np.asarray(False)}
    kept = _Kept(details | _first_pasts(opened.problem))
    return _posed(opened.problem, opened.first, unwrapped(guess.open()), kept)


def _as_stated(result: Result, kept: _Kept) -> Result:
    if kept.stated is None:
        return result
    return (interpreted(_restored) if is_eager() else _restored)(kept.stated, result)


def _restored(problem: Boxed, result: Result) -> Result:
    return plain.restored(problem.open(), result)


def _first_plan(controller: Boxed, result: Result, kept: _Kept) -> Solution:
    (problem, options, *_), result = controller.open(), _as_stated(result, kept)
    details = result.details | kept.details
    if result.is_ensemble or kept.stated:
        return _plan_of(dataclasses.replace(result, details=details))
    task = Task.of(problem, options)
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
    return _as_if_solved(plan.with_path(path._replace(**moved)))


def _as_if_solved(plan: Result) -> Result:
    """The multipliers of a plan that only ran out of steps are as good as any."""
    status = xp.where(plan.status == Status.STEP_LIMIT, Status.SUCCESS, plan.status)
    return dataclasses.replace(plan, status=status)


def _following_on(problem: Problem, plan: Result, t: Array, applied: Variables | None) -> PyTree:
    """The controls of the problem, with their rates counted from what was applied."""
    layout, u = problem._controls, plan.path.u
    stated = layout.named(problem.controls)
    is_wanted = any(map(sampling.remembers, problem._sampled().values()))
    if applied is not None and not (is_wanted or problem.delays or problem._levels()):
        raise ProblemError("Leave out applied: no control has a rate limit or a move_cost.")
    before = t - _JUST_BEFORE * (plan.t[-1] - plan.t[0])
    planned = layout.named(layout.unpack(u.piece(interval_of(u.edges, frozen(before)), t)))
    given = {} if applied is None else layout.named(applied)
    values.check_names(given, layout.names, "applied", "control")
    found = {
        name: sampling.continued(stated[name], (planned | given)[name]) for name in layout.names
    }
    for name, control in problem._levels().items():
        found[name] = memory.continued(control, name, plan, float(t), given.get(name))
    return layout.bare(found)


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


def _from_now(
    own: Problem, plan: Result, t: Array, told: Measured, tf: End, shrink: bool
) -> tuple[dict[str, PyTree], Array, dict[str, Array]]:
    """The parts of a problem that change with a tick, the guess of its end, and its pasts."""
    if isinstance(tf, Free | Until):
        end: Array = xp.maximum(finite(plan.t[-1]), t + 0.01 * finite(plan.t[-1] - plan.t[0], 1.0))
    else:
        end = tf = tf if shrink else tf + (t - own.t0)  # type: ignore[assignment]
    x = own._states.flat(told.x)
    if own.algebraic:
        # Their equations set them, but they come with the states of a plan or a simulation.
        x = {key: value for key, value in x.items() if key not in own.algebraic}
    now = {"initial": x, "controls": _following_on(own, plan, t, told.applied), "tf": tf}
    if not own.delays:
        return now, end, {}
    applied = {} if told.applied is None else own._controls.named(told.applied)
    pasts = memory.later_pasts(own, plan, t, own._states.named(x), applied)
    return now | {"delays": memory.delays_from(own, pasts, t)}, end, pasts


def _of_members(
    opened: Controller, told: Measured, whole: Result, t: Array
) -> tuple[Ensemble, Result]:
    """All start from the measured state. And their last plans, moved on in time."""
    ensemble, counts = opened.problem, whole.counts
    assert isinstance(ensemble, Ensemble) and counts is not None

    def of_member(boxed: Boxed, phase: PhaseResult) -> tuple[Boxed, PhaseResult]:
        own, plan = boxed.open(), whole.alone(phase, whole.violations)
        now, end, _ = _from_now(own, plan, t, told, own.tf, opened.shrink)
        moved = dataclasses.replace(phase, path=_shifted(frozen(plan), t, end).path)
        return Boxed.of(own.replace(**now, params=told.params, t0=t)), moved

    phases = whole.phases if any(counts) else stacks.in_stacks(whole.phases, ensemble._counts)
    each = map(partial(stacks.at_once, of_member), ensemble._counts, ensemble._stacks, phases)
    (boxes, phases), until = zip(*each, strict=True), ensemble.until
    if until is not None:
        first = ensemble._examples[0]
        until = until + (t - first.t0)
        until = xp.minimum(until, first.tf) if opened.shrink else until
    moved = dataclasses.replace(frozen(whole), phases=phases, counts=ensemble._counts)
    return ensemble._with(_stacks=boxes, until=until), _as_if_solved(moved)


def _following(controller: Boxed, told: Boxed, last: Solution, t: Array) -> Posed[_Kept]:
    opened, whole, measured = controller.open(), last._result, told.open()
    problem, _, options, shrink, _ = opened
    is_default, name = isinstance(options.method, InteriorPoint), measured.phase
    details = dict[str, Array]()
    options = options._replace(rows=len(whole.history)) if is_default else options
    if isinstance(problem, Ensemble):
        problem, guess = _of_members(opened, measured, whole, t)
        before = guess.phases
    else:
        own, plan, plans = problems_of(problem)[name], whole.parts[name], frozen(whole).parts
        details = frozen(whole.details) if name == whole.names[0] else {_ENTERED: plans[name].t[0]}
        tf = _on_the_clock(own.tf, details[_ENTERED]) if name else own.tf
        now, end, pasts = _from_now(own, plan, t, measured, tf, shrink)
        if isinstance(problem, MultiPhase):
            problem = problem.replace(params=measured.params)._from(name, t, **now)
        else:
            problem = problem.replace(**now, params=measured.params, t0=t)
        moved = plans | {name: _shifted(plans[name], t, end)}
        moved = {key: moved[key] for key in problems_of(problem)}
        details = {
            k: details[k] for k in (_ENTERED, _AFFINE, _KINKS, _LEAST) if k in details
        } | pasts
        guess, before = moved.get("", moved), tuple(each.only for each in moved.values())  # type: ignore[arg-type]
    posed = _posed(problem, options, guess, _Kept(details | _forecasts(opened, problem), before))

    def prepared(inputs: Inputs) -> Inputs:
        if whole.is_ensemble or posed.kept.stated:
            return from_the_measured_start(inputs, None if posed.kept.stated else whole.phases)
        return _warm(plan, from_the_measured_start(inputs, [plan.only]))

    return posed._replace(prepared=prepared) if is_default else posed


def scheduled_plan(
    controller: Controller, guess: Guess, told: Measured | None = None, t: Array | None = None
) -> Solution:
    """With levels, which the host searches for. After the first plan, the guess is the last."""
    problem = controller.problem
    assert isinstance(problem, Problem)
    if told is None or t is None:
        pasts = memory.first_pasts(problem)
    else:
        plan = to_host(guess)
        now, end, pasts = _from_now(problem, plan, t, told, problem.tf, controller.shrink)
        problem, guess = problem.replace(**now, params=told.params, t0=t), _shifted(plan, t, end)
    result = solved_eagerly(problem, controller.first._replace(rows=None), guess)
    details = result.details | pasts | memory.ages(problem) | _forecasts(controller, problem)
    return solution_of(dataclasses.replace(result, details=to_host(details)))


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
    result = _as_stated(result, kept)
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
