"""Where a control jumps between the limits of a `Path`.

A row holds at the points alone, and a polynomial through a jump overshoots between them, however
short its interval is. So in the few intervals round such a jump the controls are held constant.
"""

import numpy as np

from optctl._accuracy.estimate import Accuracy
from optctl._engine.arrays import Array, as_real
from optctl._model.phase import PhaseModel
from optctl._model.result import PhaseResult
from optctl._numerics.radau import RADAU

_JUMP = 0.05  # of a control's size, from one point to the next
_SUDDEN = 4.0  # times its steepest slope a little way off, which tells a jump from a quick swing
_OVERSHOOT = 1e-2  # of a row: more than a smooth control leaves on a first mesh


def _jumps(found: PhaseResult, edges: np.ndarray) -> np.ndarray:
    """The intervals at which a control jumps."""
    u = np.asarray(found.path.u.at(RADAU.nodes)) / np.asarray(found.scale)[found.spec.u]
    steps = np.abs(np.diff(u.reshape(-1, found.spec.m), axis=0)).max(axis=1)
    steps = np.maximum(np.append(steps, 0), np.append(0, steps)).reshape(u.shape[:2]).max(axis=1)
    slopes = np.pad(steps / np.diff(edges), 3)
    return (steps > _JUMP) & (slopes[3:-3] > _SUDDEN * np.maximum(slopes[:-6], slopes[6:]))


def steady_spans(
    model: PhaseModel, found: PhaseResult, edges: np.ndarray, accuracy: Accuracy
) -> Array | None:
    """For the next mesh. A span narrows from one to the next, and goes if it holds no jump."""
    is_limit = np.less(*model.limits.along[:, model.spec.g])
    overshoots = np.any(accuracy.excess[:, model.spec.g][:, is_limit] > _OVERSHOOT)
    if not (model.spec.m and (overshoots or model.steady is not None)):
        return None
    # On the next mesh it may lie in the interval beside.
    steady = np.convolve(_jumps(found, edges), np.ones(3))[1:-1] > 0
    return as_real(edges[np.flatnonzero(np.diff(np.pad(steady, 1)))]) if steady.any() else None
