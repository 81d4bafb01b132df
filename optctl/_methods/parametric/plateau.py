"""Finding the way off a plateau, one function value at a time.

A coefficient that has run far past the bound of its control has no effect, so no short probe can
tell that a value inside the bound is better. Along each axis that is exactly flat, this goes out
until the value changes, and then halves its way back to the edge, where any better value must lie.
"""

from typing import NamedTuple

import numpy as np

from optctl._engine.arrays import Array, select, xp

_GROWTH, _MOST_STRIDES = 4.0, 8  # out to about 16,000 first strides
_HALVINGS = 14


class Walk(NamedTuple):
    way: Array  # twice the axis, plus one if it goes backwards
    flat: Array  # the furthest distance that is known to be on the plateau
    beyond: Array  # the nearest that is known to be off it, or infinity
    tries: Array  # strides, or once `beyond` is known, halvings

    @classmethod
    def along(cls, way: Array | int) -> "Walk":
        return cls(xp.asarray(way, np.int32), xp.zeros(()), xp.full((), np.inf), xp.int32(0))

    def _distance(self, stride: Array) -> Array:
        outward = xp.maximum(_GROWTH * self.flat, stride)
        return xp.where(self.beyond < np.inf, (self.flat + self.beyond) / 2, outward)

    def offset(self, size: int, stride: Array) -> Array:
        """Where the next value is wanted."""
        sign = 1 - 2 * (self.way % 2)
        return xp.where(np.arange(size) == self.way // 2, sign * self._distance(stride), 0)

    def told(self, is_flat: Array, stride: Array) -> "Walk":
        distance, outward = self._distance(stride), self.beyond == np.inf
        moved = Walk(
            self.way,
            xp.where(is_flat, distance, self.flat),
            xp.where(is_flat, self.beyond, distance),
            xp.where(outward & ~is_flat, 0, self.tries + 1).astype(np.int32),
        )
        ends = (moved.flat == 0) | (moved.tries >= xp.where(outward, _MOST_STRIDES, _HALVINGS))
        return select(ends, Walk.along(self.way + 1), moved)
