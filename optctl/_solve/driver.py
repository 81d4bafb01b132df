"""The one driver: a first answer, and then each remedy that applies, keeping the best.

The remedies here change the mesh or the model, and so need the host. Under a transformation the
first answer stands. That has had the remedies of `recovery`, which keep all shapes, everywhere.
"""

import dataclasses
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from optctl._engine.arrays import Array, select, to_host
from optctl._errors import Status, warn
from optctl._jax import is_eager
from optctl._model.result import Result
from optctl._solution import messages
from optctl._solve import diagnosis
from optctl._solve.attempts import Inputs
from optctl._solve.remedies import cells, crossing, levels, meshes, restating, runaway
from optctl._solve.remedies.remedy import Candidate, Remedy
from optctl._solve.starts.guess import Guess, moved_inside
from optctl._solve.task import SMOOTHING, Task

_FOR_ONE_TASK = (
    cells.BLURRED_BREAKS,
    runaway.RUNAWAY,
    meshes.FINER,
    meshes.REFINE,
    levels.BEST_LEVELS,
    cells.REPLAN,
)
REMEDIES = *_FOR_ONE_TASK, restating.SURER_METHOD, restating.PULSES, crossing.CROSSINGS
_USABLE = Status.SUCCESS, Status.NOT_A_MINIMUM, Status.MESH_LIMIT  # to start another method from


def _on_the_guess(task: Task, inputs: Inputs) -> tuple[Inputs, list[str]]:
    """What an eager call says of a guess by name, and does about it."""
    notes, by_phase = [], map(moved_inside, inputs.model.phases, inputs.starts)
    if moved := list(dict.fromkeys(name for names in by_phase for name in names)):
        notes.append(f"The guess for {', '.join(map(repr, moved))} was moved inside its bounds.")
        warn(f"Keep a guess within its limits. {notes[0]}")
    may_steer = task.settings.method.starts_from == "controls" and task.model.spec.path_columns
    if may_steer and not task.settings.wants_iterates:
        from optctl._solve.starts import steering

        if steered := steering.if_far_outside(inputs, task.settings.rows):
            return steered, [*notes, steering.NOTE]
    return inputs, notes


def first_candidate(
    task: Task,
    guess: Guess,
    edges: Sequence[Array] | None = None,
    prepared: Callable[[Inputs], Inputs] = lambda inputs: inputs,
) -> Candidate:
    """A method that needs a converged path to start from gets that of the default method."""
    task, found = task.after(guess), None
    if task.settings.method.starts_from == "solution" and not isinstance(guess, Result):
        found = drive(task.by_default(), guess, _FOR_ONE_TASK).result
        is_usable = sum(found.status == int(status) for status in _USABLE) > 0
        guess, found = (
            (to_host(found) if is_usable else guess, None) if is_eager() else (guess, found)
        )

    def started(planned: Task, persists: bool) -> Inputs:
        start = partial(planned.started, mesh=edges or planned.first_size(guess), persists=persists)
        return prepared(select(is_usable, start(found), start(guess)) if found else start(guess))

    planned = cells.with_breaks(task, guess, lambda each: each.run(started(each, False)).result)
    inputs, notes = started(planned, True), list[str]()
    if is_eager() and not isinstance(guess, Result):
        inputs, notes = _on_the_guess(task, inputs)
    return Candidate(task, planned, guess, inputs, planned.run(inputs), tuple(notes))


def drive(task: Task, guess: Guess, remedies: Sequence[Remedy]) -> Candidate:
    best = first_candidate(task, guess)
    for index, remedy in enumerate(remedies if is_eager() else ()):
        if remedy.applies(best):
            found = remedy.propose(best, partial(drive, remedies=remedies[:index]))
            if found is not None and remedy.accept(best.result, found.result):
                best = found
    return best


def _excess_notes(best: Candidate) -> list[str]:
    """On a fixed mesh, nothing else tells of a limit that is left between the points."""
    if best.task.refines or not (is_eager() and best.result.success):
        return []
    excess = np.concatenate([each.excess.max(axis=0) for each in best.answer.accuracies])
    excess = np.where(excess > best.task.settings.allowed_excess, excess, 0)
    text = messages.excess(dataclasses.replace(best.result, violations=excess))
    return [f"Raise intervals, or leave it out: {text}."] if excess.any() else []


def solved(task: Task, guess: Guess, is_alone: bool = False) -> Result:
    """In the terms of the problem as it was stated, with all that can be said of a failure.

    One that `is_alone`, and so need not match others, keeps what its remedies have learnt.
    """
    best = drive(task, to_host(guess) if is_eager() else guess, REMEDIES)
    result = best.result.noting(*best.notes, *_excess_notes(best))
    if is_alone and (smoothing := best.planned.model.smoothing) > 1:
        result = dataclasses.replace(result, details=result.details | {SMOOTHING: smoothing})
    return best.task.finished(diagnosis.explained(best.first, result) if is_eager() else result)
