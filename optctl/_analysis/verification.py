"""Checking a solution by integrating its controls with an integrator that had no part in it."""

import dataclasses
from collections.abc import Iterator
from functools import cached_property, partial
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import PyTree

from optctl._analysis import ends, second_variation
from optctl._analysis.placing import check_pair, in_model
from optctl._analysis.ranges import excursions
from optctl._canonical import fitting
from optctl._canonical.accuracy import MAX_GROWTH, state_sizes
from optctl._canonical.model import Model, cost_size
from optctl._canonical.result import Result
from optctl._canonical.spec import SAMPLES
from optctl._canonical.trajectory import Trajectory
from optctl._display import Displayed
from optctl._numerics import stepping
from optctl._numerics.arrays import Array, as_real, epsilon, join, to_host
from optctl._numerics.compiling import compiled
from optctl._numerics.curve import Curve, spread
from optctl._problem import values
from optctl._problem.phases import MultiPhase, Stage, in_phase
from optctl._problem.problem import Problem
from optctl._solution.solution import Solution

_NODES = np.linspace(0, 1, 8)
_LEAST_INTERVALS = 256


@dataclasses.dataclass(frozen=True, repr=False)
class Verification(Displayed):
    """What `verify` found. Errors are relative to the scale of each quantity.

    `ok` says that the controls really give the reported cost within the limits. Whether that path
    is a minimum is a separate question, which `minimum` answers.
    """

    ok: bool
    cost: float
    cost_error: float
    violation: float
    violations: dict[str, float]
    notes: tuple[str, ...]
    _placed: tuple[Model, Trajectory] | str  # or the part of the problem that the test cannot take

    @cached_property
    def _second(self) -> second_variation.Verdict:
        if isinstance(self._placed, str):
            text = f"not tested here for {self._placed}; oc.InteriorPoint() tests it as it solves"
            return second_variation.Verdict(True, np.zeros(0), None, text)
        return second_variation.judge(*self._placed)

    @property
    def legendre_clebsch(self) -> bool:
        """Whether the Hamiltonian is convex in the free controls, or concave for a maximum."""
        return self._second.convex

    @property
    def conjugate_points(self) -> np.ndarray:
        return self._second.times

    @property
    def minimum(self) -> bool | None:
        """Whether the second variation finds a local optimum; None where it cannot tell."""
        return self._second.minimum

    def _summary(self) -> dict[str, str]:
        worst = sorted(
            self.violations.items(), key=lambda item: -np.nan_to_num(item[1], nan=np.inf)
        )[:4]
        return {
            "result": "ok" if self.ok else "FAILED",
            "cost": f"{self.cost:.9g} when integrated, a relative error of {self.cost_error:.1e}",
            "violations": ", ".join(f"{name} {size:.1e}" for name, size in worst if size != 0)
            or "none",
            "second order": self._second.text,
            "notes": " ".join(self.notes),
        }

    @property
    def report(self) -> str:
        return repr(self)


class _Integrated(NamedTuple):
    columns: Array  # (intervals, nodes, columns)
    cost: Array
    jumps: Array  # between each interval's end and the solution's next start
    complete: Array


@compiled(static=(3,), level=0)
def _integrate_padded(
    model: Model, path: tuple[Curve, Curve, Array], restart: Array, solver: diffrax.AbstractSolver
) -> _Integrated:
    """With `restart`, each interval begins from the solution's own state."""
    tol, (x, u, theta) = epsilon() ** 0.7, path

    def across(y: PyTree, interval: PyTree) -> tuple[PyTree, PyTree]:
        edges, u, start = interval
        locate = lambda tau: model.locate(tau, jnp.mean(edges))
        control = partial(Curve(edges, u[None]).piece, np.zeros((), int))
        # Integrating by position keeps an interval of zero length harmless.
        width = edges[1] - edges[0]

        def rate(position: ArrayLike, y: Array, _: None) -> Array:
            tau = edges[0] + position * width
            return width * model.flow(locate(tau), y[:-1], control(tau), theta)

        integrated = diffrax.diffeqsolve(
            diffrax.ODETerm(rate),
            solver,
            0.0,
            1.0,
            0.25,
            jnp.where(restart, join([start, y[-1]]), y),
            saveat=diffrax.SaveAt(ts=jnp.asarray(_NODES)),
            stepsize_controller=diffrax.PIDController(rtol=tol, atol=tol),
            adjoint=diffrax.ForwardMode(),
            max_steps=1000,
            throw=False,
        )

        def columns(tau: Array, y: Array) -> Array:
            return join(
                [
                    y[:-1],
                    control(tau),
                    theta,
                    model.rows(locate(tau), y[:-1], control(tau), theta, True),
                ]
            )

        seen = jax.vmap(columns)(spread(edges, _NODES)[0], integrated.ys)
        return integrated.ys[-1], (seen, integrated.result == diffrax.RESULTS.successful)

    starts = jnp.asarray(x.coefficients[:, 0])
    x0 = jnp.clip(starts[0], *model.bounds.first[:, model.spec.x])
    starts = starts.at[0].set(x0)
    edges = jnp.stack([x.edges[:-1], x.edges[1:]], axis=1)
    y, (columns, complete) = jax.lax.scan(across, join([x0, 0.0]), (edges, u.coefficients, starts))
    cost = y[-1] + model.end_cost(model.locate(jnp.ones(())), y[:-1], theta, u.coefficients[-1, -1])
    following = jnp.concatenate([starts[1:], x.coefficients[-1:, -1]])
    return _Integrated(
        columns,
        cost,
        columns[:, -1, model.spec.x] - following,
        complete.all(),
    )


