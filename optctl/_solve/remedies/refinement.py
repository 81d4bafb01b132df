"""Refining the mesh until the error is within the tolerance, for one solve or a batch.

NumPy takes any mesh, so there the intervals that hold the error are cut and the others left alone.
XLA compiles for a size, so there the points move, and the size grows only if that is not enough.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from optctl._engine.arrays import Array, as_real, to_host
from optctl._errors import Status
from optctl._methods.interior.method import InteriorPoint
from optctl._model.result import PhaseResult, Result, recorded
from optctl._solution import messages
from optctl._solve.run import Answer
from optctl._solve.settings import Settings
from optctl._solve.task import GROWTH
from optctl._transcription import mesh

_ROUNDS_PER_SIZE = 7
_TOL_SHARE = 0.7  # the estimate may be a little low
_PROGRESS = 0.7  # a round must bring the error down to this share
_FAR_OFF = 4.0  # times the tolerance
_IDLE_ROUNDS = 4  # in a row without progress, after which cutting is given up
_MOVE_ABOVE = 1e3  # a mesh whose error is this far off is drawn anew, which takes fewer intervals
_SPARE = 1.2  # intervals in it, over those that the estimate asks for
_LONE = 4.0  # times the excess two intervals away, which shows a junction
_MOST_STALLS = 2  # meshes on which a stall is put down to the mesh
_CONCAVE, _LATE, _CONCAVE_STEPS = 0.05, 1e-2, 10  # such shifts, below such a barrier, this often
_GROSS_ERROR = 0.1
_SWING, _RINGING = 0.2, 0.1  # a bend of this size, in this share of the intervals, is no switch


class Demand(NamedTuple):
    """By interval, the share of the error and the excess over the limits, over those allowed."""

    shares: Array
    excess: Array

    @property
    def even(self) -> np.ndarray:
        """For a mesh that is drawn anew, in which a junction may fall anywhere."""
        return np.maximum(self.shares, self.excess / self.shares.shape[-1])

    @property
    def local(self) -> np.ndarray:
        """For one that is cut. At a junction the excess falls only with the square of the width."""
        padded = np.pad(self.excess, 2)
        is_lone = (self.excess > 1) & (self.excess > _LONE * np.maximum(padded[:-4], padded[4:]))
        return self._replace(excess=np.where(is_lone, self.excess**2, self.excess)).even


Meshes = Sequence[tuple[np.ndarray, Demand]]  # of each phase, with its edges


def after(earlier: Result, later: Result) -> Result:
    """`later`, with the iterations and the notes of both."""
    iterations = np.asarray(earlier.iterations) + np.asarray(later.iterations)
    history = (
        later.history
        if later.is_batch
        else recorded(np.concatenate([earlier.iterates, later.iterates]))
    )
    is_moot = np.all(later.success) and not np.all(earlier.success)
    notes = later.notes if is_moot else earlier.notes or later.notes
    return dataclasses.replace(later, iterations=iterations, history=history, notes=notes)


def rings(result: Result) -> bool:
    """Whether a control swings within more intervals than its switches could explain.

    Or whether the last steps fought a negative curvature, as they do while ringing sets in.
    """
    history = dict(zip(result.records, result.iterates.T, strict=True))
    concave = (history["regularisation"] > _CONCAVE) & (history["barrier"] < _LATE)
    if np.sum(concave & (history["restoring"] == 0)) >= _CONCAVE_STEPS:
        return True
    return any(map(_swings, result.phases))


def _rises(phase: PhaseResult) -> tuple[np.ndarray, np.ndarray]:
    """Of each control over its size, from point to point within each interval."""
    u = np.asarray(phase.path.u.coefficients)
    size = np.maximum(np.abs(u).max(axis=(0, 1)), np.asarray(phase.scale)[phase.spec.u])
    rises = np.diff(u, axis=1) / size
    return rises[:, 0], rises[:, 1]


def _swings(phase: PhaseResult) -> bool:
    first, second = _rises(phase)
    return bool(np.any((np.abs(second - first) > _SWING).mean(axis=0) > _RINGING))


def _has_a_spike(phase: PhaseResult) -> bool:
    """Whether a control goes far out and back within one interval, which no switch does."""
    first, second = _rises(phase)
    return bool(np.any((first * second < 0) & (np.minimum(abs(first), abs(second)) > _SWING)))


def exploits_mesh(result: Result) -> bool:
    """Whether a path owes its cost to spikes between the points, and so is no start for another."""
    is_gross = bool(result.error > _GROSS_ERROR)
    return is_gross and (rings(result) or any(map(_has_a_spike, result.phases)))


def _moved(edges: np.ndarray, demand: np.ndarray, size: int) -> np.ndarray:
    if not np.all(np.diff(edges) > 0):
        return np.linspace(0, 1, size + 1)
    return mesh.redistributed(edges, mesh.wanted_pieces(demand, edges), size)


@dataclasses.dataclass
class Ladder:
    """Meshes of a few sizes, for one solve or a batch."""

    size: int
    largest: int
    rounds: int = 0  # at this size
    least: float = np.inf  # of the misses at this size
    at_last_size: float = np.inf

    def __call__(self, meshes: Meshes, miss: float) -> list[np.ndarray] | None:
        self.rounds += 1
        # Two rounds that leave the error far off and no better show that the size is the trouble.
        stuck = self.rounds > 2 and miss > max(_PROGRESS * self.least, _FAR_OFF)
        self.least = min(self.least, miss)
        if stuck or self.rounds > _ROUNDS_PER_SIZE:
            if self.size * GROWTH > self.largest or self.least > _PROGRESS * self.at_last_size:
                return None
            self.size, self.at_last_size = self.size * GROWTH, self.least
            self.rounds, self.least = 0, np.inf
        moved = np.vectorize(_moved, signature="(a),(b),()->(c)")
        return [moved(edges, demand.even, self.size) for edges, demand in meshes]


@dataclasses.dataclass
class Subdivision:
    """Meshes of any size, for one solve."""

    largest: int
    least: float = np.inf
    idle_rounds: int = 0

    def __call__(self, meshes: Meshes, miss: float) -> list[np.ndarray] | None:
        self.idle_rounds = 0 if miss < _PROGRESS * self.least else self.idle_rounds + 1
        self.least, count = min(self.least, miss), max(len(edges) - 1 for edges, _ in meshes)
        if self.idle_rounds > _IDLE_ROUNDS or count >= self.largest:
            return None
        return [self._finer(edges, demand) for edges, demand in meshes]

    def _finer(self, edges: np.ndarray, demand: Demand) -> np.ndarray:
        count = len(edges) - 1
        most, pieces = min(GROWTH * count, self.largest), mesh.wanted_pieces(demand.local, edges)
        size = lambda wanted: min(mesh.usual_count(max(int(min(wanted, most)), count)), most)
        least = np.ceil(pieces).sum()
        if demand.shares.sum() < _MOVE_ABOVE and least <= most and np.all(np.diff(edges) > 0):
            return mesh.subdivided(edges, mesh.filled_up(pieces, size(least)))
        even = demand.even
        return _moved(
            edges, even, size(_SPARE * np.nan_to_num(mesh.wanted_pieces(even, edges).sum()))
        )


def is_feasible(result: Result) -> bool:
    violation, _, tol = np.asarray(result.residuals)
    return bool(violation <= tol**0.5)


def gave_up(result: Result, settings: Settings) -> bool:
    """Whether the method stopped short by itself, and not at a limit that the user set."""
    out_of_steps = (
        result.status == Status.STEP_LIMIT and settings.max_steps >= settings.method.max_steps
    )
    return bool(result.status == Status.STALLED or out_of_steps)


def _lost_its_way(earlier: Result, later: Result, settings: Settings) -> bool:
    is_lost = gave_up(later, settings) and not is_feasible(later)
    return isinstance(settings.method, InteriorPoint) and is_lost and is_feasible(earlier)


def _stalled_on_a_coarse_mesh(result: Result, settings: Settings) -> bool:
    """The last digits of a discrete problem that is far from the true one are not worth having."""
    if result.is_batch or not isinstance(settings.method, InteriorPoint):
        return False
    if result.status == Status.NOT_A_MINIMUM:
        return rings(result)
    return gave_up(result, settings) and is_feasible(result)


def _at_mesh_limit(result: Result, unmet: Array, worst: Array, allowed: float) -> Result:
    """Its `violations` become the excess over each path limit, if that is a test that failed."""
    status = np.where(unmet & np.asarray(result.success), Status.MESH_LIMIT, result.status)
    violations = np.where(unmet[..., None], np.where(worst > allowed, worst, 0), result.violations)
    return dataclasses.replace(result, status=status.astype(np.int32), violations=violations)


def refine(
    answer: Answer,
    again: Callable[[Answer, list[Array]], Answer],
    settings: Settings,
    next_mesh: Ladder | Subdivision,
    say: Callable[[str], None] | None = None,
) -> Answer:
    """`again(answer, edges)` solves on a new mesh, from the last answer."""
    tol, stalls = float(settings.tol), 0
    result, allowed_excess = answer.result, settings.allowed_excess
    while True:
        accuracies = to_host(answer.accuracies)
        # The errors of phases add up, and those of members lie side by side.
        errors = np.array([each.error for each in accuracies])
        error = errors.max(0) if result.is_ensemble else errors.sum(0)
        by_column = np.concatenate([accuracy.excess.max(axis=-2) for accuracy in accuracies], -1)
        miss = np.maximum(error / (_TOL_SHARE * tol), by_column.max(axis=-1) / allowed_excess)
        stalled = _stalled_on_a_coarse_mesh(result, settings) and stalls < _MOST_STALLS
        unmet, stalls = (np.asarray(result.success) | stalled) & ~(miss <= 1), stalls + stalled
        if not unmet.any():
            return answer._replace(result=result)
        each_tol = tol if result.is_ensemble else tol / len(accuracies)
        demands = [
            Demand(each.shares / each_tol, each.excess.max(axis=-1) / allowed_excess)
            for each in accuracies
        ]
        demands = [Demand(*np.max(demands, axis=0))] * len(demands) if result.shared else demands
        meshes = list(zip(result.meshes, demands, strict=True))
        finer = next_mesh(meshes, float(np.nan_to_num(miss[unmet], nan=np.inf).max()))
        if finer is None:
            # The margin on the estimate is worth another mesh, but not a failure.
            unmet = unmet & ~((error <= tol) & (by_column.max(axis=-1) <= allowed_excess))
            return answer._replace(result=_at_mesh_limit(result, unmet, by_column, allowed_excess))
        if say:
            reasons = messages.unmet(_at_mesh_limit(result, unmet, by_column, allowed_excess))
            say(f"Refining the mesh, since {reasons}.")
        earlier, answer = result, again(answer._replace(result=result), list(map(as_real, finer)))
        result = after(earlier, answer.result)
        # A path was found, so a finer mesh that finds none proves nothing of the problem.
        refuted = unmet & (np.asarray(result.status) == Status.INFEASIBLE)
        if not result.is_batch and (refuted or _lost_its_way(earlier, result, settings)):
            count = sum(len(edges) - 1 for edges in finer)
            note = f"On {count} intervals it then found no feasible path."
            result = _at_mesh_limit(earlier, unmet, by_column, allowed_excess)
            return answer._replace(result=result.noting(note))
        status = np.where(refuted, Status.STALLED, result.status).astype(np.int32)
        result = dataclasses.replace(result, status=status)
