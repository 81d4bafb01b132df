"""Where the controls of a result jump to and from their bounds."""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float
from scipy.linalg import block_diag

from optctl._engine.arrays import Array, as_real, epsilon, padded
from optctl._model.freedom import Freedom
from optctl._model.result import Result

_ON_A_BOUND, _JUMP = 1e-3, 0.1  # of a control's range on the path
_BLUR = 2  # intervals, over which a mesh spreads a jump
_PULSE = 0.02  # of the duration
_SHRINK, _GROW = 0.7, 0.5  # of a segment's length, on one mesh


def _runs(sides: np.ndarray) -> list[np.ndarray]:
    return np.split(np.arange(len(sides)), np.flatnonzero(np.diff(sides)) + 1)


def _of_control(
    edges: np.ndarray, u: Float[np.ndarray, "intervals 3"], lo: float, hi: float
) -> tuple[np.ndarray, np.ndarray]:
    """When each of its arcs starts, and its side."""
    span, means = np.ptp(u), u.mean(axis=1)
    near = _ON_A_BOUND * span
    sides = 1 * (hi - u.min(axis=1) < near) - 1 * (u.max(axis=1) - lo < near)
    for run in _runs(sides):
        before, after = (
            slice(max(run[0] - _BLUR - 1, 0), run[0]),
            slice(run[-1] + 1, run[-1] + _BLUR + 2),
        )
        # Nothing would hold a knot where an arc is entered and left smoothly.
        jumps = np.ptp(means[before.start : after.stop]) > _JUMP * span
        # A control that rings may touch a bound too, but does not come from the other and go back.
        is_clear = len(run) > _BLUR + 1 or all(-sides[run[0]] in sides[k] for k in (before, after))
        sides[run] *= jumps and is_clear
    starts, runs = edges[:-1].copy(), _runs(sides)
    for run in runs[1:-1]:
        before, after = sides[run[0] - 1], sides[run[-1] + 1]
        if len(run) <= _BLUR and not sides[run[0]] and before == -after:
            # The sharp switch that has the same integral.
            stays = np.abs(means[run] - (hi if after > 0 else lo)) / (hi - lo)
            sides[run], starts[run[0]] = after, edges[run[0]] + np.diff(edges)[run] @ stays
    firsts = [run[0] for run in _runs(sides)]
    return starts[firsts], sides[firsts]


def _stretches(lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Between two fixed knots: how far stretching each segment moves each knot after the first.

    The longest segment takes what the others leave. Also the most that each may grow.
    """
    longest, segment = lengths.argmax(), np.arange(len(lengths))
    knot, others = segment[:, None], np.delete(lengths, longest)
    leverage = lengths * (1.0 * (knot >= segment) - (knot >= longest))
    most = np.minimum(_GROW, _SHRINK * lengths[longest] / np.full_like(others, others.sum()))
    return np.delete(leverage, longest, 1), most


class Arcs(NamedTuple):
    knots: Float[Array, " segments+1"]  # as shares of the duration
    is_free: Bool[np.ndarray, " segments+1"]  # the others are the model's own
    sides: Float[Array, "segments m"]  # -1 or 1 on the lower or the upper bound, and else 0
    has_a_pulse: bool  # whether a control leaves an arc only briefly
    comes_back: bool  # or goes to its other bound and back, however long for

    @classmethod
    def of(cls, result: Result, fixed: np.ndarray) -> Self:
        (edges,), u = result.meshes, np.asarray(result.path.u.coefficients)
        limits = np.asarray(result.only.limits.along)[:, result.spec.u]
        each = [_of_control(edges, u[..., k], *limits[:, k]) for k in range(result.spec.m)]
        jumps = np.concatenate([times for times, _ in each])
        nearest = fixed[np.searchsorted((fixed[1:] + fixed[:-1]) / 2, jumps)]
        is_new = np.abs(jumps - nearest) > epsilon() ** 0.5
        knots = np.union1d(as_real(jumps[is_new]), fixed)
        middles = (knots[1:] + knots[:-1]) / 2
        sides = [own[np.searchsorted(times, middles) - 1] for times, own in each]
        return cls(
            knots,
            ~np.isin(knots, fixed),
            as_real(np.stack(sides, 1)),
            any(any((s[:-2] == s[2:]) & (np.diff(t[1:]) < _PULSE)) for t, s in each),
            any(any((s[:-2] == s[2:]) & (s[1:-1] * s[2:] < 0)) for _, s in each),
        )

    def with_more(self, count: int) -> Self:
        """Fixed knots that cut the longest segment, up to so many in all."""
        longest, spare = int(np.argmax(np.diff(self.knots))), count - len(self.knots)
        cuts = np.linspace(self.knots[longest], self.knots[longest + 1], spare + 2)[1:-1]
        where = np.full(spare, longest + 1)
        return self._replace(
            knots=np.insert(self.knots, where, cuts),
            is_free=np.insert(self.is_free, where, False),
            sides=np.insert(self.sides, where, self.sides[longest], axis=0),
        )

    def freedom(self, count: int = 0) -> Freedom:
        """Each switch stretches one segment by its value. Any more, up to `count`, are idle."""
        groups = np.split(np.diff(self.knots), np.flatnonzero(~self.is_free)[1:-1])
        blocks, most = zip(*map(_stretches, groups), strict=True)
        ranges = np.stack(np.broadcast_arrays(-_SHRINK, np.concatenate(most)))
        idle = max(count - ranges.shape[1], 0)
        leverage = padded(block_diag(*blocks)[:-1], 0, idle)
        return Freedom(self.knots, self.sides, as_real(leverage), as_real(padded(ranges, 0, idle)))
