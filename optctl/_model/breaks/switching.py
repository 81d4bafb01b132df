"""The times at which the controls of a result switch between their bounds."""

import itertools

import numpy as np

from optctl._engine.arrays import to_host
from optctl._model.result import Result


def _jumps(result: Result) -> np.ndarray:
    """Where a control crosses from one bound to the other within a few intervals."""
    u, times = to_host(result.path.u), []
    lo, hi = np.asarray(result.only.limits.along)[:, result.spec.u]
    for j in np.flatnonzero(np.isfinite(hi - lo) & (hi > lo)):
        level = (u.coefficients[..., j].mean(axis=1) - lo[j]) / (hi[j] - lo[j])
        on_bound = np.flatnonzero(np.abs(level - 0.5) > 0.48)
        for a, b in itertools.pairwise(on_bound):
            brief = b - a <= 3 or u.edges[b] - u.edges[a + 1] < 0.01 * np.ptp(u.edges)
            if brief and abs(level[a] - level[b]) > 0.9:
                # The sharp switch that has the same integral.
                stays = np.abs(level[a + 1 : b] - level[b].round())
                times.append(u.edges[a + 1] + np.diff(u.edges)[a + 1 : b] @ stays)
    return np.sort(times)


def switches(result: Result) -> np.ndarray:
    found = (
        np.asarray(result.details["switches"]) if "switches" in result.details else _jumps(result)
    )
    return found[np.isfinite(found)]
