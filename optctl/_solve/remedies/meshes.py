"""Remedies that solve again on another mesh."""

import dataclasses

from optctl._errors import Status
from optctl._model.result import Result
from optctl._numerics.arrays import Array, as_real
from optctl._solve.remedies.refinement import (
    Ladder,
    Subdivision,
    exploits_mesh,
    gave_up,
    is_feasible,
    refine,
    rings,
)
from optctl._solve.remedies.remedy import Again, Candidate, Remedy, always
from optctl._solve.run import Answer
from optctl._solve.settings import most_knots
from optctl._solve.task import GROWTH, Task

_SMOOTHING_RISE, _MOST_SMOOTHING = 20.0, 400.0  # of its price, after a mesh where a control rings


def _smoother_after(task: Task, last: Result) -> Task:
    if not (task.is_default and (rings(last) or exploits_mesh(last))):
        return task
    rise = _MOST_SMOOTHING if exploits_mesh(last) else _SMOOTHING_RISE
    price = as_real(min(rise * task.model.smoothing, _MOST_SMOOTHING))
    return task.on(task.model.mapped(lambda phase: dataclasses.replace(phase, smoothing=price)))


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


def _on_a_finer_mesh(best: Candidate, _: Again) -> Candidate:
    task, failed = best.planned, best.result
    task = _smoother_after(task, failed) if exploits_mesh(failed) else task
    size = min(GROWTH * failed.most_intervals, task.settings.method.meshes[1])
    return best._replace(planned=task, answer=task.run(task.started(best.guess, size, False)))


def refined(best: Candidate, _: Again | None = None) -> Candidate:
    """From the answer on one mesh to one within the tolerance."""
    task, method = best.planned, best.planned.settings.method

    def on_mesh(last: Result, edges: list[Array]) -> Answer:
        nonlocal task
        task, is_spurious = _smoother_after(task, last), task.is_default and exploits_mesh(last)
        # After a stall, other starts on a finer mesh would take long and stall too.
        return task.run(task.started(best.guess if is_spurious else last, edges, last.success))

    largest = max(method.meshes[1], GROWTH * most_knots(task.model))
    meshes = (
        Subdivision(largest) if task.is_default else Ladder(best.result.most_intervals, largest)
    )
    answer = refine(
        best.answer, on_mesh, task.settings, meshes, task.say if task.options.progress else None
    )
    return best._replace(planned=task, answer=answer)


FINER = Remedy(_mesh_may_be_at_fault, _on_a_finer_mesh)
REFINE = Remedy(lambda best: best.task.refines, refined, always)
