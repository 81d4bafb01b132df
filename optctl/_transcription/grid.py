"""The points of a mesh, in rows, and the limits that hold at each."""

from dataclasses import dataclass, field
from itertools import accumulate, pairwise
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from optctl._engine.arrays import Array, xp
from optctl._model.phase import PhaseModel
from optctl._model.segments import Point
from optctl._model.terms.prices import Prices
from optctl._numerics.dense import matvec, vecmat


class Soft(NamedTuple):
    """The limits that may be exceeded, in the span of the columns that has them all."""

    stated: Float[Array, "2 rows points columns"]
    limits: Float[Array, "2 rows points columns"]  # without those that cost nothing
    prices: Prices  # scaled, by point, and at the usual pace
    is_paced: Float[Array, "rows points columns"]  # whether a price is one per unit time


class Moves(NamedTuple):
    """The scaled prices of moving the controls, by row, point and column."""

    on_columns: Array  # of the square of a column's distance from its target
    targets: Array
    on_slopes: Array  # of a control's squared slope by the position in its row, at the usual pace


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Grid:
    points: Point
    weights: Float[Array, "rows points"]  # of the quadrature
    limits: Float[Array, "2 rows points columns"]  # the hard ones, scaled
    pointwise: Array  # where the tighter limit belongs to `first` or `last` and not to `along`
    yields: Array  # where a limit may leave no interior, because the path must touch it
    # The derivative of the constraints by the change of each control from the coefficient before.
    changes: Float[Array, "rows points constraints m"] | None
    counts: tuple[int, ...] = field(metadata={"static": True})  # of the rows of each phase
    soft: Soft | None = None
    soft_span: tuple[int, int] = field(default=(0, 0), metadata={"static": True})
    moves: Moves | None = None
    pace: Float[Array, "rows points columns"] | None = None  # 1 in that column, where there is one
    members: tuple["Grid", ...] = ()  # of an ensemble, each in its own columns

    @property
    def edges(self) -> Array:
        return self.points.tau[:, -1]

    @property
    def meshes(self) -> list[Array]:
        """The edges of each phase."""
        return [each.points.tau[..., -1] for each in self.members] or self.cut(self.edges)

    @property
    def is_leading(self) -> Bool[np.ndarray, " rows"]:
        """The first row of each phase."""
        return np.concatenate([np.arange(count) == 0 for count in self.counts])

    def cut(self, rows: Array) -> list[Array]:
        """The part of each phase, along the first axis."""
        return [rows[start:stop] for start, stop in pairwise(accumulate(self.counts, initial=0))]

    def of_soft(self, columns: Array) -> Array:
        return columns[..., slice(*self.soft_span)]

    def with_soft(self, columns: Array, soft: Array) -> Array:
        start, stop = self.soft_span
        return xp.concatenate([columns[..., :start], soft, columns[..., stop:]], axis=-1)

    def among_all(self, soft: Array) -> Array:
        """With zeros in the other columns."""
        start, stop = self.soft_span
        return xp.pad(soft, [(0, 0)] * (soft.ndim - 1) + [(start, self.limits.shape[-1] - stop)])

    def stretch(self, columns: Array) -> Float[Array, "rows points 1"]:
        """The pace of the clock over the usual one."""
        if self.pace is None:
            return xp.ones_like(columns[..., :1])
        return 1 + xp.sum(self.pace * (columns - 1), axis=-1, keepdims=True)

    def of_changes(self, controls: Array) -> Array | float:
        """What the changes of the control coefficients add to the constraints."""
        if self.changes is None:
            return 0.0
        flat = controls.reshape(-1, controls.shape[-1])
        return matvec(self.changes, xp.diff(flat, axis=0, prepend=flat[:1]).reshape(controls.shape))

    def by_changes(self, prices: Array) -> Array:
        """The transpose of that."""
        assert self.changes is not None
        pulls = vecmat(prices, self.changes)
        flat = pulls.reshape(-1, pulls.shape[-1])
        return -xp.diff(flat, axis=0, append=xp.zeros_like(flat[:1])).reshape(pulls.shape)

    def sorted_prices(self, variables: int, prices: Array) -> tuple[Array, Array, Array]:
        """The multipliers of both sides: those of `first`, of `along` by point, and of `last`."""
        single = xp.sum(xp.where(self.pointwise, prices, 0), axis=(0, 2))
        first = xp.where(np.arange(prices.shape[-1]) < variables, single[0], 0)
        along = xp.sum(xp.where(self.pointwise, 0, prices), axis=0)
        return first, along, xp.sum(single, axis=0) - first

    def at_their_times(self, when: Array, first: Array, last: Array) -> Array:
        """The multipliers of `first` and `last`, on the points where they hold."""
        tau = self.points.tau[..., None]
        ends_row = np.arange(tau.shape[1])[:, None] == tau.shape[1] - 1
        return ends_row * ((tau == 0) * first + (tau == when) * last)


def elapsed(phase: PhaseModel, edges: Array) -> Array:
    """The real time from the start to the middle of each interval, if the duration is fixed."""
    middles = phase.locate((edges[1:] + edges[:-1]) / 2)
    if (inside := phase.segments.inside(middles)) is None:
        return middles.tau * phase.segments.duration
    return inside - phase.segments.t0


def held(phase: PhaseModel, edges: Array, u: Array) -> Array:
    if phase.sampling is None:
        return u
    return phase.sampling.snapped(elapsed(phase, edges), u, phase.bounds.along[:, phase.spec.u])


def is_steady(phase: PhaseModel, edges: Array) -> Bool[Array, " intervals"]:
    """Where the controls are kept constant, round a jump."""
    if phase.steady is None:
        return np.zeros(len(edges) - 1, bool)
    return xp.searchsorted(phase.steady, (edges[1:] + edges[:-1]) / 2) % 2 > 0
