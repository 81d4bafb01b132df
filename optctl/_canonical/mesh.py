"""Placing mesh points."""

import numpy as np

from optctl._numerics.arrays import Array, as_real, real, xp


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
    earlier = np.tril(np.ones((len(knots),) * 2))
    chosen = rank + xp.max(earlier * slack, axis=1)
    moved = xp.interp(xp.interp(index, chosen, position), index, edges)
    hit = index[:, None] == chosen
    return as_real(xp.where(hit.any(axis=1), xp.max(xp.where(hit, knots, 0), axis=1), moved))


def wanted_pieces(demand: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Into how many pieces to cut each interval, given its share of the error over the tolerance.

    The exponent lies between that of a smooth arc and that of a switch. Coarsening is slow and
    the result is graded, because a switch may move into the next interval.
    """
    pieces = np.clip((3 * len(demand) * np.nan_to_num(demand, nan=1e9)) ** 0.25, 0.4, 12)
    widths = np.diff(edges)
    wanted = widths / pieces
    for _ in range(4):
        padded = np.pad(wanted, 1, mode="edge")
        wanted = np.minimum(wanted, 4 * np.minimum(padded[:-2], padded[2:]))
        wanted = np.maximum(wanted, widths / 12)
    return widths / wanted


def redistributed(edges: np.ndarray, pieces: np.ndarray, intervals: int) -> np.ndarray:
    total = np.append(0, np.cumsum(pieces))
    return np.interp(np.linspace(0, total[-1], intervals + 1), total, edges).astype(real())


def subdivided(edges: np.ndarray, cuts: np.ndarray) -> np.ndarray:
    """Each interval in as many equal parts as `cuts` says."""
    return redistributed(edges, cuts, int(cuts.sum()))
