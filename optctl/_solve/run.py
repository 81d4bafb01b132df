"""One solve on one mesh: its result, and the rule for its derivatives."""

import dataclasses
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from optctl._canonical.accuracy import CHECK, Accuracy, assess, hamiltonian
from optctl._canonical.model import Model
from optctl._canonical.result import Result
from optctl._errors import Status
from optctl._methods.base import Loop, Method, Report, is_free_form
from optctl._numerics.arrays import Array, first_true, frozen, join, xp
from optctl._numerics.compiling import compiled
from optctl._numerics.curve import Curve
from optctl._numerics.implicit import borrowed, shielded, voided
from optctl._numerics.trees import Boxed
from optctl._solve.attempts import Inputs, Stages, converge
from optctl._solve.recovery import Retries, final_status


class Answer(NamedTuple):
    result: Result
    accuracy: Accuracy
    retries: Retries


def _result(
    method: Method, model: Model, loop: Loop, report: Report, tol: Array
) -> tuple[Result, Accuracy]:
    """The one translation on the way out: to real time and the user's units."""
    path, status = report.path, final_status(loop.state.status)
    accuracy = assess(*frozen((model, path)), is_free_form(method))
    status = first_true(
        (status != Status.SUCCESS, status),
        (xp.not_equal(report.status, Status.SUCCESS), report.status),
        (~accuracy.stops_right, Status.STOP_CROSSED_EARLY),
        otherwise=status,
    )
    times = model.clock(model.locate(path.edges), path.theta)[0]
    real, widths = path.unscaled(model).with_edges(times), xp.diff(times)
    per_time = xp.diff(path.edges) / xp.where(widths > 0, widths, 1)
    real = real._replace(along=real.along.times(per_time[:, None, None]))
    energy = hamiltonian(model, path).coefficients
    if (known := report.hamiltonian) is not None:
        energy = borrowed(known.resampled(known.edges, CHECK.nodes).coefficients, energy)
    iterations = xp.maximum(loop.steps - 1, 0)
    latest = loop.history[xp.minimum(iterations, len(loop.history) - 1)]
    result = Result(
        status=status,
        iterations=iterations,
        cost=real.cost,
        error=accuracy.error,
        path=real,
        hamiltonian=Curve(times, energy),
        params=Boxed.of(model.named_params(path.theta)),
        history=loop.history,
        residuals=join([latest[1:3], tol]),
        violations=report.violations,
        scale=join([model.scale, model.cost_scale]),
        limits=model.limits,
        details=report.details,
        spec=model.spec,
        method=type(method).__name__,
        records=method.records,
    )
    return result, accuracy


def run(inputs: Inputs, rows: int, stages: Stages = Stages()) -> Answer:  # noqa: B008
    """`rows` is the length of the history."""
    (scales, loop, report), retries = converge(inputs, rows, stages)
    model = inputs.model.scaled(scales)
    return Answer(*_result(inputs.method.open(), model, loop, report, inputs.tol), retries)


@compiled(static=(1,))
def run_compiled(inputs: Inputs, rows: int) -> Answer:
    return run(inputs, rows)


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def run_traced(inputs: Inputs, rows: int) -> Answer:
    """The same, as a function that can be differentiated by the model."""
    return run_compiled(inputs, rows)


@compiled(static=(2,))
def _differentiable(model: Model, inputs: Inputs, rows: int) -> Answer:
    inputs = frozen(inputs)
    method, ((scales, loop, report), retries) = (
        inputs.method.open(),
        converge(inputs, rows, Stages()),
    )
    plain, accuracy = _result(method, inputs.model.scaled(scales), loop, report, inputs.tol)
    live = shielded(plain.success, model).scaled(scales)
    result = _result(method, live, loop, method.sensitive(live, loop.state), inputs.tol)[0]
    # The error estimate is no smooth function, and a derivative of it is NaN.
    error = voided(np.False_, plain.error, model)
    result = dataclasses.replace(
        result, status=plain.status, error=error, violations=plain.violations
    )
    return Answer(voided(plain.success, result, model), accuracy, retries)


@run_traced.defjvp
def _run_jvp(rows: int, primals: tuple[Inputs], tangents: tuple[Inputs]) -> tuple:
    (inputs,), (change,) = primals, tangents
    solve = lambda model: _differentiable(model, inputs, rows)
    return jax.jvp(solve, (inputs.model,), (change.model,))
