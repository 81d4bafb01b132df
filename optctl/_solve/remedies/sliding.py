"""When the jumps of the controls get knots with free times.

A jump crosses a fine mesh by one interval in several iterations, and leaves the fine part behind.
A pulse may not move at all: its cost ripples from edge to edge, and no estimate of the error
sees what it would gain far off. Here each arc on a bound is a segment of free length, so Newton's
method moves a jump and its mesh at once. On a coarse mesh that would exploit the errors instead,
so it is kept for a pulse, and for a solve that has crept.
"""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np

from optctl._engine.arrays import Array
from optctl._model.freedom import Freedom
from optctl._model.model import Model
from optctl._model.result import Result, is_better
from optctl._model.spec import Spec
from optctl._solve.attempts import Inputs
from optctl._solve.remedies.arcs import Arcs
from optctl._solve.remedies.refinement import gave_up
from optctl._solve.run import Answer
from optctl._solve.starts.guess import with_knots
from optctl._solve.task import Task
from optctl._transcription import mesh

_MOST_JUMPS = 15  # more are a sign of ringing
_CREEPING = 60  # iterations from the answer on the last mesh, where 10 to 30 are usual
_COARSE = 1e-2  # an error that free knots would exploit
# These bound what a failure wastes. A solve that has crept needs about 70 steps, and others 20.
_STEPS, _STEPS_AFTER_CREEPING, _MOST_FAILURES = 40, 120, 3


def _has_free_knots(model: Model) -> bool:
    """Whether nothing counts on the mesh keeping its times, but for knots that do not move."""
    phase, spec = model.first, model.first.spec
    is_timed = phase.sampling or phase.timed_cost or phase.has_charges
    is_plain = not (model.names[0] or model.links or spec.steps or spec.whole_path or is_timed)
    has_knots = phase.segments.schedule is not None or len(phase.segments.stops) > 0
    they_move = has_knots and (spec.free_time or spec.free_t0 or phase.roughness.moving)
    return is_plain and spec.m > 0 and not they_move


def arcs_of(task: Task, found: Result) -> Arcs | None:
    """Unless the knots cannot be free, or the mesh is too coarse for that."""
    if not (task.is_default and _has_free_knots(task.model) and found.success):
        return None
    placed = with_knots(task.model.first, found.t[0], np.ptp(found.t))[0]
    arcs = Arcs.of(found, np.unique(placed.segments.knots))
    return arcs if found.error < _COARSE and arcs.is_free.sum() <= _MOST_JUMPS else None


def freed(inputs: Inputs, freedom: Freedom, steps: int = _STEPS) -> Inputs:
    (phase,), (start,) = inputs.model.phases, inputs.starts
    return inputs._replace(
        model=Model((freedom.applied(phase),)),
        starts=(freedom.started(phase.spec, start),),
        max_steps=np.minimum(inputs.max_steps, np.int32(steps)),
    )


def without_switches(answer: Answer, spec: Spec, freedom: Freedom) -> tuple[Answer, bool]:
    """And whether the knots have come to rest."""
    kept, (accuracy,) = freedom.kept(spec), answer.accuracies
    return answer._replace(
        result=answer.result.with_columns([spec], [kept]),
        accuracies=(accuracy._replace(excess=accuracy.excess[:, kept]),),
    ), freedom.has_rested(answer.result.path.theta)


def _slid(task: Task, last: Result, edges: Array, arcs: Arcs, steps: int) -> tuple[Answer, bool]:
    """Its estimate of the error knows nothing of the arcs, and so shows if they are wrong."""
    inputs = task.started(last, [mesh.through_knots(edges, arcs.knots)], False)
    freedom = arcs.freedom()
    return without_switches(task.run(freed(inputs, freedom, steps)), last.spec, freedom)


@dataclasses.dataclass
class Sliding:
    """Decides on each mesh of a refinement whether the knots are to be free."""

    has_crept: bool = False
    is_settled: bool = False  # whether the knots were free on the last mesh, and came to rest
    failures: int = 0

    def _arcs(self, task: Task, last: Result) -> Arcs | None:
        arcs = arcs_of(task, last) if self.failures < _MOST_FAILURES else None
        return arcs if arcs and arcs.is_free.any() else None

    def _tried(self, task: Task, last: Result, edges: Array, arcs: Arcs) -> Answer | None:
        steps = _STEPS_AFTER_CREEPING if self.has_crept else _STEPS
        found, has_rested = _slid(task, last, edges, arcs, steps)
        gains = is_better(last, found.result)
        if gains or (found.result.success and found.result.error < last.error):
            self.is_settled = has_rested
            return found
        self.failures += 1
        return None

    def on_mesh(
        self, task: Task, last: Result, edges: Sequence[Array], plainly: Callable[[], Answer]
    ) -> Answer:
        arcs, self.is_settled = self._arcs(task, last), False
        is_due = arcs is not None and (self.has_crept or arcs.has_a_pulse)
        if arcs and is_due and (found := self._tried(task, last, edges[0], arcs)):
            return found
        found = plainly()
        self.has_crept = self.has_crept or bool(found.result.iterations > _CREEPING)
        if arcs and not is_due and gave_up(found.result, task.settings):
            return self._tried(task, last, edges[0], arcs) or found
        return found

    def bettered(self, task: Task, last: Result) -> Answer | None:
        """A cheaper answer, with a pulse of a finished one elsewhere."""
        arcs = None if self.is_settled else self._arcs(task, last)
        if not (arcs and (arcs.has_a_pulse or arcs.comes_back)):
            return None
        found = self._tried(task, last, last.meshes[0], arcs)
        return found if found and is_better(last, found.result) else None
