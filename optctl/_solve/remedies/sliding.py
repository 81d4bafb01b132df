"""Knots on the jumps of the controls, whose times are unknowns too.

A jump crosses a fine mesh by one interval in several iterations, and leaves the fine part behind.
A pulse may not move at all: its cost ripples from edge to edge, and no estimate of the error
sees what it would gain far off. Here each arc on a bound is a segment of free length, so Newton's
method moves a jump and its mesh at once. On a coarse mesh that would exploit the errors instead,
so it is kept for a pulse, and for a solve that has crept.
"""

import dataclasses
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from optctl._engine.arrays import Array, as_real, join, padded
from optctl._model.model import Model
from optctl._model.phase import PhaseModel
from optctl._model.result import Result, is_better
from optctl._model.segments import Segments
from optctl._model.trajectory import Start
from optctl._numerics.curve import Curve
from optctl._solve.remedies.arcs import Arcs
from optctl._solve.remedies.refinement import gave_up
from optctl._solve.run import Answer
from optctl._solve.starts.guess import with_knots
from optctl._solve.task import Task
from optctl._transcription import mesh

_MOST_JUMPS = 15  # more are a sign of ringing
_CREEPING = 60  # iterations from the answer on the last mesh, where 10 to 30 are usual
_COARSE = 1e-2  # an error that free knots would exploit
_WITHIN = 0.9  # of its range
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


def _segments(own: Segments, arcs: Arcs, leverage: Array) -> Segments:
    if (schedule := own.schedule) is None:
        return own._replace(knots=arcs.knots, stops=own.stops[:0], leverage=leverage)
    times = np.interp(arcs.knots, own.knots, schedule.times[1:-1])
    motion = np.pad(leverage * schedule.duration, ((2, 2), (len(schedule.theta), 0)))
    schedule = schedule._replace(
        times=as_real(join([schedule.times[0], times, schedule.times[-1]])),
        motion=as_real(motion),
        theta=padded(schedule.theta, 0, leverage.shape[1]),
    )
    return own._replace(knots=arcs.knots, schedule=schedule)


def _with_arcs(model: PhaseModel, start: Start, arcs: Arcs) -> tuple[PhaseModel, Start]:
    leverage, ranges = arcs.freedom()
    segments, count = _segments(model.segments, arcs, leverage), leverage.shape[1]
    widened, path = partial(model.spec.with_switch_columns, count), start.path
    path = path._replace(
        theta=padded(path.theta, 0, count),
        first=widened(path.first, 0),
        along=Curve(path.edges, widened(path.along.coefficients, 0)),
        last=widened(path.last, 0),
    )
    model = model.with_free_knots(arcs.knots, ranges)
    return (
        dataclasses.replace(model, segments=segments, arcs=arcs.sides),
        start._replace(path=path, scale=widened(start.scale, 1)),
    )


def _slid(task: Task, last: Result, edges: Array, arcs: Arcs, steps: int) -> tuple[Answer, bool]:
    """And whether the knots have ended well within their ranges.

    Its estimate of the error knows nothing of the arcs, and so shows if they are wrong.
    """
    spec, inputs = last.spec, task.started(last, [mesh.through_knots(edges, arcs.knots)], False)
    phase, start = _with_arcs(inputs.model.first, inputs.starts[0], arcs)
    limit = np.minimum(inputs.max_steps, np.int32(steps))
    answer = task.run(inputs._replace(model=Model((phase,)), starts=(start,), max_steps=limit))
    kept, (accuracy,) = np.r_[: spec.variables, phase.spec.g], answer.accuracies
    switches = answer.result.path.theta[spec.p :]
    least, most = _WITHIN * phase.limits.first[:, spec.variables : phase.spec.variables]
    return answer._replace(
        result=answer.result.with_columns([spec], [kept]),
        accuracies=(accuracy._replace(excess=accuracy.excess[:, kept]),),
    ), bool(np.all((least < switches) & (switches < most)))


@dataclasses.dataclass
class Sliding:
    """Decides on each mesh of a refinement whether the knots are to be free."""

    has_crept: bool = False
    is_settled: bool = False  # whether the knots were free on the last mesh, and came to rest
    failures: int = 0

    def _arcs(self, task: Task, last: Result) -> Arcs | None:
        if not (task.is_default and _has_free_knots(task.model) and last.success):
            return None
        if not (last.error < _COARSE and self.failures < _MOST_FAILURES):
            return None
        placed = with_knots(task.model.first, last.t[0], np.ptp(last.t))[0]
        arcs = Arcs.of(last, np.unique(placed.segments.knots))
        return arcs if 0 < arcs.is_free.sum() <= _MOST_JUMPS else None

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
