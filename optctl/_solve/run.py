"""One solve on one mesh, in three compiled stages, with the rule for its derivatives."""

import dataclasses
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp

from optctl._canonical.accuracy import CHECK, Accuracy, assess, hamiltonian
from optctl._canonical.model import Model
from optctl._canonical.scaling import with_scales, with_stop_guard
from optctl._canonical.trajectory import Start
from optctl._errors import Status
from optctl._methods.base import Loop, Method, Report, iterate, new_loop
from optctl._numerics.arrays import Array, Boxed, first_true, join
from optctl._numerics.compiling import compiled
from optctl._numerics.curve import Curve
from optctl._numerics.implicit import borrowed, shielded, voided
from optctl._solution.solution import Solution

Result = tuple[Solution, Accuracy]


class Job(NamedTuple):
    """All that a solve takes, as one pytree of arrays."""

    method: Boxed
    model: Model
    start: Start
    tol: Array
    max_steps: Array

    @property
    def work(self) -> int:
        """Of one iteration, in units of very roughly ten nanoseconds."""
        return len(self.start.path.spent) * (self.model.spec.variables + 6) ** 3


class Progress(NamedTuple):
    run: Loop
    model: Model
    adapted: Model | None  # where the method works on another model

    @property
    def working(self) -> Model:
        return self.model if self.adapted is None else self.adapted


def _adapted(method: Method, model: Model, start: Start) -> tuple[Model, Model, Start]:
    """For a scaled model: that with its guard, and the model and start that the method works on."""
    start = start._replace(path=start.path.scaled(model))
    model = with_stop_guard(model, start)
    return model, *method.adapt(model, start)


@compiled(static=(1,), level=0)
def begin(job: Job, rows: int) -> Progress:
    method = job.method.open()
    model, adapted, start = _adapted(method, with_scales(job.model, job.start), job.start)
    run = new_loop(
        method.begin(adapted, start, job.tol), model.is_valid(), rows, len(method.records)
    )
    return Progress(run, model, None if adapted is model else adapted)


@compiled(level=1)
def advance(
    boxed: Boxed, progress: Progress, tol: Array, max_steps: Array, pause_at: Array
) -> Loop:
    method, model = boxed.open(), progress.working
    step = lambda state, may_move: method.step(model, state, tol, may_move)
    return iterate(step, progress.run, max_steps, pause_at)


def _result(method: Method, model: Model, run: Loop, report: Report, tol: Array) -> Result:
    path, status = report.path, run.state.status
    accuracy = assess(*jax.lax.stop_gradient((model, path)), method.free_form)
    status = first_true(
        (status != Status.SUCCESS, status),
        (report.status != Status.SUCCESS, report.status),
        (~accuracy.stops_right, Status.STOP_CROSSED_EARLY),
        otherwise=status,
    )
    times = model.clock(model.locate(path.edges), path.theta)[0]
    real, widths = path.unscaled(model).with_edges(times), jnp.diff(times)
    per_time = jnp.diff(path.edges) / jnp.where(widths > 0, widths, 1)
    real = real._replace(along=real.along.times(per_time[:, None, None]))
    energy = hamiltonian(model, path).coefficients
    if report.hamiltonian is not None:
        energy = borrowed(
            report.hamiltonian.resampled(report.hamiltonian.edges, CHECK.nodes).coefficients,
            energy,
        )
    iterations = jnp.maximum(run.steps - 1, 0)
    latest = jax.lax.dynamic_index_in_dim(run.history, iterations, keepdims=False)
    solution = Solution(
        status=status,
        iterations=iterations,
        cost=real.cost,
        error=accuracy.error,
        _path=real,
        _hamiltonian=Curve(times, energy),
        _params=Boxed.of(model.named_params(path.theta)),
        _history=run.history,
        _residuals=join([latest[1:3], tol]),
        _blame=report.violations,
        _scale=join([model.scale, model.cost_scale]),
        _limits=model.limits,
        _details=report.details,
        _spec=model.spec,
        _method=type(method).__name__,
        _records=method.records,
    )
    return solution, accuracy


@compiled(level=0)
def finish(boxed: Boxed, progress: Progress, tol: Array) -> Result:
    method, run = boxed.open(), progress.run
    return _result(method, progress.model, run, method.report(progress.working, run.state), tol)


def _converged(job: Job, rows: int) -> Progress:
    progress = begin(job, rows)
    return progress._replace(
        run=advance(job.method, progress, job.tol, job.max_steps, job.max_steps + 1)
    )


@compiled(static=(1,))
def run_whole(job: Job, rows: int) -> Result:
    """The solve as one compiled call. `rows` is the length of its history."""
    return finish(job.method, _converged(job, rows), job.tol)


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def run_traced(job: Job, rows: int) -> Result:
    """The same, as a function that can be differentiated by the model."""
    return run_whole(job, rows)


@compiled(static=(2,))
def _differentiable(model: Model, job: Job, rows: int) -> Result:
    job = jax.lax.stop_gradient(job)
    method, progress = job.method.open(), _converged(job, rows)
    plain, accuracy = finish(job.method, progress, job.tol)
    run, known = progress.run, progress.model
    live = shielded(plain.success, model).rescaled(known.scale, known.cost_scale, known.affine)
    live, adapted, _ = _adapted(method, live, job.start)
    solution = _result(method, live, run, method.sensitive(adapted, run.state), job.tol)[0]
    # The error estimate is no smooth function, and a derivative of it is NaN.
    error = voided(jnp.array(False), plain.error, model)
    solution = dataclasses.replace(solution, status=plain.status, error=error, _blame=plain._blame)
    return voided(plain.success, solution, model), accuracy


@run_traced.defjvp
def _run_jvp(rows: int, primals: tuple[Job], tangents: tuple[Job]) -> tuple:
    (job,), (change,) = primals, tangents
    return jax.jvp(lambda model: _differentiable(model, job, rows), (job.model,), (change.model,))
