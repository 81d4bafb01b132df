"""Checking a solution by integrating its controls with an integrator that had no part in it."""

import dataclasses
from collections.abc import Iterator
from functools import cached_property
from itertools import compress
from typing import NamedTuple

import diffrax
import jax
import numpy as np

from optctl._accuracy.estimate import MAX_GROWTH, limits_between_points, state_sizes
from optctl._analysis import ends, pasts, second_variation
from optctl._analysis.placing import (
    check_call,
    check_pair,
    check_variables,
    in_model,
    linked_phases,
    members_of,
)
from optctl._analysis.ranges import excursions
from optctl._analysis.reintegration import NODES, Integrated, reintegrate
from optctl._display import Displayed
from optctl._engine.arrays import Array, as_real, epsilon, join, to_host
from optctl._errors import ProblemError
from optctl._jax import own_conventions
from optctl._model.charges import Seen
from optctl._model.linking import SHARED
from optctl._model.phase import LEAST_COST, Limits, PhaseModel, cost_size
from optctl._model.result import Result
from optctl._model.spec import TIMED
from optctl._model.terms.holds import change_columns, reach
from optctl._model.trajectory import Trajectory
from optctl._model.translate import translate
from optctl._numerics import stepping
from optctl._numerics.curve import Curve, lagrange, spread
from optctl._numerics.radau import RADAU
from optctl._problem import levels, values
from optctl._problem.ensemble import Ensemble
from optctl._problem.markers import Free
from optctl._problem.phases import MultiPhase
from optctl._problem.problem import Problem
from optctl._problem.stages import Stage, in_member, in_phase
from optctl._solution.solution import Solution
from optctl._transcription.grid import elapsed
from optctl._transcription.steps import scheme_of
from optctl._transcription.terms import timed

_UNSOLVED = "The solve itself did not converge, so this path need not be the best."
_SETTLED = 1e-3  # of the allowed error: a change of the past that is not worth another integration
_ROUNDINGS = 32  # of a far origin or clock, which no integration of one interval can beat


@dataclasses.dataclass(frozen=True, repr=False)
class Verification(Displayed):
    """What `verify` found. Errors are relative to the scale of each quantity.

    `ok` says that the controls really give the reported cost within the limits. Whether that path
    is a minimum is a separate question, which `minimum` answers.

    Attributes:
        ok: Whether everything holds to the tolerance.
        cost: The cost of the integrated path.
        cost_error: Its relative difference from the reported cost.
        violation: The worst of `violations`.
        violations: By how much the integrated path misses each limit, by name.
        excess: The most by which it exceeds each soft limit, by name and in your units.
        notes: What else it saw, such as a path that left a table.

    Example:
        ```python
        slide = oc.examples.brachistochrone.problem
        report: oc.Verification = oc.verify(slide, oc.solve(slide))
        print(report.ok, report.violations)
        ```
    """

    ok: bool
    cost: float
    cost_error: float
    violation: float
    violations: dict[str, float]
    notes: tuple[str, ...]
    _placed: (
        tuple[PhaseModel, Trajectory] | str
    )  # or the part of the problem that the test cannot take
    _is_coarse: bool = False
    _is_followed: bool = True  # whether the integration stayed with the path
    excess: dict[str, float] = dataclasses.field(default_factory=dict, kw_only=True)

    @cached_property
    def _second(self) -> second_variation.Verdict:
        if isinstance(self._placed, str):
            text = f"not tested here for {self._placed}; oc.InteriorPoint() tests it as it solves"
            return second_variation.Verdict(True, np.zeros(0), None, text)
        verdict = second_variation.judge(*self._placed)
        if verdict.minimum is False and self._is_coarse:
            text = f"cannot tell on so coarse a mesh, where it seems {verdict.text}"
            return verdict._replace(minimum=None, text=text)
        return verdict

    @property
    def legendre_clebsch(self) -> bool:
        """Whether the Hamiltonian is convex in the free controls, or concave for a maximum."""
        return self._second.convex

    @property
    def conjugate_points(self) -> np.ndarray:
        """The times at which the second variation stops being positive. A minimum has none."""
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
            "excess": ", ".join(f"{name} {size:.3g}" for name, size in self.excess.items()),
            "second order": self._second.text,
            "notes": " ".join(self.notes),
        }

    @property
    def report(self) -> str:
        return repr(self)


