"""The limits on the columns, as slacks and multipliers.

Every array has a leading axis for the lower and the upper side. A side is an inequality, with
`gap = slack > 0` and `slack * multiplier = mu * weight`; or an equality, which uses the lower side
alone and has no slack; or absent. Which it is, is run-time data.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from optctl._engine.arrays import Array, frozen, xp
from optctl._methods.interior import constants as c
from optctl._transcription.program import StageProgram

SIGN = np.array([1.0, -1.0], np.float32)[:, None, None, None]


class Constraints(NamedTuple):
    limit: Float[Array, "2 intervals+1 3 columns"]
    inequality: Array
    equality: Array
    weight: Array  # each side's share of the barrier, and zero if it is absent
    later: Array  # whether it limits a row, or a state after the start
    total: Array  # the weight of all inequalities, or 1 if that is more

    @classmethod
    def of(cls, program: StageProgram) -> "Constraints":
        grid = program.grid
        lo, hi = grid.limits
        tight = lo == hi
        equality, inequality = tight & (SIGN > 0), xp.isfinite(grid.limits) & ~tight
        count = len(grid.weights)
        # Weighting by the quadrature makes the central path the same on every mesh.
        # A control's coefficients weigh alike, or the barrier would tilt it on a singular arc.
        spans = program.spans[..., None]
        spans = xp.where(program.spec.is_control, xp.mean(spans, axis=1, keepdims=True), spans)
        weight = xp.where(grid.pointwise, c.POINT_WEIGHT, spans + c.LEAST_WEIGHT / count)
        weight = xp.where(equality, xp.max(weight, 0), xp.where(inequality, weight, 0))
        # An equality moves with the mean of its two limits, so that each has half its derivative.
        limit = xp.where(inequality, grid.limits, 0)
        limit = limit + (xp.where(equality, xp.mean(xp.where(tight, grid.limits, 0), axis=0), 0))
        columns = np.arange(program.spec.columns)
        is_row, is_state = columns >= program.spec.variables, columns < program.spec.n
        later = is_row | (is_state & (xp.arange(count)[:, None, None] > 0))
        limit = limit - xp.where(inequality & grid.yields, SIGN * c.END_ROOM, 0)
        weight = frozen(weight)
        total = xp.maximum(xp.sum(inequality * weight), 1)
        return cls(limit, inequality, equality, weight, later & (weight > 0), total)

    def gaps(self, columns: Array) -> Array:
        return xp.where(self.weight > 0, SIGN * (columns - self.limit), 0)

    def violations(self, columns: Array) -> Array:
        gaps = self.gaps(columns)
        return xp.where(self.equality, xp.abs(gaps), xp.maximum(-gaps, 0))

    def barrier_terms(self, slacks: Array) -> Array:
        return -self.weight * xp.log(xp.where(self.inequality, slacks, 1))

    def centred(
        self, columns: Array, signed: Array, mu: Array, floor: Array
    ) -> tuple[Array, Array]:
        """Slacks of at least `floor`, and multipliers for them near the given signed ones."""
        known = xp.maximum(SIGN * signed, 0)
        target = mu * self.weight
        least = xp.minimum(floor, target / xp.maximum(known, np.finfo(np.float32).tiny))
        slacks = xp.where(self.inequality, xp.maximum(self.gaps(columns), least), 0)
        free = xp.maximum(known, target / xp.where(self.inequality, slacks, 1))
        return slacks, xp.where(self.inequality, free, xp.where(self.equality, signed, 0))


def signed(multipliers: Array) -> Array:
    return multipliers[0] - multipliers[1]


class Linearised(NamedTuple):
    """How the multipliers answer a step: `change = offset - stiffness * change of the gap`."""

    stiffness: Array
    inverse: Array

    @classmethod
    def of(
        cls, constraints: Constraints, slacks: Array, multipliers: Array, relaxation: Array
    ) -> "Linearised":
        """`relaxation` is the dual regularisation: how far a gap yields to its multiplier."""
        factor = xp.where(constraints.equality, 1, multipliers)
        inverse = 1 / xp.where(constraints.weight > 0, slacks + relaxation * factor, np.inf)
        return cls(factor * inverse, inverse)

    def offset(self, centring: Array, residuals: Array) -> Array:
        return centring * self.inverse - self.stiffness * residuals
