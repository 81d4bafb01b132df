"""One solve on one mesh: its result, and the rule for its derivatives."""

import dataclasses
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from optctl._accuracy.estimate import CHECK, Accuracy, assess, outputs_along
from optctl._accuracy.sharing import pulls_of_others
from optctl._engine.arrays import Array, any_of, first_true, frozen, join, largest, xp
from optctl._engine.compiling import compiled
from optctl._engine.trees import Boxed
from optctl._errors import Status
from optctl._jax import own_conventions
from optctl._methods.base import Loop, Method, Report, is_free_form
from optctl._methods.interior.method import InteriorPoint
from optctl._model.charges import FINE, Seen
from optctl._model.ensemble import EnsembleModel
from optctl._model.model import Model
from optctl._model.phase import PhaseModel, cost_size
from optctl._model.result import UNTIL, PhaseResult, Result, recorded
from optctl._model.terms.measurements import Measurements
from optctl._model.trajectory import Trajectory
from optctl._numerics.curve import Curve
from optctl._numerics.implicit import nan_slopes_unless, shielded, with_slopes_of
from optctl._solve import verdict
from optctl._solve.attempts import Attempt, Engine, Inputs, converge
from optctl._solve.remedies.recovery import Retries, final_status
from optctl._transcription.terms import timed

_DRIFT = 3.0  # times the estimated error, which an invariant may drift by


class Answer(NamedTuple):
    result: Result
    accuracies: tuple[Accuracy, ...]  # of each phase
    retries: Retries
    rounding: Array  # of the model, in its scales
    attempt: Attempt | None = None  # where it is wanted for derivatives


class Values(NamedTuple):
    """The parts of a result that have derivatives."""

    phases: tuple[PhaseResult, ...]
    cost: Array
    params: Boxed
    details: dict[str, Array]


def _excess(model: PhaseModel, path: Trajectory, at_points: Array) -> tuple[Array, Array]:
    nodes = np.ones(1) if model.spec.steps else np.append(0, FINE)
    along = xp.max(Seen.of(model, path).excess_along(model, nodes), axis=1)
    return xp.maximum(at_points, xp.max(along, axis=0)) * model.scale, along * model.scale


def _of_phase(
    model: PhaseModel, path: Trajectory, known: Curve | None, excess: Array | None, is_named: bool
) -> PhaseResult:
    """The one translation on the way out: to real time and the user's units."""
    times = model.clock(model.locate(path.edges), path.theta)[0]
    real, widths = path.unscaled(model).with_edges(times), xp.diff(times)
    per_time = xp.diff(path.edges) / xp.where(widths > 0, widths, 1)
    real = real._replace(along=real.along.times(per_time[:, None, None]))
    along = outputs_along(model, path).coefficients
    if known is not None:
        energy = known.resampled(known.edges, CHECK.nodes).coefficients
        along = xp.concatenate([with_slopes_of(energy, along[..., :1]), along[..., 1:]], axis=-1)
    fit = None
    if isinstance(data := model.timed_cost, Measurements):
        fit = frozen(data).beside(timed.predicted(*frozen((model, path))))
    own = (real.cost, Boxed.of(model.named_params(path.theta))) if is_named else None
    scale = join([model.scale, model.whole_scale])
    found = PhaseResult(real, Curve(times, along), scale, model.limits, model.spec, own, fit=fit)
    if not model.spec.soft or excess is None:
        return found
    most, by_interval = _excess(model, path, excess)
    return dataclasses.replace(found, excess=most, excess_along=by_interval)


def _params(model: Model, paths: Sequence[Trajectory]) -> Boxed:
    if isinstance(model, EnsembleModel):
        return Boxed.of(model.shared_params(model.first.named_params(model.of_first(paths).theta)))
    if not (model.links and model.names[0]):
        return Boxed.of(model.phases[0].named_params(paths[0].theta))
    pairs = zip(model.phases, paths, strict=True)
    thetas = [phase.in_units(path.theta, phase.spec.theta) for phase, path in pairs]
    return Boxed.of(model.links.shared_params(model.shared_theta(thetas)))


def values_of(model: Model, report: Report) -> Values:
    known = [report.hamiltonian, *[None] * len(report.later)]
    excess = report.excess or [None] * len(known)
    phases = tuple(
        model.each(partial(_of_phase, is_named=bool(model.names[0])), report.paths, known, excess)
    )
    cost = report.cost * model.cost_scale
    details = report.details
    if isinstance(model, EnsembleModel) and model.roster.controls:
        t0, duration, *_ = model.first.segments
        details = details | {UNTIL: frozen(t0 + model.until * duration)}
    return Values(phases, cost, _params(model, report.paths), details)