def _violations(
    model: PhaseModel, path: Trajectory, integrated: Integrated
) -> tuple[dict[str, float], dict[str, float]]:
    """Of the hard limits; and the excess over the soft ones."""
    spec, columns = model.spec, np.asarray(integrated.columns)
    size = np.append(state_sizes(path), np.ones(spec.columns - spec.n))
    nodes = np.vstack([columns[:1, 0], columns[:, -1]])
    due = np.abs(path.edges[:, None] - model.when).argmin(axis=0)
    seen = (
        columns[0, :1],
        columns.reshape(-1, spec.columns),
        nodes[due, np.arange(spec.columns)][None],
    )
    found, excess = {}, {}
    for when, value, limit in zip(
        ("at the start", "on the way", "at its time"), seen, model.bounds, strict=True
    ):
        lo, hi = limit
        for i in np.flatnonzero(np.isfinite(lo) | np.isfinite(hi)):
            outside = np.max(np.abs(value[:, i] - np.clip(value[:, i], lo[i], hi[i])))
            if spec.is_soft[i] and when != "at the start":
                excess[spec.labels[i]] = float(outside * model.scale[i])
                continue
            where = "at the end" if when == "at its time" and model.when[i] == 1 else when
            found[f"{spec.labels[i]} {where}"] = float(outside / size[i])
    if "Path" in dict(spec.constraints).values() and not scheme_of(spec).is_exact:
        # An obstacle may lie between the integrator's points.
        between = limits_between_points(model, path)[1].max(axis=0)
        for i in np.array(spec.columns_of(spec.of_kind("Path"))):
            label = f"{spec.labels[i]} on the way"
            if label in found and model.limits.along[0, i] < model.limits.along[1, i]:
                found[label] = float(np.maximum(found[label], between[i]))
    if spec.until:
        stop = columns[..., -1].ravel()
        clear = np.flatnonzero(np.abs(stop) > 1e-6)
        direction = float(model.direction) or -np.sign(stop[clear[:1]].sum())
        armed = np.flatnonzero(direction * stop < -1e-6)
        found["an earlier stop"] = float(
            np.max(direction * stop[armed[0] if len(armed) else 0 :], initial=0)
        )
    return found, excess


def _of_sampling(model: PhaseModel, path: Trajectory) -> Iterator[tuple[str, float]]:
    """How far the controls break their holds, their rates and their pinned ends."""
    if model.sampling is None:
        return
    spec, sampling, scale = model.spec, model.sampling, model.scale[model.spec.u]
    times = model.clock(model.locate(path.edges), path.theta)[0]
    u, period = path.u.at(NODES), sampling.periods(elapsed(model, path.edges))
    up, down = np.where(np.diff(period, axis=0) > 0, sampling.steps_into(period[1:]), 0) / scale
    steps = u[1:, 0] - u[:-1, -1]
    steps = np.maximum(steps - up, -steps - down)
    rates = np.where(sampling.is_held, 0, sampling.rates / scale)
    up, down = reach(rates[:, None], np.diff(times)[:, None])
    slopes = path.u.slope_at(NODES)
    slopes = np.maximum(slopes.max(axis=1) - up, -slopes.min(axis=1) - down)
    ends = [
        np.abs(at - np.clip(at, *model.in_scales(pin, spec.u)))
        for at, pin in ((u[0, 0], sampling.first), (u[-1, -1], sampling.last))
    ]
    for i in np.flatnonzero(sampling.is_held | change_columns(spec).any(axis=0)):
        name = spec.controls.labels[i]
        change = max(steps[:, i].max(initial=0), np.maximum(slopes[:, i], 0).sum())
        yield f"the {'hold' if sampling.is_held[i] else 'rate'} of {name}", float(change)
        yield f"{name} at its ends", float(max(end[i] for end in ends))


def _of_levels(problem: Problem, result: Result) -> tuple[dict[str, float], float]:
    """How far the controls are from their levels and dwell times, and what their switches cost."""
    found, cost, times = {}, 0.0, np.asarray(result.t)
    for name, control in problem._levels().items():
        u = np.asarray(result.path.u.columns(result.spec.controls.slices[name]).at(NODES))[..., 0]
        numbers = np.asarray(levels.nearest(control, u[:, 1]))
        found[f"the levels of {name}"] = float(
            np.max(levels.distance(control, u)) + np.ptp(u, 1).max()
        )
        runs, starts = levels.runs(
            control, numbers[np.diff(times) > 0], times[:-1][np.diff(times) > 0]
        )
        short = np.asarray(control.dwell)[runs[:-1]] - np.diff(starts)
        found[f"the dwell of {name}"] = float(np.max(short, initial=0) / np.ptp(times))
        cost += float(levels.switching_cost(control, runs))
    return found, -cost if problem.maximize else cost


