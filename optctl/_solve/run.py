"""One solve on one mesh: its result, and the rule for its derivatives."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from optctl._accuracy.estimate import CHECK, Accuracy, assess, hamiltonian
from optctl._errors import Status
from optctl._jax import own_conventions
from optctl._methods.base import Loop, Method, Report, is_free_form
from optctl._methods.interior.method import InteriorPoint
from optctl._model.model import Canonical, Chain, with_scales
from optctl._model.phase import PhaseModel, cost_size
from optctl._model.result import AnyResult, PhasedResult, Result, recorded
from optctl._model.trajectory import Trajectory
from optctl._numerics.arrays import Array, first_true, frozen, join, padded, xp
from optctl._numerics.compiling import compiled
from optctl._numerics.curve import Curve
from optctl._numerics.implicit import nan_slopes_unless, shielded, with_slopes_of
from optctl._numerics.trees import Boxed
from optctl._solve import verdict
from optctl._solve.attempts import Engine, Inputs, converge
from optctl._solve.remedies.recovery import Retries, final_status


class Answer(NamedTuple):
    result: AnyResult
    accuracies: tuple[Accuracy, ...]  # of each phase
    retries: Retries


def _of_phase(model: PhaseModel, path: Trajectory, known: Curve | None, whole: dict) -> Result:
    """The one translation on the way out: to real time and the user's units."""
    times = model.clock(model.locate(path.edges), path.theta)[0]
    real, widths = path.unscaled(model).with_edges(times), xp.diff(times)
    per_time = xp.diff(path.edges) / xp.where(widths > 0, widths, 1)
    real = real._replace(along=real.along.times(per_time[:, None, None]))
    energy = hamiltonian(model, path).coefficients
    if known is not None:
        energy = with_slopes_of(known.resampled(known.edges, CHECK.nodes).coefficients, energy)
    return Result(
        **whole,
        cost=real.cost,
        path=real,
        hamiltonian=Curve(times, energy),
        params=Boxed.of(model.named_params(path.theta)),
        scale=join([model.scale, model.cost_scale]),
        limits=model.limits,
        spec=model.spec,
    )


def _of_chain(chain: Chain, report: Report, total: Array, whole: dict) -> AnyResult:
    roles, cost = chain.links.roles, total * chain.cost_scale
    if not roles[0].name:
        return dataclasses.replace(_of_phase(chain.phases[0], report.path, None, whole), cost=cost)
    brief = whole | {"history": whole["history"][:0], "violations": whole["violations"][:0]}
    pairs = list(zip(chain.phases, report.paths, strict=True))
    own = [
        padded(phase.in_units(path.theta, phase.spec.theta), phase.spec.theta.start, 0)
        for phase, path in pairs
    ]
    return PhasedResult(
        **whole,
        cost=cost,
        params=Boxed.of(chain.links.shared_params(chain.gathered(lambda site: own[site.phase]))),
        phases=tuple(_of_phase(phase, path, None, brief) for phase, path in pairs),
        names=tuple(role.name for role in roles),
        parents=tuple(role.parent for role in roles),
    )


def _result(
    method: Method, model: Canonical, loop: Loop, report: Report, tol: Array
) -> tuple[AnyResult, tuple[Accuracy, ...]]:
    total = xp.sum(join([path.cost for path in report.paths]))
    total = total if report.ends_cost is None else total + report.ends_cost
    # The other methods converge only relative to the cost and its scale.
    worth = sum(path.worth for path in report.paths) if isinstance(method, InteriorPoint) else 1.0
    accuracies = tuple(
        assess(*frozen((phase, path, cost_size(total, worth))), is_free_form(method))
        for phase, path in zip(model.phases, report.paths, strict=True)
    )
    status = final_status(loop.state.status)
    status = first_true(
        (status != Status.SUCCESS, status),
        (xp.not_equal(report.status, Status.SUCCESS), report.status),
        *((~accuracy.stops_right, Status.STOP_CROSSED_EARLY) for accuracy in accuracies),
        otherwise=status,
    )
    error = xp.sum(join([accuracy.error for accuracy in accuracies]))
    status, violations = verdict.judged(
        method, model, report.paths, status, report.violations, xp.maximum(error, tol)
    )
    iterations = xp.maximum(loop.steps - 1, 0)
    latest = loop.history[xp.minimum(iterations, len(loop.history) - 1)]
    whole = {
        "status": status,
        "iterations": iterations,
        "error": error,
        "history": recorded(loop.history),
        "residuals": join([latest[1:3], tol]),
        "violations": violations,
        "details": report.details,
        "method": type(method).__name__,
        "records": method.records,
    }
    if isinstance(model, Chain):
        return _of_chain(model, report, total, whole), accuracies
    return _of_phase(model, report.path, report.hamiltonian, whole), accuracies


def finish(method: Boxed, model: Canonical, loop: Loop, report: Report, tol: Array) -> tuple:
    return _result(method.open(), model, loop, report, tol)


def run(inputs: Inputs, rows: int, stages: Engine = Engine(), finish: Callable = finish) -> Answer:  # noqa: B008
    """`rows` is the length of the history."""
    (scales, loop, report), retries = converge(inputs, rows, stages)
    model = with_scales(inputs.model, scales)
    result, accuracies = finish(inputs.method, model, loop, report, inputs.tol)
    return Answer(result, accuracies, retries)


@compiled(static=(1,))
def _run_compiled(inputs: Inputs, rows: int) -> Answer:
    return run(inputs, rows)


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def run_traced(inputs: Inputs, rows: int) -> Answer:
    """The same, as a function that can be differentiated by the model."""
    return _run_compiled(inputs, rows)


@compiled(static=(2,))
def _differentiable(model: Canonical, inputs: Inputs, rows: int) -> Answer:
    inputs = frozen(inputs)
    method, ((scales, loop, report), retries) = (
        inputs.method.open(),
        converge(inputs, rows, Engine()),
    )
    plain, accuracies = _result(method, with_scales(inputs.model, scales), loop, report, inputs.tol)

    # Reverse mode keeps the iterate alone, and factors on its way back. In a loop of solves, that
    # is quicker than to store every factor.
    @partial(jax.checkpoint, prevent_cse=False)
    def sensitive(model: Canonical) -> AnyResult:
        live = with_scales(model, scales)
        return _result(method, live, loop, method.sensitive(live, loop.state), inputs.tol)[0]

    result = sensitive(shielded(plain.success, model))
    # The error estimate is no smooth function, and a derivative of it is NaN.
    error = nan_slopes_unless(np.False_, plain.error, model)
    result = dataclasses.replace(
        result, status=plain.status, error=error, violations=plain.violations
    )
    return Answer(nan_slopes_unless(plain.success, result, model), accuracies, retries)


@run_traced.defjvp
@own_conventions()
def _run_jvp(rows: int, primals: tuple[Inputs], tangents: tuple[Inputs]) -> tuple:
    (inputs,), (change,) = primals, tangents
    solve = lambda model: _differentiable(model, inputs, rows)
    return jax.jvp(solve, (inputs.model,), (change.model,))
