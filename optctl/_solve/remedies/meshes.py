"""Remedies that solve again on another mesh."""

import dataclasses
from functools import partial

import numpy as np

from optctl._engine.arrays import Array, as_real
from optctl._errors import Status
from optctl._model.result import Result
from optctl._solve.attempts import Inputs
from optctl._solve.engine import compiles_at_once
from optctl._solve.remedies.junctions import steady_spans
from optctl._solve.remedies.refinement import (
    Ladder,
    Subdivision,
    after,
    exploits_mesh,
    gave_up,
    is_feasible,
    refine,
    rings,
)
from optctl._solve.remedies.remedy import Again, Candidate, Remedy, always
from optctl._solve.remedies.sliding import Sliding
from optctl._solve.run import Answer
from optctl._solve.settings import most_knots, most_shared_intervals
from optctl._solve.starts.guess import Guess
from optctl._solve.task import GROWTH, Task
from optctl._solve.verdict import missed_at_the_start

_SAME_VIOLATION = 3.0  # a least violation that changes by more with the mesh is no evidence
_SMOOTHING_RISE, _MOST_SMOOTHING = 20.0, 400.0  # of its price, after a mesh where a control rings


def _smoother_after(task: Task, last: Result) -> Task:
    if not (task.is_default and (rings(last) or exploits_mesh(last))):
        return task
    rise = _MOST_SMOOTHING if exploits_mesh(last) else _SMOOTHING_RISE
    price = as_real(min(rise * task.model.smoothing, _MOST_SMOOTHING))
    return task.on(task.model.mapped(lambda phase: dataclasses.replace(phase, smoothing=price)))


def _steadied_after(task: Task, last: Answer) -> Task:
    if not task.is_default:
        return task
    each = task.model.phases, last.result.phases, last.result.meshes, last.accuracies
    steadied = lambda phase, spans: dataclasses.replace(phase, steady=spans)
    return task.on(task.model.mapped(steadied, list(map(steady_spans, *each))))


def _mesh_may_be_at_fault(best: Candidate) -> bool:
    """A mesh too coarse for the dynamics can make a problem seem infeasible.

    For Newton's method on the costates, its segments may be too long to be stable.
    """
    task, failed, status = best.task, best.result, int(best.result.status)
    is_lost = gave_up(failed, task.settings) and not is_feasible(failed)
    if task.is_default:
        is_lost = is_lost and (status == Status.STALLED or exploits_mesh(failed))
        return task.refines and (status == Status.INFEASIBLE or is_lost)
    is_newton = task.settings.method.starts_from == "solution"
    return task.refines and is_newton and (is_lost or status == Status.NOT_FINITE)


def _starts_outside(answer: Answer, inputs: Inputs) -> bool:
    """Of a path limit, which is proof enough."""
    assert answer.attempt is not None
    model, paths = inputs.model.scaled(answer.attempt.scales), answer.attempt.report.paths
    return any(map(np.any, map(missed_at_the_start, model.phases, paths)))


@np.errstate(all="ignore")
def _on_a_finer_mesh(best: Candidate, _: Again) -> Candidate:
    task, failed = best.planned, best.result
    task = _smoother_after(task, failed) if exploits_mesh(failed) else task
    size = min(GROWTH * failed.most_intervals, task.settings.method.meshes[1])
    size = min(size, most_shared_intervals(task.model))
    inputs = task.started(best.guess, size, False)
    found = best._replace(planned=task, answer=task.run(inputs, keeps_attempt=True))
    # A violation that is spread over the defects is shared among more of them on the finer mesh.
    ratio, shared = found.result.residuals[0] / failed.residuals[0], failed.most_intervals / size
    has_changed = ratio > _SAME_VIOLATION or ratio < shared / _SAME_VIOLATION
    is_least = found.result.status == Status.INFEASIBLE and not _starts_outside(
        found.answer, inputs
    )
    if is_least and has_changed:
        stalled = np.asarray(Status.STALLED, np.int32)
        return found.with_result(dataclasses.replace(found.result, status=stalled))
    return found


def _replaces(coarse: Result, fine: Result) -> bool:
    """A verdict of infeasible stands only if the finer mesh comes to it too."""
    is_refuted = coarse.status == Status.INFEASIBLE and fine.status != Status.INFEASIBLE
    return bool(fine.success or is_refuted)


def _on_mesh(task: Task, last: Result, edges: list[Array], guess: Guess) -> Answer:
    is_spurious = task.is_default and exploits_mesh(last)
    # After a stall, other starts on a finer mesh would take long and stall too.
    found = task.run(task.started(last, edges, last.success and not is_spurious))
    if is_spurious and (exploits_mesh(found.result) or not found.result.success):
        afresh = task.run(task.started(guess, edges, last.success))
        return afresh if afresh.result.success or not found.result.success else found
    return found


def refined(best: Candidate, _: Again | None = None) -> Candidate:
    """From the answer on one mesh to one within the tolerance."""
    task, method = best.planned, best.planned.settings.method
    sliding = Sliding()

    def on_mesh(answer: Answer, edges: list[Array]) -> Answer:
        nonlocal task
        task = _smoother_after(_steadied_after(task, answer), answer.result)
        plainly = partial(_on_mesh, task, answer.result, edges, best.guess)
        return sliding.on_mesh(task, answer.result, edges, plainly)

    largest = max(method.meshes[1], GROWTH * most_knots(task.model))
    largest = min(largest, most_shared_intervals(task.model))
    takes_any_mesh = task.is_default and not compiles_at_once(task.model, task.options.compile)
    answer, say = best.answer, task.say if task.options.progress else None
    while True:
        meshes = (
            Subdivision(largest)
            if takes_any_mesh
            else Ladder(answer.result.most_intervals, largest)
        )
        answer = refine(answer, on_mesh, task.settings, meshes, say)
        if not (found := sliding.bettered(task, answer.result)):
            return best._replace(planned=task, answer=answer)
        answer = found._replace(result=after(answer.result, found.result))


FINER = Remedy(_mesh_may_be_at_fault, _on_a_finer_mesh, _replaces)
REFINE = Remedy(lambda best: best.task.refines, refined, always)
