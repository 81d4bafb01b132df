"""Sparse derivatives in few directions.

Directions that change no result in common share a colour, and are taken as their sum. The pattern
comes from the derivatives themselves, so it also sees the zeros of a constant matrix. Since it may
differ elsewhere, one more direction checks it at every point.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Float

from optctl._engine.arrays import epsilon, real

Derivatives = Float[np.ndarray, "points directions results"]
_LESSONS, _POINTS_IN_A_LESSON = 3, 2  # at which all directions are taken, to learn the pattern
_WORTHWHILE = 0.5  # colours for each direction
_AGREEMENT_POWER = 0.7  # of the machine epsilon
_MOST_FULL = 4  # results that follow most directions, as a cost does, and are taken in reverse


def _colours(pattern: Bool[np.ndarray, "directions results"]) -> np.ndarray:
    """Each direction takes the first colour that has none of its results."""
    taken, colours = np.zeros_like(pattern), np.zeros(len(pattern), int)
    for direction, results in enumerate(pattern):
        colours[direction] = np.argmin(taken[:, results].any(axis=1))
        taken[colours[direction]] |= results
    return colours


class Sparsity:
    """What has been seen of one function. Its first `reversible` results have a reverse mode."""

    def __init__(self, directions: int, results: int, reversible: int) -> None:
        self.pattern, self.reversible = np.zeros((directions, results), bool), reversible
        self.check = np.random.default_rng(0).uniform(1, 2, directions).astype(real())
        self._learn(self.pattern)

    def _learn(self, seen: Bool[np.ndarray, "directions results"]) -> None:
        self.pattern = self.pattern | seen
        is_full = self.pattern[:, : self.reversible].mean(axis=0) > _WORTHWHILE / 2
        self.full = np.flatnonzero(is_full)[:_MOST_FULL]
        sparse = self.pattern & ~np.isin(np.arange(self.pattern.shape[1]), self.full)
        self.entries, self.colours = np.nonzero(sparse), _colours(sparse)
        sums = self.colours == np.arange(self.colours.max() + 1)[:, None]
        self.seeds = np.vstack([sums, self.check]).astype(real())

    def derivatives(
        self,
        along: Callable[[np.ndarray | slice, np.ndarray | None], Derivatives],
        in_reverse: Callable[[int], Float[np.ndarray, "points directions"]],
    ) -> Derivatives:
        """`along(points, seeds)` takes those sums of the directions, or with no seeds each one."""
        for _ in range(_LESSONS + 1):
            if len(self.seeds) > _WORTHWHILE * len(self.pattern):
                break
            compressed, (rows, columns) = along(slice(None), self.seeds), self.entries
            if not np.isfinite(compressed).all():
                break
            found = np.zeros((len(compressed), *self.pattern.shape), real())
            found[:, rows, columns] = compressed[:, self.colours[rows], columns]
            sizes = np.abs(compressed).sum(axis=1)
            for result in self.full:
                found[..., result] = in_reverse(result)
                sizes[:, result] = np.abs(found[..., result]).sum(axis=1)
            misses = np.abs(self.check @ found - compressed[:, -1])
            counts = np.sum(~(misses <= epsilon() ** _AGREEMENT_POWER * sizes), axis=1)
            if not counts.any():
                return found
            worst = np.argsort(-counts, kind="stable")[:_POINTS_IN_A_LESSON]
            self._learn(np.any(along(worst, None) != 0, axis=0))
        return along(slice(None), None)