def _timed_cost(model: PhaseModel, path: Trajectory, columns: Array) -> Array:
    """From its row along the integrated path."""
    places, span = timed.Places.of(model, path.edges, path.theta), model.spec.span(TIMED)
    weights = lagrange(np.linspace(0, 1, columns.shape[1]), places.position)[..., None]
    return timed.cost_of_row(model, np.sum(weights * columns[places.interval][..., span], axis=1))


def _charges(
    model: PhaseModel, path: Trajectory, integrated: Integrated, allowed: float
) -> tuple[float, float]:
    """A soft limit that is missed by no more than a hard one may be need not be paid for."""
    if not model.has_charges:
        return 0.0, 0.0
    columns = np.asarray(integrated.columns)
    seen = Seen(path.edges, path.theta, np.linspace(0, 1, columns.shape[1]), columns)
    limits = np.stack(model.limits)
    room = np.array([[-allowed], [allowed]]) * model.scale
    lenient = dataclasses.replace(model, limits=Limits(*(limits + room)))
    return float(seen.charges(model) * model.cost_scale), float(
        seen.charges(lenient) * model.cost_scale
    )


class _Checked(NamedTuple):
    """One phase, integrated from the start that the solution gives it."""

    model: PhaseModel
    path: Trajectory
    cost: float
    drift: float
    complete: bool
    violations: dict[str, float]
    notes: list[str]
    reached: ends.Reached
    excess: dict[str, float]
    charges: tuple[float, float]  # and the least they could be, if the integration is a little off


def _integrated(
    model: PhaseModel, path: Trajectory, allowed: float
) -> tuple[Integrated, float, list[str]]:
    """And how far it drifts from the path, and what to say of that."""
    solver, notes = stepping.prepared(None), []
    pieces = reintegrate(model, path, True, solver)
    if not pieces.complete and np.isfinite(path.x.coefficients).all():
        solver = stepping.prepared(diffrax.Kvaerno5(), rounding=float(model.rounding))
        pieces = reintegrate(model, path, True, solver)
    integrated = reintegrate(model, path, False, solver)
    misses = np.abs(pieces.jumps).max(axis=1) - _ROUNDINGS * model.rounding
    drift, local = np.abs(integrated.jumps).max(), np.maximum(misses, 0).sum()
    if not drift <= max(allowed / 10, MAX_GROWTH * local) and MAX_GROWTH * local <= allowed:
        notes.append(
            "The plant is unstable and drifts off without feedback, so "
            "each interval was integrated on its own."
        )
        integrated, drift = pieces, local
    return integrated, drift, notes


def _check(stage: Stage, result: Result, allowed: float) -> _Checked:
    with in_phase(stage.name):
        model, path = in_model(stage.problem, result)
    integrated, drift, notes = _integrated(model, path, allowed)
    fits = model.segments.schedule is None or bool(model.segments.schedule.fits)
    if not fits:
        notes.append("The model jumps in time more often than can be followed.")
    if not drift <= allowed:
        notes.append(f"The integrated path is up to {drift:.1e} away from the reported one.")
    notes += excursions(stage.problem, model, path)
    cost = integrated.cost * model.cost_scale
    cost = cost if model.timed_cost is None else cost + _timed_cost(model, path, integrated.columns)

    def end(index: int) -> tuple:
        x, u, _ = model.split(integrated.columns[index, index])
        t, named, _, p = model.arguments(model.locate(as_real(-index)), x, u, path.theta)
        return as_real(t), named, p

    violations, excess = _violations(model, path, integrated)
    reached = ends.Reached(*end(0)[:2], *end(-1))
    violations |= _of_sampling(model, path)
    of_levels, paid = _of_levels(stage.problem, result)
    violations |= of_levels
    return _Checked(
        model,
        path,
        float(cost) + paid,
        drift,
        bool(integrated.complete) and fits,
        violations,
        notes,
        reached,
        excess,
        _charges(model, path, integrated, allowed),
    )


