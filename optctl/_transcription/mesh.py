"""Placing mesh points."""

import numpy as np

from optctl._engine.arrays import Array, as_real, real, xp

_ORDER = 4  # of the error in an interval: between that of a smooth arc and that of a switch
_MARGIN = 3.0  # a new mesh aims this far inside the tolerance
# A switch may move into the next interval. So coarsening is slow, and neighbours differ by no more
# than the grading.
_LEAST_PIECES, _MOST_PIECES = 0.4, 12
_GRADING, _GRADING_PASSES = 4.0, 4


def even(intervals: int) -> Array:
    return as_real(np.arange(intervals + 1) / intervals)


def usual_count(intervals: int) -> int:
    """Of four sizes in each octave, the next. Few sizes are then ever traced or compiled."""
    unit = 1 << max((intervals - 1).bit_length() - 3, 0)
    return -(-intervals // unit) * unit


def filled_up(pieces: np.ndarray, intervals: int) -> np.ndarray:
    """Whole numbers of cuts with this sum. The spare ones go where a piece has the most to do."""
    cuts = np.ceil(pieces).astype(int)
    while (spare := intervals - cuts.sum()) > 0:
        cuts[np.argsort(-pieces / cuts, kind="stable")[:spare]] += 1
    return cuts


def with_count(edges: Array, intervals: int) -> Array:
    """Another number of intervals, graded in the same way."""
    if len(edges) == intervals + 1:
        return edges
    positions = as_real(np.linspace(0, len(edges) - 1, intervals + 1))
    return as_real(xp.interp(positions, as_real(np.arange(len(edges))), edges))


def through_knots(edges: Array, knots: Array) -> Array:
    """Move the nearest edges onto the sorted knots, and their neighbours a little with them."""
    if len(knots) == 2:
        return edges
    last = len(edges) - 1
    index = as_real(np.arange(last + 1))
    position = xp.interp(knots, edges, index)
    # Distinct knots need distinct edges, so each is at least its rank from either end.
    rank = xp.concatenate([xp.zeros(1), xp.cumsum(xp.diff(knots) > 0)])
    slack = xp.clip(xp.round(position) - rank, 0, last - rank[-1])
    chosen = rank + xp.maximum.accumulate(slack)
    moved = xp.interp(xp.interp(index, chosen, position), index, edges)
    knot = xp.minimum(xp.searchsorted(chosen, index), len(knots) - 1)
    return as_real(xp.where(chosen[knot] == index, xp.asarray(knots)[knot], moved))


def wanted_pieces(demand: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """How many pieces each interval wants, given its share of the error over the tolerance."""
    excess = _MARGIN * len(demand) * np.nan_to_num(demand, nan=np.finfo(demand.dtype).max ** 0.5)
    widths = np.diff(edges)
    wanted = widths / np.clip(excess ** (1 / _ORDER), _LEAST_PIECES, _MOST_PIECES)
    for _ in range(_GRADING_PASSES):
        padded = np.pad(wanted, 1, mode="edge")
        wanted = np.minimum(wanted, _GRADING * np.minimum(padded[:-2], padded[2:]))
        wanted = np.maximum(wanted, widths / _MOST_PIECES)
    return widths / wanted


def redistributed(edges: np.ndarray, pieces: np.ndarray, intervals: int) -> np.ndarray:
    total = np.append(0, np.cumsum(pieces))
    return np.interp(np.linspace(0, total[-1], intervals + 1), total, edges).astype(real())


def subdivided(edges: np.ndarray, cuts: np.ndarray) -> np.ndarray:
    """Each interval in as many equal parts as `cuts` says."""
    return redistributed(edges, cuts, int(cuts.sum()))