def _integrate(
    model: Model, path: Trajectory, restart: bool, solver: diffrax.AbstractSolver
) -> _Integrated:
    """Intervals of no length fill the mesh to one of a few sizes, so that few are compiled."""
    count, size = len(path.spent), _LEAST_INTERVALS
    while size < count:
        size *= 4
    fill = lambda values: np.concatenate([values, np.repeat(values[-1:], size - count, axis=0)])
    x = path.x.coefficients
    # The last interval of all ends where the path does, and so does every one that is added.
    x = np.concatenate([x, np.broadcast_to(x[-1:, -1:], (size - count, *x.shape[1:]))])
    u = path.u.coefficients
    u = np.concatenate([u, np.broadcast_to(u[-1:, -1:], (size - count, *u.shape[1:]))])
    edges = fill(path.edges)
    parts = Curve(edges, x), Curve(edges, u), path.theta
    found = to_host(_integrate_padded(model, parts, np.asarray(restart), solver))
    jumps = found.jumps[:count] / state_sizes(path)
    return found._replace(columns=found.columns[:count], jumps=jumps)


def _violations(model: Model, path: Trajectory, integrated: _Integrated) -> dict[str, float]:
    spec, columns = model.spec, np.asarray(integrated.columns)
    size = np.append(
        np.maximum(np.abs(path.x.coefficients).max((0, 1)), 1e-2), np.ones(spec.columns - spec.n)
    )
    nodes = np.vstack([columns[:1, 0], columns[:, -1]])
    due = np.abs(path.edges[:, None] - model.when).argmin(axis=0)
    seen = (
        columns[0, :1],
        columns.reshape(-1, spec.columns),
        nodes[due, np.arange(spec.columns)][None],
    )
    found = {}
    for when, value, limit in zip(
        ("at the start", "on the way", "at its time"), seen, model.limits, strict=True
    ):
        lo, hi = limit / model.scale
        for i in np.flatnonzero(np.isfinite(lo) | np.isfinite(hi)):
            outside = np.max(np.abs(value[:, i] - np.clip(value[:, i], lo[i], hi[i])))
            where = "at the end" if when == "at its time" and model.when[i] == 1 else when
            found[f"{spec.labels[i]} {where}"] = float(outside / size[i])
    if spec.until:
        stop = columns[..., -1].ravel()
        clear = np.flatnonzero(np.abs(stop) > 1e-6)
        direction = float(model.direction) or -np.sign(stop[clear[:1]].sum())
        armed = np.flatnonzero(direction * stop < -1e-6)
        found["an earlier stop"] = float(
            np.max(direction * stop[armed[0] if len(armed) else 0 :], initial=0)
        )
    return found


def _misfit(model: Model, path: Trajectory, columns: Array) -> Array:
    """Of the samples, from the predictions along the integrated path."""
    places, span = fitting.Places.of(model, path.edges, path.theta), model.spec.span(SAMPLES)
    weights = fitting.lagrange(_NODES, places.position)[..., None]
    predicted = np.sum(weights * columns[places.interval][..., span], axis=1) * model.scale[span]
    return np.sum(fitting.residuals(model, predicted) ** 2)


class _Checked(NamedTuple):
    """One phase, integrated from the start that the solution gives it."""

    model: Model
    path: Trajectory
    cost: float
    drift: float
    complete: bool
    violations: dict[str, float]
    notes: list[str]
    reached: ends.Reached


