"""Refining the mesh until the error is within the tolerance, for one solve or a batch.

The mesh points are data, so moving them compiles nothing. The size grows, fourfold, only when
moving them is not enough.
"""

import dataclasses
from collections.abc import Callable

import jax
import numpy as np

from optctl._canonical import mesh
from optctl._errors import Status
from optctl._solution.solution import Solution
from optctl._solve.run import Result

_ROUNDS_PER_SIZE = 7
_GROWTH = 4


def after(earlier: Solution, later: Solution) -> Solution:
    """`later`, with the iterations of both."""
    changes = {"iterations": np.asarray(earlier.iterations) + np.asarray(later.iterations)}
    if not np.ndim(later.status) and earlier._records == later._records:
        tables = (np.stack(list(part.history.values()), -1) for part in (earlier, later))
        changes["_history"] = np.concatenate(list(tables))
    return dataclasses.replace(later, **changes)


def rings(solution: Solution) -> bool:
    """Whether a control swings within more intervals than its switches could explain."""
    u = np.asarray(solution._path.u.coefficients)
    size = np.maximum(np.abs(u).max(axis=(0, 1)), np.asarray(solution._scale)[solution._spec.u])
    swings = np.abs(np.diff(u, 2, axis=1)[:, 0]) > 0.2 * size
    return bool(np.any(swings.mean(axis=0) > 0.1))


def _new_edges(times: np.ndarray, demand: np.ndarray, size: int) -> np.ndarray:
    edges = (times - times[0]) / (times[-1] - times[0])
    if not np.all(np.diff(edges) > 0):
        return np.linspace(0, 1, size + 1)
    return mesh.redistributed(edges, mesh.wanted_pieces(demand, edges), size)


def refine(
    first: Result, again: Callable[[Solution, np.ndarray], Result], tol: float, largest: int
) -> Solution:
    """`again(solution, edges)` solves on a new mesh, from the last solution."""
    (solution, accuracy), rounds = first, 0
    allowed_excess = min(1e-4, 10 * tol) / 2
    least, at_last_size = np.inf, np.inf
    while True:
        error, shares, excess, _ = jax.tree.map(np.asarray, accuracy)
        size = shares.shape[-1]
        miss = np.maximum(error / (0.7 * tol), excess.max(axis=-1) / allowed_excess)
        unmet = np.asarray(solution.success) & ~(miss <= 1)
        if not unmet.any():
            return solution
        worst, rounds = np.nan_to_num(miss[unmet], nan=1e30).max(), rounds + 1
        # Two rounds that leave the error far off and no better show that the size is the trouble.
        if rounds > _ROUNDS_PER_SIZE or (rounds > 2 and worst > 0.7 * least and worst > 4):
            if size * _GROWTH > largest or min(least, worst) > 0.7 * at_last_size:
                status = np.where(unmet, Status.MESH_LIMIT, solution.status).astype(np.int32)
                return dataclasses.replace(solution, status=status)
            size, rounds, at_last_size, least = size * _GROWTH, 0, min(least, worst), np.inf
        else:
            least = min(least, worst)
        demand = np.maximum(shares / tol, excess / allowed_excess / shares.shape[-1])
        design = np.vectorize(
            lambda t, d, size=size: _new_edges(t, d, size), signature="(a),(b)->(c)"
        )
        finer, accuracy = again(
            solution, design(np.asarray(solution.t), demand).astype(shares.dtype)
        )
        solution = after(solution, finer)
