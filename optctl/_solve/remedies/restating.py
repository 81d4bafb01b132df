"""Remedies that start again with another method, or with what the path has shown of the model."""

import dataclasses

import numpy as np

from optctl._errors import Status
from optctl._model.breaks.pulses import Span, marks_of
from optctl._model.phase import hides_a_feature
from optctl._solve.remedies.remedy import Again, Candidate, Remedy, always
from optctl._solve.task import Task

_PULSE_ROUNDS = 3  # in each, free times may run on into others


def _is_cut_short(best: Candidate) -> bool:
    """Whether the quicker form ended at the user's own limit on steps."""
    asked, brief = best.task.as_asked().settings, best.task.settings
    return bool(best.result.status == Status.STEP_LIMIT) and asked.max_steps == brief.max_steps


def _quicker_form_failed(best: Candidate) -> bool:
    is_wanted = _is_cut_short(best) and best.task.settings.wants_iterates
    return bool(best.task.surer) and not (best.result.success or is_wanted)


def _as_asked(best: Candidate, again: Again) -> Candidate | None:
    found = again(best.task.as_asked(), best.guess)
    if _is_cut_short(best) and not found.result.success:
        return None
    note = f"A first try with the second variation ended as {Status(int(best.result.status)).name}."
    return found._replace(notes=(*found.notes, note))


def _missed_a_pulse(best: Candidate) -> bool:
    """Where free times or parameters have taken the path, which was not known before.

    On a fixed mesh a steep step does not count, since the estimate of the error shows it.
    """
    task = best.task
    return not task.noise and any(
        hides_a_feature(part.t, marks)
        for phase, part in zip(task.model.phases, best.result.parts.values(), strict=True)
        if phase.spec.p
        for marks in marks_of(phase, *Span.of(part))[: 2 if task.refines else 1]
    )


def _with_pulses(best: Candidate, again: Again) -> Candidate:
    guess = best.guess
    for _ in range(_PULSE_ROUNDS):
        task = Task.of(best.task.problem, best.task.options, best.result)
        best = again(task, best.result if best.result.success else guess)
        if not _missed_a_pulse(best):
            return best
    status = Status.UNPLANNED_BREAKS if best.result.success else best.result.status
    return best.with_result(dataclasses.replace(best.result, status=np.asarray(status, np.int32)))


SURER_METHOD = Remedy(_quicker_form_failed, _as_asked, always)
PULSES = Remedy(_missed_a_pulse, _with_pulses, always)