def _accuracies(
    method: Method, model: Model, paths: Sequence[Trajectory], cost: Array
) -> tuple[Accuracy, ...]:
    # The other methods converge only relative to the cost and its scale.
    worth: Array | float = 1.0
    if isinstance(method, InteriorPoint):
        worth = xp.sum(join(model.each(lambda _, path: path.worth, paths))) / model.members
    of_cost = cost_size(cost / model.members, worth)
    assessed = lambda phase, path, pull: assess(phase, path, of_cost, is_free_form(method), pull)
    return tuple(model.each(assessed, paths, pulls_of_others(model, paths)))


def _result(
    method: Method, model: Model, loop: Loop, report: Report, tol: Array
) -> tuple[Result, tuple[Accuracy, ...]]:
    accuracies = _accuracies(method, *frozen((model, report.paths, report.cost)))
    status = final_status(loop.state.status)
    status = first_true(
        (status != Status.SUCCESS, status),
        (xp.not_equal(report.status, Status.SUCCESS), report.status),
        (any_of(~each.stops_right for each in accuracies), Status.STOP_CROSSED_EARLY),
        otherwise=status,
    )
    roster = model.roster if isinstance(model, EnsembleModel) else None
    error = (xp.max if roster else xp.sum)(join([accuracy.error for accuracy in accuracies]))
    is_missed = report.waived > _DRIFT * xp.maximum(error, tol) + model.rounding
    status = first_true((is_missed & (status == Status.SUCCESS), Status.STALLED), otherwise=status)
    error = xp.maximum(error, report.waived - model.rounding)
    was_success = status == Status.SUCCESS
    status, violations = verdict.judged(
        method, model, report.paths, status, report.violations, xp.maximum(error, tol)
    )
    iterations = xp.maximum(loop.steps - 1, 0)
    latest = loop.history[xp.minimum(iterations, len(loop.history) - 1)]
    # The method's own violation is by a scale that may have hidden the true one.
    hidden = xp.where(was_success & (status == Status.STALLED), largest(violations), 0)
    return Result(
        **values_of(model, report)._asdict(),
        status=status,
        iterations=iterations,
        error=error,
        history=recorded(loop.history),
        residuals=join([xp.maximum(latest[1], hidden), latest[2], tol]),
        violations=violations,
        method=type(method).__name__,
        records=method.records,
        names=model.names,
        parents=tuple(role.parent for role in model.links.roles)
        if model.links
        else (None,) * model.members,
        counts=roster and roster.counts,
        shared=roster.controls if roster else (),
    ), accuracies


def unfinished(inputs: Inputs, model: Model, loop: Loop, engine: Engine) -> Result:
    """An iterate of the scaled model, as a result."""
    report = engine.report(inputs.method, model, loop.state)
    return _result(inputs.method.open(), model, loop, report, inputs.tol)[0]


def run(inputs: Inputs, rows: int, engine: Engine = Engine()) -> Answer:  # noqa: B008
    """`rows` is the length of the history."""
    attempt, retries = converge(inputs, rows, engine)
    model, method = inputs.model.scaled(attempt.scales), inputs.method.open()
    result, accuracies = _result(method, model, attempt.loop, attempt.report, inputs.tol)
    return Answer(result, accuracies, retries, model.rounding, attempt)


@compiled(static=(1,))
def _run_compiled(inputs: Inputs, rows: int) -> Answer:
    return run(inputs, rows)._replace(attempt=None)


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def run_traced(inputs: Inputs, rows: int) -> Answer:
    """The same, as a function that can be differentiated by the model."""
    return _run_compiled(inputs, rows)


@compiled(static=(2,))
def _differentiable(model: Model, inputs: Inputs, rows: int) -> Answer:
    answer, method = run(frozen(inputs), rows), frozen(inputs.method).open()
    assert answer.attempt is not None
    plain, (scales, loop, _) = answer.result, answer.attempt

    # Reverse mode keeps the iterate alone, and factors on its way back. In a loop of solves, that
    # is quicker than to store every factor.
    @partial(jax.checkpoint, prevent_cse=False)
    def sensitive(model: Model) -> Values:
        live = model.scaled(scales)
        return values_of(live, method.sensitive(method.subject(live), loop.state))

    # The error estimate is no smooth function, and a derivative of it is NaN.
    error = nan_slopes_unless(np.False_, plain.error, model)
    values = sensitive(shielded(plain.success, model))
    result = dataclasses.replace(plain, **values._asdict(), error=error)
    return answer._replace(result=nan_slopes_unless(plain.success, result, model), attempt=None)


@run_traced.defjvp
@own_conventions()
def _run_jvp(rows: int, primals: tuple[Inputs], tangents: tuple[Inputs]) -> tuple:
    (inputs,), (change,) = primals, tangents
    solve = lambda model: _differentiable(model, inputs, rows)
    return jax.jvp(solve, (inputs.model,), (change.model,))
