"""Moving a bounded control to a level that is far from its own, and better.

Where the Hamiltonian is concave in a control, both bounds are local minima, so a switch stays
wherever the first iterates put it. Only a scan of the whole range can show that.
"""

from collections.abc import Callable

import numpy as np

from optctl._accuracy.pontryagin import Scan
from optctl._model.phase import PhaseModel, cost_size
from optctl._model.result import Result, most_intervals
from optctl._model.trajectory import Start
from optctl._numerics.arrays import Array, as_real, to_host
from optctl._solve.remedies.refinement import after
from optctl._solve.run import Answer
from optctl._solve.starts.guess import make_start
from optctl._transcription import mesh

_ROUNDS = 10  # each finds a switch about three times as closely
_CUTS = 3  # of an interval in which a control should move
_MOST_ADDED = 256  # intervals; a control that wants more than this chatters
_WORTHWHILE = 0.01  # of the tolerance: the least fall in cost for which a round is kept


def _cost_size(result: Result) -> Array:
    scale = np.abs(result.scale[-1])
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


def with_best_levels(model: PhaseModel, start: Start, last: Result) -> Start:
    u = _scan(model, start).improved(start.path.u, last.residuals[2] * _cost_size(last))
    return start._replace(path=start.path._replace(u=u))


def fall(earlier: Result, later: Result) -> float:
    """How much better the later cost is, over the tolerance."""
    change = (earlier.cost - later.cost) * (-1 if earlier.spec.maximize else 1)
    return float(change / (earlier.residuals[2] * _cost_size(earlier)))


def improve(model: PhaseModel, first: Answer, again: Callable[[Result, Array], Answer]) -> Answer:
    """`again(result, edges)` solves on a new mesh, from the best levels of that result.

    Where every control is on a bound the costates are not unique, and a scan can promise what is
    not there. So only a fall in the cost counts.
    """
    best = first
    for _ in range(_ROUNDS):
        result = to_host(best.result.parts[""])
        edges, gains = _gains(model, result)
        if gains.sum() <= 1:
            break
        cuts = np.where(np.convolve(gains > 1 / len(gains), np.ones(3))[1:-1] > 0, _CUTS, 1)
        if cuts.sum() > most_intervals(first.result) + 1 + _MOST_ADDED and best is not first:
            note = (
                "It is only a local optimum: a control that jumps back and forth gives a cost of "
                f"{float(result.cost):.9g}, and perhaps better."
            )
            return first._replace(result=first.result.noting(note))
        trial = again(result, as_real(mesh.subdivided(np.asarray(edges), cuts)))
        if not (trial.result.success and fall(result, trial.result.parts[""]) > _WORTHWHILE):
            break
        best = trial._replace(result=after(result, trial.result))
    return best
