"""A solution, set in the canonical form of a problem."""

import dataclasses

import numpy as np

from optctl._engine.arrays import Array, as_real, epsilon, is_traced, join, to_host
from optctl._errors import ProblemError
from optctl._jax import is_eager
from optctl._model.breaks.pulses import marks_of, with_marks
from optctl._model.breaks.scheduling import scheduled
from optctl._model.linking import linked
from optctl._model.phase import PhaseModel
from optctl._model.result import Result
from optctl._model.spec import Spec
from optctl._model.trajectory import Start, Trajectory
from optctl._model.translate import translate
from optctl._problem.ensemble import Ensemble
from optctl._problem.phases import MultiPhase, stages_of
from optctl._problem.problem import Problem
from optctl._problem.stages import Stage
from optctl._scaling.linked import scales_by_phase
from optctl._scaling.scales import scales_of
from optctl._solution.solution import Solution
from optctl._solve.settings import check_problem, most_stops, refuse_extensions
from optctl._solve.starts.guess import with_knots
from optctl._solve.starts.phases import make_starts
from optctl._transcription.steps import scheme_of

_SAME_POINT_POWER = 0.75  # of the machine epsilon: a mesh point this near a break lies on it


def check_call(problem: object, solution: object, caller: str) -> None:
    check_problem(problem)
    if not isinstance(solution, Solution):
        raise ProblemError(
            f"{caller} takes a problem and then a Solution, not {type(solution).__name__}."
        )
    if not is_eager() or is_traced(solution):
        raise ProblemError(f"Call {caller} outside jit, vmap and grad.")


def members_of(ensemble: Ensemble, solution: Solution) -> dict[str, tuple[Problem, Solution]]:
    result = to_host(solution._result)
    if not result.is_ensemble or sorted(result.names) != sorted(ensemble._names):
        raise ProblemError("The solution is not one of an ensemble with these members.")
    parts = result.parts
    return {name: (each, Solution(parts[name])) for name, each in ensemble.members.items()}


def check_pair(problem: Problem | MultiPhase, solution: Solution, caller: str) -> list[Stage]:
    """The phases of the nominal problem, which must be those of the solution."""
    check_call(problem, solution, caller)
    is_plain = isinstance(problem, MultiPhase) or (
        isinstance(problem, Problem) and not problem.delays
    )
    if not is_plain:
        refuse_extensions(problem, caller, "Take derivatives of oc.solve with JAX")
    problem = problem._current()
    stages = stages_of(problem._nominal() if isinstance(problem, Problem) else problem)
    ours, solved = [stage.name for stage in stages], list(solution._result.parts)
    if sorted(ours) != sorted(solved):
        ours, solved = (list(filter(None, names)) for names in (ours, solved))
        raise ProblemError(f"The problem has the phases {ours}, but the solution has {solved}.")
    return stages


def placed(problem: Problem, solution: Solution, caller: str) -> tuple[PhaseModel, Trajectory]:
    return in_model(check_pair(problem, solution, caller)[0].problem, solution._result)


def _through(path: Trajectory, knots: np.ndarray) -> Trajectory:
    """The same curves, on a mesh that has these points too."""
    edges = np.array(path.edges)
    nearest = np.searchsorted((edges[1:] + edges[:-1]) / 2, knots)
    is_there = np.abs(edges[nearest] - knots) < epsilon() ** _SAME_POINT_POWER
    edges[nearest[is_there]] = knots[is_there]
    return path.with_edges(edges).on_finer(np.union1d(edges, knots))


def linked_phases(problem: Problem | MultiPhase, result: Result) -> tuple[PhaseModel, ...]:
    """Each phase with the rows of its links, scaled by the statement and the path alone."""
    problem = problem._current()
    model = linked(problem._nominal() if isinstance(problem, Problem) else problem)
    model, starts = make_starts(model, result, max(result.most_intervals, most_stops(model) + 1))
    with np.errstate(all="ignore"):
        return model.scaled(scales_by_phase(model, [start.cold() for start in starts])).phases


def check_variables(spec: Spec, theirs: Spec) -> None:
    for part in ("states", "controls", "algebraic", "design"):
        ours, solved = (getattr(each, part).labels for each in (spec, theirs))
        if sorted(ours) != sorted(solved):
            raise ProblemError(f"The problem has the {part} {ours}, but the solution has {solved}.")


def in_model(problem: Problem, result: Result) -> tuple[PhaseModel, Trajectory]:
    """The scaled model of one phase without its links, and the solution's own curves in it.

    The scales come from the statement and those curves, whatever the solver took them to be. The
    problem may have other numbers or other constraints than the one that was solved.
    """
    path = result.on_unit_time()
    model = translate(problem)
    spec, theirs = model.spec, result.spec
    check_variables(spec, theirs)
    edges = scheme_of(spec).mesh(spec, path.edges)
    if len(edges) != len(path.edges) or not np.allclose(path.edges, edges, equal_nan=True):
        raise ProblemError(
            f"The problem has {len(edges) - 1} even steps, but the solution has not."
        )
    t0, duration = float(result.t[0]), float(result.t[-1] - result.t[0])
    model = with_knots(model, as_real(t0), as_real(duration))[0]
    timing: list[Array | float] = [t0 - model.segments.t0] * spec.free_t0
    timing += [duration] * spec.free_time

    def by_label(values: Array, kind: str, otherwise: float = 0.0) -> Array:
        mine, known = (
            each.keys[getattr(each, kind)] if kind else each.keys for each in (spec, theirs)
        )
        longer = np.concatenate([values, np.full((*np.shape(values)[:-1], 1), otherwise)], axis=-1)
        return as_real(longer[..., [known.index(key) if key in known else -1 for key in mine]])

    curves = {"x": "x", "costate": "x", "u": "u", "along": ""}
    path = path._replace(
        **{
            name: getattr(path, name)._replace(
                coefficients=by_label(getattr(path, name).coefficients, kind)
            )
            for name, kind in curves.items()
        },
        theta=as_real(join([by_label(path.theta, "theta")[: spec.design.size], *timing])),
        first=by_label(path.first, ""),
        last=by_label(path.last, ""),
    )
    path = path.with_edges(edges)
    if spec.p:
        model = with_marks(
            model, marks_of(model, result.t[0], result.t[-1], path.theta[: spec.design.size])
        )
    if model.roughness.breaks:
        model = scheduled(model, path.theta, None)
        path = _through(path, np.asarray(model.segments.knots))
    start = Start(path, np.asarray(False), 0 * model.scale, as_real(0))
    with np.errstate(all="ignore"):
        scales = scales_of(model, start)
    model = dataclasses.replace(model.scaled(scales), limits=model.limits)
    return model, path.scaled(model)