def _of_links(
    problem: Problem | MultiPhase,
    stages: list[Stage],
    results: list[Result],
    reached: list[ends.Reached],
    linked: tuple[PhaseModel, ...],
) -> Iterator[tuple[int, str, float]]:
    for index, label, miss in ends.conditions(problem, stages, reached) if linked else ():
        spec = linked[index].spec
        if label in spec.soft:
            continue
        size, parent = linked[index].scale[spec.span(label)], stages[index].parent
        if parent is not None and label in linked[parent].spec.states.names:
            size = np.maximum(size, linked[parent].scale[linked[parent].spec.span(label)].max())
        named = f"{label} at the joint" if label in spec.states.names else label
        yield index, named, float(np.abs(np.ravel(miss) / size).max())
    for index, stage in enumerate(stages):
        before = None if stage.parent is None else float(results[stage.parent].t[-1])
        yield index, "t0 and tf", ends.time_miss(stage, np.asarray(results[index].t), before)


def _with_known_past(problem: Problem, result: Result, allowed: float) -> Problem:
    """The delayed states are those of an integration, and no longer the solver's."""
    check_variables(translate(problem).spec, result.spec)
    x, known = result.path.x, pasts.of_curve(result.spec.controls, result.path.u)
    u = result.path.u.coefficients
    jumps = result.t[1:-1][np.any(u[1:, 0] != u[:-1, -1], axis=1)]
    for _ in range(pasts.sweeps(problem)):
        opened = pasts.opened(problem, known | pasts.of_curve(result.spec.states, x), jumps)
        model, path = in_model(opened, result)
        integrated = _integrated(model, path, allowed)[0]
        flown = model.in_units(integrated.columns[..., model.spec.x], model.spec.x)
        times = np.asarray(np.interp(path.edges, [0, 1], result.t[[0, -1]]))
        later = Curve.through(times, np.linspace(0, 1, flown.shape[1]), flown).resampled(
            result.t, RADAU.support
        )
        change = np.abs(later.coefficients - x.coefficients)[..., : model.spec.states.size]
        x = later
        if not np.max(change / model.scale[: model.spec.states.size]) > _SETTLED * allowed:
            break
    return pasts.opened(problem, known | pasts.of_curve(result.spec.states, x), jumps)


def _of_sharing(ensemble: Ensemble, results: dict[str, Result]) -> Iterator[tuple[str, float]]:
    """How far the members differ in what they share, relative to its size."""
    first = next(iter(results.values()))
    for name in ensemble.share:
        if name in ensemble._shared_controls:
            times = spread(first.t, NODES[1:-1]).ravel()
            times = times[times < (np.inf if ensemble.until is None else ensemble.until)]
            found = [
                r.path.u.columns(r.spec.controls.slices[name])(times) for r in results.values()
            ]
            size = np.max(first.only.scale[first.spec.named_columns[name][0]])
        else:
            free = [
                ensemble._examples[0].params[name],
                *(r.params.open()[name] for r in results.values()),
            ]
            is_free = [
                isinstance(each, Free) for each in jax.tree.leaves(free[0], values.is_marker)
            ]
            found = [join(list(compress(jax.tree.leaves(each), is_free))) for each in free[1:]]
            size = max(np.abs(found).max(), np.finfo(float).tiny)
        yield f"the sharing of {name}", float(np.max(np.ptp(found, axis=0), initial=0) / size)


def _of_members(ensemble: Ensemble, solution: Solution, allowed: float) -> Verification:
    """A member's error in its cost counts by its weight."""
    members, found = members_of(ensemble, solution), dict[str, Verification]()
    for name, pair in members.items():
        with in_member(name):
            found[name] = verify(*pair, tol=allowed)
    by_name = lambda part: {
        f"{label} in member {name!r}": size
        for name, each in found.items()
        for label, size in getattr(each, part).items()
    }
    results = {name: own._result for name, (_, own) in members.items()}
    violations = by_name("violations") | dict(_of_sharing(ensemble, results))
    weights, total = np.asarray(ensemble._weights), np.sum
    costs, errors = (
        np.array([getattr(each, k) for each in found.values()]) for k in ("cost", "cost_error")
    )
    claimed = weights * np.array([float(each.cost) for each in results.values()])
    if ensemble.worst:
        total = np.min if ensemble.maximize else np.max  # type: ignore[assignment]
    size = max(
        np.sum(np.abs(claimed)),
        abs(float(next(iter(results.values())).only.scale[-1])) * LEAST_COST,
    )
    cost_error = (
        weights @ errors / weights.sum() + abs(total(claimed) - float(solution.cost)) / size
    )
    violation = float(np.max(list(violations.values())))
    is_followed = all(each._is_followed for each in found.values())
    notes = [
        f"Member {name!r}: {note}"
        for name, each in found.items()
        for note in each.notes
        if note != _UNSOLVED
    ]
    return Verification(
        bool(cost_error <= allowed and violation <= allowed and is_followed),
        *(float(total(weights * costs)), float(cost_error), violation, violations),
        (*notes, *[_UNSOLVED] * (not solution.success)),
        "an ensemble",
        excess=by_name("excess"),
    )


