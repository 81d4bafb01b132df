"""Moving a bounded control to a level that is far from its own, and better.

Where the Hamiltonian is concave in a control, both bounds are local minima, so a switch stays
wherever the first iterates put it. Only a scan of the whole range can show that.
"""

import numpy as np

from optctl._accuracy.pontryagin import Scan
from optctl._engine.arrays import Array, as_real, to_host
from optctl._model.phase import PhaseModel, cost_size
from optctl._model.result import Result
from optctl._model.trajectory import Start
from optctl._solve.remedies.meshes import refined
from optctl._solve.remedies.refinement import after
from optctl._solve.remedies.remedy import Again, Candidate, Remedy
from optctl._solve.run import Answer
from optctl._solve.starts.guess import make_start
from optctl._solve.task import Task
from optctl._transcription import mesh

_ROUNDS = 10  # each finds a switch about three times as closely
_CUTS = 3  # of an interval in which a control should move
_MOST_ADDED = 256  # intervals; a control that wants more, and travels further, chatters
_WORTHWHILE = 0.01  # of the tolerance: the least fall in cost for which a round is kept


def _cost_size(result: Result) -> Array:
    scale = np.abs(result.only.scale[-1])
    return scale * cost_size(result.cost / scale)


def _scan(model: PhaseModel, start: Start) -> Scan:
    with np.errstate(all="ignore"):
        return Scan.of(model, start.path.scaled(model))


@np.errstate(all="ignore")
def _gains(model: PhaseModel, result: Result) -> tuple[Array, Array]:
    """The edges on unit time, and what each interval could gain, over the tolerance."""
    model, start = make_start(model, result, len(result.t) - 1)
    scan = _scan(model, start)
    gains = (scan.gains() * ~scan.is_convex()).max(axis=-1).sum(axis=1)
    return start.path.edges, gains / (result.residuals[2] * _cost_size(result))


def _on_best_levels(task: Task, last: Result, edges: Array) -> Answer:
    inputs = task.started(last, [edges], False)
    (model,), (start,) = inputs.model.phases, inputs.starts
    u = _scan(model, start).improved(start.path.u, last.residuals[2] * _cost_size(last))
    return task.run(inputs._replace(starts=(start._replace(path=start.path._replace(u=u)),)))


def _fall(earlier: Result, later: Result) -> float:
    """How much better the later cost is, over the tolerance."""
    change = (earlier.cost - later.cost) * (-1 if earlier.spec.maximize else 1)
    return float(change / (earlier.residuals[2] * _cost_size(earlier)))


def _travel(result: Result) -> float:
    """How far the controls go up and down, which a switch that only moves leaves as it is."""
    u = np.asarray(result.path.u.coefficients).reshape(-1, result.spec.m)
    return float(np.sum(np.abs(np.diff(u, axis=0)) / result.only.scale[result.spec.u]))


def _improved(task: Task, first: Answer) -> Answer:
    """Round by round, on a mesh that is cut where a control should move.

    Where every control is on a bound the costates are not unique, and a scan can promise what is
    not there. So only a fall in the cost counts.
    """
    best = first
    for _ in range(_ROUNDS):
        result = to_host(best.result)
        edges, gains = _gains(task.model.phases[0], result)
        if gains.sum() <= 1:
            break
        cuts = np.where(np.convolve(gains > 1 / len(gains), np.ones(3))[1:-1] > 0, _CUTS, 1)
        is_large = cuts.sum() > first.result.most_intervals + 1 + _MOST_ADDED
        if is_large and _travel(result) > _travel(first.result):
            note = (
                "It is only a local optimum: a control that jumps back and forth gives a cost of "
                f"{float(result.cost):.9g}, and perhaps better."
            )
            return first._replace(result=first.result.noting(note))
        trial = _on_best_levels(task, result, as_real(mesh.subdivided(np.asarray(edges), cuts)))
        if not (trial.result.success and _fall(result, trial.result) > _WORTHWHILE):
            break
        best = trial._replace(result=after(result, trial.result))
    return best


def _has_levels(best: Candidate) -> bool:
    task, spec = best.task, best.task.model.spec
    is_plain = not (task.model.links or spec.whole_path or spec.equations)
    is_plain = is_plain and not (task.model.phases[0].sampling or task.model.spec.soft)
    return bool(
        task.is_default and task.refines and spec.boxed and is_plain and best.result.success
    )


def _moved(best: Candidate, _: Again) -> Candidate | None:
    answer = _improved(best.planned, best.answer)
    return (
        None if answer is best.answer else refined(best._replace(guess=best.result, answer=answer))
    )


BEST_LEVELS = Remedy(
    _has_levels, _moved, lambda old, new: bool(new.success) and _fall(old, new) >= 0
)
