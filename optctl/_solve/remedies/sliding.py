"""Knots on the junctions of the controls, whose times are unknowns too.

A jump crosses a fine mesh by one interval in several iterations, and leaves the fine part behind.
Here each arc on a bound is a segment of its own, whose length is free, so Newton's method moves the
jump and its mesh at once. On a coarse mesh it would exploit the errors instead, so this is kept for
a solve that has crept until its steps ran out.
"""

import dataclasses
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from optctl._engine.arrays import Array, as_real, padded
from optctl._model.model import Model
from optctl._model.phase import PhaseModel
from optctl._model.result import Result
from optctl._model.trajectory import Start
from optctl._numerics.curve import Curve
from optctl._solve.run import Answer
from optctl._solve.task import Task
from optctl._transcription import mesh

_ON_A_BOUND, _JUMP = 1e-3, 0.1  # of a control's range on the path
_BLUR = 2  # intervals, over which a mesh spreads a jump
_MOST_ARCS = 16  # more are a sign of ringing
_SHRINK, _GROW = 0.7, 0.5  # of a segment's length, on one mesh


def _has_free_knots(model: Model) -> bool:
    """Whether nothing else needs a knot, or a place of its own on unit time."""
    phase = model.first
    is_timed = phase.sampling or phase.timed_cost or phase.segments.schedule is not None
    is_plain = not (model.names[0] or model.links or phase.spec.steps or phase.spec.whole_path)
    return is_plain and phase.spec.m > 0 and not is_timed and len(phase.segments.knots) == 2


def _runs(sides: np.ndarray) -> list[np.ndarray]:
    return np.split(np.arange(len(sides)), np.flatnonzero(np.diff(sides)) + 1)


def _sides(u: Float[np.ndarray, "intervals 3"], lo: float, hi: float) -> np.ndarray:
    """Of one control by interval: -1 or 1 on a bound that it jumps to or from, and else 0."""
    span, means = np.ptp(u), u.mean(axis=1)
    near = _ON_A_BOUND * span
    sides = 1 * (hi - u.min(axis=1) < near) - 1 * (u.max(axis=1) - lo < near)
    for run in _runs(sides)[1:-1]:
        if len(run) <= _BLUR and not sides[run[0]]:
            sides[run] = np.where(run <= run.mean(), sides[run[0] - 1], sides[run[-1] + 1])
    # Nothing would hold a knot where an arc is entered and left smoothly.
    for run in _runs(sides):
        sides[run] *= np.ptp(means[max(run[0] - _BLUR, 0) : run[-1] + _BLUR + 1]) > _JUMP * span
    return sides


class _Arcs(NamedTuple):
    knots: Float[np.ndarray, " segments+1"]  # as shares of the duration
    sides: Float[np.ndarray, "segments m"]

    @classmethod
    def of(cls, result: Result) -> "_Arcs":
        spec, (edges,) = result.spec, result.meshes
        u, limits = np.asarray(result.path.u.coefficients), result.only.limits.along[:, spec.u]
        sides = np.stack([_sides(u[..., k], *limits[:, k]) for k in range(spec.m)], axis=1)
        starts = np.flatnonzero(np.append(True, np.diff(sides, axis=0).any(axis=1)))
        return cls(as_real(np.append(edges[starts], 1)), as_real(sides[starts]))

    def freedom(self) -> tuple[np.ndarray, np.ndarray]:
        """The leverage and the ranges of switches that each stretch one segment by their value.

        The longest segment has none, and takes what the others leave.
        """
        lengths = np.diff(self.knots)
        longest, segment = lengths.argmax(), np.arange(len(lengths))
        knot = segment[:-1, None]
        leverage = lengths * np.where(segment < longest, knot >= segment, -1 * (knot < segment))
        most = min(_GROW, _SHRINK * lengths[longest] / (1 - lengths[longest]))
        return np.delete(leverage, longest, 1), np.outer([-_SHRINK, most], np.ones(len(knot)))


def _with_arcs(model: PhaseModel, start: Start, arcs: _Arcs) -> tuple[PhaseModel, Start]:
    leverage, ranges = map(as_real, arcs.freedom())
    widened, path = partial(model.spec.with_switch_columns, len(leverage)), start.path
    path = path._replace(
        theta=padded(path.theta, 0, len(leverage)),
        first=widened(path.first, 0),
        along=Curve(path.edges, widened(path.along.coefficients, 0)),
        last=widened(path.last, 0),
    )
    model = model.with_free_knots(arcs.knots, ranges)
    segments = model.segments._replace(leverage=leverage)
    return (
        dataclasses.replace(model, segments=segments, arcs=arcs.sides),
        start._replace(path=path, scale=widened(start.scale, 1)),
    )


def slid(task: Task, last: Result, edges: Sequence[Array]) -> Answer | None:
    """The optimum that keeps the arcs of the last, if it has some and there is one.

    Its estimate of the error knows nothing of the arcs, and so shows if they are the wrong ones.
    """
    if not (task.is_default and _has_free_knots(task.model)):
        return None
    arcs, spec = _Arcs.of(last), last.spec
    if not 1 < len(arcs.sides) <= _MOST_ARCS:
        return None
    inputs = task.started(last, [mesh.through_knots(edges[0], arcs.knots)], False)
    phase, start = _with_arcs(inputs.model.first, inputs.starts[0], arcs)
    answer = task.run(inputs._replace(model=Model((phase,)), starts=(start,)))
    if not answer.result.success:
        return None
    kept, (accuracy,) = np.r_[: spec.variables, phase.spec.g], answer.accuracies
    return answer._replace(
        result=answer.result.with_columns([spec], [kept]),
        accuracies=(accuracy._replace(excess=accuracy.excess[:, kept]),),
    )