def _check(stage: Stage, result: Result, allowed: float) -> _Checked:
    with in_phase(stage.name):
        model, path = in_model(stage.problem, result)
    solver, notes = stepping.prepared(None), []
    pieces = _integrate(model, path, True, solver)
    if not pieces.complete and np.isfinite(path.x.coefficients).all():
        solver = stepping.prepared(diffrax.Kvaerno5())
        pieces = _integrate(model, path, True, solver)
    integrated = _integrate(model, path, False, solver)
    drift, local = np.abs(integrated.jumps).max(), np.abs(pieces.jumps).max(axis=1).sum()
    if not drift <= max(allowed / 10, MAX_GROWTH * local) and MAX_GROWTH * local <= allowed:
        notes.append(
            "The plant is unstable and drifts off without feedback, so "
            "each interval was integrated on its own."
        )
        integrated, drift = pieces, local
    if not drift <= allowed:
        notes.append(f"The integrated path is up to {drift:.1e} away from the reported one.")
    notes += excursions(stage.problem, model, path)
    cost = integrated.cost * model.cost_scale
    cost = cost if model.samples is None else cost + _misfit(model, path, integrated.columns)

    def end(index: int) -> tuple:
        x, u, _ = model.split(integrated.columns[index, index])
        t, named, _, p = model.arguments(model.locate(as_real(-index)), x, u, path.theta)
        return as_real(t), named, p

    violations, reached = _violations(model, path, integrated), ends.Reached(*end(0)[:2], *end(-1))
    return _Checked(
        model, path, float(cost), drift, bool(integrated.complete), violations, notes, reached
    )


def _of_links(
    problem: Problem | MultiPhase,
    stages: list[Stage],
    results: list[Result],
    reached: list[ends.Reached],
) -> Iterator[tuple[int, str, float]]:
    for index, label, miss in ends.conditions(problem, stages, reached):
        spec = results[index].spec
        is_known = label in (spec.states + spec.rows).names
        size = np.asarray(results[index].scale)[spec.span(label)] if is_known else 1
        named = f"{label} at the joint" if label in spec.states.names else label
        yield index, named, float(np.abs(np.ravel(miss) / size).max())
    for index, stage in enumerate(stages):
        before = None if stage.parent is None else float(results[stage.parent].t[-1])
        yield index, "t0 and tf", ends.time_miss(stage, np.asarray(results[index].t), before)


@np.errstate(all="ignore")
def verify(
    problem: Problem | MultiPhase, solution: Solution, *, tol: float | None = None
) -> Verification:
    """Integrate the solution's controls through the problem with diffrax, and compare.

    The cost, the path and every limit must hold to `tol`, which unless given is 1e-4, or ten times
    the tolerance of the solve if that is more. With noise, it checks the nominal path. Each phase
    is integrated from its own start, which must be where the integration of the one before leads.
    """
    stages, whole = check_pair(problem, solution, "verify"), solution._result
    allowed = (
        max(1e-4, 10 * float(whole.residuals[2]))
        if tol is None
        else float(values.scalar(tol, "tol"))
    )
    results = [to_host(whole.parts[stage.name]) for stage in stages]
    checks = [_check(stage, result, allowed) for stage, result in zip(stages, results, strict=True)]
    reached = [check.reached for check in checks]
    found = [(i, *item) for i, check in enumerate(checks) for item in check.violations.items()]
    where = [f" in phase {stage.name!r}" * bool(stage.name) for stage in stages]
    found += _of_links(problem, stages, results, reached)
    violations = {label + where[index]: size for index, label, size in found}
    notes = [
        f"Phase {stage.name!r}: " * bool(stage.name) + note
        for stage, check in zip(stages, checks, strict=True)
        for note in check.notes
    ]
    if not solution.success:
        notes.append("The solve itself did not converge, so this path need not be the best.")

    cost = sum(check.cost for check in checks) + float(ends.cost(problem, stages, reached))
    reported, scale = (
        float(solution.cost) - float(whole.details.get("random cost", 0)),
        checks[0].model.cost_scale,
    )
    cost_error = float(np.abs((cost - reported) / scale) / cost_size(as_real(reported / scale)))
    violation = float(np.max(list(violations.values())))
    ok = (
        cost_error <= allowed
        and violation <= allowed
        and all(check.drift <= 10 * allowed and check.complete for check in checks)
    )
    placed = next(iter(problem._extensions()), checks[0][:2])
    return Verification(bool(ok), cost, cost_error, violation, violations, tuple(notes), placed)
