"""A cost at listed times, which may lie anywhere between the points of a mesh."""

from typing import Protocol

from jaxtyping import Float

from optctl._engine.arrays import Array
from optctl._numerics.curve import Curve


class TimedCost(Protocol):
    """It prices the values that one row of the kernel takes at those times.

    A value is in the user's units and counts from `origin`, which keeps its digits.
    """

    @property
    def times(self) -> Float[Array, " times"]:
        """In order."""

    def cost(self, values: Float[Array, "times row"], origin: Array) -> Array: ...

    def slopes(self, values: Float[Array, "times row"], origin: Array) -> tuple[Array, Array]:
        """The first and the second derivative of the cost by each value."""

    def sizes(self) -> tuple[Array, Array, Array]:
        """The scale of the cost; and the scale and the origin of the row."""

    def guess(self, t0: Array, duration: Array) -> dict[str, Curve]:
        """On unit time, for the variables of which it knows something."""