@np.errstate(all="ignore")
@own_conventions()
def verify(
    problem: Problem | MultiPhase | Ensemble, solution: Solution, *, tol: float | None = None
) -> Verification:
    """Check a solution independently: integrate its controls with diffrax, and compare.

    The cost, the path and every limit must agree. With noise, it checks the nominal path. Each
    phase is integrated from its own start, which must be where the integration of the one before
    leads.

    Args:
        problem: The problem as it was stated.
        solution: One solution of it, by any method.
        tol: The relative error to allow: 1e-4 unless given, or ten times the tolerance of the solve
            if that is more.

    Example:
        ```python
        slide = oc.examples.brachistochrone.problem
        print(oc.verify(slide, oc.solve(slide)))
        ```
    """
    check_call(problem, solution, "verify")
    if (whole := solution._result).is_batch:
        raise ProblemError("This takes one solution, but was given a batch; pick one with [i].")
    allowed = (
        max(1e-4, 10 * float(whole.residuals[2]))
        if tol is None
        else float(values.scalar(tol, "tol"))
    )
    if isinstance(problem, Ensemble):
        return _of_members(problem._current(), solution, allowed)
    untested = problem._extensions()
    if isinstance(problem, Problem) and problem.delays and not whole.is_phased:
        problem = _with_known_past(problem._current(), to_host(whole), allowed)
    stages = check_pair(problem, solution, "verify")
    results = [to_host(whole.parts[stage.name]) for stage in stages]
    checks = [_check(stage, result, allowed) for stage, result in zip(stages, results, strict=True)]
    reached = [check.reached for check in checks]
    found = [(i, *item) for i, check in enumerate(checks) for item in check.violations.items()]
    where = [f" in phase {stage.name!r}" * bool(stage.name) for stage in stages]
    has_links = isinstance(problem, MultiPhase) or problem._links()
    linked = linked_phases(problem, to_host(whole)) if has_links else ()
    found += _of_links(problem, stages, results, reached, linked)
    violations = {label + where[index]: size for index, label, size in found}
    notes = [
        f"Phase {stage.name!r}: " * bool(stage.name) + note
        for stage, check in zip(stages, checks, strict=True)
        for note in check.notes
    ]
    if not solution.success:
        notes.append(_UNSOLVED)

    excess = {
        k + where[i]: size for i, check in enumerate(checks) for k, size in check.excess.items()
    }
    scale = (linked or [checks[0].model])[0].cost_scale
    charges = np.sum([check.charges for check in checks], axis=0)
    for index, label, item, miss in ends.soft_conditions(problem, stages, reached):
        excess[label + where[index] * (not label.startswith(SHARED))] = float(np.max(miss))
        room = allowed * linked[index].scale[linked[index].spec.span(label)].reshape(miss.shape)
        paid = [ends.penalty(item, each) for each in (miss, np.maximum(miss - room, 0))]
        charges = charges + np.sign(scale) * np.array(paid)
    cost = sum(check.cost for check in checks) + float(ends.cost(problem, stages, reached))
    reported = float(solution.cost) - float(whole.details.get("random cost", 0))
    cost += float(np.clip(reported - cost, *np.sort(charges)))
    worth = sum(check.path.worth * np.abs(check.model.cost_scale / scale) for check in checks)
    # A cost that is nearly all constant has no more digits than its constant.
    miss = np.maximum(abs(cost - reported) - _ROUNDINGS * epsilon() * abs(reported), 0)
    cost_error = float(miss / np.abs(scale) / cost_size(as_real(reported / scale), worth))
    violation = float(np.max(list(violations.values())))
    is_followed = all(check.drift <= 10 * allowed and check.complete for check in checks)
    ok = cost_error <= allowed and violation <= allowed and is_followed
    placed = next(iter(untested), checks[0][:2])
    found_all = cost, cost_error, violation, violations, tuple(notes)
    return Verification(
        bool(ok),
        *found_all,
        placed,
        bool(solution.success and whole.error > allowed),
        is_followed,
        excess=excess,
    )
