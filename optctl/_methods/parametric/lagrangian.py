"""Penalties that are raised, and shifted by multipliers, until the conditions hold."""

from typing import NamedTuple

from optctl._engine.arrays import Array, xp

FIRST_WEIGHT, MAX_WEIGHT = 30.0, 1e9


class Conditions(NamedTuple):
    values: Array
    lo: Array
    hi: Array
    weights: Array  # 1 for a single condition; a path limit shares 1 among its points


class Penalty(NamedTuple):
    multipliers: Array
    weight: Array
    error: Array  # at the last update

    def _push(self, conditions: Conditions) -> Array:
        shifted = conditions.values - self.multipliers / self.weight
        below, above = shifted < conditions.lo, shifted > conditions.hi
        return xp.where(below, conditions.lo, xp.where(above, conditions.hi, shifted)) - shifted

    def cost(self, conditions: Conditions) -> Array:
        terms = self.weight * self._push(conditions) ** 2 - self.multipliers**2 / self.weight
        return (conditions.weights * terms).sum() / 2

    def estimate(self, conditions: Conditions) -> Array:
        return self.weight * self._push(conditions)

    def misses(self, conditions: Conditions) -> Array:
        """How far each condition is from holding, or from its limit while it has a multiplier."""
        return xp.abs(self._push(conditions) - self.multipliers / self.weight)

    def updated(self, conditions: Conditions) -> "Penalty":
        error = self.misses(conditions).max(initial=0)
        weight = xp.minimum(self.weight * xp.where(error > 0.2 * self.error, 5, 1), MAX_WEIGHT)
        return Penalty(self.estimate(conditions), weight, error)

    def is_hopeless(self, conditions: Conditions) -> Array:
        unyielding = self.misses(conditions).max(initial=0) > 0.9 * self.error
        return (self.weight >= MAX_WEIGHT) & unyielding
