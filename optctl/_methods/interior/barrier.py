"""The limits on the columns, as slacks and multipliers.

Every array has a leading axis for the lower and the upper side. A side is an inequality, with
`gap = slack > 0` and `slack * multiplier = mu * weight`; or an equality, which uses the lower side
alone and has no slack; or absent. Which it is, is run-time data.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from optctl._canonical.grid import Grid
from optctl._canonical.model import Model
from optctl._numerics.arrays import Array

SIGN = np.array([1.0, -1.0])[:, None, None, None]
# A state that must end on its bound may leave no interior, so that bound gives way by this much.
_ROOM = 2e-7


class Constraints(NamedTuple):
    limit: Array
    inequality: Array
    equality: Array
    weight: Array  # each side's share of the barrier, and zero if it is absent
    elastic: Array  # whether restoration may violate it
    total: Array  # the weight of all inequalities, or 1 if that is more

    @classmethod
    def of(cls, model: Model, grid: Grid) -> "Constraints":
        lo, hi = grid.limits
        tight = lo == hi
        equality, inequality = tight & (SIGN > 0), jnp.isfinite(grid.limits) & ~tight
        count = len(grid.weights)
        # Weighting by the quadrature makes the central path the same on every mesh.
        # A control's coefficients weigh alike, or the barrier would tilt it on a singular arc.
        spans = grid.weights[..., None]
        spans = jnp.where(model.spec.is_control, jnp.mean(spans, axis=1, keepdims=True), spans)
        weight = jnp.where(grid.pointwise, 1 / 8, spans + 1e-2 / count)
        weight = jnp.where(equality, jnp.max(weight, 0), jnp.where(inequality, weight, 0))
        # An equality moves with the mean of its two limits, so that each has half its derivative.
        limit = jnp.where(inequality, grid.limits, 0)
        limit += jnp.where(equality, jnp.mean(jnp.where(tight, grid.limits, 0), axis=0), 0)
        columns = np.arange(model.spec.columns)
        is_row, is_state = columns >= model.spec.variables, columns < model.spec.n
        elastic = is_row | (is_state & (jnp.arange(count)[:, None, None] > 0))
        last = model.limits.last
        ends_on_it = is_state & (last[0] == last[1]) & (last == model.limits.along)
        limit -= jnp.where(inequality & ends_on_it[:, None, None], SIGN * _ROOM, 0)
        weight = jax.lax.stop_gradient(weight)
        total = jnp.maximum(jnp.sum(inequality * weight), 1)
        return cls(limit, inequality, equality, weight, elastic & (weight > 0), total)

    def gaps(self, columns: Array) -> Array:
        return jnp.where(self.weight > 0, SIGN * (columns - self.limit), 0)

    def violations(self, columns: Array) -> Array:
        gaps = self.gaps(columns)
        return jnp.where(self.equality, jnp.abs(gaps), jnp.maximum(-gaps, 0))

    def log_barrier(self, slacks: Array) -> Array:
        return -jnp.sum(self.weight * jnp.log(jnp.where(self.inequality, slacks, 1)))

    def centred(
        self, columns: Array, signed: Array, mu: Array, floor: Array
    ) -> tuple[Array, Array]:
        """Slacks of at least `floor`, and multipliers for them near the given signed ones."""
        known = jnp.maximum(SIGN * signed, 0)
        target = mu * self.weight
        least = jnp.minimum(floor, target / jnp.maximum(known, 1e-30))
        slacks = jnp.where(self.inequality, jnp.maximum(self.gaps(columns), least), 0)
        free = jnp.maximum(known, target / jnp.where(self.inequality, slacks, 1))
        return slacks, jnp.where(self.inequality, free, jnp.where(self.equality, signed, 0))


def signed(multipliers: Array) -> Array:
    return multipliers[0] - multipliers[1]


class Linearised(NamedTuple):
    """How the multipliers answer a step: `change = offset - stiffness * change of the gap`."""

    stiffness: Array
    inverse: Array

    @classmethod
    def of(cls, sides: Constraints, slacks: Array, multipliers: Array, give: Array) -> "Linearised":
        """`give` is the dual regularisation: how far a gap yields to a change of multiplier."""
        factor = jnp.where(sides.equality, 1, multipliers)
        inverse = 1 / jnp.where(sides.weight > 0, slacks + give * factor, jnp.inf)
        return cls(factor * inverse, inverse)

    def offset(self, centring: Array, residuals: Array) -> Array:
        return centring * self.inverse - self.stiffness * residuals


def step_to_boundary(sides: Constraints, values: Array, changes: Array, fraction: Array) -> Array:
    """The longest step, up to 1, that keeps the rest of each positive value."""
    shrink = jnp.where(sides.inequality, -changes / values, 0)
    return fraction / jnp.maximum(jnp.max(shrink), fraction)
