"""A free duration that has outgrown its mesh.

A mesh that is stretched far enough no longer sees the dynamics, and may reward a still longer path.
A finer one would only be stretched further. So the search starts again from a rollout.
"""

import numpy as np

from optctl._model.result import Result
from optctl._scaling.linked import scales_by_phase
from optctl._solve.remedies.refinement import after
from optctl._solve.remedies.remedy import Again, Candidate, Remedy
from optctl._solve.starts.rollout import rolled_out, rolls_out

_STRETCHED = 5.0  # times the guessed duration
_NO_DIGIT = 1.0  # an error at which the path tells nothing of the true one
_NOTE = "The duration outgrew the mesh, so it started again from a rollout of the guessed controls."


def _has_run_away(best: Candidate) -> bool:
    model, found = best.first.model, best.result
    if not best.task.is_default or found.is_ensemble or not rolls_out(model):
        return False
    guessed = model.first.duration(best.first.starts[0].path.theta)
    is_stretched = np.ptp(found.t) > _STRETCHED * guessed
    return bool(is_stretched and not found.error < _NO_DIGIT)


@np.errstate(all="ignore")
def _from_a_rollout(best: Candidate, _: Again) -> Candidate:
    inputs = best.first
    model = inputs.model.scaled(scales_by_phase(inputs.model, inputs.starts))
    starts, no = (rolled_out(model.first, inputs.starts[0].cold()),), np.asarray(False)
    answer = best.planned.run(
        inputs._replace(starts=starts, persists=no, is_cautious=np.asarray(True))
    )
    return best._replace(answer=answer).with_result(after(best.result, answer.result).noting(_NOTE))


def _is_truer(earlier: Result, later: Result) -> bool:
    return bool(later.success and not later.error >= earlier.error)


RUNAWAY = Remedy(_has_run_away, _from_a_rollout, _is_truer)
